"""The interface that every model implements and every estimator is written against."""

import abc
import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.checks import as_floats, is_traced, require_choice, require_double_precision
from jaxterm.errors import InputError
from jaxterm.models.dynamics import Dynamics
from jaxterm.models.priors import Distribution, LogNormal
from jaxterm.panel import as_maturities
from jaxterm.special import small_matrix as sm

Measure = Literal["physical", "pricing"]


class Params(eqx.Module):
    """A model's parameter values: a pytree of arrays, read as attributes (`params.kappa`)."""

    values: dict[str, Array]

    def __getattr__(self, name: str) -> Array:
        try:
            return self.__dict__["values"][name]
        except KeyError:
            raise AttributeError(f"There is no parameter {name!r}.") from None

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value}' for name, value in self.values.items())})"

    def replace(self, **values: Any) -> Self:
        """A copy with some values changed. They are not checked."""
        for name in values:
            require_choice(name, "The parameter", self.values)
        changed = {name: as_floats(value, name) for name, value in values.items()}
        return type(self)(self.values | changed)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What estimators need to know about one parameter."""

    name: str
    shape: tuple[int, ...]
    prior: Distribution
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0  # a typical size, which matters only if it is unbounded
    start: Distribution | None = None  # where a search starts, if not from the default prior

    def checked(self, value: Any) -> Any:
        """`value` as an array of this shape, inside the range. One number serves all elements."""
        value = as_floats(value, self.name)
        if value.shape != self.shape:
            if value.ndim > 0 and not value.size == math.prod(self.shape) == 1:
                wanted = f"shape {self.shape}, or one number" if self.shape else "one number"
                raise InputError(f"{self.name} has shape {value.shape}; this model takes {wanted}.")
            value = value.reshape(()) + np.zeros(self.shape)
        if not is_traced(value) and not np.all((value > self.low) & (value < self.high)):
            raise InputError(
                f"{self.name} is {value}; it must be finite and inside "
                f"({self.low:g}, {self.high:g})."
            )
        return value


class State(NamedTuple):
    """Factors, with the factor axis last.

    A square-root factor resting at zero can be below the smallest float, so its log is carried
    too. Densities of states are taken with respect to `log_level` for the square-root factors
    and `level` for the Gaussian ones, which keeps them finite.
    """

    level: Array  # (..., K)
    log_level: Array  # (..., l), of the first l factors

    @classmethod
    def from_level(cls, level: Array, square_root_factors: int) -> Self:
        """The state with these levels."""
        return cls(level, jnp.log(level[..., :square_root_factors]))


class Loadings(NamedTuple):
    """yields = intercept + slope x."""

    intercept: Array  # (maturities,)
    slope: Array  # (maturities, K)


class Model(eqx.Module):
    """An affine term structure model of K factors, of which the first l are square-root ones.

    A model holds no arrays, only choices, so it is a static argument under `jit`.
    """

    factors: int = eqx.field(static=True)
    square_root_factors: int = eqx.field(static=True)
    noise: str | tuple[int, ...] = eqx.field(static=True)
    # Pairs of a name and its flattened values, with None for the elements left free.
    fixed: tuple[tuple[str, tuple[float | None, ...]], ...] = eqx.field(static=True)

    @abc.abstractmethod
    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        """The parameters besides `noise`.

        A model with several ways to state itself picks the one that uses the names in `named`,
        those that the user has given a value or a prior.
        """

    @abc.abstractmethod
    def loadings(self, params: Params, maturities: Array) -> Loadings:
        """Zero yields as an affine function of the factors."""

    @abc.abstractmethod
    def dynamics(self, params: Params, dt: Array, measure: Measure = "physical") -> Dynamics:
        """The conditional moments over one scalar step `dt`."""

    @abc.abstractmethod
    def initial_moments(self, params: Params) -> tuple[Array, sm.Matrix]:
        """The mean and covariance of the first date's factors."""

    @abc.abstractmethod
    def initial_logpdf(self, params: Params, state: State) -> Array:
        """The log density of the first date's state, shape (...)."""

    @abc.abstractmethod
    def transition_logpdf(
        self, params: Params, previous: State, current: State, dt: Array
    ) -> Array:
        """The log density of `current` given `previous`. Leading axes broadcast with `dt`."""

    @abc.abstractmethod
    def draw_initial(self, key: Array, params: Params, shape: tuple[int, ...] = ()) -> State:
        """Independent first-date states, (*shape, K)."""

    @abc.abstractmethod
    def draw_transition(
        self, key: Array, params: Params, state: State, dt: Array, measure: Measure = "physical"
    ) -> State:
        """The states one scalar step `dt` later."""

    @property
    def independent_factors(self) -> bool:
        """Whether the factors move independently, so `transition_logpdf_by_factor` applies."""
        return self.factors == 1

    def transition_logpdf_by_factor(
        self, params: Params, previous: State, current: State, dt: Array
    ) -> Array:
        """Each independent factor's term of `transition_logpdf`, shape (K, ...)."""
        return self.transition_logpdf(params, previous, current, dt)[None]

    def boundary_shape(self, params: Params) -> Array:
        """q + 1 for each square-root factor: near zero its density goes as x^q."""
        return jnp.zeros(0)

    def assemble(self, values: Mapping[str, Array]) -> Params:
        """Params from the values of `parameters()` and `noise`, unchecked."""
        return Params(dict(values))

    def derived(self, params: Params) -> dict[str, Array]:
        """Functions of the parameters to report, among them any other name `parameters` uses."""
        return {}

    def floor(self, name: str, earlier: Mapping[str, Array]) -> Array | None:
        """A lower bound that the earlier parameters put on a positive one, if there is any."""
        return None

    def in_standard_order(self, params: Params) -> tuple[Params, Array]:
        """The same model with its interchangeable factors sorted, and the order applied."""
        return params, jnp.arange(self.factors)

    def lowest_yield(self) -> float:
        """The lowest yield that any allowed parameters can produce."""
        return -math.inf

    def params(self, **values: Any) -> Params:
        """Checked parameter values. Traced values are accepted, and fixed ones may be left out."""
        require_double_precision()
        groups = np.size(as_floats(values.get("noise", 0.0), "noise"))
        parameters = self.all_parameters(groups, values)
        for name, fixed in self.fixed:
            if name not in values and None not in fixed:
                shape = next(p.shape for p in parameters if p.name == name)
                values[name] = fixed[0] if len(fixed) == 1 else np.reshape(fixed, shape)
        for parameter in parameters:
            if parameter.name not in values:
                listed = ", ".join(p.name for p in parameters)
                raise InputError(f"{parameter.name} is missing; this model needs {listed}.")
        return self.assemble({p.name: p.checked(values[p.name]) for p in parameters})

    def yields(self, params: Params, state: Any, maturities: Any) -> Array:
        """Zero yields without noise, (..., maturities), for factors `state` of shape (..., K)."""
        require_double_precision()
        state = as_floats(state, "state")
        state = state[None] if state.ndim == 0 else state
        if state.shape[-1] != self.factors:
            raise InputError(
                f"state has shape {state.shape}; its last axis must hold {self.factors} factors."
            )
        intercept, slope = self.loadings(params, jnp.asarray(as_maturities(maturities)))
        return intercept + state @ slope.T

    def all_parameters(self, maturities: int, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        """`parameters()` and then `noise`, for a panel with this many maturities."""
        named = {*named, *(name for name, _ in self.fixed)}
        if isinstance(self.noise, tuple):
            shape: tuple[int, ...] = (max(self.noise) + 1,)
        else:
            shape = () if self.noise == "common" else (maturities,)
        # A search that starts with ample noise feels the broad shape of the likelihood first.
        start = LogNormal(math.log(4e-3), 0.2)
        noise = Parameter("noise", shape, LogNormal(math.log(2e-3), 1.5), low=0.0, start=start)
        parameters = (*self.parameters(named), noise)
        for name in sorted(named - {p.name for p in parameters}):
            raise InputError(
                f"{name!r} is not a parameter of this model as it is set up; its parameters are "
                f"{', '.join(p.name for p in parameters)}."
            )
        return parameters

    def noise_sd(self, params: Params, maturities: int) -> Array:
        """The measurement error's standard deviation at each of this many maturities."""
        noise = jnp.asarray(params.noise)
        stated = len(self.noise) if isinstance(self.noise, tuple) else noise.size
        if self.noise != "common" and stated != maturities:
            raise InputError(
                f"noise is set for {stated} maturities but there are {maturities}; give one "
                "entry per maturity, shortest first."
            )
        if isinstance(self.noise, tuple):
            return noise[np.array(self.noise)]
        return jnp.broadcast_to(noise, (maturities,))


def as_noise_structure(noise: Any) -> str | tuple[int, ...]:
    """`"common"`, `"per_maturity"`, or group numbers in the order that their labels appear."""
    if isinstance(noise, str) or not isinstance(noise, Sequence | np.ndarray) or not len(noise):
        return require_choice(
            noise, "noise (unless it lists a group per maturity)", ("common", "per_maturity")
        )
    if any(isinstance(label, float) for label in noise):
        raise InputError(
            f"noise={noise} must list a group label (an integer or a name) per maturity. To set "
            'the standard deviations, pass fixed={"noise": ...}.'
        )
    labels = list(dict.fromkeys(noise))
    return tuple(labels.index(label) for label in noise)


def as_fixed(fixed: Mapping[str, Any] | None) -> tuple[tuple[str, tuple[float | None, ...]], ...]:
    """Fixed values in hashable form. None or NaN leaves an element free."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f'fixed must map names to values, as in {{"noise": 1e-3}}, not {fixed!r}.')
    return tuple(
        (name, tuple(None if math.isnan(v) else v for v in as_floats(value, name).ravel().tolist()))
        for name, value in sorted((fixed or {}).items())
    )
