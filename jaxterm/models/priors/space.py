"""A model's free parameters as one unconstrained vector, with their prior."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxterm.errors import InputError
from jaxterm.models.distributions import Distribution, Flat
from jaxterm.models.model import Model
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Bijection, Parameter, Params
from jaxterm.models.priors.block import Block
from jaxterm.models.priors.joint import JointPrior, SchotmanVanDijk
from jaxterm.models.priors.mean_yields import MeanYields, in_unit, rate_unit
from jaxterm.shapes import Array, ByName, Elements, Indices, Key, Line, Named, Scalar, Vector


class ParameterSpace(eqx.Module):
    """Maps vectors in R^size to a model's parameters, honouring bounds and fixed values.

    Build it outside `jit`, then pass it in: the priors' numbers are arrays, so a prior of the
    same family reuses compiled code.
    """

    model: Any  # a `Model`
    priors: dict[str, Distribution]
    joint: tuple[JointPrior, ...]
    starts: dict[str, Distribution]
    curve: MeanYields | None
    blocks: tuple[Block, ...] = eqx.field(static=True)
    # Whether relabelling the factors leaves the prior and the fixed values as they are.
    exchangeable: bool = eqx.field(static=True)
    # The parameters that are rates, each with whether its prior is the default one.
    rates: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    def __init__(
        self, model: Model, maturities: int, prior: ByName | None = None, means: bool = False
    ) -> None:
        """With `means`, levels are stated as `theta` even if another name would mix better."""
        if not isinstance(prior, Mapping | None):
            raise InputError(
                f'prior must map names to distributions, as in {{"kappa": jt.priors.Gamma(2, 4)}}, '
                f'and may list joint priors under "joint"; it cannot be {prior!r}.'
            )
        prior, model = dict(prior or {}), model.settled(prior)
        self.model, self.joint = model, _checked_joint(prior.pop("joint", ()))
        parameters = model.all_parameters(maturities, prior, means or bool(self._level_prior))
        self.priors = {p.name: _checked_prior(p, prior.get(p.name, p.prior)) for p in parameters}
        if self._level_prior:
            self.priors |= _levels_left_open(parameters, {*prior, *dict(model.fixed)})
        self.starts = {p.name: p.start or p.prior for p in parameters}
        self.blocks = tuple(
            Block.of(p, self.priors[p.name], dict(model.fixed).get(p.name, (None,)))
            for p in parameters
        )
        for block in self.blocks:
            if block.name in prior and not len(block.free):
                raise InputError(f"{block.name} is fixed and has a prior; drop one of the two.")
        self.curve = None
        of_parts = {p.name for p in model.part_parameters(maturities)}
        are_alike = model.treats_factors_alike and model.observable.treats_factors_alike
        are_alike &= all(term.exchangeable for term in self.joint)
        self.exchangeable = are_alike and all(
            len(set(block.values)) == 1
            and all(np.unique(leaf).size == 1 for leaf in jax.tree.leaves(self.priors[block.name]))
            for block in self.blocks
            if block.name not in of_parts
        )
        rates = [p for p in parameters if p.is_rate]
        given = {*prior, *(p.name for p in rates if self._level_prior and p.role == "level")}
        self.rates = tuple((p.name, p.name not in given) for p in rates)

    def for_curve(self, curve: MeanYields, keeps_priors: bool = False) -> Self:
        """The space for a panel with this mean curve, which may be traced.

        A shift of all yields is measured from the one that fits it best. That straightens the thin
        ridge along which the shift offsets the factors' levels. And if its rates are high, the
        starts and the default priors are those for such rates, unless it `keeps_priors`.
        """
        shifts = any(block.adds_to_yields and block.unbounded for block in self.blocks)
        priors, starts, unit = dict(self.priors), dict(self.starts), rate_unit(curve)
        for name, has_default_prior in self.rates:
            starts[name] = in_unit(starts[name], unit)
            if has_default_prior and not keeps_priors:
                priors[name] = in_unit(priors[name], unit)
        space = copy.copy(self)
        kept = curve if shifts or self.model.reads_mean_curve else None
        changes = {"priors": priors, "starts": starts, "curve": kept}
        for name, value in changes.items():
            object.__setattr__(space, name, value)
        return space

    @property
    def proper(self) -> bool:
        """Whether the prior has finite mass."""
        return all(self.priors[block.name].proper for block in self._own if len(block.free))

    @property
    def labellings(self) -> int:
        """How many copies of each mode relabelling the factors makes."""
        return self.model.labellings if self.exchangeable else 1

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(len(block.free) for block in self.blocks)

    @property
    def names(self) -> list[str]:
        """A label for each element of the vector."""
        return [element_names(b.name, b.shape)[i] for b in self.blocks for i in b.free]

    @property
    def may_rest(self) -> Bool[np.ndarray, " parameters"]:
        """For each element of the vector, whether a maximum may lie at an end of its range."""
        return np.array([block.rests_at_ends for block in self.blocks for _ in block.free], bool)

    def evaluate(self, vector: Vector) -> tuple[Params, Scalar]:
        """The parameters at `vector`, and the log prior density of `vector`.

        Where the prior is cut or weighted, the density integrates to the share of `draw_prior`'s
        tries that succeed.
        """
        values: dict[str, Array] = {}
        log_densities = []
        parts = dict(zip(self.blocks, _split(vector, self.blocks), strict=True))
        for block in sorted(self.blocks, key=lambda block: block.adds_to_yields):
            free, log_jacobian = block.constrain(parts[block], self._floor(block, values))
            if bijection := self._bijection(block, values):
                free, joint = bijection.forward(parts[block])
                log_jacobian = joint / len(free)
            elif frame := self._frame(block, values):
                free, log_jacobian = frame[0] + frame[1] * free, log_jacobian + jnp.log(frame[1])
            values[block.name] = block.fill(free)
            log_density = self.priors[block.name].log_density(values[block.name])
            log_densities.append(block.select(log_density) + log_jacobian)
        params = self.model.assemble(values)
        log_densities += [term.log_density(self.model, params)[None] for term in self.joint]
        return params, jnp.concatenate(log_densities).sum()

    def log_prior(self, values: Named) -> Scalar:
        """The log prior density of parameters as the blocks name them; -inf outside its support."""
        params = self.model.assemble(values)
        terms = [term.log_density(self.model, params) for term in self.joint]
        for block in self.blocks:
            own = self.priors[block.name].log_density(values[block.name])
            terms.append(block.select(own).sum())
        return jnp.where(jnp.isfinite(self.unconstrain(params)).all(), sum(terms), -jnp.inf)

    def constrain(self, vector: Vector) -> Params:
        """The parameters at `vector`."""
        return self.evaluate(vector)[0]

    def unconstrain(self, params: Params) -> Vector:
        """The vector of `params`, with NaN where a value is outside its bounds."""
        return self._vector(self.model.coordinates(params, self.priors))

    def in_standard_order(self, params: Params) -> tuple[Params, Indices]:
        """The factors sorted, unless priors or fixed values tell them apart; and the order."""
        if self.exchangeable:
            return self.model.in_standard_order(params)
        return params, jnp.arange(self.model.factors)

    def reported(self, vector: Vector) -> tuple[dict[str, Elements], Indices]:
        """The parameters and derived values, with the factors in standard order; and that order."""
        params, order = self.in_standard_order(self.constrain(vector))
        return params.values | self.model.derived(params), order

    def standard_vector(self, vector: Vector) -> Vector:
        """`vector` with interchangeable factors in their standard order."""
        ordered = self.unconstrain(self.in_standard_order(self.constrain(vector))[0])
        return jnp.where(jnp.isfinite(ordered).all(), ordered, vector)

    def free_values(self, params: Params) -> Vector:
        """The free elements as they are, untransformed, in the order of `names`."""
        values = self.model.coordinates(params, self.priors)
        return jnp.concatenate([block.select(values[block.name]) for block in self.blocks])

    def filled(self, values: Vector) -> dict[str, Elements]:
        """Each block's parameter, given the free elements as they are."""
        parts = zip(self.blocks, _split(values, self.blocks), strict=True)
        return {block.name: block.fill(part) for block, part in parts}

    def with_free_values(self, values: Vector) -> Params:
        """The inverse of `free_values`."""
        return self.model.assemble(self.filled(values))

    def draw_prior(self, key: Key) -> Vector:
        """A vector from the prior, by one try of rejection sampling: it holds NaN if that failed.

        Tries fail only under a floor, an ordering or a joint prior.
        """
        own_key, level_key, accept_key = jax.random.split(key, 3)
        levels = [block for block in self.blocks if block not in self._own]
        values = self._draw(own_key, self.priors | {b.name: self.starts[b.name] for b in levels})
        if self._level_prior:
            drawn = self._level_prior.draw(level_key, self.model, self.model.assemble(values))
            values |= {
                b.name: b.fill(x) for b, x in zip(levels, _split(drawn, levels), strict=True)
            }
        params, vector = self.model.assemble(values), self._vector(values)
        weights = [
            t.log_density(self.model, params) for t in self.joint if t is not self._level_prior
        ]
        accepted = jnp.log(jax.random.uniform(accept_key)) < sum(weights)
        return jnp.where(accepted & self.model.is_admissible(params), vector, jnp.nan)

    def draw_start(self, key: Key, data: Observations | None = None) -> Vector:
        """A vector from which to start a search. A model may improve it by looking at `data`."""
        # Each draw is taken as the distance from the parameter's floor or origin.
        values = self._draw(key, self.starts)
        blocks = [block._replace(ascending=()) for block in self.blocks]
        vector = jnp.concatenate([b.unconstrain(b.select(values[b.name]), None) for b in blocks])
        inside = jax.random.normal(jax.random.fold_in(key, 1), vector.shape)
        vector = jnp.where(jnp.isfinite(vector), vector, inside)
        if data is None or not self.model.starts_near_mode:
            return vector
        better = self.unconstrain(self.model.start_from_data(self.constrain(vector), data))
        return jnp.where(jnp.isfinite(better), better, vector)

    @property
    def _level_prior(self) -> SchotmanVanDijk | None:
        return next((term for term in self.joint if isinstance(term, SchotmanVanDijk)), None)

    @property
    def _own(self) -> list[Block]:
        """The blocks whose priors no joint one replaces."""
        return [b for b in self.blocks if not (self._level_prior and b.role == "level")]

    def _bijection(self, block: Block, earlier: Named) -> Bijection | None:
        if not block.unbounded or len(block.free) < len(block.values):
            return None
        floor = self._floor(block, earlier, of_elements=False)
        return self.model.joint_bijection(block.name, earlier, floor, self.curve)

    def _floor(self, block: Block, earlier: Named, of_elements: bool = True) -> Elements | None:
        # The floor of a speed matrix is one of its eigenvalues.
        role = None if of_elements and len(block.shape) > 1 else block.role
        floors = [self.model.floor(block.name, earlier)]
        floors += [term.floor(self.model, block.name, role, earlier) for term in self.joint]
        present = [floor for floor in floors if floor is not None]
        return functools.reduce(jnp.maximum, present) if present else None

    def _draw(self, key: Key, laws: dict[str, Distribution]) -> dict[str, Elements]:
        keys = jax.random.split(key, len(self.blocks))
        return {
            block.name: block.fill(block.select(laws[block.name].draw(key, block.shape)))
            for block, key in zip(self.blocks, keys, strict=True)
        }

    def _frame(self, block: Block, earlier: Named) -> tuple[Elements, Any] | None:
        """The origin and the unit of an unbounded block's free elements, if it has them."""
        if block.adds_to_yields and self.curve is not None:
            params = self.model.assemble({**earlier, block.name: jnp.zeros(block.shape)})
            best, se = self.curve.best_shift(self.model, params, block.scale)
            return best, se / block.scale
        frame = self.model.frame(block.name, earlier) if block.unbounded else None
        return frame and (block.select(frame[0]), block.select(frame[1]))

    def _vector(self, values: Named) -> Vector:
        parts = []
        for block in self.blocks:
            free = block.select(values[block.name])
            if bijection := self._bijection(block, values):
                parts.append(bijection.inverse(free))
                continue
            if frame := self._frame(block, values):
                free = (free - frame[0]) / frame[1]
            parts.append(block.unconstrain(free, self._floor(block, values)))
        return jnp.concatenate(parts)


