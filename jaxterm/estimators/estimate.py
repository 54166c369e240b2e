"""The result of maximising a likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import expm, logm, solve_discrete_lyapunov

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import FileName
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame
from jaxterm.errors import InputError, quietly
from jaxterm.estimators.around import around, normal_draws
from jaxterm.estimators.fit import Conditional, Fit, at
from jaxterm.filters.loglik import loglik
from jaxterm.inference.draws import as_columns, named_draws
from jaxterm.inference.marginal import vectors_of
from jaxterm.inference.verdict import STATUSES, Optimum, Verdict, judge
from jaxterm.keys import as_key
from jaxterm.models import ParameterSpace, Params
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.validation import free_parameters
from jaxterm.results.estimate_values import EstimateValues
from jaxterm.results.misfits import with_misfits
from jaxterm.results.posterior import Posterior
from jaxterm.shapes import Array, Key, Seed, Square, Table, Vectors
from jaxterm.special.derivatives import jacobian_by_differences
from jaxterm.storage import fits

_judge = cached_jit(judge)
_PATHS, _ROUNDS, _DAMPING = 1000, 12, 0.8
# The slowest speed that a corrected matrix may have, per year, unless the estimate's is slower.
_SLOWEST = 1e-3


def _at_estimate(result: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Fit` as one of `Estimate`."""

    @functools.wraps(result)
    def method(estimate: "Estimate", *arguments: Any, **options: Any) -> Any:
        found = result(estimate.sampled, *arguments, **options)
        if not isinstance(found, Posterior) or estimate.draws is None:
            return found
        with quietly():
            centre = result(estimate.conditional, *arguments, **options)
        return dataclasses.replace(found, _at_estimate=centre)

    return method


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate(EstimateValues):
    """A maximum of a likelihood, with the curves, forecasts and prices that follow from it.

    A result's `mean` is its value at the estimate. Its bands allow for the parameters too, by the
    normal law of the estimate on unconstrained coordinates.
    """

    draws: dict[str, Float[np.ndarray, "1 _ ..."]] | None = dataclasses.field(
        default=None, kw_only=True
    )
    """The estimate and then draws from its normal law, by name. A file that lacks them gives None,
    and bands that hold the parameters fixed."""

    factors = _at_estimate(Fit.factors)
    fitted = _at_estimate(Fit.fitted)
    residuals = _at_estimate(Fit.residuals)
    loadings = _at_estimate(Fit.loadings)
    volatility = _at_estimate(Fit.volatility)
    error_size = _at_estimate(Fit.error_size)
    expected_short_rate = _at_estimate(Fit.expected_short_rate)
    expected_yields = _at_estimate(Fit.expected_yields)
    term_premium = _at_estimate(Fit.term_premium)
    forward_rates = _at_estimate(Fit.forward_rates)
    forward_premium = _at_estimate(Fit.forward_premium)
    excess_returns = _at_estimate(Fit.excess_returns)
    real_yields = _at_estimate(Fit.real_yields)
    breakeven = _at_estimate(Fit.breakeven)
    expected_inflation = _at_estimate(Fit.expected_inflation)
    expected_real_rate = _at_estimate(Fit.expected_real_rate)
    inflation_premium = _at_estimate(Fit.inflation_premium)
    liquidity_premium = _at_estimate(Fit.liquidity_premium)
    real_term_premium = _at_estimate(Fit.real_term_premium)
    inflation_forecast = _at_estimate(Fit.inflation_forecast)
    shadow_rate = _at_estimate(Fit.shadow_rate)
    bound_probability = _at_estimate(Fit.bound_probability)
    lift_off = _at_estimate(Fit.lift_off)
    impulse_responses = _at_estimate(Fit.impulse_responses)
    variance_decomposition = _at_estimate(Fit.variance_decomposition)
    forecast = _at_estimate(Fit.forecast)
    scenarios = _at_estimate(Fit.scenarios)
    bond_price = _at_estimate(Fit.bond_price)
    option_price = _at_estimate(Fit.option_price)
    cap_price = _at_estimate(Fit.cap_price)
    findings = _at_estimate(Fit.findings)
    check = _at_estimate(Fit.check)

    @functools.cached_property
    def conditional(self) -> Conditional:
        """`jt.at` this estimate."""
        if self.status == "failed":
            raise InputError(f"There are no results. {self.message}")
        given = at(self.model, self.params, self.panel)
        problems = (*given.problems, *([] if self.converged else [self.message]))
        return dataclasses.replace(given, sampler_problems=problems)

    @functools.cached_property
    def sampled(self) -> Conditional:
        """`conditional` with `draws` for its parameters, and the factors that go with each."""
        return self.conditional if self.draws is None else around(self.conditional, self.draws)

    @property
    def misfits(self) -> tuple[str, ...]:
        """As `Fit.misfits`, at the estimate; none if that gives no results to check."""
        try:
            return self.conditional.misfits
        except InputError:
            return ()

    def _account(self) -> tuple[str, DataFrame, list[object]]:
        headline, table, notes = super()._account()
        return with_misfits(headline, self.misfits), table, notes

    def report(self, path: FileName, **options: Any) -> None:
        """Write one self-contained HTML page, as `Fit.report` does."""
        self.sampled.report(path, estimate=self, **options)

    def save(self, path: FileName) -> None:
        """Write it to a netCDF file, atomically. `jt.load` reads it back."""
        errors = {"se": self.se.values, "sandwich_se": self.sandwich_se and self.sandwich_se.values}
        own = {name: getattr(self, name) for name in ("loglik", "status", "message")}
        fits.write(self.conditional, path, errors | own, self.draws)

    def bias_corrected(self, *, key: Seed = 0) -> "Estimate":
        """With `kappa` and `theta` corrected for a short sample (Bauer, Rudebusch and Wu, 2012).

        The new `kappa` is that under which least squares would on average give the estimated one,
        moved back as far as it must be to stay stationary. `theta` becomes the factors' average.
        Bond prices and the standard errors stay as they are. It serves `jt.Gaussian` on even steps,
        with free physical dynamics and no surveys.
        """
        held = {"kappa", "theta", "risk_slope", "risk_level"} & dict(self.model.fixed).keys()
        sees_dynamics = any(one.observable.measures_expectations for one in self.model.equations)
        if not isinstance(self.model, Gaussian) or held or sees_dynamics:
            raise InputError(
                "The bias correction is for jt.Gaussian with free physical dynamics and no "
                "surveys. Otherwise use jt.sample, with a prior such as jt.priors.Shrinkage."
            )
        if np.ndim(self.panel.dt):
            raise InputError("The bias correction needs even steps; resample with frequency=.")
        states, dt = self.conditional.filled_states.mean((0, 1)), float(self.panel.dt)
        step = jax.jit(lambda params: self.model.dynamics(params, dt))(self.params)
        kappa = corrected_speeds(
            as_key(key), self.params.kappa, step.base_covariance, len(states), dt
        )
        params = self.params.replace(kappa=kappa, theta=states.mean(0))
        return Estimate(
            self.model,
            self.panel,
            params,
            jax.device_get(self.model.derived(params)),
            self.se,
            self.sandwich_se,
            float(loglik(self.model, params, self.panel, "kalman")),
            self.status,
            f"{self.message} kappa and theta were then corrected for bias.",
            draws=self._draws_round(params),
        )

    def _draws_round(self, params: Params) -> dict[str, np.ndarray] | None:
        """Its draws, moved so that the first is at these parameters."""
        if self.draws is None:
            return None
        space = free_parameters(self.model, self.panel)
        own = Params({name: self.draws[name] for name in params.values})
        vectors = np.asarray(vectors_of(space, own))
        centre = vectors_of(space, jax.tree.map(lambda x: np.asarray(x)[None, None], params))
        return named_draws(space, (vectors - vectors[0] + np.asarray(centre))[None])[0]


