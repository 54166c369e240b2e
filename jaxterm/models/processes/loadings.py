"""Rates as functions of the factors."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Float

from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.shapes import Array, Elements, Table
from jaxterm.special import small_matrix as sm

Slopes = Float[Array, "factors _rates _points"]


class Rates(Protocol):
    """Some rates at given parameters. `level` is (K, N), and `bound` the floor at each point."""

    def at(self, level: Table, bound: Elements) -> Table:
        """The rates, with a column for each point."""

    def rough(self) -> "Loadings":
        """An affine stand-in, for where nothing is known of the factors. It ignores any bound."""


class Loadings(NamedTuple):
    """Affine rates: intercept + slope x."""

    intercept: Array  # (rates,)
    slope: Array  # (rates, K)

    def at(self, level: Table, bound: Elements | None = None) -> Table:
        """The rates, with a column for each of the (K, N) factors'."""
        return self.intercept[:, None] + self.slope @ level

    def rough(self) -> "Loadings":
        """These loadings, which need no stand-in."""
        return self

    def after(self, step: Dynamics) -> "Loadings":
        """Today's expectation of these rates one step on."""
        moved = self.slope @ sm.dense(step.matrix)
        return Loadings(self.intercept + self.slope @ step.offset, moved)


class WeightedSum(NamedTuple):
    """The sum of some `Rates`, each times one number or one for each rate."""

    terms: tuple[tuple[Any, Rates], ...]

    def at(self, level: Table, bound: Elements) -> Table:
        """The sums, with a column for each point."""
        return sm.total(jnp.reshape(w, (-1, 1)) * x.at(level, bound) for w, x in self.terms)

    def rough(self) -> Loadings:
        """The same sum of the terms' stand-ins."""
        terms = [(jnp.ravel(weight), rates.rough()) for weight, rates in self.terms]
        intercept = sm.total(weight * one.intercept for weight, one in terms)
        return Loadings(intercept, sm.total(weight[:, None] * one.slope for weight, one in terms))
