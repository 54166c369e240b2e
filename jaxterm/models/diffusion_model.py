"""`DiffusionModel`: the whole model interface, derived from a `Diffusion`."""

import abc
import copy
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.checks import is_traced, require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.models import premia
from jaxterm.models.base import Model
from jaxterm.models.diffusion import Diffusion
from jaxterm.models.dynamics import Dynamics
from jaxterm.models.error_laws import as_measurement
from jaxterm.models.gaussian_loadings import gaussian_loadings
from jaxterm.models.lower_bound import LowerBound, priced
from jaxterm.models.measurement import Measurement
from jaxterm.models.noise import check_error_free
from jaxterm.models.parameters import Params, as_fixed
from jaxterm.models.process import Loadings, Measure, State
from jaxterm.models.riccati import RiccatiSolution, solve_riccati
from jaxterm.models.series import Survey, as_names, as_surveys
from jaxterm.models.step_laws import NoncentralChiSquare, PositiveNormal, StepLaw
from jaxterm.shapes import (
    Array,
    ByFactor,
    ByMaturity,
    ByName,
    Columns,
    Elements,
    Flag,
    Key,
    Line,
    Named,
    Numbers,
    Rows,
    Scalar,
)
from jaxterm.special import small_matrix as sm


class DiffusionModel(Model):
    """A model that only has to state its `parameters` and its `diffusion`.

    The first date's factors have the stationary law, or its first two moments where it has no
    closed form.

    Args:
        factors: how many.
        square_root_factors: how many of them, listed first, are square-root factors.
        noise: `"common"`, `"per_maturity"`, or a group label for each maturity, shortest first.
            The label None declares a maturity free of error.
        transition: `"exact"`, which falls back on exact moments where the law itself is not
            known, or `"euler"`.
        fixed: values to hold, such as `{"noise": 1e-3, "kappa_q": [0.0, None]}`. None leaves an
            element free.
        errors: `"independent"` over time; or `"persistent"`, with the monthly autocorrelation
            `persistence`; or `"persistent_by_group"`, with one for each noise group.
        tails: `"normal"`, or `"student"`, with `degrees` degrees of freedom.
        measurement: a `jt.Measurement` of your own, in place of those.
        surveys: a `jt.Survey` for each series of forecasts, whose noise is `survey_noise`.
        lower_bound: a floor under the short rate of Gaussian factors. It is a decimal; `"free"`,
            for the parameter `lower_bound`; a pandas Series or a mapping from each date on which
            it moved to its new value; or a value for each row of the panel.
    """

    transition: str = eqx.field(static=True)

    def __init__(
        self,
        factors: int = 1,
        square_root_factors: int = 0,
        *,
        noise: str | Sequence[object] = "common",
        transition: str = "exact",
        fixed: ByName | None = None,
        errors: str = "independent",
        tails: str = "normal",
        measurement: Measurement | None = None,
        surveys: Sequence[Survey] = (),
        lower_bound: object = None,
    ) -> None:
        self.factors = require_count(factors, "factors")
        self.square_root_factors = require_count(square_root_factors, "square_root_factors", 0)
        if self.square_root_factors > self.factors:
            raise InputError(
                f"The model has {square_root_factors} square-root factors but {factors} factors in "
                "all; the first number cannot exceed the second."
            )
        self.measurement = as_measurement(measurement, noise, errors, tails)
        check_error_free(self.noise, self.factors)
        self.transition = require_choice(transition, "transition", ("exact", "euler"))
        self.fixed, self.surveys = as_fixed(fixed), as_surveys(surveys)
        as_names([one.name for one in self.series], "Series")
        self.shadow_bound = LowerBound.of(lower_bound)
        if self.shadow_bound and (self.square_root_factors or self.error_free):
            raise InputError(
                "lower_bound= needs Gaussian factors, and an error at every maturity. For CIR, use "
                "shift=; otherwise drop None from noise= (--error-free)."
            )

    def __check_init__(self) -> None:
        for measure in ("physical", "pricing"):
            self._structure(measure).check_structure(self.factors, self.square_root_factors)

    @abc.abstractmethod
    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        """The factors and the short rate under the `"physical"` or the `"pricing"` measure."""

    @property
    def lower_bound(self) -> Any:
        """The argument `lower_bound`, in a plain form."""
        return self.shadow_bound and self.shadow_bound.setting

    @property
    def transition_law(self) -> str:
        """What the density of a step is: `"exact"`, `"moment-matched"` or `"euler"`."""
        if self.transition == "euler":
            return "euler"
        separable = self._structure("physical").is_separable(self.square_root_factors)
        return "exact" if separable else "moment-matched"

    @property
    def independent_factors(self) -> bool:
        process = self._structure("physical")
        return not (process.coupling or process.correlation or process.beta)

    def without_euler(self) -> Self:
        model = copy.copy(self)
        object.__setattr__(model, "transition", "exact")
        return model

    def params(self, **values: Numbers) -> Params:
        """Checked values of `parameters()` and the errors' own, which must make a valid process."""
        params = super().params(**values)
        if not is_traced(params):
            # Under `jit`, JAX would otherwise trace even the arithmetic on concrete values.
            with jax.ensure_compile_time_eval():
                for condition, holds in self._conditions(params):
                    if not holds:
                        raise InputError(f"These parameters are not admissible: {condition}.")
        return params

    def is_admissible(self, params: Params) -> Flag:
        return jnp.array([holds for _, holds in self._conditions(params)]).all()

    def levels(self, params: Params) -> Line:
        """The physical means that are parameters, in one vector: those of the first factors."""
        names = [p.name for p in self.parameters({"theta"}) if p.role == "level"]
        return jnp.concatenate([jnp.ravel(params.values[name]) for name in names])

    def feller_floor(self, name: str, earlier: Named) -> Elements | None:
        """The `floor` that keeps square-root factors off zero, if the model can name one."""
        return None

    def check_maturities(self, params: Params, maturities: Numbers) -> None:
        bounded = self.square_root_factors
        if is_traced((params, maturities)) or self._structure("pricing").has_closed_form(bounded):
            return
        with jax.ensure_compile_time_eval():
            reach = float(_reach(self, params, maturities))
        if not reach >= np.max(maturities):
            raise InputError(
                f"With these parameters the Riccati equations explode at {reach:.4g} years, so no "
                f"bond of {np.max(maturities):g} years has a price. Use shorter maturities, faster "
                "mean reversion, or less volatility."
            )

    def loadings(self, params: Params, maturities: ByMaturity) -> Loadings:
        return self.loadings_under(params, maturities, "pricing")

    def loadings_under(self, params: Params, maturities: ByMaturity, measure: Measure) -> Loadings:
        """Those of -log E exp(-integral of the short rate) / maturity under either measure."""
        process, bounded = self.diffusion(params, measure), self.square_root_factors
        parts = []
        if not process.has_closed_form(bounded):
            parts.append(_solve(process, bounded, maturities)[:2])
        else:
            if bounded:
                intercept, slope = process.square_root(bounded).along(1).yield_loadings(maturities)
                parts.append((sm.total(intercept), slope))
            if bounded < self.factors:
                weights = process.rate_weights[bounded:]
                parts.append(gaussian_loadings(process.gaussian(bounded), weights, maturities))
        intercepts, slopes = zip(*parts, strict=True)
        return Loadings(process.shift + sm.total(intercepts), jnp.concatenate(slopes).T)

    def term_premium(
        self, params: Params, factors: PyTree, maturities: Any, *, convexity: bool = True
    ) -> Float[Array, "*batch maturities"]:
        """Zero yields less those that would hold if risk had no price, in decimals.

        It is `fit.term_premium` for one draw, and is pure, so `jit`, `vmap` and `grad` apply. A
        lower bound that changes by date has its last value, as in `yields`.

        Args:
            factors: the state, (K,) or (..., K), as in `fit.states`.
            maturities: in years. They make the last axis of the result.
            convexity: whether the yields subtracted are -log E exp(-I) / t, as in Adrian, Crump
                and Moench (2013), or E I / t. Here I is the integral of the short rate up to the
                maturity t, and E the physical expectation.
        """
        state, years = self._checked_point(params, factors, maturities, "factors")
        level = state.reshape(-1, self.factors).T
        if self.shadow_bound:
            bound = self.shadow_bound.latest(params)
            expected = premia.bounded_expected_yields(self, params, years, convexity)
            premium = priced(self, params, years).at(level, bound) - expected.at(level, bound)
        else:
            premium = premia.term_premium(self, params, years, convexity).at(level)
        return premium.T.reshape(*state.shape[:-1], len(years))

    def dynamics(self, params: Params, dt: Elements, measure: Measure = "physical") -> Dynamics:
        """As in `Model`, and `dt` may have batch axes."""
        process, bounded = self.diffusion(params, measure), self.square_root_factors
        if self._steps_by_euler(measure):
            return process.coefficients(bounded).euler(dt)
        if not bounded or not process.is_separable(bounded):
            return process.coefficients(bounded).moments(dt)
        offset, *diagonals = process.square_root(bounded).along(jnp.ndim(dt)).moments(dt)
        roots = Dynamics(offset, *map(sm.Diagonal, diagonals))
        if bounded == self.factors:
            return roots
        return roots.beside(process.gaussian(bounded).moments(dt))

    def initial_moments(self, params: Params) -> tuple[ByFactor, sm.Matrix]:
        process = self.diffusion(params, "physical")
        return process.coefficients(self.square_root_factors).stationary()

    def initial_logpdf(self, params: Params, state: State) -> Elements:
        axes = state.level.ndim - 1
        arrays = (_factors_first(x, axes) for x in state)
        return sm.total(self._initial_law(params, axes).log_terms(*arrays))

    def draw_initial(self, key: Key, params: Params, shape: tuple[int, ...] = ()) -> State:
        return State.from_rows(*self._initial_law(params, len(shape)).draw(key, shape))

    def transition_logpdf(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        return sm.total(self.transition_logpdf_by_factor(params, previous, current, dt))

    def transition_logpdf_by_factor(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Rows:
        process, bounded = self.diffusion(params, "physical"), self.square_root_factors
        # With the factors first, the long axis is innermost and the density vectorises.
        axes = max(previous.level.ndim - 1, current.level.ndim - 1, jnp.ndim(dt))
        before, level, log_level = (_factors_first(x, axes) for x in (previous.level, *current))
        dt = jnp.array(dt, ndmin=axes)
        if not bounded or self._steps_by_euler("physical") or not process.is_separable(bounded):
            return self._approximate_step(params, before, dt, "physical").log_terms(
                level, log_level
            )
        roots = process.square_root(bounded).along(axes)
        terms = [roots.transition_logpdf(dt, before[:bounded], level[:bounded], log_level)]
        if bounded < self.factors:
            terms.append(
                self._gaussian_step(process, before, dt).log_terms(level[bounded:], log_level)
            )
        return jnp.concatenate(terms)

    def draw_transition(
        self, key: Key, params: Params, state: State, dt: Elements, measure: Measure = "physical"
    ) -> State:
        process, bounded = self.diffusion(params, measure), self.square_root_factors
        shape = state.level.shape[:-1]
        before, dt = _factors_first(state.level, len(shape)), jnp.array(dt, ndmin=len(shape))
        if self._steps_by_euler(measure) or not process.is_separable(bounded):
            law = self._approximate_step(params, before, dt, measure)
            return State.from_rows(*law.draw(key, shape))
        root_key, gaussian_key = jax.random.split(key)
        log_level = jnp.zeros((0, *shape))
        if bounded:
            roots = process.square_root(bounded).along(len(shape))
            log_level = roots.draw_log_transition(root_key, dt, before[:bounded])
        levels = [jnp.exp(log_level)]
        if bounded < self.factors:
            levels.append(self._gaussian_step(process, before, dt).draw(gaussian_key, shape)[0])
        return State.from_rows(jnp.concatenate(levels), log_level)

    def boundary_shape(self, params: Params) -> Line:
        if self.transition == "euler":
            return jnp.ones(self.square_root_factors)
        return self.diffusion(params, "physical").square_root(self.square_root_factors).shape

    def _structure(self, measure: Measure) -> Diffusion:
        """The diffusion at placeholder values, which shows its shapes and which entries it has."""
        values = {p.name: np.full(p.shape, 0.5) for p in self.all_parameters(1)}
        return jax.eval_shape(lambda values: self.diffusion(self.assemble(values), measure), values)

    def _conditions(self, params: Params) -> list[tuple[str, Any]]:
        physical, pricing = self.diffusion(params, "physical"), self.diffusion(params, "pricing")
        stationary = "the physical speeds of mean reversion must be positive"
        return [
            *physical.conditions(self.square_root_factors).items(),
            *pricing.conditions(self.square_root_factors).items(),
            (stationary, (physical.speeds() > 0).all()),
        ]

    def _steps_by_euler(self, measure: Measure) -> bool:
        # Bond prices are those of continuous time, so paths that price must be too.
        return self.transition == "euler" and measure == "physical"

    def _initial_law(self, params: Params, axes: int) -> StepLaw:
        mean, covariance = jax.tree.map(
            lambda x: jnp.reshape(x, x.shape + (1,) * axes), self.initial_moments(params)
        )
        return StepLaw(mean, covariance, self.square_root_factors)

    def _gaussian_step(self, process: Diffusion, before: Columns, dt: Elements) -> StepLaw:
        step = process.gaussian(self.square_root_factors).moments(dt)
        return StepLaw(step.mean(before[self.square_root_factors :]), step.base_covariance)

    def _approximate_step(
        self, params: Params, before: Columns, dt: Elements, measure: Measure
    ) -> StepLaw:
        step, bounded = self.dynamics(params, dt, measure), self.square_root_factors
        carried = (sm.diagonal(step.matrix) * before)[:bounded]
        family = PositiveNormal() if self._steps_by_euler(measure) else NoncentralChiSquare(carried)
        return StepLaw(step.mean(before), step.covariance(before), bounded, family)


def _solve(process: Diffusion, bounded: int, maturities: ByMaturity) -> RiccatiSolution:
    return solve_riccati(process.coefficients(bounded), process.rate_weights, maturities)


@jax.jit
def _reach(model: DiffusionModel, params: Params, maturities: ByMaturity) -> Scalar:
    return _solve(model.diffusion(params, "pricing"), model.square_root_factors, maturities).reach


def _factors_first(x: Elements, axes: int) -> Rows:
    return jnp.moveaxis(jnp.array(x, ndmin=axes + 1), -1, 0)
