import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxterm.inference.verdict import STATUSES, Optimum, judge
from jaxterm.special.lbfgs import maximize


def test_every_start_climbs_rosenbrock_and_a_bad_one_stops_no_other():
    def objective(x):
        value = -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return jnp.where(x[0] > 5, jnp.nan, value)

    starts = np.r_[np.random.default_rng(0).uniform(-2, 2, (15, 3)), [[9.0, 0, 0]]]
    ends = jax.jit(jax.vmap(lambda start: maximize(objective, start, 500, 1e-14)))(starts)
    np.testing.assert_allclose(ends.point[:-1], 1, atol=1e-5)
    assert ends.converged.all()
    assert ends.value[-1] == -np.inf


@pytest.mark.parametrize(
    ("value", "gradient", "curvature", "status"),
    [
        (1.0, 0.0, 4.0, "converged"),
        (1.0, 0.0, 1e-6, "boundary"),
        (1.0, 2.0, 4.0, "not converged"),
        (1.0, 0.0, -4.0, "not converged"),
        (1.0, np.nan, 4.0, "not converged"),
        (-np.inf, 0.0, 4.0, "failed"),
    ],
)
def test_verdict(value, gradient, curvature, status):
    hessian = -np.diag([9.0, curvature])
    optimum = Optimum(np.zeros(2), value, np.array([0, gradient]), hessian, np.eye(2))
    assert STATUSES[jax.jit(judge)(optimum, np.zeros(2, bool)).status] == status


@pytest.mark.parametrize(("may_rest", "status"), [(True, "converged"), (False, "boundary")])
def test_only_a_coordinate_that_may_rest_is_held_at_its_end(may_rest, status):
    optimum = Optimum(np.array([0.0, 30.0]), 1.0, np.zeros(2), -np.diag([9.0, 1e-6]), np.eye(2))
    verdict = jax.jit(judge)(optimum, np.array([False, may_rest]))
    assert STATUSES[verdict.status] == status
    assert (verdict.covariance[1, 1] == 0) == may_rest
