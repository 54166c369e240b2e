"""The same study on several devices and on a cluster, and when processes are killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main

ROOT = Path(__file__).parents[2]
DESIGN = """
key = 3
replications = 24
chunk = {chunk}

[designs.base]
model = {{type = "cir", factors = 1}}
params = {{kappa = 0.6, theta = 0.05, sigma = 0.08, kappa_q = 0.4, noise = 1.5e-3}}
maturities = [0.5, 2, 7]
steps = 120
dt = "1/12"
"""
MEAN = """
[estimators.mean]
type = "function"
function = "tests.studies.estimators:noisy_mean"
vectorized = true
"""
QML = '[estimators.qml]\ntype = "qml"\n'
SAMPLER = '[estimators.sampler]\ntype = "sampler"\n'
LOGGED = '[estimators.logged]\ntype = "function"\nfunction = "tests.studies.estimators:logged"\n'


def arguments(folder, text, out, chunk=8):
    (folder / "study.toml").write_text(DESIGN.format(chunk=chunk) + text)
    return [
        "study",
        str(folder / "study.toml"),
        "--out",
        str(folder / out),
        "--quiet",
        "--no-plots",
    ]


def start(arguments, **environment):
    code = "import sys; from jaxterm.cli import main; sys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments], cwd=ROOT, env=os.environ | environment
    )


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_same(first, second, estimator, errors):
    a, b = (
        jt.studies.load(x).estimates.query(f"estimator == {estimator!r}") for x in (first, second)
    )
    assert a.status.tolist() == b.status.tolist()
    if errors:
        assert np.nanmax(np.abs(a.estimate - b.estimate) / a.se) < errors
    else:
        pd.testing.assert_frame_equal(a, b, rtol=1e-11)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    log = tmp_path_factory.mktemp("cluster") / "calls"
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "env": {"CALL_LOG": str(log)},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address, log


@pytest.mark.parametrize(
    "tolerances",
    [
        {"mean": 0},
        # Rounding sends chains apart; their means differ by sd sqrt(2 / ESS), with ESS over 200.
        pytest.param({"mean": 0, "qml": 0.01, "sampler": 4.5 * 0.1}, marks=pytest.mark.slow),
    ],
    ids=["data", "estimates"],
)
def test_one_device_four_devices_and_two_workers_agree(tmp_path, cluster, tolerances):
    text = MEAN + (QML + SAMPLER if "qml" in tolerances else "")
    assert main(arguments(tmp_path, text, "one")) == 0
    assert main([*arguments(tmp_path, text, "workers"), "--scheduler", cluster[0]]) == 0
    assert start(arguments(tmp_path, text, "four"), JAX_NUM_CPU_DEVICES="4").wait() == 0
    for estimator, errors in tolerances.items():
        assert_same(tmp_path / "one", tmp_path / "four", estimator, errors)
        assert_same(tmp_path / "one", tmp_path / "workers", estimator, errors)
    assert len(pd.read_csv(tmp_path / "four" / "estimates.csv").replication.unique()) == 24


def calls(log):
    lines = log.read_text().splitlines() if log.exists() else []
    return [(int(pid), float(value)) for pid, value in map(str.split, lines)]


def assert_none_lost_or_repeated(folder, finished, log):
    values, made = jt.studies.load(folder).estimates.estimate, [value for _, value in calls(log)]
    assert len(values) == 24
    assert set(values) == set(made)
    assert len(finished) > 0
    assert all(made.count(value) == 1 for value in finished)


def test_killing_the_study_loses_no_finished_chunk_and_repeats_none(tmp_path):
    log, command = tmp_path / "calls", arguments(tmp_path, LOGGED, "out", chunk=3)
    for count in (5, 15):
        process = start(command, CALL_LOG=str(log))
        wait_for(lambda count=count: len(calls(log)) >= count)
        process.kill()
        assert process.wait() == -signal.SIGKILL
        if count == 5:
            finished = jt.studies.load(tmp_path / "out").estimates.estimate
    assert start(command, CALL_LOG=str(log)).wait() == 0
    assert_none_lost_or_repeated(tmp_path / "out", finished, log)
    assert len(calls(log)) <= 24 + 2 * 3


def test_killing_a_worker_loses_no_finished_chunk_and_repeats_none(tmp_path, cluster):
    (address, log), finished = cluster, []

    def kill_one():
        wait_for(lambda: len(list((tmp_path / "out").glob("*.npz"))) >= 2)
        finished.extend(jt.studies.load(tmp_path / "out").estimates.estimate)
        os.kill(calls(log)[-1][0], signal.SIGKILL)

    killer = threading.Thread(target=kill_one)
    killer.start()
    assert main([*arguments(tmp_path, LOGGED, "out", chunk=3), "--scheduler", address]) == 0
    killer.join()
    assert len(finished) < 24
    assert_none_lost_or_repeated(tmp_path / "out", finished, log)


def test_a_grid_is_tabulated_and_plotted(tmp_path, capsys):
    text = "[designs.base.grid]\nnoise = [1e-3, 2e-3]\n" + MEAN
    assert main(arguments(tmp_path, text, "out")[:-1]) == 0
    assert "base, noise=0.002" in capsys.readouterr().out
    assert (tmp_path / "out" / "plots" / "theta_0.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no estimators"),
        ("[estimators\n", "not valid TOML"),
        ('[estimators.a]\ntype = "gmm"\n', "gmm"),
        ('[estimators.a]\ntype = "qml"\nstart = 3\n', "estimators.a"),
        ("[estimators.a]\nstarts = 3\n", "estimators must be"),
        ('[estimators.a]\ntype = "function"\nfunction = "nowhere:f"\n', "module:name"),
        ("length = 3\n" + QML, "designs.base"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, capsys, text, message):
    assert main(arguments(tmp_path, text, "out")) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