def _split(vector: Vector, blocks: Sequence[Block]) -> list[Line]:
    return jnp.split(vector, np.cumsum([len(block.free) for block in blocks])[:-1])


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`kappa[0]`, `kappa[1]` and so on, or the bare name of a scalar."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def _checked_prior(parameter: Parameter, prior: Distribution) -> Distribution:
    name = parameter.name
    if isinstance(prior, JointPrior):
        raise InputError(
            f'{type(prior).__name__} is a joint prior; list it under "joint", not {name}.'
        )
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


def _checked_joint(terms: Any) -> tuple[JointPrior, ...]:
    terms = tuple(terms) if isinstance(terms, list | tuple) else (terms,)
    for term in terms:
        if not isinstance(term, JointPrior):
            raise InputError(
                f'"joint" must list joint priors such as jt.priors.Feller(), not {term!r}.'
            )
    if sum(isinstance(term, SchotmanVanDijk) for term in terms) > 1:
        raise InputError('"joint" lists SchotmanVanDijk more than once; keep one.')
    return terms


def _levels_left_open(parameters: Sequence[Parameter], named: set[str]) -> dict[str, Flat]:
    """Flat priors for the level parameters, whose density is the Schotman-van Dijk one."""
    levels = {p.name: Flat(p.low, p.high) for p in parameters if p.role == "level"}
    if not levels:
        raise InputError('SchotmanVanDijk needs a model with a parameter of role="level".')
    if wrong := named & levels.keys():
        name = min(wrong)
        raise InputError(
            f"SchotmanVanDijk is the prior of the factors' means, so {name} cannot also be fixed "
            "or have a prior of its own; drop one of the two."
        )
    return levels
