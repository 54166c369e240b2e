"""The maximal Gaussian model of Joslin, Singleton and Zhu (2011)."""

import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Complex

from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.models.diffusion_model import DiffusionModel, series_equations
from jaxterm.models.distributions import LogNormal, Normal
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.families import correlation
from jaxterm.models.families.indexation import Indexation
from jaxterm.models.families.stable_matrices import (
    autoregression,
    from_stable,
    projected_factors,
    to_stable,
)
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observables.series import Survey, as_names
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Bijection, Parameter, Params
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.gaussian_loadings import (
    Exposures,
    companion_matrix,
    exposures,
    of_other_rate,
)
from jaxterm.models.processes.loadings import Loadings
from jaxterm.models.processes.process import Measure
from jaxterm.shapes import Array, ByFactor, ByMaturity, ByName, Elements, Line, Named, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.eigenvalues import eigenvalues
from jaxterm.special.elementary import exprel
from jaxterm.special.linear_flow import expm1

# By the number of factors: the maturities whose yields are the state, and typical pricing speeds.
_ANCHORS = {
    1: (5,),
    2: (1, 10),
    3: (1, 3, 10),
    4: (1, 2, 5, 10),
    5: (1, 2, 4, 7, 10),
    6: (1, 2, 3, 5, 7, 10),
}
_SPEEDS = {
    1: (),
    2: (0.5,),
    3: (0.5, 1.0),
    4: (0.3, 0.7, 1.5),
    5: (0.2, 0.5, 1.0, 2.0),
    6: (0.15, 0.35, 0.7, 1.3, 2.5),
}
# Prices of risk are stated where the curve is flat at this rate, and macro series are at the next.
_USUAL_RATE, _USUAL_MACRO, _USUAL_MACRO_SPEED = 0.04, 0.02, 0.5
# A sample fixes the slowest speed to about `_BEND` over its span in years.
_USUAL_SPAN, _BEND = 30.0, 2.0


class Pricing(NamedTuple):
    """The priced factors under the pricing measure: origin + basis z, in the companion form."""

    characteristic: Line
    drift: Line  # of z
    covariance: Table  # of z
    origin: Line
    basis: Table
    inverse: Table

    @property
    def shift(self) -> Scalar:
        """The short rate where the state is zero."""
        return -self.inverse[0] @ self.origin

    def dynamics(self) -> tuple[Line, Table]:
        """The drift at zero and the speed matrix."""
        kappa = self.basis @ companion_matrix(self.characteristic) @ self.inverse
        return self.basis @ self.drift + kappa @ self.origin, kappa

    def loadings(self, found: Exposures) -> Loadings:
        """Yields as a function of the priced factors, from their exposures to z."""
        slope = found.slope @ self.inverse
        return Loadings(found.intercept(self.drift, self.covariance) - slope @ self.origin, slope)


