"""Every cell of the manual's table of transformations, in the parameters and in the yields."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from tests.marks import slow_but

CIR = {"kappa": 0.5, "theta": 0.04, "sigma": 0.4, "kappa_q": 0.3, "noise": 2e-3}
TWO = {"kappa": [0.5, 0.5], "theta": [0.02, 0.02], "kappa_q": [0.2, 0.9], "noise": 2e-3}
GAUSSIAN = TWO | {"sigma": [0.01, 0.02]}
COUPLED = {"kappa": [0.5, 0.5], "kappa_q": [0.4, 0.4], "theta": 0.02, "theta_q": 0.03}
COUPLED |= {"theta_gaussian": 0.0, "coupling": -0.5, "coupling_q": 0.3, "shift": 0.01}
COUPLED |= {"sigma": [0.2, 0.002], "beta": 3000.0, "noise": 2e-3}
MOVING = {"persistence": 0.7, "noise_weight": 0.5, "shock_weight": 0.5, "volatility_decay": 0.8}


class Mixed(jt.Vasicek):
    """Steps with Student's law."""

    def transition_logpdf(self, params, previous, current, dt):
        mean = previous.level + params.kappa * (params.theta - previous.level) * dt
        return jax.scipy.stats.t.logpdf(current.level, 8, mean, params.sigma * dt**0.5).sum()


# Speeds are equal, and the Feller condition fails for every square-root factor.
MODELS = {
    "Gaussian factors": (jt.Vasicek(2), GAUSSIAN),
    "with persistent errors and moving volatility": (jt.Vasicek(2), GAUSSIAN | MOVING),
    "with a lower bound": (jt.Vasicek(lower_bound=0.035), CIR | {"sigma": 0.02}),
    "independent square-root factors": (jt.CIR(), CIR),
    "with Student tails": (jt.CIR(tails="student"), CIR | {"degrees": 5.0}),
    "coupled factors": (jt.Affine(1, 2), COUPLED),
    "with yields free of error": (jt.Affine(1, 2, noise=[None, "a", None]), COUPLED),
    "a transition law of your own": (Mixed(), CIR | {"sigma": 0.02}),
}
MATURITIES, DATES, KEYS = np.array([0.5, 2.0, 7.0]), 5, 12


def manual_table():
    text = (Path(__file__).parents[1] / "docs" / "derivatives.md").read_text()
    table = re.search(r"^\| Model .*?\n\n", text, re.MULTILINE | re.DOTALL)[0]
    head, _, *rows = (
        [x.strip(' `"') for x in row.split("|")[1:-1]] for row in table.split("\n")[:-2]
    )
    return {
        f"{row[0]}; {name}": x for row in rows for name, x in zip(head[1:], row[1:], strict=True)
    }


CELLS = manual_table()
WORKING = [cell for cell, entry in CELLS.items() if not entry.startswith("no")]


def on_a_plane(cell):
    """The log likelihood as the parameters move one way and the yields another, by a key."""
    kind, method = cell.split("; ")
    model, values = MODELS[kind]
    params, rng = model.params(**values), np.random.default_rng(0)
    states = np.abs(0.02 + 0.004 * rng.normal(size=(DATES, model.factors)).cumsum(0))
    states *= 2 / model.factors
    yields = np.array(model.yields(params, states, MATURITIES)) + 3e-4 * rng.normal(size=(DATES, 3))
    yields[2, 1] = np.nan
    moves = {n: 0.05 * x * rng.normal(size=np.shape(x)) for n, x in params.values.items()}
    shifts = 5e-4 * rng.normal(size=yields.shape)

    def value(point, key):
        panel = jt.Panel(yields + point[1] * shifts, MATURITIES, dt=1 / 12)
        moved = jt.Params({n: x + point[0] * moves[n] for n, x in params.values.items()})
        if method == "jt.Target":
            target = jt.Target(model.settled(params), panel)
            return target.log_density(target.unconstrain(moved, states + point[0] * 1e-3))
        # With no resampling the estimate is smooth, so its differences estimate the same thing.
        options = {"threshold": 0.0, "particles": 500} if method == "particle" else {}
        return jt.loglik(model, moved, panel, method, key=key, **options)

    return value


def test_the_table_has_every_kind_of_model_and_every_likelihood():
    methods = ("kalman", "quadrature", "particle", "inversion", "jt.Target")
    assert list(CELLS) == [f"{kind}; {method}" for kind in MODELS for method in methods]


@pytest.mark.parametrize("cell", [cell for cell in CELLS if cell not in WORKING])
def test_a_refusal_names_a_method_that_serves(cell):
    with pytest.raises(jt.InputError, match=r"[uU]se (method=|jt\.)"):
        jax.eval_shape(jax.grad(on_a_plane(cell)), np.zeros(2), jax.random.key(0))


