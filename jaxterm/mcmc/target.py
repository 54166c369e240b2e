"""A model, a prior and a panel as one log density on unconstrained coordinates."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jaxterm._runtime.cache import make_room_to_compile
from jaxterm.data.panel import Panel
from jaxterm.deferred import SamplingAlgorithm, blackjax
from jaxterm.errors import DataWarning, InputError, quietly
from jaxterm.filters.routes import Route, route, with_all_derivatives
from jaxterm.keys import as_key
from jaxterm.models import Model, Observations, ParameterSpace, Params, path_logpdf
from jaxterm.models.choice import chosen
from jaxterm.models.observations import BLANK_LEVEL, room_for
from jaxterm.models.validation import (
    check_declarations,
    check_estimation,
    check_identified,
    free_parameters,
)
from jaxterm.shapes import (
    ByName,
    Columns,
    Elements,
    LogPath,
    Position,
    Rows,
    Scalar,
    Seed,
    States,
    Vector,
)

# Where the log of a factor is not known and its level has underflowed, it is taken to be this.
_TINY = np.finfo(float).tiny
_FEWEST_TO_PAD = 3


class Target(eqx.Module):
    """The posterior as a log density. It is a pytree, and the panel may be traced.

    A position is one flat vector. It lists the free parameters, each mapped to the real line, and
    then the factors one after another over all dates, with square-root factors in logs. Where the
    factors integrate out (Gaussian models with normal errors, and error-free maturities), it lists
    the parameters alone.

    Args:
        model: each `"auto"` in it means the simplest law that has the parameters of `prior`.
        prior: as in `jt.sample`.
    """

    space: ParameterSpace
    data: Observations

    def __init__(self, model: Model, panel: Panel, prior: ByName | None = None) -> None:
        check_identified(model, panel)
        self.space, self.data = free_parameters(model, panel, prior), Observations.of(panel)

    def __hash__(self) -> int:
        """`jax.jit` hashes a method with its object, and arrays have no hash."""
        return id(self)

    @property
    def model(self) -> Model:
        """The model."""
        return self.space.model

    @property
    def _route(self) -> Route:
        return with_all_derivatives(route(self.model, self.data.complete))

    @property
    def has_factors(self) -> bool:
        """Whether a position lists the factors."""
        return self._route.loglik is None

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.space.size + self.has_factors * self.model.factors * self.data.dates

    def log_density(self, position: ArrayLike) -> Scalar:
        """log(prior x likelihood x Jacobian), whose integral is the evidence.

        That is up to the constant of a prior that is cut by a floor, an order or a joint prior.
        """
        vector, level, log_level = split_position(self, position)
        params, value = self.space.evaluate(vector)
        if loglik := self._route.loglik:
            value += loglik(self.model, params, self.data)
        else:
            value += self.model.measure(params, self.data).log_density(level)
            value += path_logpdf(self.model, params, self.data, level, log_level)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def log_prior(self, params: Params) -> Scalar:
        """The log prior density of the free parameters, under the names that have the priors.

        It has no Jacobian, and is -inf outside their range.
        """
        return self.space.log_prior(self.model.coordinates(self._own(params), self.space.priors))

    def constrain(self, position: ArrayLike) -> tuple[Params, States | None]:
        """The parameters and the factors, which are None if they are integrated out."""
        vector, level, _ = split_position(self, position)
        return self.space.constrain(vector), level.T if self.has_factors else None

    def unconstrain(self, params: Params, factors: ArrayLike | None = None) -> Position:
        """The inverse of `constrain`. It has NaN where a value is outside its range."""
        vector = self.space.unconstrain(self._own(params))
        if not self.has_factors:
            return vector
        shape = (self.data.dates, self.model.factors)
        if factors is None or np.shape(factors) != shape:
            raise InputError(
                f"This target includes the factors; give them with shape {shape}, such as "
                "jt.smooth(model, params, panel).mean."
            )
        return join_position(self, vector, jnp.asarray(factors, float).T)

    def draw_factors(self, key: Seed, position: ArrayLike) -> States:
        """The position's own factors or, if they are integrated out, a draw given the parameters.

        They are NaN on a date that lacks an error-free yield.
        """
        (params, factors), draw = self.constrain(position), self._route.draw_factors
        return factors if draw is None else draw(self.model, params, self.data, as_key(key)).T

    def _own(self, params: Params) -> Params:
        if not isinstance(params, Params):
            raise InputError(f"params must come from model.params(...), not be {params!r}.")
        shapes = jax.eval_shape(self.space.constrain, np.zeros(self.space.size)).values
        for name, wanted in shapes.items():
            if name not in params.values or np.shape(params.values[name]) != wanted.shape:
                raise InputError(
                    f"params needs {name} with shape {wanted.shape}; build it with this model's "
                    "params(...), and use jax.vmap for many draws."
                )
        return params


class FitTarget(Target):
    """An estimator's target, which keeps the factors if they are slow to integrate out."""

    def __init__(self, model: Model, panel: Panel, prior: ByName | None = None) -> None:
        super().__init__(model, panel, prior)

    @property
    def _route(self) -> Route:
        found = route(self.model, self.data.complete)
        return found if found.is_quick else Route(found.filter, found.surrogate)


