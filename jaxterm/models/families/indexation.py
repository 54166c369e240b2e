"""Inflation and indexed bonds in the Gaussian model, after D'Amico, Kim and Wei (2018).

With u the priced factors' distance from a flat curve at 4%, the log of the price level moves by

    pi dt + `inflation_sigma` dB,        pi = `inflation_level` + `inflation_loadings`' u,

where B is independent of the factors. An indexed bond pays the price level. So its price is that of
a bond whose short rate is the real one, r - pi - `inflation_risk`. That constant is the price of B,
with its convexity. With liquidity, indexed bonds are discounted further by a spread l, where

    dl = `liquidity_kappa` (`liquidity_theta` - l) dt + `liquidity_sigma` dZ,

and Z is independent of all else. Under the pricing measure, the drift of l is `liquidity_drift_q` +
`liquidity_kappa_q` (`liquidity_theta` - l).
"""

import math
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.models.distributions import LogNormal, Normal
from jaxterm.models.errors.curve_errors import CurveErrors
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.observables.curves import FurtherCurve
from jaxterm.models.observables.prices import PriceChanges
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.dynamics import Coefficients
from jaxterm.models.processes.gaussian_loadings import gaussian_loadings
from jaxterm.models.processes.loadings import Loadings
from jaxterm.models.processes.process import Measure, Process
from jaxterm.shapes import ByMaturity, Line, Named
from jaxterm.special import small_matrix as sm


class Indexation(NamedTuple):
    """What the arguments `real`, `inflation` and `liquidity` add to a model. It may be nothing."""

    real: str | None
    inflation: str | None
    liquidity: bool

    @property
    def rates(self) -> tuple[str, ...]:
        """The names of the rates that it adds."""
        return ("inflation",) if self.real or self.inflation else ()

    @property
    def held(self) -> tuple[str, ...]:
        """The constants that the data cannot tell from another. Each is 0 unless it is named.

        Real yields show only `inflation_level` + `inflation_risk` - `liquidity_theta`, and prices
        show the first of those.
        """
        if not self.real:
            return ()
        if self.inflation:
            return ("inflation_risk",) if self.liquidity else ()
        return ("inflation_risk", "liquidity_theta") if self.liquidity else ("inflation_risk",)

    def parameters(self, factors: int, named: Collection[str]) -> tuple[Parameter, ...]:
        """Those for this many priced factors."""

        def rate(name: str, mean: float, sd: float) -> Parameter:
            start = Normal(mean, sd / 10)
            return Parameter(name, (), Normal(mean, sd), scale=sd / 5, start=start, is_rate=True)

        def positive(name: str, usual: float) -> Parameter:
            prior, start = (LogNormal(math.log(usual), sd) for sd in (1.0, 0.3))
            return Parameter(name, (), prior, low=0.0, start=start)

        found = []
        if self.rates:
            start = Normal(0.3 / factors, 0.05)
            found += [
                rate("inflation_level", 0.02, 0.03),
                Parameter("inflation_loadings", (factors,), Normal(0.0, 3.0), start=start),
            ]
        if self.real:
            found += [rate("inflation_risk", 0.0, 0.005)]
        if self.liquidity:
            found += [
                positive("liquidity_kappa", 0.5),
                rate("liquidity_theta", 0.0, 0.01),
                positive("liquidity_sigma", 0.01),
                Parameter("liquidity_kappa_q", (), Normal(0.3, 0.5), start=Normal(0.3, 0.1)),
                rate("liquidity_drift_q", 0.0, 0.005),
            ]
        return tuple(p for p in found if p.name in named or p.name not in self.held)

    def equations(self) -> list[Equation]:
        """Those of the real curve and of the price index."""
        real = [Equation(RealYields(self.real), CurveErrors("real"))] if self.real else []
        prices = (
            [Equation(PriceChanges(self.inflation), PriceShocks("common"))]
            if self.inflation
            else []
        )
        return real + prices

    def spread(self, values: Named, measure: Measure) -> tuple[Line, Line, Line]:
        """The drift at zero, the speed and the volatility of l. They are empty if there is none."""
        if not self.liquidity:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        speed, drift = values["liquidity_kappa"], 0 * values["liquidity_drift_q"]
        if measure == "pricing":
            speed, drift = values["liquidity_kappa_q"], values["liquidity_drift_q"]
        found = drift + speed * values["liquidity_theta"], speed, values["liquidity_sigma"]
        return jnp.reshape(found[0], 1), jnp.reshape(found[1], 1), jnp.reshape(found[2], 1)


def expected_inflation(model: Process, params: Params, maturities: ByMaturity) -> Loadings:
    """The physical expectation of the mean of pi up to each maturity."""
    intercept, slope = model.named_rates(params)["inflation"]
    drift = model.true_diffusion(params, "physical").without_shocks()
    constant, slopes = gaussian_loadings(drift, slope[0], maturities)
    return Loadings(intercept + constant, slopes.T)


def liquid_real_yields(model: Any, params: Params, maturities: ByMaturity) -> Loadings:
    """The yields that indexed bonds would have if they were as liquid as nominal ones."""
    intercept, slope = model.named_rates(params)["inflation"]
    spread = Loadings(-intercept - params.inflation_risk, -slope)
    return model.loadings_with_spread(params, spread, maturities)


def liquidity_premium(model: Any, params: Params, maturities: ByMaturity) -> Loadings:
    """What the liquidity spread, which is the last factor, adds to real yields."""
    if not model.liquidity:
        return Loadings(jnp.zeros(len(maturities)), jnp.zeros((len(maturities), model.factors)))
    drift, speed, sigma = model.indexation.spread(params.values, "pricing")
    spread = Coefficients(drift, sm.Diagonal(speed), sm.Diagonal(sigma**2), None)
    intercept, slope = gaussian_loadings(spread, np.ones(1), jnp.asarray(maturities))
    return Loadings(intercept, jnp.pad(slope.T, ((0, 0), (model.factors - 1, 0))))


class RealYields(FurtherCurve):
    """The zero yields of indexed bonds."""

    is_linear: ClassVar[bool] = True

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Loadings:
        liquid = liquid_real_yields(process, params, maturities)
        premium = liquidity_premium(process, params, maturities)
        return Loadings(liquid.intercept + premium.intercept, liquid.slope + premium.slope)

    def check(self, panel: Panel) -> None:
        """Refuse a panel that lacks the curve, or whose curves are known to be of other kinds."""
        super().check(panel)
        if ("", "real") in panel._indexed:
            raise InputError(
                "The panel's own yields are real, by their file's account. Read the nominal curve "
                "with jt.read_yields, and add the real one with jt.add_curve."
            )
        if (self.name, "nominal") in panel._indexed:
            raise InputError(
                f"The curve {self.name!r} is nominal, by its file's account. Give real= the yields "
                "of indexed bonds, such as the series TIPSY10 or DFII10."
            )


class PriceShocks(Measurement):
    """The part of inflation over some years that B makes, per year."""

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        prior, start = (LogNormal(math.log(0.01), sd) for sd in (1.0, 0.2))
        return (Parameter("inflation_sigma", (), prior, 0.0, start=start, is_rate=True),)

    def scale(self, process: Process, params: Params, maturities: ByMaturity) -> ByMaturity:
        return params.inflation_sigma / jnp.sqrt(maturities)
