"""A small study and a fit with `JAXTERM_BRANCHES=gpu`, against the CPU's own branches."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxterm as jt
from benchmarks.host_work import tallied
from jaxterm.studies import Design, Sampler
from tests import small

DESIGN = Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)


def figures():
    with tallied() as tally:
        table = jt.study(DESIGN, Sampler(thin=1), key=0, replications=6).estimates
    fit = small.fit()
    return {
        "study": table.dropna(subset="se")[["estimate", "se"]].to_numpy().tolist(),
        "fit": fit.summary()[["mean", "sd"]].to_numpy().tolist(),
        "converged": fit.converged,
        "tally": dataclasses.asdict(tally),
    }


@pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")
def test_they_give_the_same_posteriors_in_one_call_for_each_step():
    code = f"import json, {__name__} as test; print(json.dumps(test.figures()))"
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", code],
        env=os.environ | {"JAXTERM_BRANCHES": "gpu"},
        cwd=Path(__file__).parents[2],
    )
    forced, usual = json.loads(output), figures()
    assert forced["converged"]
    for name in ("study", "fit"):
        (mean, sd), (other, _) = np.transpose(forced[name]), np.transpose(usual[name])
        # The random numbers are the same. Independent runs would differ by about 0.04.
        assert np.max(np.abs(mean - other) / sd) < 1e-3
    tally = forced["tally"]
    # Fifteen chunks of transitions, and the small programs between them.
    assert tally["calls"] < 60 and tally["repeats"] < 0.2 * tally["rows"]
