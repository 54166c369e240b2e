"""A model's free parameters as one unconstrained vector, with their prior."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.errors import InputError
from jaxterm.models.base import Model, Parameter, Params
from jaxterm.models.priors import Distribution


class _Block(NamedTuple):
    """How one parameter's free elements are laid out and bounded."""

    name: str
    shape: tuple[int, ...]
    values: tuple[float | None, ...]  # flattened; None where free
    low: tuple[float, ...]  # of the free elements
    high: tuple[float, ...]
    scale: float

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero([value is None for value in self.values])

    def select(self, value: Array) -> Array:
        """The free elements of a value of the parameter."""
        flat = jnp.reshape(value, -1)
        return flat[self.free] if len(self.free) < len(self.values) else flat

    def fill(self, free: Array) -> Array:
        """The parameter's value, given its free elements."""
        if len(self.free) < len(self.values):
            free = jnp.array([value or 0.0 for value in self.values]).at[self.free].set(free)
        return free.reshape(self.shape)

    def constrain(self, x: Array) -> tuple[Array, Array]:
        """The free elements and the log Jacobian of each."""
        low, high = np.array(self.low), np.array(self.high)
        above, below = np.isfinite(low).any(), np.isfinite(high).any()
        if above and below:
            log_slope = np.log(high - low) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
            return low + (high - low) * jax.nn.sigmoid(x), log_slope
        if above or below:
            return low + jnp.exp(x) if above else high - jnp.exp(x), x
        return self.scale * x, jnp.full_like(x, math.log(self.scale))

    def unconstrain(self, free: Array) -> Array:
        low, high = np.array(self.low), np.array(self.high)
        above, below = np.isfinite(low).any(), np.isfinite(high).any()
        if above and below:
            return jnp.log((free - low) / (high - free))
        if above or below:
            return jnp.log(free - low if above else high - free)
        return free / self.scale


