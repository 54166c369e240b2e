"""The solver that a GPU uses, run here against LAPACK."""

import jax
import numpy as np
import pytest

from jaxterm.special import eigenvalues as module
from jaxterm.special.eigenvalues import by_fixed_steps

solve = jax.jit(jax.vmap(by_fixed_steps))
COUNT = 200


def distance(ours, theirs):
    """For each matrix, the furthest that a value in either set is from the other set."""
    gaps = np.abs(np.asarray(ours)[:, :, None] - theirs[:, None])
    return np.maximum(gaps.min(1).max(1), gaps.min(2).max(1))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6])
def test_random_matrices_have_lapacks_eigenvalues(size):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(COUNT, size, size)) * 10 ** rng.uniform(-3, 1, (COUNT, size, 1))
    assert distance(solve(matrices), np.linalg.eigvals(matrices)).max() < 1e-11


# An eigenvalue in a Jordan block of size k is known only to the kth root of the rounding error.
@pytest.mark.parametrize(
    ("matrix", "values", "tolerance"),
    [
        (np.zeros((3, 3)), [0, 0, 0], 1e-13),
        (np.diag([0.5, 0.5, 1.0]), [0.5, 0.5, 1], 1e-13),
        (np.roll(np.eye(3), 1, 0), np.exp(2j * np.pi * np.arange(3) / 3), 1e-13),
        (np.array([[0, 0, 0], [0, 0.6, -0.6], [0, 0, 0.6]]), [0, 0.6, 0.6], 1e-6),
        (0.5 * np.eye(3) + np.eye(3, k=1), [0.5, 0.5, 0.5], 1e-4),
        (0.5 * np.eye(3) + np.diag([1, 0], 1), [0.5, 0.5, 0.5], 1e-4),
        (np.diag([0.5, 0.5 + 1e-9, 1.0]), [0.5, 0.5 + 1e-9, 1], 1e-13),
    ],
    ids=["zero", "repeated", "cyclic", "Nelson-Siegel", "one eigenvector", "two of them", "close"],
)
@pytest.mark.parametrize("size", [3, 4], ids=["closed form", "QR steps"])
def test_awkward_matrices_settle_in_any_basis(matrix, values, tolerance, size):
    matrix, values = np.pad(matrix, (0, size - 3)), np.pad(values, (0, size - 3))
    turns = np.linalg.qr(np.random.default_rng(1).normal(size=(COUNT, size, size)))[0]
    turns[0] = np.eye(size)
    found = solve(turns @ matrix @ turns.transpose(0, 2, 1))
    assert distance(found, np.array([values])).max() < tolerance


def test_too_few_steps_give_nan_and_not_a_wrong_answer(monkeypatch):
    monkeypatch.setattr(module, "_STEPS", 2)
    assert np.isnan(by_fixed_steps(np.random.default_rng(2).normal(size=(4, 4)))).all()


def test_derivatives_are_those_of_the_trace_of_a_power():
    def cubes(matrix):
        return (by_fixed_steps(matrix) ** 3).sum().real

    def exact(matrix):
        return (matrix @ matrix @ matrix).trace()

    matrices = np.random.default_rng(3).normal(size=(20, 3, 3))
    with_ties = np.array([0.5 * np.eye(3), np.diag([0.5, 0.5, 1.0]), *matrices])
    for derive, points in ((jax.grad, with_ties), (jax.hessian, matrices)):
        ours, theirs = (jax.jit(jax.vmap(derive(f)))(points) for f in (cubes, exact))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