def split_position(target: Target, position: ArrayLike) -> tuple[Vector, Columns, Rows]:
    """The parameter vector, the factors and the square-root factors' logs."""
    if np.shape(position) != (target.size,):
        raise InputError(
            f"A position of this target has shape ({target.size},), not {np.shape(position)}; make "
            "one with target.unconstrain, and use jax.vmap for many."
        )
    vector, rest = jnp.split(jnp.asarray(position, float), [target.space.size])
    rows = rest.reshape(target.model.factors, -1)
    logs, others = jnp.split(rows, [target.model.square_root_factors])
    return vector, jnp.concatenate([jnp.exp(logs), others]), logs


def join_position(
    target: Target, vector: Vector, level: Elements, log_level: LogPath | None = None
) -> Position:
    """The inverse of `split_position`."""
    if not target.has_factors:
        return vector
    roots, others = jnp.split(level, [target.model.square_root_factors])
    if log_level is None:
        log_level = jnp.log(jnp.where(roots < 0, jnp.nan, jnp.maximum(roots, _TINY)))
    return jnp.concatenate([vector, log_level.ravel(), others.ravel()])


def room(target: Target, dates: int) -> int:
    """The length to pad this many dates to. Blank ones cost little if the factors integrate out."""
    return room_for(dates, coarse=not target.has_factors)


def padded(target: Target, dates: int | None = None) -> Target:
    """The same posterior on one of a few lengths, or on this one. Blank dates have factors too."""
    data = target.data
    if data.padding or data.dates < _FEWEST_TO_PAD:
        return target
    return eqx.tree_at(lambda x: x.data, target, data.padded(dates or room(target, data.dates)))


def with_blanks(
    target: Target, states: Float[np.ndarray, "*batch _real factors"]
) -> Float[np.ndarray, "*batch dates factors"]:
    """Factors on the real dates, and then on any blank ones."""
    widths = [(0, 0)] * (states.ndim - 2) + [(0, target.data.dates - states.shape[-2]), (0, 0)]
    return np.pad(states, widths, constant_values=BLANK_LEVEL)


def require_target(target: object) -> None:
    """Refuse anything but a target."""
    if not isinstance(target, Target):
        raise InputError(
            f"target must be a jt.Target(model, panel), not a {type(target).__name__}."
        )


def algorithm(
    target: Target, init: Callable, step: Callable, random: bool = False
) -> SamplingAlgorithm:
    """A BlackJAX algorithm that checks its arguments. If `random`, `init` takes a key too."""

    def checked_init(position: ArrayLike, rng_key: Seed | None = None) -> PyTree:
        split_position(target, position)
        keys = [as_key(0 if rng_key is None else rng_key)] if random else []
        return init(jnp.asarray(position, float), *keys)

    return blackjax.base.SamplingAlgorithm(
        cast(Any, checked_init), lambda rng_key, state: step(as_key(rng_key), state)
    )


def concrete_target(model: Model, panel: Panel, prior: ByName | None = None) -> Target:
    """The target of an estimator that is about to begin, with a law chosen for each `"auto"`."""
    check_estimation(model, panel)
    make_room_to_compile()
    with quietly(DataWarning):
        target = FitTarget(chosen(model, panel, prior), panel, prior)
    check_declarations(target.space, target.data)
    return target
