"""The canonical family's parameterisation."""

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.models.priors.space import ParameterSpace
from tests.models import designs


@pytest.mark.parametrize(("l", "m"), [(0, 2), (3, 3), (2, 5)])
def test_every_vector_is_admissible_stationary_and_ordered(l, m):  # noqa: E741
    model = jt.Affine(l, m)
    space = ParameterSpace(model, 5)

    @jax.jit
    @jax.vmap
    def there_and_back(vector):
        params = space.constrain(vector)
        return params, space.unconstrain(params)

    vectors = 2 * np.random.default_rng(m).standard_normal((40, space.size))
    batch, again = jax.device_get(there_and_back(vectors))
    np.testing.assert_allclose(again, vectors, atol=1e-6)
    for index in range(len(vectors)):
        params = model.params(**{name: x[index] for name, x in batch.values.items()})
        for measure in ("physical", "pricing"):
            drift, kappa, covariance, _ = designs.matrices(model, params, measure)
            assert np.all(drift[:l] > 0)
            assert np.linalg.eigvals(kappa).real.min() > 0
            assert np.all(np.linalg.eigvalsh(covariance[l:, l:]) > 0)
        assert np.all(np.diff(params.kappa_q[:l]) > 0) and np.all(np.diff(params.kappa_q[l:]) > 0)


def test_floors_and_ordering_have_the_right_jacobian():
    prior = {"kappa_q": jt.priors.Uniform(0, 30), "joint": jt.priors.Feller()}
    space = ParameterSpace(jt.Affine(2, 2), 3, prior)

    @jax.jit
    def both(vector):
        params, log_density = space.evaluate(vector)
        own = sum(law.log_density(params.values[name]).sum() for name, law in space.priors.items())
        jacobian = jax.jacfwd(lambda x: space.free_values(space.constrain(x)))(vector)
        return log_density - own, jacobian

    claimed, jacobian = both(np.random.default_rng(0).normal(-2, 0.5, space.size))
    assert claimed == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize("l", range(4))
def test_bond_prices_depend_on_as_many_parameters_as_can_be_identified(l):  # noqa: E741
    parameters = jt.Affine(l, 3).parameters()
    shared = {"sigma", "beta", "correlation"}
    sizes = [np.prod(p.shape) for p in parameters if p.role == "pricing" or p.name in shared]
    # K and theta, the short rate's weights and shift, and beta, as Dai and Singleton count them.
    canonical = (6 if l == 0 else l * l + 3 * (3 - l)) + l + 4 + l * (3 - l)
    assert sum(sizes) == canonical


def test_the_preset_has_the_papers_parameters():
    names = ParameterSpace(designs.PAPER, 10).names
    assert len([name for name in names if not name.startswith("noise")]) == 13


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jt.Affine(3, 2), "cannot exceed"),
        (lambda: jt.Affine(-1, 2), "whole number"),
        (lambda: jt.Affine(1, 3, fixed={"feed": 0.1}), "not a parameter"),
        (lambda: designs.two_root_params(feed=[2.0, 0.3]), "drift at zero"),
        (lambda: designs.canonical_params(beta=-1.0), "beta"),
        (lambda: designs.canonical_params(kappa_q=[0.0, 1, 2]), "kappa_q"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(jt.InputError, match=words):
        build()
