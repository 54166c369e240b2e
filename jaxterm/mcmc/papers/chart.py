"""The free parameters in the coordinates in which a paper updates them."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.models import ParameterSpace, Params
from jaxterm.shapes import Array, Named, Scalar, Vector


class _Substitute(NamedTuple):
    """A coordinate that stands in for a parameter. The functions also take kappa."""

    replaces: str
    there: Callable[[Array, Array], Array]
    back: Callable[[Array, Array], Array]
    kappa_power: int  # d(parameter) / d(coordinate) is kappa to this power


_SUBSTITUTES = {
    "theta": _Substitute("drift", jnp.divide, jnp.multiply, 1),
    "drift": _Substitute("theta", jnp.multiply, jnp.divide, -1),
    "lambda": _Substitute("kappa_q", jnp.subtract, jnp.add, 0),
}


class Chart(eqx.Module):
    """Points list the free parameters as they are, unbounded, some under other names.

    Each of `wanted` (theta, drift or lambda) replaces its counterpart, unless part of that is
    fixed.
    """

    space: ParameterSpace
    names: tuple[str, ...] = eqx.field(static=True)  # one for each of the space's blocks

    def __init__(self, space: ParameterSpace, wanted: Collection[str] = ()) -> None:
        swaps = {_SUBSTITUTES[name].replaces: name for name in wanted}
        self.space = space
        self.names = tuple(
            swaps.get(b.name, b.name) if len(b.free) == len(b.values) else b.name
            for b in space.blocks
        )

    @property
    def owners(self) -> np.ndarray:
        """The name to which each element belongs."""
        return np.repeat(self.names, [len(block.free) for block in self.space.blocks])

    @property
    def positions(self) -> np.ndarray:
        """Each element's position within its parameter, which for most is the factor."""
        return np.concatenate([block.free for block in self.space.blocks])

    def indices(self, *names: str) -> np.ndarray:
        """The elements that belong to these names."""
        return np.flatnonzero(np.isin(self.owners, names))

    def point(self, params: Params) -> Vector:
        """The point of `params`."""
        values = self.space.model.coordinates(params, self.space.priors)
        parts = []
        for name, block in zip(self.names, self.space.blocks, strict=True):
            value = values[block.name]
            if name != block.name:
                value = _SUBSTITUTES[name].there(value, values["kappa"])
            parts.append(block.select(value))
        return jnp.concatenate(parts)

    def params(self, point: Vector) -> Params:
        """The parameters at `point`."""
        return self.space.model.assemble(self._values(point))

    def log_prior(self, point: Vector) -> Scalar:
        """The log prior density of `point`, or -inf outside the parameters' range."""
        values, pairs = self._values(point), zip(self.names, self.space.blocks, strict=True)
        power = sum(_SUBSTITUTES[name].kappa_power for name, block in pairs if name != block.name)
        value = self.space.log_prior(values)
        if not power:
            return value
        return jnp.where(value > -jnp.inf, value + power * jnp.log(values["kappa"]).sum(), value)

    def _values(self, point: Vector) -> Named:
        blocks, values = self.space.blocks, self.space.filled(point)
        for name, block in zip(self.names, blocks, strict=True):
            if name != block.name:
                values[block.name] = _SUBSTITUTES[name].back(values[block.name], values["kappa"])
        return values
