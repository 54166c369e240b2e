"""The multi-factor Cox-Ingersoll-Ross model."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.checks import is_traced, require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.models import square_root
from jaxterm.models.base import (
    Loadings,
    Measure,
    Model,
    Parameter,
    Params,
    State,
    as_fixed,
    as_noise_structure,
)
from jaxterm.models.dynamics import Dynamics
from jaxterm.models.priors import LogNormal, Normal
from jaxterm.special import small_matrix as sm

_PER_FACTOR = ("kappa", "theta", "sigma", "kappa_q", "drift_q")


class CIR(Model):
    """Independent square-root factors, dx = kappa (theta - x) dt + sigma sqrt(x) dW.

    The short rate is `shift` plus their sum. Under the pricing measure each has the drift
    drift_q - kappa_q x. The first date's factors have the stationary law.

    Args:
        factors: how many.
        noise: `"common"`, `"per_maturity"`, or a group label for each maturity, shortest first.
        shift: a number, or `"free"` to estimate it.
        drift_q: `"tied"` to kappa theta, or `"free"` (extended affine prices of risk).
        feller: whether to impose 2 kappa theta > sigma^2, which keeps factors off zero.
        fixed: values to hold, such as `{"noise": 1e-3, "kappa_q": [0.0, None]}`. None leaves an
            element free. `"drift"`, which is kappa theta, may stand in place of `"theta"`.
    """

    shift: float | str = eqx.field(static=True)
    drift_q: str = eqx.field(static=True)
    feller: bool = eqx.field(static=True)

    def __init__(
        self,
        factors: int = 1,
        *,
        noise: str | Sequence[Any] = "common",
        shift: float | str = 0.0,
        drift_q: str = "tied",
        feller: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.factors = self.square_root_factors = require_count(factors, "factors")
        self.noise = as_noise_structure(noise)
        self.fixed = as_fixed(fixed)
        if isinstance(shift, str) or "shift" in dict(self.fixed):
            self.shift = require_choice(shift or "free", "shift (unless it is a number)", ("free",))
        else:
            self.shift = float(_shift().checked(shift))
        freed = "drift_q" in dict(self.fixed)
        self.drift_q = "free" if freed else require_choice(drift_q, "drift_q", ("tied", "free"))
        self.feller = bool(feller)

    def __check_init__(self) -> None:
        self.all_parameters(1)
        if self.feller and {"theta", "drift"} & dict(self.fixed).keys():
            raise InputError("feller=True cannot be combined with a fixed theta or drift.")

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        def positive(name: str, median: float, log_sd: float, start: LogNormal) -> Parameter:
            prior = LogNormal(math.log(median), log_sd)
            return Parameter(name, (self.factors,), prior, low=0.0, start=start)

        if "theta" in named and "drift" in named:
            raise InputError(
                "drift is kappa * theta; give a value or a prior for only one of them."
            )
        if "shift" in named and self.shift != "free":
            raise InputError(
                f'shift is held at {self.shift:g}; set it free with CIR(shift="free").'
            )
        if "drift_q" in named and self.drift_q != "free":
            raise InputError('drift_q is tied to kappa * theta; free it with CIR(drift_q="free").')
        # The best modes on real yields often have a sigma or kappa_q far out in the prior.
        drift_start = LogNormal(math.log(0.005), 1.2)
        parameters = [
            positive("kappa", 0.5, 1.25, LogNormal(math.log(0.4), 0.5)),
            positive("sigma", 0.1, 0.75, LogNormal(math.log(0.2), 1.0)),
            positive("theta", 0.02, math.hypot(1.25, 1.5), LogNormal(math.log(0.015), 1.0))
            if "theta" in named
            else positive("drift", 0.01, 1.5, drift_start),
            Parameter("kappa_q", (self.factors,), Normal(0.3, 1.5), start=Normal(0.2, 0.8)),
        ]
        if self.drift_q == "free":
            parameters.append(positive("drift_q", 0.01, 1.5, drift_start))
        return (*parameters, _shift()) if self.shift == "free" else tuple(parameters)

    def params(self, **values: Any) -> Params:
        """Checked values of kappa, theta, sigma, kappa_q and noise, and of any free extras."""
        params = super().params(**values)
        if self.feller and not is_traced(params) and np.any(self.boundary_shape(params) < 1):
            raise InputError(
                f"2 kappa theta / sigma^2 is {self.boundary_shape(params)}, below 1; raise it, "
                "or build the model without feller=True."
            )
        return params

    def assemble(self, values: Mapping[str, Array]) -> Params:
        values = dict(values)
        if "drift" in values:
            values["theta"] = values.pop("drift") / values["kappa"]
        return Params(values)

    def derived(self, params: Params) -> dict[str, Array]:
        return {
            "lambda": params.kappa_q - params.kappa,
            "drift": params.kappa * params.theta,
            "q": self.boundary_shape(params) - 1,
        }

    def floor(self, name: str, earlier: Mapping[str, Array]) -> Array | None:
        if not self.feller or name not in {"drift", "theta"}:
            return None
        return earlier["sigma"] ** 2 / 2 / (earlier["kappa"] if name == "theta" else 1)

    def in_standard_order(self, params: Params) -> tuple[Params, Array]:
        order = jnp.argsort(params.kappa_q)
        values = params.values.items()
        return Params(
            {n: jnp.asarray(v)[order] if n in _PER_FACTOR else v for n, v in values}
        ), order

    def lowest_yield(self) -> float:
        if isinstance(self.shift, float):
            return self.shift
        (held,) = dict(self.fixed).get("shift", (None,))
        return -math.inf if held is None else held

    def boundary_shape(self, params: Params) -> Array:
        return self.process(params).shape

    def process(self, params: Params, measure: Measure = "physical") -> square_root.SquareRoot:
        """The factors' processes under a measure, with one element per factor."""
        drift = params.kappa * params.theta
        if measure == "physical":
            return square_root.SquareRoot(drift, params.kappa, params.sigma)
        drift = params.drift_q if self.drift_q == "free" else drift
        return square_root.SquareRoot(drift, params.kappa_q, params.sigma)

    def loadings(self, params: Params, maturities: Array) -> Loadings:
        intercept, slope = self.process(params, "pricing").along(1).yield_loadings(maturities)
        shift = params.shift if self.shift == "free" else self.shift
        return Loadings(shift + sm.total(intercept), slope.T)

    def dynamics(self, params: Params, dt: Array, measure: Measure = "physical") -> Dynamics:
        offset, decay, variance, variance_slope = self.process(params, measure).moments(dt)
        return Dynamics(offset, *map(sm.Diagonal, (decay, variance, variance_slope)))

    def initial_moments(self, params: Params) -> tuple[Array, sm.Matrix]:
        return params.theta, sm.Diagonal(params.theta * params.sigma**2 / (2 * params.kappa))

    def initial_logpdf(self, params: Params, state: State) -> Array:
        return self.process(params).stationary_logpdf(*state).sum(-1)

    def transition_logpdf(
        self, params: Params, previous: State, current: State, dt: Array
    ) -> Array:
        return sm.total(self.transition_logpdf_by_factor(params, previous, current, dt))

    @property
    def independent_factors(self) -> bool:
        return True

    def transition_logpdf_by_factor(
        self, params: Params, previous: State, current: State, dt: Array
    ) -> Array:
        # With the factors first, the long axis is innermost and the density vectorises.
        axes = max(previous.level.ndim - 1, current.level.ndim - 1, jnp.ndim(dt))
        arrays = (
            jnp.moveaxis(jnp.array(x, ndmin=axes + 1), -1, 0) for x in (previous.level, *current)
        )
        return self.process(params).along(axes).transition_logpdf(dt, *arrays)

    def draw_initial(self, key: Array, params: Params, shape: tuple[int, ...] = ()) -> State:
        log_level = self.process(params).draw_log_stationary(key, (*shape, self.factors))
        return State(jnp.exp(log_level), log_level)

    def draw_transition(
        self, key: Array, params: Params, state: State, dt: Array, measure: Measure = "physical"
    ) -> State:
        log_level = self.process(params, measure).draw_log_transition(key, dt, state.level)
        return State(jnp.exp(log_level), log_level)


def _shift() -> Parameter:
    return Parameter("shift", (), Normal(0.0, 0.05), scale=0.02, start=Normal(-0.02, 0.015))