def build_estimate(space: ParameterSpace, panel: Panel, optimum: Optimum) -> Estimate:
    """Judge an optimum, and carry its covariances to the parameters by the delta method."""
    verdict = jax.device_get(_judge(optimum, space.may_rest))
    vector = np.asarray(optimum.vector)
    named, _ = named_draws(space, normal_draws(vector, verdict.covariance)[None])
    values: dict[str, Any] = {name: np.array(x[0, 0]) for name, x in named.items()}

    def flattened(vectors: Vectors) -> Float[Array, "points quantities"]:
        return as_columns(named_draws(space, vectors[None])[0])[1][0]

    jacobian = np.asarray(jacobian_by_differences(flattened, vector))
    ends = np.cumsum([x.size for x in values.values()])

    def errors(covariance: Square) -> Params:
        variances = np.maximum(np.einsum("iq,ij,jq->q", jacobian, covariance, jacobian), 0.0)
        parts: list[Any] = np.split(np.sqrt(variances), ends[:-1])
        return Params({n: p.reshape(values[n].shape) for n, p in zip(values, parts, strict=True)})

    own = jax.eval_shape(space.constrain, vector).values
    return Estimate(
        model=space.model,
        panel=panel,
        params=Params({name: x for name, x in values.items() if name in own}),
        derived={name: x for name, x in values.items() if name not in own},
        se=errors(verdict.covariance),
        sandwich_se=None if verdict.sandwich is None else errors(verdict.sandwich),
        loglik=float(optimum.value),
        status=STATUSES[verdict.status],
        message=_message(space, verdict),
        draws=named,
    )