class ParameterSpace(eqx.Module):
    """Maps vectors in R^size to a model's parameters, honouring bounds and fixed values.

    Build it outside `jit`, then pass it in: the priors' numbers are arrays, so a prior of the
    same family reuses compiled code.
    """

    model: Model
    priors: dict[str, Distribution]
    starts: dict[str, Distribution]
    blocks: tuple[_Block, ...] = eqx.field(static=True)
    # Whether relabelling the factors leaves the prior and the fixed values as they are.
    exchangeable: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, maturities: int, prior: Mapping[str, Distribution] | None = None
    ) -> None:
        if not isinstance(prior, Mapping | None):
            raise InputError(
                f'prior must map names to distributions, as in {{"kappa": jt.priors.Gamma(2, 4)}}, '
                f"not {prior!r}."
            )
        prior = dict(prior or {})
        parameters = model.all_parameters(maturities, prior)
        self.model = model
        self.priors = {p.name: _checked_prior(p, prior.get(p.name, p.prior)) for p in parameters}
        self.starts = {p.name: p.start or p.prior for p in parameters}
        self.blocks = tuple(
            _block(p, self.priors[p.name], dict(model.fixed).get(p.name, (None,)))
            for p in parameters
        )
        for block in self.blocks:
            if block.name in prior and not len(block.free):
                raise InputError(f"{block.name} is fixed and has a prior; drop one of the two.")
        self.exchangeable = all(
            len(set(block.values)) == 1
            and all(np.unique(leaf).size == 1 for leaf in jax.tree.leaves(self.priors[block.name]))
            for block in self.blocks
            if block.name != "noise"
        )

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(len(block.free) for block in self.blocks)

    @property
    def names(self) -> list[str]:
        """A label for each element of the vector."""
        return [element_names(b.name, b.shape)[i] for b in self.blocks for i in b.free]

    def evaluate(self, vector: Array) -> tuple[Params, Array]:
        """The parameters at `vector`, and the log prior density of `vector`."""
        values: dict[str, Array] = {}
        log_densities = []
        for block, part in zip(self.blocks, self._split(vector), strict=True):
            free, log_jacobian = block.constrain(part)
            floor = self.model.floor(block.name, values)
            values[block.name] = block.fill(free) if floor is None else block.fill(free) + floor
            log_density = self.priors[block.name].log_density(values[block.name])
            log_densities.append(block.select(log_density) + log_jacobian)
        return self.model.assemble(values), jnp.concatenate(log_densities).sum()

    def constrain(self, vector: Array) -> Params:
        """The parameters at `vector`."""
        return self.evaluate(vector)[0]

    def unconstrain(self, params: Params) -> Array:
        """The vector of `params`, with NaN where a value is outside its bounds."""
        return self._vector(self.model.coordinates(params, self.priors))

    def in_standard_order(self, params: Params) -> tuple[Params, Array]:
        """The factors sorted, unless priors or fixed values tell them apart; and the order."""
        if self.exchangeable:
            return self.model.in_standard_order(params)
        return params, jnp.arange(self.model.factors)

    def draw_prior(self, key: Array) -> Array:
        """A vector from the prior; it holds NaN if the draw broke a floor set by the model."""
        return self._vector(self._draw(key, self.priors))

    def draw_start(self, key: Array) -> Array:
        """A vector from which to start a search."""
        vector = self._vector(self._draw(key, self.starts), floors=False)
        inside = jax.random.normal(jax.random.fold_in(key, 1), vector.shape)
        return jnp.where(jnp.isfinite(vector), vector, inside)

    def _split(self, vector: Array) -> list[Array]:
        return jnp.split(vector, np.cumsum([len(block.free) for block in self.blocks])[:-1])

    def _draw(self, key: Array, laws: dict[str, Distribution]) -> dict[str, Array]:
        keys = jax.random.split(key, len(self.blocks))
        return {
            block.name: block.fill(block.select(laws[block.name].draw(key, block.shape)))
            for block, key in zip(self.blocks, keys, strict=True)
        }

    def _vector(self, values: Mapping[str, Array], floors: bool = True) -> Array:
        parts = []
        for block in self.blocks:
            floor = self.model.floor(block.name, values) if floors else None
            value = values[block.name] if floor is None else values[block.name] - floor
            parts.append(block.unconstrain(block.select(value)))
        return jnp.concatenate(parts)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`kappa[0]`, `kappa[1]` and so on, or the bare name of a scalar."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def _checked_prior(parameter: Parameter, prior: Distribution) -> Distribution:
    name = parameter.name
    if not isinstance(prior, Distribution):
        raise InputError(
            f"The prior of {name} is {prior!r}; use a distribution from jt.priors, or hold the "
            "parameter with the model's fixed= argument."
        )
    for leaf in jax.tree.leaves(prior):
        if np.shape(leaf) not in {(), parameter.shape}:
            raise InputError(
                f"The prior of {name} has an argument of shape {np.shape(leaf)}; pass one number "
                f"or shape {parameter.shape}."
            )
    try:
        return prior.restricted(parameter.low, parameter.high)
    except InputError as error:
        raise InputError(f"The prior of {name} does not suit it. {error}") from None


def _block(parameter: Parameter, prior: Distribution, fixed: tuple[float | None, ...]) -> _Block:
    size = math.prod(parameter.shape)
    values = fixed * size if len(fixed) == 1 else fixed
    if len(values) != size:
        raise InputError(
            f"fixed gives {len(values)} values of {parameter.name}, which has {size}; give one "
            "for each, with None for any left free."
        )
    for value in values:
        if value is not None:
            parameter.checked(value)
    free = [value is None for value in values]
    low, high = (np.broadcast_to(end, parameter.shape).ravel()[free] for end in prior.support)
    if any(np.unique(np.isfinite(end)).size > 1 for end in (low, high)):
        raise InputError(f"The prior of {parameter.name} must bound all its elements, or none.")
    return _Block(
        parameter.name,
        parameter.shape,
        values,
        tuple(low.tolist()),
        tuple(high.tolist()),
        parameter.scale,
    )
