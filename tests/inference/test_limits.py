"""Work that could never finish is refused before any of it is done."""

import pytest

import jaxterm as jt
from jaxterm.studies import QML, Design, grid
from tests import small

DESIGN = Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"draws": 10**9}, "limit of 10,000,000"),
        ({"chains": 10**6}, "limit of 100,000"),
        ({"chains": 10**5, "draws": 10**7}, "GB"),
    ],
)
def test_too_many_draws_or_chains(sizes, message, tmp_path):
    with pytest.raises(jt.InputError, match=message):
        jt.sample(small.CIR, small.panel(), key=0, checkpoint=tmp_path, **sizes)
    with pytest.raises(jt.InputError, match=message):
        jt.backtest(small.CIR, small.panel(), start=100, key=0, out=tmp_path, **sizes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("designs", "replications"), [(1, 10**10), (3, 5 * 10**6)])
def test_too_many_replications(designs, replications):
    message = f"replications is {designs * replications:,}, past the limit of 10,000,000"
    with pytest.raises(jt.InputError, match=message):
        jt.study(dict.fromkeys(range(designs), DESIGN), QML(), key=0, replications=replications)


@pytest.mark.parametrize(
    "call",
    [
        lambda n: jt.qml(small.CIR, small.panel(), starts=n),
        lambda n: jt.mle(small.CIR, small.panel(), key=0, starts=n),
        lambda n: jt.sample(small.CIR, small.panel(), key=0, starts=n),
        lambda n: jt.sample(small.CIR, small.panel(), key=0, thin=n),
        lambda n: jt.sample(small.CIR, small.panel(), key=0, method="single-move", warmup=n),
        lambda n: jt.loglik(small.CIR, small.TRUTH, small.panel(), key=0, particles=n),
        lambda n: jt.smooth(small.CIR, small.TRUTH, small.panel(), key=0, paths=n),
        lambda n: jt.simulate(small.CIR, small.TRUTH, small.MATURITIES, n, 1 / 12, key=0),
        lambda n: Design(small.CIR, small.TRUTH, small.MATURITIES, n, 1 / 12),
    ],
    ids=range(9),
)
def test_other_counts_have_limits_too(call):
    with pytest.raises(jt.InputError, match="is 1,000,000,000, past the limit"):
        call(10**9)


def test_too_many_designs():
    axes = dict.fromkeys(["kappa", "theta", "sigma", "kappa_q", "noise"], range(1, 41))
    with pytest.raises(jt.InputError, match="designs is 102,400,000, past the limit of 10,000"):
        grid(DESIGN, **axes)
