"""A change of variables under which the whole posterior is nearly a standard normal.

A whitened position is (xi, u). The parameter vector is centre + whitener xi. Given that, a
`FactorMap` takes the noise offset + scale u + xi regression to the factors. If they integrate out
there is no u.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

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

    def vector(
        self, whitened: Float[Array, "*batch position"]
    ) -> Float[Array, "*batch parameters"]:
        """The parameter vector at each whitened position."""
        return self.centre + whitened[..., : len(self.centre)] @ self.whitener.T

    def noise(self, target: Target, whitened: Position) -> Path:
        """The argument of the factors' map."""
        head, tail = jnp.split(whitened, [len(self.centre)])
        return (self.mean_noise(head) + self.scale * tail).reshape(target.model.factors, -1)

    def mean_noise(self, head: Vector) -> Float[Array, " noise"]:
        """The noise where u is zero, given xi."""
        return self.offset if self.regression is None else self.offset + head @ self.regression

    def log_density(self, target: Target, whitened: Position) -> tuple[Scalar, Located]:
        """The target's density pulled back, less `constant_log_jacobian`."""
        if self.factors is None:
            value = target.log_density(self.vector(whitened))
            return value, Located(None, value)
        params, value = target.space.evaluate(vector := self.vector(whitened))
        factors = self.factors.at(vector)
        given = factors.given(target.model, params, target.data)
        image, log_jacobian = factors.forward(given, self.noise(target, whitened))
        value += given.measured.log_density(image.level)
        value += path_logpdf(target.model, params, target.data, image.level, image.log_level)
        return value + log_jacobian, Located(image, value)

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
        if self.factors is None:
            return head
        factors = self.factors.at(vector)
        given = factors.given(target.model, target.space.constrain(vector), target.data)
        noise = factors.inverse(given, *path).ravel()
        tail = (noise - self.mean_noise(head)) / self.scale
        return jnp.concatenate([head, tail])
