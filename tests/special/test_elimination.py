"""The inverse that a GPU uses, run here against LAPACK."""

import jax
import numpy as np
import pytest

from jaxterm.special.small_matrix import by_elimination

invert_each = jax.jit(jax.vmap(by_elimination, (0, None)), static_argnums=1)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("size", [1, 3, 16])
def test_inverses_and_determinants_are_lapacks(size, positive):
    matrices = np.random.default_rng(0).normal(size=(50, size, size))
    # Without an exchange of rows, this one has a pivot of zero.
    matrices[0] = np.roll(np.eye(size), 1, 0)
    if positive:
        matrices = matrices @ matrices.mT
    inverses, log_dets = invert_each(matrices, positive)
    exact, error = np.linalg.inv(matrices), 1e-14 * np.linalg.cond(matrices)
    assert np.all(np.abs(inverses - exact).max((1, 2)) <= error * np.abs(exact).max((1, 2)))
    assert np.all(np.abs(log_dets - np.linalg.slogdet(matrices)[1]) <= 10 * error)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    matrices = np.array([np.diag(x) for x in ([1.0, -1, -1], [1, 1, -1], [1, 1, 0])])
    assert all(np.isnan(x).all() for x in invert_each(matrices, True))
