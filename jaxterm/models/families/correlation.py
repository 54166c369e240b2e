"""Correlations among Gaussian factors, in coordinates that keep their matrix positive definite.

Pairs (i, j) with i < j are listed row by row. A pair's partial correlation is that given the
factors before i; any values in (-1, 1) are allowed (Lewandowski, Kurowicka and Joe, 2009).
"""

import itertools
import math
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxterm.models.distributions import Distribution, Uniform
from jaxterm.models.parameters import Parameter
from jaxterm.shapes import Elements, Key, Line, Named, Table
from jaxterm.special import small_matrix as sm


def pairs(first: int, stop: int) -> list[tuple[int, int]]:
    """The pairs among the factors first, ..., stop - 1."""
    return list(itertools.combinations(range(first, stop), 2))


class PartialCorrelations(Distribution):
    """The prior under which the correlation matrix has a density proportional to its determinant.

    It is the same for every order of the factors.
    """

    size: int = eqx.field(static=True)

    @property
    def _concentration(self) -> np.ndarray:
        return np.array([2 + (self.size - 2 - i) / 2 for i, _ in pairs(0, self.size)])

    def log_density(self, value: Elements) -> Elements:
        a = self._concentration
        log_beta = [math.lgamma(0.5) + math.lgamma(x) - math.lgamma(x + 0.5) for x in a]
        return special.xlog1py(a - 1, -(value**2)) - np.array(log_beta)

    def draw(self, key: Key, shape: tuple[int, ...]) -> Elements:
        # A coordinate of a uniform point on the sphere in 2 a + 1 dimensions has this law.
        dimensions = 2 * self._concentration[:, None] + 1
        normal = jax.random.normal(key, (*shape, int(dimensions.max())))
        used = np.arange(normal.shape[-1]) < dimensions
        return normal[..., 0] / jnp.sqrt(jnp.sum(jnp.where(used, normal**2, 0.0), axis=-1))

    @property
    def support(self) -> tuple[Elements, Elements]:
        return -1.0, 1.0


def correlation_parameter(size: int, named: Collection[str]) -> Parameter:
    """`correlation` if the user has named it or there is one pair, else `partial_correlation`."""
    shape, start = (len(pairs(0, size)),), Uniform(-0.5, 0.5)
    if "correlation" in named and size > 2:
        return Parameter("correlation", shape, Uniform(-1.0, 1.0), -1.0, 1.0, start=start)
    name = "partial_correlation" if size > 2 else "correlation"
    return Parameter(name, shape, PartialCorrelations(size), -1.0, 1.0, start=start)


def resolved(values: Named, size: int) -> dict[str, Elements]:
    """`values`, with `correlation` in place of any `partial_correlation`."""
    values = dict(values)
    if "partial_correlation" in values:
        values["correlation"] = _from_partial(values.pop("partial_correlation"), size)
    return values


def with_partial(values: Named, size: int, names: Collection[str]) -> dict[str, Elements]:
    """`values`, and `partial_correlation` if it is among `names`."""
    if "partial_correlation" not in names:
        return dict(values)
    return {**values, "partial_correlation": _to_partial(values["correlation"], size)}


def _from_partial(partial: Line, size: int) -> Line:
    given = dict(zip(pairs(0, size), partial, strict=True))
    values = []
    for (i, j), value in given.items():
        for k in reversed(range(i)):
            rest = (1 - given[k, i] ** 2) * (1 - given[k, j] ** 2)
            value = value * rest**0.5 + given[k, i] * given[k, j]
        values.append(value)
    return jnp.stack(values)


def _to_partial(correlation: Line, size: int) -> Line:
    lower = sm.dense(sm.cholesky(as_matrix(correlation, size)))
    return jnp.stack([lower[j, i] / jnp.linalg.norm(lower[j, i:]) for i, j in pairs(0, size)])


def as_matrix(correlation: Line, size: int) -> Table:
    """The full correlation matrix."""
    places = np.eye(size**2)[np.ravel_multi_index(np.triu_indices(size, 1), (size, size))]
    upper = (correlation @ places).reshape(size, size)
    return upper + np.eye(size) + upper.T