def _message(space: ParameterSpace, verdict: Verdict) -> str:
    flat = ", ".join(np.array(space.names)[verdict.flat])
    return {
        "converged": "The likelihood has an interior maximum here.",
        "boundary": (
            f"The maximum is on a boundary or a ridge: the likelihood is flat in {flat} (counting "
            "factors before they are sorted), and standard errors that involve them mean nothing. "
            "Fix those parameters, use fewer factors, or use jt.sample, whose prior is proper."
        ),
        "not converged": (
            "The optimiser has NOT converged to a maximum. Try more starts, another key, fewer "
            "factors, or jt.sample."
        ),
        "failed": (
            "The fit FAILED: no start had a finite likelihood. Check the units of yields, "
            "maturities and dt, and any fixed values."
        ),
    }[STATUSES[verdict.status]]


def _radius(matrix: Table) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def mean_estimate(matrix: Table, covariance: Table, normals: np.ndarray) -> Table:
    """The mean of least squares with an intercept, over paths from (dates, paths, K) normals."""
    paths = normals @ np.linalg.cholesky(covariance).T
    paths[0] = normals[0] @ np.linalg.cholesky(solve_discrete_lyapunov(matrix, covariance)).T
    for date in range(1, len(paths)):
        paths[date] += paths[date - 1] @ matrix.T
    before, after = (x.swapaxes(0, 1) for x in (paths[:-1] - paths[:-1].mean(0), paths[1:]))
    return np.linalg.solve(before.mT @ before, before.mT @ after).mean(0).T


def corrected_speeds(key: Key, kappa: Table, covariance: Table, dates: int, dt: float) -> Table:
    """The speed matrix whose samples give `kappa` on average. `covariance` is that of one step."""
    estimate = matrix = expm(-np.asarray(kappa) * dt)
    normals = np.asarray(jax.random.normal(key, (dates, _PATHS, len(matrix))))
    largest = max(np.exp(-_SLOWEST * dt), _radius(estimate))
    for _ in range(_ROUNDS):
        bias = mean_estimate(matrix, np.asarray(covariance), normals) - matrix
        change = matrix + _DAMPING * (estimate - bias - matrix) - estimate
        # Kilian's (1998) adjustment: as much of the correction as leaves the matrix stationary.
        shares = (x for x in np.linspace(1, 0, 201) if _radius(estimate + x * change) <= largest)
        matrix = estimate + next(shares) * change
    return -logm(matrix).real / dt
