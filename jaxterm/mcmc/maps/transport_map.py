"""A change of variables under which the whole posterior is nearly a standard normal.

A whitened position is (z, u). A `Bend`, if there is one, takes z to xi, and the parameter vector is
centre + whitener xi. Given that, a `FactorMap` takes the noise offset + scale u + xi regression to
the factors. If they integrate out there is no u.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxterm.mcmc.maps.bend import Bend
from jaxterm.mcmc.maps.factor_map import FactorMap, Image
from jaxterm.mcmc.target import Target, join_position, split_position
from jaxterm.models import path_logpdf
from jaxterm.shapes import Array, Path, Position, Scalar, Square, Vector


class Located(NamedTuple):
    """Where a whitened position lies."""

    image: Image | None
    log_density: Scalar  # the target's


class TransportMap(NamedTuple):
    """Warm-up fits all of it to the chains' draws."""

    centre: Vector
    whitener: Square
    offset: Float[Array, " noise"]
    scale: Float[Array, " noise"]
    factors: FactorMap | None
    # It takes up the part of the factors' response to the parameters that their map misses.
    regression: Float[Array, "parameters noise"] | None = None
    bend: Bend | None = None

    def head(self, whitened: Position) -> tuple[Vector, Scalar]:
        """xi, and its log Jacobian."""
        z = whitened[: len(self.centre)]
        return (z, jnp.zeros(())) if self.bend is None else self.bend.forward(z)

    @property
    def is_bent(self) -> Bool[Array, "..."]:
        """Whether its bend changes anything; for a batch, that of each fit."""
        return (0 * self.centre if self.bend is None else self.bend.shift).any(-1)

    def vector(
        self, whitened: Float[Array, "*batch position"]
    ) -> Float[Array, "*batch parameters"]:
        """The parameter vector at each whitened position."""
        head, _ = jnp.vectorize(self.head, signature="(n)->(m),()")(whitened)
        return self.centre + head @ self.whitener.T

    def noise(self, target: Target, whitened: Position) -> Path:
        """The argument of the factors' map."""
        return self._noise(target, self.head(whitened)[0], whitened[len(self.centre) :])

    def _noise(self, target: Target, head: Vector, tail: Float[Array, " noise"]) -> Path:
        return (self.mean_noise(head) + self.scale * tail).reshape(target.model.factors, -1)

    def mean_noise(self, head: Vector) -> Float[Array, " noise"]:
        """The noise where u is zero, given xi."""
        return self.offset if self.regression is None else self.offset + head @ self.regression

    def log_density(self, target: Target, whitened: Position) -> tuple[Scalar, Located]:
        """The target's density pulled back, less `constant_log_jacobian`."""
        head, of_bend = self.head(whitened)
        vector, tail = self.centre + self.whitener @ head, whitened[len(head) :]
        if self.factors is None:
            value = target.log_density(vector)
            return value + of_bend, Located(None, value)
        params, value = target.space.evaluate(vector)
        factors = self.factors.at(vector)
        given = factors.given(target.model, params, target.data)
        image, log_jacobian = factors.forward(given, self._noise(target, head, tail))
        value += given.measured.log_density(image.level)
        value += path_logpdf(target.model, params, target.data, image.level, image.log_level)
        return value + of_bend + log_jacobian, Located(image, value)

    def constant_log_jacobian(self) -> Scalar:
        """The part of the log Jacobian that no position changes."""
        own = jnp.linalg.slogdet(self.whitener)[1] + jnp.log(self.scale).sum()
        return own if self.factors is None else own + self.factors.constant_log_jacobian()

    def position(self, target: Target, whitened: Position, image: Image | None) -> Position:
        """The target's position, from a whitened one and its image."""
        vector = self.vector(whitened)
        if image is None:
            return vector
        return join_position(target, vector, image.level, image.log_level)

    def whiten(self, target: Target, position: Position) -> Position:
        """The whitened position of one of the target's."""
        vector, *path = split_position(target, position)
        head = jnp.linalg.solve(self.whitener, vector - self.centre)
        z = head if self.bend is None else self.bend.inverse(head)
        if self.factors is None:
            return z
        factors = self.factors.at(vector)
        given = factors.given(target.model, target.space.constrain(vector), target.data)
        noise = factors.inverse(given, *path).ravel()
        tail = (noise - self.mean_noise(head)) / self.scale
        return jnp.concatenate([z, tail])
