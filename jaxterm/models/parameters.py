"""Parameter values, their ranges and priors, and how a model states them."""

import abc
import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import as_floats, is_traced, require_choice
from jaxterm.errors import InputError
from jaxterm.models.distributions import Distribution, LogNormal
from jaxterm.shapes import Array, ByName, Elements, Indices, Line, Named, Numbers, Scalar


class Params(eqx.Module):
    """A model's parameter values: a pytree of arrays, read as attributes (`params.kappa`)."""

    values: dict[str, Array]

    def __getattr__(self, name: str) -> Elements:
        try:
            return self.__dict__["values"][name]
        except KeyError:
            raise AttributeError(f"There is no parameter {name!r}.") from None

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value}' for name, value in self.values.items())})"

    def replace(self, **values: Numbers) -> Self:
        """A copy with some values changed. They are not checked."""
        for name in values:
            require_choice(name, "The parameter", self.values)
        changed = {name: as_floats(value, name) for name, value in values.items()}
        return type(self)(self.values | changed)

    def permuted(self, names: Collection[str], order: Indices) -> Self:
        """A copy in which those of `names` that are present are listed in this order."""
        return type(self)(
            {n: jnp.asarray(v)[order] if n in names else v for n, v in self.values.items()}
        )


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What estimators need to know about one parameter.

    It has a `name`, a `shape`, a default `prior`, and lies between `low` and `high`. If it is
    unbounded, `scale` is its typical size. A search starts from `start`, or else from the prior.

    `role` is `"speed"` for the physical speeds of mean reversion, factor by factor; `"level"` for
    what sets the physical means, likewise; and `"pricing"` for what only bond prices depend on.
    """

    name: str
    shape: tuple[int, ...]
    prior: Distribution
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    start: Distribution | None = None
    role: Literal["speed", "level", "pricing"] | None = None
    ascending: tuple[int, ...] = ()  # elements that estimators keep above the one before
    # These two only choose coordinates in which the posterior is straighter.
    pooled: tuple[int, ...] = ()  # positive elements whose sum of squares the data fix best
    adds_to_yields: bool = False  # whether it is one number that is added to every yield
    reaches_low: bool = False  # whether `low` itself may be given as a value
    rests_at_ends: bool = False  # whether a maximum at an end of its range is an ordinary one
    is_rate: bool = False  # whether its default prior and start grow on a panel of high rates

    def checked(self, value: Numbers) -> Any:
        """`value` as an array of this shape, inside the range. One number serves all elements."""
        value = as_floats(value, self.name)
        if value.shape != self.shape:
            if value.ndim > 0 and not value.size == math.prod(self.shape) == 1:
                wanted = f"shape {self.shape}, or one number" if self.shape else "one number"
                raise InputError(f"{self.name} has shape {value.shape}; this model takes {wanted}.")
            value = value.reshape(()) + np.zeros(self.shape)
        above = value >= self.low if self.reaches_low else value > self.low
        if not is_traced(value) and not np.all(above & (value < self.high)):
            raise InputError(
                f"{self.name} is {value}; it must be finite and inside "
                f"({self.low:g}, {self.high:g})."
            )
        return value


class Bijection(NamedTuple):
    """From the real line to all the elements of a parameter at once, and back."""

    forward: Callable[[Line], tuple[Line, Scalar]]  # with the log Jacobian
    inverse: Callable[[Line], Line]


class Parameterized(eqx.Module):
    """Which parameters a model has, and the coordinates that estimators should use for them."""

    factors: eqx.AbstractVar[int]
    sorts_factors: ClassVar[bool] = False  # whether `in_standard_order` does
    reads_mean_curve: ClassVar[bool] = False  # whether `joint_bijection` does

    @abc.abstractmethod
    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        """The parameters of the factors and of bond prices.

        A model with several ways to state itself picks the one that uses the names in `named`,
        those that the user has given a value or a prior.
        """

    def assemble(self, values: Named) -> Params:
        """Params from the values of `parameters()` and those of the parts, unchecked."""
        return Params(dict(values))

    def derived(self, params: Params) -> dict[str, Elements]:
        """Functions of the parameters to report, such as another name that `parameters` uses."""
        return {}

    def coordinates(self, params: Params, names: Collection[str]) -> dict[str, Elements]:
        """Values for `names`, those of `parameters()`, which `assemble` makes into this model."""
        return params.values | self.derived(params)

    def floor(self, name: str, earlier: Named) -> Elements | None:
        """A lower bound that the earlier parameters put on a positive one, if there is any."""
        return None

    def feller_floor(self, name: str, earlier: Named) -> Elements | None:
        """The `floor` that keeps square-root factors off zero, if the model can name one."""
        return None

    def frame(self, name: str, earlier: Named) -> tuple[Elements, Elements] | None:
        """The origin and the unit of an unbounded parameter, if the earlier ones set them."""
        return None

    def joint_bijection(
        self, name: str, earlier: Named, floor: Elements | None, curve: Any
    ) -> Bijection | None:
        """Coordinates for a wholly free, unbounded parameter whose elements are tied together.

        `floor` bounds a speed matrix's eigenvalues, and `curve` is the panel's `MeanYields`.
        """
        return None

    def in_standard_order(self, params: Params) -> tuple[Params, Indices]:
        """The same model with its interchangeable factors sorted, and the order applied."""
        return params, jnp.arange(self.factors)

    @property
    def labellings(self) -> int:
        """How many orders of the factors `in_standard_order` sorts into one."""
        return math.factorial(self.factors) if self.sorts_factors else 1


def speed_parameter(shape: tuple[int, ...]) -> Parameter:
    """`kappa`, with the default prior that the built-in models share."""
    prior, start = LogNormal(math.log(0.5), 1.25), LogNormal(math.log(0.4), 0.5)
    return Parameter("kappa", shape, prior, low=0.0, start=start, role="speed")


def as_fixed(fixed: ByName | None) -> tuple[tuple[str, tuple[float | None, ...]], ...]:
    """Fixed values in hashable form. None or NaN leaves an element free."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f'fixed must map names to values, as in {{"noise": 1e-3}}, not {fixed!r}.')
    return tuple(
        (name, tuple(None if math.isnan(v) else v for v in as_floats(value, name).ravel().tolist()))
        for name, value in sorted((fixed or {}).items())
    )