SLOW = (
    "with persistent errors and moving volatility; jt.Target",
    "independent square-root factors; quadrature",
    "with Student tails; particle",
    "with yields free of error; inversion",
)
QUICK = ("Gaussian factors; jt.Target",)


@pytest.mark.parametrize(
    "cell", slow_but(WORKING, *QUICK, validate=[x for x in WORKING if x not in SLOW + QUICK])
)
def test_derivatives_agree_with_differences(cell):
    value, is_random = on_a_plane(cell), cell.endswith("particle")
    step, keys = (0.05, KEYS) if is_random else (1e-4, 1)
    points = step * np.r_[np.zeros((1, 2)), np.eye(2), -np.eye(2)]

    def first_order(point, key):
        found, gradient = jax.value_and_grad(value)(point, key)
        return gradient, (found, gradient)

    def everything(point, key):
        hessian, (found, gradient) = jax.jacfwd(first_order, has_aux=True)(point, key)
        return found, gradient, jax.jacfwd(value)(point, key), hessian

    batched = jax.jit(jax.vmap(everything, (0, None)))
    runs = [batched(points, key) for key in jax.random.split(jax.random.key(0), keys)]
    values, gradients, forward, hessians = (np.array(x) for x in zip(*runs, strict=True))
    np.testing.assert_allclose(forward, gradients, rtol=1e-7)
    for found, lower in ((gradients[:, 0], values), (hessians[:, 0], gradients)):
        gaps = found - (lower[:, 1:3] - lower[:, 3:]) / (2 * step)
        allowed = 1e-5 * np.abs(found).max()
        if is_random:
            allowed += 5 * gaps.std(0, ddof=1) / np.sqrt(keys)
        assert np.all(np.abs(gaps.mean(0)) <= allowed) and np.all(
            allowed < 0.2 * np.abs(found).max()
        )


def test_a_targets_methods_can_be_jitted_directly():
    model, values = MODELS["Gaussian factors"]
    params = model.params(**values)
    first, second = (
        jt.Target(model, jt.simulate(model, params, MATURITIES, DATES, 1 / 12, key=key).panel)
        for key in (0, 1)
    )
    position = jax.jit(first.unconstrain)(params)
    found = [jax.jit(target.log_density)(position) for target in (first, second)]
    assert found[0] != found[1]
    np.testing.assert_allclose(found[1], second.log_density(position), rtol=1e-10)


@pytest.mark.parametrize("has_gap", [False, True])
def test_a_target_with_persistent_errors_has_one_size(has_gap):
    model = jt.Vasicek(errors="persistent")
    params = model.params(**CIR | {"sigma": 0.02}, persistence=0.7)
    yields = np.array(jt.simulate(model, params, MATURITIES, 6, 1 / 12, key=0).panel.yields)
    yields[2, 1] = np.nan if has_gap else yields[2, 1]

    def target_of(yields):
        return jt.Target(model, jt.Panel(yields, MATURITIES, dt=1 / 12))

    concrete = target_of(yields)
    position = concrete.unconstrain(params)
    traced = jax.jit(lambda yields: target_of(yields).log_density(position))(yields)
    np.testing.assert_allclose(traced, jax.jit(concrete.log_density)(position), rtol=1e-9)

    keys = jax.random.split(jax.random.key(0), 2000)
    drawn = jax.jit(jax.vmap(concrete.draw_factors, (0, None)))(keys, position)
    smoothed = jt.smooth(model, params, jt.Panel(yields, MATURITIES, dt=1 / 12))
    assert np.all(np.abs(drawn.mean(0) - smoothed.mean) < 4 * smoothed.sd / np.sqrt(len(keys)))


@pytest.mark.parametrize(("start", "sigma"), [(0.04, 0.4), (0.002, 0.4), (0.04, 0.05)])
def test_derivatives_of_simulated_steps_have_the_true_means(start, sigma):
    model, kappa, theta, dt = jt.CIR(), 0.5, 0.04, 1 / 12

    def powers(point, key):
        params = model.params(**CIR | {"theta": point[1], "sigma": point[2]})
        level = jt.simulate(model, params, [1.0], 2, dt, key=key, start=point[:1]).states[1, 0]
        return jnp.array([level, level**2])

    def exact(point):
        (start, theta, sigma), kept = point, np.exp(-kappa * dt)
        mean = theta + kept * (start - theta)
        variance = sigma**2 * (1 - kept) / kappa * (start * kept + theta * (1 - kept) / 2)
        return jnp.array([mean, variance + mean**2])

    point, keys = np.array([start, theta, sigma]), jax.random.split(jax.random.key(0), 20_000)
    slopes = np.array(jax.jit(jax.vmap(jax.jacrev(powers), (None, 0)))(point, keys))
    errors = slopes.std(0) / np.sqrt(len(keys))
    assert np.all(np.abs(slopes.mean(0) - jax.jacfwd(exact)(point)) < 4 * errors)
    assert errors[0, 0] < 0.01
