"""The command as a process: what it imports, and how it stops."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxterm as jt
from jaxterm.cli.flags import choices
from jaxterm.cli.flags.commands import make_parser
from jaxterm.cli.model_options import build_prior
from jaxterm.cli.speed_cases import CASES
from jaxterm.estimators.runs import METHODS
from jaxterm.inference import progress
from jaxterm.models.errors.laws import ERRORS, TAILS
from jaxterm.models.processes.process import TRANSITIONS
from jaxterm.models.volatility.moving import VOLATILITIES
from jaxterm.studies.origins import POINT_METHODS

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("words", "status", "loads_jax"),
    [
        ("--help", 0, False),
        ("fit --help", 0, False),
        ("fit a.csv --errors odd", 2, False),
        ("inspect FILE", 0, False),
        ("forecast absent", 2, True),
    ],
)
def test_jax_is_imported_only_to_compute(tmp_path, words, status, loads_jax):
    file = tmp_path / "a.csv"
    file.write_text("date,1Y,5Y\n2020-01-31,1.5,2.1\n2020-02-29,1.4,2.0\n2020-03-31,1.3,1.9\n")
    arguments = [str(file) if word == "FILE" else word for word in words.split()]
    command = [sys.executable, "-X", "importtime", "-m", "jaxterm", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "jax" in imported) == (status, loads_jax)


def test_the_choices_of_the_flags_are_those_of_the_library():
    library = (CASES, ERRORS, METHODS, POINT_METHODS, TAILS, TRANSITIONS, VOLATILITIES)
    own = [value for name, value in sorted(vars(choices).items()) if name.isupper()]
    assert own == [tuple(names) for names in library]


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("is_saving", [False, True])
def test_an_interrupt_ends_the_process_even_if_python_cannot_raise_it(is_saving):
    script = f"""
import contextlib, signal, time
from jaxterm.cli import interrupts
signal.signal(signal.SIGINT, lambda *_: None)
interrupts.stop_soon_after_interrupt()
with interrupts.UNSAVED_WORK if {is_saving} else contextlib.nullcontext():
    print("begun", flush=True)
    time.sleep(3 if {is_saving} else 60)
    print("saved", flush=True)
time.sleep(60)
"""
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "begun\n"
        process.send_signal(signal.SIGINT)
        assert process.stdout.read() == ("saved\n" if is_saving else "")
    assert process.returncode == 130


@pytest.mark.parametrize("show", [True, False])
def test_a_slow_stage_is_named_while_it_runs(capsys, show):
    with progress.announced("Waiting", quiet=not show, seconds=0.0):
        time.sleep(0.5)
    with progress.announced("Hurrying"):
        pass
    assert capsys.readouterr().err.partition(":")[0] == ("Waiting" if show else "")


def prior_of(*texts):
    flags = [word for text in texts for word in ("--prior", text)]
    return build_prior(make_parser("").parse_args(["fit", "a.csv", "--out", "r", *flags]))


def test_priors_are_read_from_flags():
    prior = prior_of("kappa=Gamma(2, 4)", "theta=Normal(-1e-2,0.03)", "sigma=LogFlat")
    assert prior["kappa"] == jt.priors.Gamma(2.0, 4.0)
    assert prior["theta"] == jt.priors.Normal(-0.01, 0.03)
    assert isinstance(prior["sigma"], jt.priors.LogFlat)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["kappa"], "not of the form"),
        (["kappa=Gamma(a,b)"], "not of the form"),
        (["kappa=Gama(2,4)"], "choose one of .*'Gamma'"),
        (["kappa=Gamma(2)"], r"kappa=Gamma\(\w+,\w+\)"),
        (["kappa=Gamma(2,4)", "kappa=Flat"], "twice"),
    ],
)
def test_a_bad_prior_is_refused_with_its_remedy(texts, message):
    with pytest.raises(jt.InputError, match=message):
        prior_of(*texts)
