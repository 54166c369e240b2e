"""Parts that hold arrays, such as an Equinox network."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from tests.marks import slow_but

VALUES = {"kappa": 0.6, "theta": 0.05, "sigma": 0.05, "kappa_q": 0.4, "noise": 1e-3}
NETWORK = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))


class ByMaturity(jt.Measurement):
    network: eqx.Module

    def __init__(self, network):
        super().__init__()
        self.network = network

    def scale(self, process, params, maturities):
        return params.noise * jnp.exp(jax.vmap(self.network)(maturities / 5))


def model_with(network, kind=jt.CIR):
    return kind(measurement=ByMaturity(network))


def panel(kind=jt.CIR, dates=6):
    model = model_with(NETWORK, kind)
    return jt.simulate(model, model.params(**VALUES), [0.5, 2, 7], dates, 0.25, key=0).panel


@pytest.mark.parametrize("method", slow_but(["kalman", "quadrature", "particle"], "kalman"))
def test_the_weights_have_the_gradient_that_differences_give(method):
    data, params = panel(), model_with(NETWORK).params(**VALUES)
    exact = "quadrature" if method == "particle" else method

    def with_bias(bias):
        return model_with(eqx.tree_at(lambda x: x.layers[0].bias, NETWORK, bias))

    bias = NETWORK.layers[0].bias
    above, below = (
        np.array([jt.loglik(with_bias(bias + step), params, data, exact) for step in steps])
        for steps in (1e-5 * np.eye(3), -1e-5 * np.eye(3))
    )
    gradient = eqx.filter_grad(lambda model, key: jt.loglik(model, params, data, method, key=key))
    found = [
        eqx.filter_jit(gradient)(with_bias(bias), key).measurement.network.layers[0].bias
        for key in jax.random.split(jax.random.key(0), 8)
    ]
    gaps = np.mean(found, 0) - (above - below) / 2e-5
    assert np.all(np.abs(gaps) < 1e-6 + 5 * np.std(found, 0, ddof=1) / np.sqrt(8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")
def test_estimators_hold_the_weights_and_a_fit_loads_only_with_them(tmp_path):
    model, data = model_with(NETWORK, jt.Vasicek), panel(jt.Vasicek, 32)
    fit, estimate = jt.sample(model, data), jt.qml(model, data)
    noise = fit.draws["noise"]
    assert abs(noise.mean() - 1e-3) < 4 * noise.std()
    assert abs(noise.mean() - estimate.params.noise) < noise.std()
    assert np.isfinite(fit.forecast("1Y").mean).all() and len(fit.check())
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jt.load(tmp_path / "fit.nc", model=model).states, fit.states)
    other = eqx.tree_at(lambda x: x.layers[0].bias, NETWORK, jnp.zeros(3))
    with pytest.raises(jt.InputError, match="pass the same one"):
        jt.load(tmp_path / "fit.nc", model=model_with(other, jt.Vasicek))


def test_a_field_that_is_no_array_must_be_static():
    with pytest.raises(jt.InputError, match=r"'relu'.*static=True"):
        model_with("relu").params(**VALUES)
