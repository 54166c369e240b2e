"""`jt.sample` and `jt.qml` as a user calls them."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxterm as jt
from jaxterm.inference import transport_draws
from jaxterm.mcmc.chains import advance
from jaxterm.mcmc.maps.transport_map import TransportMap
from tests import small


def test_the_posterior_covers_the_truth_and_has_the_documented_shapes():
    fit = small.fit()
    summary = fit.summary()
    assert fit.converged and not (fit.states.flags.writeable or fit.draws["noise"].flags.writeable)
    assert fit.draws["kappa"].shape == (4, 1000, 1)
    assert fit.draws["noise"].shape == (4, 1000)
    assert fit.states.shape == (4, 1000, small.DATES, 1)
    assert {"lambda[0]", "drift[0]", "q[0]"} < set(summary.index)
    assert [mode.weight for mode in fit.modes if mode.weight] == [1.0]
    for name, value in small.TRUTH.values.items():
        assert abs(fit.draws[name].mean() - value.item()) < 4 * fit.draws[name].std()


def test_the_summary_matches_arviz():
    arviz = pytest.importorskip("arviz")
    draws, row = small.fit().draws["sigma"][..., 0], small.fit().summary().loc["sigma[0]"]
    assert row.r_hat == pytest.approx(float(arviz.rhat(draws)), abs=1e-4)
    assert row.ess_bulk == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.03)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert row.ess_tail == pytest.approx(float(tail), rel=0.03)
    np.testing.assert_allclose([row.hpd_low, row.hpd_high], arviz.hdi(draws.ravel(), 0.95))
    assert row.inefficiency == pytest.approx(4000 / row.ess_bulk)


def test_a_key_fixes_the_draws_and_nothing_is_traced_twice(capsys, monkeypatch):
    first, traced = small.fit(), []
    monkeypatch.setattr(TransportMap, "log_density", lambda *_: traced.append(1))
    again = jt.sample(small.CIR, small.panel(), key=jax.random.PRNGKey(1), progress=True)
    np.testing.assert_array_equal(first.states, again.states)
    assert not traced
    assert "Sampling" in capsys.readouterr().err


def test_a_stopped_run_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    calls, stop_after = [], [15]

    def counted(*arguments, **options):
        calls.append(1)
        if len(calls) > stop_after[0]:
            raise KeyboardInterrupt
        return advance(*arguments, **options)

    monkeypatch.setattr(transport_draws, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        jt.sample(small.CIR, small.panel(), key=1, checkpoint=tmp_path)
    calls.clear()
    stop_after[0] = np.inf
    resumed = jt.sample(small.CIR, small.panel(), key=1, checkpoint=tmp_path)
    assert len(calls) == 40 + 20 * np.log2(resumed.thin) - 15
    np.testing.assert_array_equal(resumed.states, small.fit().states)
    with pytest.raises(jt.InputError, match="differs in the key"):
        jt.sample(small.CIR, small.panel(), key=2, checkpoint=tmp_path)


def test_chains_that_disagree_are_reported_loudly():
    fit = small.fit()
    apart = fit.draws | {"noise": fit.draws["noise"] * np.array([[1], [1], [1], [1.2]])}
    broken = dataclasses.replace(fit, draws=apart)
    assert not broken.converged
    assert "NOT CONVERGED" in repr(broken)
    with pytest.warns(jt.ConvergenceWarning, match="R-hat is .* for noise.*fewer factors"):
        broken.summary()
    assert not dataclasses.replace(fit, stats={"divergent": np.full((4, 1000), 0.01)}).converged


@pytest.mark.slow
def test_a_slow_kernel_is_thinned_until_it_converges(monkeypatch):
    def short_steps(targets, chains, plan, levels):
        return advance(targets, chains.tuned(step=0.3), plan._replace(most_steps=1), levels)

    monkeypatch.setattr(transport_draws, "advance", short_steps)
    with pytest.warns(jt.ConvergenceWarning, match="Raise draws"):
        assert not jt.sample(small.CIR, small.panel(), key=1, max_thin=1).converged
    thinned = jt.sample(small.CIR, small.panel(), key=1)
    assert thinned.converged
    assert thinned.thin > 2
    small.assert_same_posterior(thinned, small.fit())


def test_qml_matches_scipy_on_the_same_likelihood():
    estimate, names = jt.qml(small.CIR, small.panel()), list(small.TRUTH.values)

    def loss(logs):
        params = small.TRUTH.replace(
            **{n: np.exp(x) + 0 * small.TRUTH.values[n] for n, x in zip(names, logs, strict=True)}
        )
        return -float(jt.loglik(small.CIR, params, small.panel(), method="kalman"))

    found = np.log([estimate.params.values[name].item() for name in names])
    start = np.log([small.TRUTH.values[name].item() for name in names])
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point")
    assert estimate.status == "converged"
    assert estimate.loglik == pytest.approx(-best.fun, abs=1e-5)
    steps = 1e-3 * np.eye(len(names))
    hessian = [
        [
            (loss(found + a + b) - loss(found + a - b) - loss(found - a + b) + loss(found - a - b))
            / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(hessian))) * np.exp(found)
    np.testing.assert_allclose([estimate.se.values[n].item() for n in names], expected, rtol=0.02)
    # The model is right, so the sandwich estimates the same thing, from 120 squared scores.
    ratio = estimate.sandwich_se.noise / estimate.se.noise
    assert abs(np.log(ratio)) < stats.norm.isf(1e-4) * np.sqrt(2 / small.DATES)
    assert list(estimate.summary().columns) == ["estimate", "se", "sandwich_se"]


def test_qml_warns_when_a_factor_reaches_zero():
    truth = small.TRUTH.replace(sigma=[0.5])
    panel = jt.simulate(small.CIR, truth, small.MATURITIES, small.DATES, 1 / 12, key=0).panel
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        with pytest.warns(jt.ApproximationWarning, match="not to be trusted"):
            jt.qml(small.CIR, panel)


YIELDS = 0.03 + 1e-3 * np.random.default_rng(0).normal(size=(30, 2))
GOOD = jt.Panel(YIELDS, [1, 5], 1 / 12)


BAD_INPUT = pytest.mark.parametrize(
    ("model", "panel", "message"),
    [
        (jt.CIR(3), GOOD, "fewer factors"),
        (jt.CIR(2), jt.Panel(YIELDS * [1, np.nan], [1, 5], 1 / 12), "fewer factors"),
        (jt.CIR(), jt.Panel(YIELDS[:1], [1, 5], 1 / 12), "one date"),
        (jt.CIR(), jt.Panel(YIELDS - 0.036, [1, 5], 1 / 12), "shift.*Vasicek"),
        (jt.CIR(noise=[0, 0, 1]), GOOD, "label per maturity"),
        (jt.CIR(), YIELDS, "jt.Panel"),
        ("cir", GOOD, "jt.CIR"),
    ],
)


@BAD_INPUT
def test_a_target_refuses_bad_input_in_the_words_of_sample(model, panel, message):
    with pytest.raises(jt.InputError, match=message) as by_target:
        jt.Target(model, panel)
    with pytest.raises(jt.InputError) as by_sample:
        jt.sample(model, panel, key=0)
    assert str(by_target.value) == str(by_sample.value)


@pytest.mark.parametrize("estimator", [jt.sample, jt.qml, jt.mle])
@BAD_INPUT
def test_bad_input_is_refused_before_any_compiling(estimator, model, panel, message):
    key = jax.random.key(0)
    with jax.no_tracing(), pytest.raises(jt.InputError, match=message):
        estimator(model, panel, key=key)


@pytest.mark.parametrize(
    "options",
    [
        *({"chains": 0}, {"draws": 2.5}, {"thin": -1}, {"method": "nuts"}, {"key": None}),
        *(
            {"step_size": 0.1},
            {"starts": 0},
            {"prior": {"kappa": 1.0}},
            {"method": "euler-augmentation"},
        ),
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(jt.InputError):
        jt.sample(jt.CIR(), GOOD, **({"key": 0} | options))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_under_a_transformation_it_explains_itself_and_draws_no_bar(transform, capsys):
    keys = jax.random.split(jax.random.key(0), 2)
    with pytest.raises(jt.InputError, match="jit or vmap"):
        transform(lambda key: jt.sample(jt.CIR(), GOOD, key=key, progress=True))(keys)
    assert capsys.readouterr() == ("", "")


@pytest.mark.validate
def test_every_option_of_the_model_together_recovers_the_truth():
    model = jt.CIR(noise=["a", "a", "b", "b"], shift="free", drift_q="free", fixed={"kappa": 0.8})
    truth = model.params(
        theta=0.03, sigma=0.3, kappa_q=0.5, drift_q=0.02, shift=-0.02, noise=[5e-4, 2e-3]
    )
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.03, 0.15, 149)
    sim = jt.simulate(model, truth, [0.25, 1, 3, 10], 150, dt, key=0)
    yields = np.where(rng.uniform(size=(150, 4)) < 0.15, np.nan, sim.panel.yields)
    yields[[0, 40, 41]] = np.nan
    fit = jt.sample(model, jt.Panel(yields, [0.25, 1, 3, 10], dt), key=0)
    assert fit.converged
    for name, value in truth.values.items():
        gap = np.abs(fit.draws[name].mean((0, 1)) - value)
        assert np.all(gap <= 4 * fit.draws[name].std((0, 1)) + 1e-12), name
    low, high = np.quantile(fit.states, [0.05, 0.95], axis=(0, 1))
    assert np.mean((low <= sim.states) & (sim.states <= high)) > 0.6


@pytest.mark.slow
def test_many_short_chains_are_judged_by_nested_r_hat():
    fit = jt.sample(small.CIR, small.panel(), key=0, chains=64, draws=50)
    assert fit.converged
    small.assert_same_posterior(fit, small.fit())
    offset = fit.draws["noise"].std() * (np.arange(64) % 8 == 0)[:, None]
    assert not dataclasses.replace(
        fit, draws=fit.draws | {"noise": fit.draws["noise"] + offset}
    ).converged