class Gaussian(DiffusionModel):
    """dx = kappa (theta - x) dt + dW, with a full matrix `kappa` and any pricing speeds.

    The state is the model's yields at fixed maturities, `anchors`, and then any macro series. Their
    shocks have the sizes `sigma` and a `correlation`. Bond prices depend on `drift_q` and on
    `characteristic`: the sum of the pricing speeds, the sum of their products in pairs, and so on.

    Estimators state `kappa` and `theta` by the prices of risk, `risk_level` + `risk_slope` u,
    unless `fixed` or a prior names them. Here u is the state's distance from a flat curve at 4%,
    and both it and the prices are in units of independent shocks.

    Args:
        factors: how many drive the curve, from one to six.
        nelson_siegel: whether the pricing speeds are (0, `decay`, `decay`), with no pricing drift
            (Christensen, Diebold and Rudebusch, 2011). The state is then level, slope, curvature.
        macro: the names of series in the panel that move with the factors but set no price
            (Joslin, Priebsch and Singleton, 2014).
        real: the name of a further curve of the panel that holds real yields. The same factors
            price them, through an expected rate of inflation that is affine in the state.
        inflation: the name of a series that is a price index, or its change since its last value
            at an annual rate. Without one, breakevens cannot be split.
        liquidity: whether to add a last factor, which moves only real yields.
        conditional: whether to take the first date as given, which needs maturities free of error.
        noise, errors, volatility, tails, surveys, lower_bound, transition, fixed, measurement,
            observable: as in `DiffusionModel`.
    """

    nelson_siegel: bool = eqx.field(static=True)
    macro: tuple[str, ...] = eqx.field(static=True)
    real: str | None = eqx.field(static=True)
    inflation: str | None = eqx.field(static=True)
    liquidity: bool = eqx.field(static=True)
    conditional: bool = eqx.field(static=True)
    starts_near_mode: ClassVar[bool] = True
    reads_mean_curve: ClassVar[bool] = True

    def __init__(
        self,
        factors: int = 3,
        *,
        nelson_siegel: bool = False,
        macro: Sequence[str] = (),
        real: str | None = None,
        inflation: str | None = None,
        liquidity: bool = False,
        conditional: bool = False,
        surveys: Sequence[Survey] = (),
        noise: str | Sequence[object] = "common",
        transition: str = "exact",
        fixed: ByName | None = None,
        errors: str = "auto",
        volatility: str = "auto",
        tails: str = "normal",
        measurement: Measurement | None = None,
        observable: Observable | None = None,
        lower_bound: object = None,
    ) -> None:
        if require_count(factors, "factors") not in ((3,) if nelson_siegel else _ANCHORS):
            allowed = "three with nelson_siegel=True" if nelson_siegel else "one to six"
            raise InputError(f"factors is {factors}; the Gaussian model takes {allowed}.")
        self.nelson_siegel, self.macro = bool(nelson_siegel), as_names(macro, "macro")
        self.real, self.inflation = _one_name(real, "real"), _one_name(inflation, "inflation")
        self.liquidity = bool(liquidity)
        if self.liquidity and not self.real:
            raise InputError(
                "liquidity=True needs real yields; name their curve in real= (--real)."
            )
        if self.indexation.rates and lower_bound is not None:
            raise InputError(
                "Under a lower bound real yields and expected inflation have no affine form; drop "
                "lower_bound=, or real= and inflation=."
            )
        if self._unpriced and not isinstance(noise, str) and None in list(noise):
            raise InputError(
                "With macro series or liquidity every maturity needs an error; drop None in noise=."
            )
        super().__init__(
            factors + len(self._unpriced),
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
        self.conditional = bool(conditional)
        if self.conditional and not self.error_free:
            raise InputError("conditional=True needs a maturity free of error for each factor.")

    def _further_equations(self, surveys: tuple[Survey, ...]) -> list[Equation]:
        prices = [self.inflation] if self.inflation else []
        as_names([*(survey.name for survey in surveys), *self._unpriced, *prices], "Series")
        rates, is_bounded = self.indexation.rates, self.lower_bound is not None
        return (
            series_equations(surveys, self.macro, rates, is_bounded) + self.indexation.equations()
        )

    @property
    def indexation(self) -> Indexation:
        """Its inflation and indexed bonds."""
        return Indexation(self.real, self.inflation, self.liquidity)

    @property
    def _unpriced(self) -> tuple[str, ...]:
        return (*self.macro, "liquidity") if self.liquidity else self.macro

    @property
    def _size(self) -> int:
        """How many factors `kappa`, `theta` and `sigma` describe: all but that of liquidity."""
        return self.factors - self.liquidity

    @property
    def first_date_given(self) -> bool:
        return self.conditional

    @property
    def named_factors(self) -> dict[str, int]:
        return {
            name: i for i, name in enumerate(self._unpriced, self.factors - len(self._unpriced))
        }

    def named_rates(self, params: Params) -> dict[str, Loadings]:
        if not self.indexation.rates:
            return {}
        slope = params.inflation_loadings
        intercept = params.inflation_level - slope @ self._usual[: len(slope)]
        slope = jnp.pad(slope, (0, len(self._unpriced)))
        return {"inflation": Loadings(intercept[None], slope[None])}

    @property
    def anchors(self) -> tuple[float, ...]:
        """The maturities, in years, whose yields are the state. Nelson and Siegel's has none."""
        return () if self.nelson_siegel else tuple(map(float, _ANCHORS[self.priced_factors]))

    @property
    def search_size(self) -> int:
        return 8 if self.is_linear else 2

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        size, speeds = self._size, _SPEEDS[self.priced_factors]
        spread = np.poly(-np.array([0.2, *speeds]))
        usual = np.poly(-np.array([0.03, *speeds]))[1:]
        pricing = [
            Parameter(
                "characteristic",
                usual.shape,
                Normal(usual, spread[1:]),
                start=Normal(usual, 0.25 * usual),
                role="pricing",
            ),
            Parameter(
                "drift_q",
                (),
                Normal(0.0, 0.02 * spread[-2]),
                scale=0.01,
                role="pricing",
                is_rate=True,
            ),
        ]
        if self.nelson_siegel:
            prior, start = (LogNormal(math.log(0.6), sd) for sd in (1.0, 0.3))
            pricing = [Parameter("decay", (), prior, low=0.0, start=start, role="pricing")]
        # Each comes after those that its `joint_bijection` depends on.
        return (
            Parameter("sigma", (size,), LogNormal(math.log(0.01), 1.0), low=0.0),
            *([correlation.correlation_parameter(size, named)] if size > 1 else []),
            *pricing,
            Parameter("kappa", (size, size), Normal(0.5 * np.eye(size), 3.0), role="speed")
            if "kappa" in named
            else Parameter("risk_slope", (size, size), Normal(0.0, 0.5), role="speed"),
            Parameter(
                "theta", (size,), Normal(self._usual, 0.05), scale=0.02, role="level", is_rate=True
            )
            if "theta" in named
            else Parameter("risk_level", (size,), Normal(0.0, 1.0), role="level", is_rate=True),
            *self.indexation.parameters(self.priced_factors, named),
        )

    def params(self, **values: Any) -> Params:
        """Checked values. `kappa_q`, the pricing speeds, may stand in place of `characteristic`.

        They may include complex pairs. A vector `kappa` is the diagonal of the matrix.
        """
        if "kappa_q" in values and not self.nelson_siegel and "characteristic" not in values:
            values["characteristic"] = _characteristic(values.pop("kappa_q"), self.priced_factors)
        if "kappa" in values and np.shape(values["kappa"]) in {(), (self._size,)}:
            values["kappa"] = np.eye(self._size) * values["kappa"]
        return super().params(**values)

    def pricing_speeds(self, params: Params) -> Complex[Array, " _"]:
        """The eigenvalues of the pricing measure's speed matrix, the slowest first."""
        if self.nelson_siegel:
            return jnp.asarray(params.decay * np.array([0, 1, 1]), complex)
        speeds = eigenvalues(companion_matrix(params.characteristic))
        return speeds[jnp.argsort(speeds.real)]

    def assemble(self, values: Named) -> Params:
        values = correlation.resolved(values, self._size)
        values |= {name: jnp.zeros(()) for name in self.indexation.held if name not in values}
        if {"risk_slope", "risk_level"} & values.keys():
            root, drift, kappa = self._without_premia(values)
            if "risk_slope" in values:
                values["kappa"] = kappa - root @ values.pop("risk_slope") @ sm.invert_one(root)[0]
            if "risk_level" in values:
                at_usual = drift + root @ values.pop("risk_level")
                values["theta"] = self._usual + sm.invert_one(values["kappa"])[0] @ at_usual
        return Params(values)

    def coordinates(self, params: Params, names: Collection[str]) -> dict[str, Elements]:
        root, drift, kappa = self._without_premia(params.values)
        at_usual = params.kappa @ (params.theta - self._usual)
        return correlation.with_partial(params.values, self._size, names) | {
            "risk_slope": jnp.linalg.solve(root, (kappa - params.kappa) @ root),
            "risk_level": jnp.linalg.solve(root, at_usual - drift),
        }

    def derived(self, params: Params) -> dict[str, Elements]:
        speeds = jnp.sort(eigenvalues(params.kappa).real)
        return {"kappa_q": self.pricing_speeds(params).real, "speed": speeds}

    def frame(self, name: str, earlier: Named) -> tuple[Elements, Elements] | None:
        # Shocks that move say little of `sigma`, and the drift must offset the convexity that it
        # brings. So it is measured from the drift at which the short rate has no intercept.
        if name != "drift_q" or self.volatility_law.is_constant:
            return None
        values = correlation.resolved(earlier, self._size)
        without, with_one = (self._pricing({**values, name: x}).shift for x in (0.0, 1.0))
        return without / (without - with_one), np.ones(())

    def joint_bijection(
        self, name: str, earlier: Named, floor: Elements | None, curve: Any
    ) -> Bijection | None:
        if name not in {"kappa", "risk_slope", "risk_level"}:
            return None
        size, earlier = self._size, correlation.resolved(earlier, self._size)
        root, drift, kappa = self._without_premia(earlier)
        inverse, least = sm.invert_one(root)[0], np.eye(size) * (0.0 if floor is None else floor)
        neutral, years = inverse @ kappa @ root, _USUAL_SPAN if curve is None else curve.years
        if name == "risk_level":
            given = earlier.get("kappa")
            speeds = neutral - earlier["risk_slope"] if given is None else inverse @ given @ root
            offset = np.zeros(size) if curve is None else self._centre(curve, earlier) - self._usual
            return _level_bijection(speeds, speeds @ inverse @ offset - inverse @ drift, years)

        def forward(x: Line) -> tuple[Line, Scalar]:
            speeds, log_jacobian = to_stable(x.reshape(size, size), _BEND / years)
            speeds += least
            value = root @ speeds @ inverse if name == "kappa" else neutral - speeds
            return value.ravel(), log_jacobian

        def backward(value: Line) -> Line:
            matrix = value.reshape(size, size)
            speeds = inverse @ matrix @ root if name == "kappa" else neutral - matrix
            return from_stable(speeds - least, _BEND / years).ravel()

        return Bijection(forward, backward)

    def start_from_data(self, params: Params, data: Observations) -> Params:
        """The pricing speeds are kept, and the rest is regressed on the factors that they imply."""
        size, found = self.priced_factors, {}
        slope = self.loadings(params, data.maturities).slope[:, :size]
        # The intercepts are small, since they vanish at the anchors.
        level, _ = projected_factors(data, 0 * data.maturities, slope, self.macro)
        found["kappa"], found["theta"], covariance = autoregression(level, data)
        found["sigma"] = sigma = jnp.sqrt(jnp.diagonal(covariance))
        if self._size > 1:
            pairs = np.triu_indices(self._size, 1)
            found["correlation"] = (covariance / sigma / sigma[:, None])[pairs]

        def residuals(drift: Scalar) -> Table:
            values = params.values | found | {"drift_q": drift}
            intercept, _ = self.loadings(Params(values), data.maturities)
            return projected_factors(data, intercept, slope, ())[1]

        # The residuals are linear in the drift.
        base, moved = jax.vmap(residuals)(jnp.array([0.0, 1.0]))
        found["drift_q"] = jnp.sum(base * (base - moved)) / (jnp.sum((base - moved) ** 2) + 1e-6)
        squares = jnp.sum((base + found["drift_q"] * (moved - base)) ** 2)
        spare = jnp.maximum(data.power_sums[0].sum() - size * data.real_dates, data.real_dates)
        found["noise"] = jnp.sqrt(squares / spare + 1e-8)
        found["lower_bound"] = jnp.min(data.yields, where=data.seen > 0, initial=0.0)
        return Params({name: found.get(name, x) + 0 * x for name, x in params.values.items()})

    def loadings(self, params: Params, maturities: ByMaturity) -> Loadings:
        pricing = self._pricing(params.values)
        found = exposures(pricing.characteristic, jnp.asarray(maturities, float))
        return self._of_all_factors(pricing.loadings(found))

    def loadings_with_spread(
        self, params: Params, spread: Loadings, maturities: ByMaturity
    ) -> Loadings:
        """Those of bonds that are discounted at the short rate plus one rate of priced factors."""
        pricing, slope = self._pricing(params.values), spread.slope[0, : self.priced_factors]
        weights = np.eye(len(slope))[0] + slope @ pricing.basis
        found = exposures(pricing.characteristic, jnp.asarray(maturities, float))
        intercept, slopes = pricing.loadings(of_other_rate(found, pricing.characteristic, weights))
        intercept += spread.intercept + slope @ pricing.origin
        return self._of_all_factors(Loadings(intercept, slopes))

    def _of_all_factors(self, priced: Loadings) -> Loadings:
        return priced._replace(slope=jnp.pad(priced.slope, ((0, 0), (0, len(self._unpriced)))))

    def dynamics(self, params: Params, dt: Elements, measure: Measure = "physical") -> Dynamics:
        if measure == "pricing" or self.transition == "euler" or jnp.size(dt) > 1:
            return super().dynamics(params, dt, measure)
        # The step's covariance is what it takes to keep the stationary one.
        speed = self.indexation.spread(params.values, "physical")[1]
        change = expm1(-block_diag(params.kappa, jnp.diag(speed)) * jnp.squeeze(dt))
        mean, stationary = self.initial_moments(params)
        half = change @ stationary @ (np.eye(self.factors) + change.T / 2)
        step = Dynamics(-change @ mean, change + np.eye(self.factors), -half - half.T, None)
        return jax.tree.map(lambda x: x.reshape(*x.shape, *jnp.shape(dt)), step)

    def initial_moments(self, params: Params) -> tuple[ByFactor, Any]:
        drift, speed, sigma = self.indexation.spread(params.values, "physical")
        covariance = sm.solve_lyapunov(params.kappa, self._covariance(params.values))
        mean = jnp.concatenate([params.theta, drift / speed])
        return mean, block_diag(covariance, jnp.diag(sigma**2 / (2 * speed)))

    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        pricing, size = self._pricing(params.values), self.priced_factors
        kappa, covariance = jnp.asarray(params.kappa), self._covariance(params.values)
        drift = kappa @ params.theta
        if measure == "pricing":
            # The part of a macro shock that no yield shares has no price.
            shared = covariance[:, :size] @ sm.invert_one(covariance[:size, :size], True)[0]
            own_drift, own_kappa = pricing.dynamics()
            drift += shared @ (own_drift - drift[:size])
            kappa += shared @ (jnp.pad(own_kappa, ((0, 0), (0, len(self.macro)))) - kappa[:size])
        pairs, weights = correlation.pairs(0, self._size), pricing.inverse[0]
        own, spread = (drift, sm.diagonal(kappa), params.sigma), self.indexation.spread
        return Diffusion(
            *map(jnp.append, own, spread(params.values, measure)),
            coupling={(i, j): kappa[i, j] for i, j in np.ndindex(kappa.shape) if i != j},
            correlation=dict(zip(pairs, params.values.get("correlation", ()), strict=True)),
            shift=pricing.shift,
            weights=jnp.pad(weights, (0, len(self._unpriced))),
        )

    @property
    def _usual(self) -> ByFactor:
        level = [1, 0, 0] if self.nelson_siegel else np.ones(self.priced_factors)
        return np.r_[_USUAL_RATE * np.array(level), np.full(len(self.macro), _USUAL_MACRO)]

    def _centre(self, curve: Any, earlier: Named) -> ByFactor:
        """Roughly the mean state of the panel with this `MeanYields`."""
        if self.nelson_siegel:
            x = earlier["decay"] * curve.maturities
            slope = jnp.stack([1 + 0 * x, exprel(-x), exprel(-x) - jnp.exp(-x)])
            weighted = slope * curve.counts
            centre = (
                sm.invert_one(weighted @ slope.T + 1e-6 * np.eye(3), True)[0]
                @ weighted
                @ curve.mean
            )
        else:
            distance = jnp.log((np.array(self.anchors)[:, None] + 1) / (curve.maturities + 1))
            centre = jax.nn.softmax(jnp.log(curve.counts) - 16 * jnp.abs(distance)) @ curve.mean
        return jnp.concatenate([centre, jnp.array([curve.series[name] for name in self.macro])])

    def _covariance(self, values: Named) -> Table:
        matrix = correlation.as_matrix(values.get("correlation", np.zeros(0)), self._size)
        return matrix * values["sigma"] * values["sigma"][:, None]

    def _pricing(self, values: Named) -> Pricing:
        size = self.priced_factors
        covariance, zeros = self._covariance(values)[:size, :size], np.zeros(size)
        if self.nelson_siegel:
            k = values["decay"]
            inverse = jnp.array([[1, 1, 0], [0, -k, k], [0, k**2, -2 * k**2]])
            polynomial, covariance = jnp.array([2 * k, k**2, 0]), inverse @ covariance @ inverse.T
            return Pricing(polynomial, zeros, covariance, zeros, sm.invert_one(inverse)[0], inverse)
        polynomial, drift = values["characteristic"], values["drift_q"] * np.eye(size)[-1]
        found = exposures(jnp.asarray(polynomial), np.array(self.anchors))
        inverse = sm.invert_one(found.slope)[0]
        covariance = inverse @ covariance @ inverse.T
        origin = found.intercept(drift, covariance)
        return Pricing(polynomial, drift, covariance, origin, found.slope, inverse)

    def _without_premia(self, values: Named) -> tuple[Table, ByFactor, Table]:
        """The root of the covariance; and if risk had no price, the usual drift and the speeds."""
        drift, kappa = self._pricing(values).dynamics()
        drift = jnp.pad(drift - kappa @ self._usual[: len(drift)], (0, len(self.macro)))
        kappa = block_diag(kappa, _USUAL_MACRO_SPEED * np.eye(len(self.macro)))
        return jnp.linalg.cholesky(self._covariance(values)), drift, kappa


def _level_bijection(speeds: Table, origin: Line, years: Scalar) -> Bijection:
    """The drift at the panel's mean, in standard errors.

    The first date is a stationary draw, which pins that drift ever closer towards a unit root.
    """
    size, (inverse, _) = len(speeds), sm.invert_one(speeds)
    opening = inverse.T @ sm.invert_one(sm.solve_lyapunov(speeds, np.eye(size)), True)[0] @ inverse
    unit = jnp.linalg.cholesky(sm.invert_one(years * np.eye(size) + opening, True)[0])
    return Bijection(
        lambda x: (origin + unit @ x, jnp.log(sm.diagonal(unit)).sum()),
        lambda value: jnp.linalg.solve(unit, value - origin),
    )


def _characteristic(speeds: Any, size: int) -> Line:
    try:
        coefficients = np.poly(-np.broadcast_to(np.asarray(speeds, complex), size))[1:]
    except (TypeError, ValueError):
        coefficients = np.array([1j])
    if np.iscomplexobj(coefficients):
        raise InputError(
            f"kappa_q is {speeds!r}; give {size} concrete speeds, with any complex ones in "
            "conjugate pairs, or give characteristic instead."
        )
    return coefficients


def _one_name(name: object, argument: str) -> str | None:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(
            f"{argument} is {name!r}; give a name. The values belong to the panel: see "
            "jt.add_curve and jt.add_series."
        )
    return name
