"""The integral of a banded normal law and its derivatives, against a dense matrix's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxterm.special.banded import System, log_integral


def dense_integral(system):
    dates = system.information.shape[1]
    lower = jnp.einsum("ijt,ts->tisj", system.link, np.eye(dates, k=-1)).reshape(2 * dates, -1)
    precision = jnp.einsum("ijt,ts->tisj", system.block, np.eye(dates)).reshape(lower.shape)
    precision, information = precision - lower - lower.T, system.information.T.ravel()
    quadratic = information @ jnp.linalg.solve(precision, information)
    return (quadratic - jnp.linalg.slogdet(precision)[1]) / 2


@pytest.mark.parametrize("dates", [1, 7, 37])
def test_the_integral_and_its_first_two_derivatives_are_those_of_the_dense_matrix(dates):
    rng = np.random.default_rng(dates)
    shapes = [(2, 2, dates), (2, 2, dates), (2, dates)]
    point, direction = ([0.2 * rng.normal(size=shape) for shape in shapes] for _ in range(2))

    def derivatives(integral):
        def value(point):
            spread, link, information = point
            block = 2 * np.eye(2)[..., None] + spread + spread.swapaxes(0, 1)
            return integral(System(block, link * (np.arange(dates) > 0), 5 * information))

        def slope(point):
            return sum(map(jnp.vdot, jax.grad(value)(point), direction))

        found = jax.jit(lambda x: (jax.value_and_grad(value)(x), jax.grad(slope)(x)))(point)
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(found)])

    np.testing.assert_allclose(derivatives(log_integral), derivatives(dense_integral), atol=1e-11)
