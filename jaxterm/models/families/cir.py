"""The multi-factor Cox-Ingersoll-Ross model."""

import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.checks import is_traced, require_choice
from jaxterm.errors import InputError
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.distributions import Flat, LogNormal, Normal
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observables.series import Survey
from jaxterm.models.parameters import Parameter, Params, speed_parameter
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.process import Measure
from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.models.processes.step_laws import PositiveNormal, StepLaw
from jaxterm.shapes import ByFactor, ByName, Elements, Indices, Named, Numbers
from jaxterm.special import small_matrix as sm

_PER_FACTOR = ("kappa", "theta", "sigma", "kappa_q", "drift_q")


class CIR(DiffusionModel):
    """Independent square-root factors, dx = kappa (theta - x) dt + sigma sqrt(x) dW.

    The short rate is `shift` plus their sum. Under the pricing measure each has the drift
    drift_q - kappa_q x. The first date's factors have the stationary law by default.

    Args:
        factors: how many.
        shift: a number, or `"free"` to estimate it.
        drift_q: `"tied"` to kappa theta, or `"free"` (extended affine prices of risk).
        feller: whether to impose 2 kappa theta > sigma^2, which keeps factors off zero.
        first_state: (mean, sd) of a normal law, cut at zero, for the first date's factors.
        noise, errors, volatility, tails, surveys, transition, fixed, measurement, observable: as in
            `DiffusionModel`. In `fixed`, `"drift"`, which is kappa theta, may replace `"theta"`.
    """

    shift: float | str = eqx.field(static=True)
    drift_q: str = eqx.field(static=True)
    feller: bool = eqx.field(static=True)
    first_state: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    sorts_factors: ClassVar[bool] = True

    def __init__(
        self,
        factors: int = 1,
        *,
        noise: str | Sequence[object] = "common",
        shift: float | str = 0.0,
        drift_q: str = "tied",
        feller: bool = False,
        first_state: PyTree | None = None,
        transition: str = "exact",
        fixed: ByName | None = None,
        errors: str = "auto",
        volatility: str = "auto",
        tails: str = "normal",
        measurement: Measurement | None = None,
        observable: Observable | None = None,
        surveys: Sequence[Survey] = (),
    ) -> None:
        super().__init__(
            factors,
            factors,
            noise=noise,
            transition=transition,
            fixed=fixed,
            errors=errors,
            volatility=volatility,
            tails=tails,
            measurement=measurement,
            observable=observable,
            surveys=surveys,
        )
        if isinstance(shift, str) or "shift" in dict(self.fixed):
            self.shift = require_choice(shift or "free", "shift (unless it is a number)", ("free",))
        else:
            self.shift = float(_shift().checked(shift))
        freed = "drift_q" in dict(self.fixed)
        self.drift_q = "free" if freed else require_choice(drift_q, "drift_q", ("tied", "free"))
        self.feller = bool(feller)
        self.first_state = None if first_state is None else _first_state(first_state, self.factors)

    def __check_init__(self) -> None:
        if self.feller and {"theta", "drift"} & dict(self.fixed).keys():
            raise InputError("feller=True cannot be combined with a fixed theta or drift.")

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        def positive(
            name: str, median: float, log_sd: float, start: LogNormal, role: Any = None
        ) -> Parameter:
            prior = LogNormal(math.log(median), log_sd)
            return Parameter(name, (self.factors,), prior, low=0.0, start=start, role=role)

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
            speed_parameter((self.factors,)),
            positive("sigma", 0.1, 0.75, LogNormal(math.log(0.2), 1.0)),
            positive("theta", 0.02, math.hypot(1.25, 1.5), LogNormal(math.log(0.015), 1.0), "level")
            if "theta" in named
            else positive("drift", 0.01, 1.5, drift_start, "level"),
            Parameter(
                "kappa_q", (self.factors,), Normal(0.3, 1.5), start=Normal(0.2, 0.8), role="pricing"
            ),
        ]
        if self.drift_q == "free":
            parameters.append(positive("drift_q", 0.01, 1.5, drift_start, "pricing"))
        return (*parameters, _shift()) if self.shift == "free" else tuple(parameters)

    def params(self, **values: Numbers) -> Params:
        """Checked values of kappa, theta, sigma, kappa_q and noise, and of any free extras."""
        params = super().params(**values)
        if self.feller and not is_traced(params) and np.any(self.process(params).shape < 1):
            raise InputError(
                f"2 kappa theta / sigma^2 is {self.process(params).shape}, below 1; raise it, "
                "or build the model without feller=True."
            )
        return params

    def assemble(self, values: Named) -> Params:
        values = dict(values)
        if "drift" in values:
            values["theta"] = values.pop("drift") / values["kappa"]
        return Params(values)

    def derived(self, params: Params) -> dict[str, Elements]:
        return {
            "lambda": params.kappa_q - params.kappa,
            "drift": params.kappa * params.theta,
            "q": self.process(params).shape - 1,
        }

    def floor(self, name: str, earlier: Named) -> Elements | None:
        return self.feller_floor(name, earlier) if self.feller and name != "drift_q" else None

    def feller_floor(self, name: str, earlier: Named) -> Elements | None:
        if name not in {"drift", "theta", "drift_q"}:
            return None
        return earlier["sigma"] ** 2 / 2 / (earlier["kappa"] if name == "theta" else 1)

    def in_standard_order(self, params: Params) -> tuple[Params, Indices]:
        order = jnp.argsort(params.kappa_q) if self.labellings > 1 else jnp.arange(self.factors)
        return params.permuted(_PER_FACTOR, order), order

    @property
    def labellings(self) -> int:
        alike = all(len(set(moment)) == 1 for moment in self.first_state or ())
        return super().labellings if alike else 1

    def initial_moments(self, params: Params) -> tuple[ByFactor, sm.Matrix]:
        if self.first_state is None:
            return super().initial_moments(params)
        mean, sd = jnp.array(self.first_state)
        return mean, sm.Diagonal(sd**2)

    def _initial_law(self, params: Params, axes: int) -> StepLaw:
        law = super()._initial_law(params, axes)
        return law if self.first_state is None else law._replace(positive=PositiveNormal())

    def lowest_yield(self) -> float:
        if isinstance(self.shift, float):
            return self.shift
        (held,) = dict(self.fixed).get("shift", (None,))
        return -math.inf if held is None else held

    def process(self, params: Params, measure: Measure = "physical") -> SquareRoot:
        """The factors' processes under a measure, with one element per factor."""
        return self.diffusion(params, measure).square_root(self.factors)

    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        drift, kappa = params.kappa * params.theta, params.kappa
        if measure == "pricing":
            drift, kappa = params.drift_q if self.drift_q == "free" else drift, params.kappa_q
        shift = params.shift if self.shift == "free" else self.shift
        return Diffusion(drift, kappa, params.sigma, shift=shift)


def _first_state(moments: Any, factors: int) -> tuple[tuple[float, ...], ...]:
    if not isinstance(moments, Sequence) or len(moments) != 2:
        raise InputError(f"first_state must be a pair (mean, sd), not {moments!r}.")
    rules = (Parameter(f"first_state's {x}", (factors,), Flat(), low=0.0) for x in ("mean", "sd"))
    return tuple(tuple(rule.checked(x).tolist()) for rule, x in zip(rules, moments, strict=True))


def _shift() -> Parameter:
    return Parameter("shift", (), Normal(0.0, 0.05), scale=0.02, adds_to_yields=True)
