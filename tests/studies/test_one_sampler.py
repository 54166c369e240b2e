"""A replication is a call of `jt.sample`, whose heavy steps are batched with those of others."""

import functools
import time

import numpy as np
import pytest

import jaxterm as jt
from jaxterm._runtime.threads import free_lanes, taking_turns
from jaxterm.inference.convergence import Policy
from jaxterm.lockstep import run_together, shared_jit
from jaxterm.studies import Design, Function, Sampler
from tests import small


def test_runs_that_decide_for_themselves_share_their_calls():
    traces, batches = [], []

    @shared_jit
    def halve(x):
        traces.append(1)
        return x / 2

    def count_halvings(x):
        count = 0
        while x >= 1:
            x, count = halve(np.array(x, float)), count + 1
        return count

    runs = [functools.partial(count_halvings, x) for x in (0.5, 9, 100, 3, 1000)]
    assert run_together(runs, 4, lambda tree: batches.append(1) or tree) == [0, 4, 7, 2, 10]
    assert (len(traces), len(batches)) == (1, 10)
    assert count_halvings(9) == 4
    assert taking_turns(runs) == [0, 4, 7, 2, 10] and len(batches) == 10


def test_runs_that_take_turns_keep_to_a_lane_and_end_at_an_interrupt(monkeypatch):
    monkeypatch.setattr("jaxterm._runtime.threads.programs_at_once", lambda: 2)
    assert (free_lanes(), taking_turns([free_lanes] * 3)) == (2, [1, 1, 1])
    begun = []

    def run(index):
        begun.append(index)
        if index == 3:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        taking_turns([functools.partial(run, index) for index in range(1000)])
    assert len(begun) < 500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")
@pytest.mark.parametrize("width", [1, 8], ids=["in lanes", "batched"])
@pytest.mark.parametrize(
    "sigma", [0.08, pytest.param(0.5, marks=pytest.mark.validate)], ids=["off zero", "at zero"]
)
def test_a_replication_has_the_verdict_and_the_posterior_of_sample(sigma, width, monkeypatch):
    monkeypatch.setattr("jaxterm.studies.each._width", lambda size: width)
    truth = small.TRUTH.replace(sigma=[sigma])
    design, panels = Design(small.CIR, truth, small.MATURITIES, small.DATES, 1 / 12), []

    def keep(key, panel):
        panels.append(panel)
        return {"lowest": np.min(panel.yields)}

    jt.study(design, Function(keep), key=0, replications=8)
    study = functools.partial(jt.study, design, Sampler(draws=1000), key=0, replications=8)
    result = study()
    for index, panel in enumerate(panels[-8:]):
        fit = jt.sample(small.CIR, panel, key=100 + index)
        assert fit.converged and result.runs.status[index] == "ok"
        assert sigma < 0.1 or np.quantile(fit.states, 0.01) < 1e-3
        rows = result.estimates.query(f"replication == {index}").set_index("quantity")
        table = fit.summary()
        error = table.sd * np.sqrt(1 / table.ess_bulk + 1 / rows.estimate["ess"])
        assert ((rows.estimate[table.index] - table["mean"]).abs() < 4.5 * error).all()

    monkeypatch.setattr(Policy, "problems", lambda *_: ["Refused."])
    assert set(study().runs.status) == {"not converged"}
    assert jt.sample(small.CIR, panels[0], key=0).problems == ("Refused.",)
