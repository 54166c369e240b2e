"""The multi-factor Vasicek model."""

import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.errors import InputError
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.distributions import LogNormal, Normal
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.families import correlation
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observables.series import Survey
from jaxterm.models.parameters import Parameter, Params, speed_parameter
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.process import Measure
from jaxterm.shapes import ByName, Elements, Indices, Named

_PER_FACTOR = ("kappa", "theta", "sigma", "kappa_q", "drift_q")


class Vasicek(DiffusionModel):
    """Gaussian factors, dx = kappa (theta - x) dt + sigma dW, whose sum is the short rate.

    Under the pricing measure each has the drift drift_q - kappa_q x, and kappa_q may be zero or
    negative. Moving a constant from one factor to another changes no yield, so estimators give
    all factors the same drift_q, unless `fixed` or a prior names drift_q or `fixed` names theta.

    Args:
        factors: how many.
        correlated: whether the shocks have a `correlation`, listed as (0, 1), (0, 2), (1, 2), ...
        noise, errors, volatility, tails, surveys, lower_bound, transition, fixed, measurement,
            observable: as in `DiffusionModel`.
    """

    correlated: bool = eqx.field(static=True)
    sorts_factors: ClassVar[bool] = True

    def __init__(
        self,
        factors: int = 1,
        *,
        correlated: bool = False,
        noise: str | Sequence[object] = "common",
        transition: str = "exact",
        fixed: ByName | None = None,
        errors: str = "auto",
        volatility: str = "auto",
        tails: str = "normal",
        measurement: Measurement | None = None,
        observable: Observable | None = None,
        surveys: Sequence[Survey] = (),
        lower_bound: object = None,
    ) -> None:
        super().__init__(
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
            lower_bound=lower_bound,
        )
        self.correlated = bool(correlated) and self.factors > 1

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        if "correlation" in named and not self.correlated:
            raise InputError(
                "These factors are independent; for a correlation use "
                "Vasicek(factors=2, correlated=True)."
            )
        shape = (self.factors,)
        shared = self.factors > 1 and "drift_q" not in named and "theta" not in dict(self.fixed)
        parameters = (
            speed_parameter(shape),
            Parameter(
                "theta",
                shape,
                Normal(0.04 / self.factors, 0.05),
                scale=0.02,
                start=Normal(0.03 / self.factors, 0.01),
                role="level",
                is_rate=True,
            ),
            Parameter(
                "sigma",
                shape,
                LogNormal(math.log(0.01), 1.0),
                low=0.0,
                start=LogNormal(math.log(0.012), 0.5),
            ),
            Parameter("kappa_q", shape, Normal(0.3, 1.5), start=Normal(0.4, 0.4), role="pricing"),
            Parameter(
                "shared_drift_q" if shared else "drift_q",
                () if shared else shape,
                Normal(0.0, 0.03),
                scale=0.005,
                start=Normal(0.002, 0.002),
                role="pricing",
                is_rate=True,
            ),
        )
        if self.correlated:
            return (*parameters, correlation.correlation_parameter(self.factors, named))
        return parameters

    def params(self, **values: Any) -> Params:
        """Checked values of kappa, theta, sigma, kappa_q, drift_q, noise and any correlation.

        If drift_q is left out it is kappa theta, as in the CIR model.
        """
        if {"drift_q", "shared_drift_q"} & (values.keys() | dict(self.fixed).keys()):
            return super().params(**values)
        params = super().params(**values, drift_q=0.0)
        return params.replace(drift_q=params.kappa * params.theta)

    def assemble(self, values: Named) -> Params:
        values = correlation.resolved(values, self.factors)
        if "shared_drift_q" in values:
            values["drift_q"] = values.pop("shared_drift_q") + np.zeros(self.factors)
        return Params(values)

    def coordinates(self, params: Params, names: Collection[str]) -> dict[str, Elements]:
        values = correlation.with_partial(params.values, self.factors, names)
        if "shared_drift_q" in names:
            # Adding c to a factor adds c to theta and kappa_q c to drift_q; the c sum to zero.
            system = jnp.diag(params.kappa_q) - params.kappa_q[0] * np.eye(self.factors)[0]
            system, gaps = system.at[0].set(1.0), params.drift_q[0] - params.drift_q
            # Equal speeds allow no move, but equal drifts need none.
            is_moot = jnp.all(gaps == 0) & (jnp.linalg.det(system) == 0)
            moves = jnp.linalg.solve(jnp.where(is_moot, np.eye(self.factors), system), gaps)
            values["theta"] = params.theta + moves
            values["shared_drift_q"] = params.drift_q[0] + params.kappa_q[0] * moves[0]
        return values

    def derived(self, params: Params) -> dict[str, Elements]:
        return {"lambda": params.kappa_q - params.kappa, "drift": params.kappa * params.theta}

    def in_standard_order(self, params: Params) -> tuple[Params, Indices]:
        order = jnp.argsort(params.kappa_q)
        params = params.permuted(_PER_FACTOR, order)
        if self.correlated:
            matrix = correlation.as_matrix(params.correlation, self.factors)[order][:, order]
            params = params.replace(correlation=matrix[np.triu_indices(self.factors, 1)])
        return params, order

    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        pairs = correlation.pairs(0, self.factors)
        entries = dict(zip(pairs, params.correlation, strict=True)) if self.correlated else {}
        if measure == "pricing":
            return Diffusion(params.drift_q, params.kappa_q, params.sigma, correlation=entries)
        drift = params.kappa * params.theta
        return Diffusion(drift, params.kappa, params.sigma, correlation=entries)
