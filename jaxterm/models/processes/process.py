"""The law of the factors under both measures, and the bond prices that follow from it."""

import abc
import copy
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxterm.checks import as_floats, is_traced, require_double_precision
from jaxterm.data.panel import as_maturities
from jaxterm.errors import InputError
from jaxterm.models.parameters import Params
from jaxterm.models.part import Part, calling_hook
from jaxterm.models.processes.coupled_steps import coupled_logpdf
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.gaussian_loadings import gaussian_loadings
from jaxterm.models.processes.loadings import Loadings, Rates
from jaxterm.models.processes.lower_bound import Bound
from jaxterm.models.processes.riccati import RiccatiSolution, solve_riccati
from jaxterm.models.processes.splitting import draw_coupled
from jaxterm.models.processes.step_laws import NoncentralChiSquare, PositiveNormal, StepLaw
from jaxterm.shapes import (
    Array,
    ByFactor,
    ByMaturity,
    Columns,
    Elements,
    Key,
    Line,
    Numbers,
    Rows,
    Scalar,
)
from jaxterm.special import small_matrix as sm

Measure = Literal["physical", "pricing"]
TRANSITIONS = ("exact", "moment-matched", "euler")
_ROUGH = "rough"
_DENSITY = "It takes (params, previous, current, dt), with a jt.State for each date, to one number."
_DRAW = "It takes (key, params, state, dt) to the next jt.State."


class State(NamedTuple):
    """The factors on one date. Inside the library, further axes may come before the factors'.

    A square-root factor resting at zero can be below the smallest float, so its log is carried
    too. Densities of states are taken with respect to `log_level` for the square-root factors
    and `level` for the Gaussian ones, which keeps them finite.

    Attributes:
        level: (factors,).
        log_level: the logs of the square-root factors, which are listed first.
    """

    level: Array
    log_level: Array

    @classmethod
    def from_level(cls, level: Float[Array, "*batch factors"], square_root_factors: int) -> Self:
        """The state with these levels."""
        return cls(level, jnp.log(level[..., :square_root_factors]))

    @classmethod
    def from_rows(cls, level: Columns, log_level: Rows) -> Self:
        """The state of arrays that have the factor axis first."""
        return cls(jnp.moveaxis(level, 0, -1), jnp.moveaxis(log_level, 0, -1))


class Process(Part):
    """K factors, of which the first l are square-root ones. It knows nothing of errors or data.

    All of it follows from `diffusion`, unless a subclass gives physical steps a law of its own.
    """

    factors: int = eqx.field(static=True)
    square_root_factors: int = eqx.field(static=True)
    transition: str = eqx.field(static=True)
    # Under a floor, `loadings` and the diffusion's short rate are the shadow ones, which ignore it.
    bound: Bound = eqx.field(static=True)

    follows_diffusion: ClassVar[bool] = True
    draws_from_diffusion: ClassVar[bool] = True
    rests_on: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "follows_diffusion": ("transition_logpdf", "initial_logpdf"),
        "draws_from_diffusion": ("draw_transition", "draw_initial"),
    }

    @abc.abstractmethod
    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        """The factors and the short rate under the `"physical"` or the `"pricing"` measure."""

    @abc.abstractmethod
    def _structure(self, measure: Measure) -> Diffusion:
        """The diffusion at placeholder values, which shows its shapes and which entries it has."""

    def transition_logpdf(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        """The physical log density of `current`, given `previous` `dt` years before it."""
        return sm.total(self._diffusion_terms(params, previous, current, dt))

    def draw_transition(self, key: Key, params: Params, state: State, dt: Elements) -> State:
        """A draw of the state `dt` years later, under the physical measure."""
        return self._draw_diffusion(key, params, state, dt, "physical")

    @property
    def transition_law(self) -> str:
        """What the density of a step is: `"exact"`, `"moment-matched"`, `"euler"` or `"own"`."""
        if not self.follows_diffusion:
            return "own"
        if self.transition == "moment-matched" and not self.is_coupled:
            return "exact"
        return self.transition

    @property
    def is_coupled(self) -> bool:
        """Whether a square-root factor moves another factor, so that steps have no closed form."""
        return not self._structure("physical").is_separable(self.square_root_factors)

    def has_joint_steps(self, measure: Measure) -> bool:
        """Whether `JointStep` has the law of its factors under this measure."""
        is_diffusion = self.draws_from_diffusion and self.transition_law == "exact"
        has_closed_form = self._structure(measure).has_closed_form(self.square_root_factors)
        return has_closed_form and (is_diffusion or measure == "pricing")

    @property
    def has_numerical_steps(self) -> bool:
        """Whether the density of the diffusion's step is the true one, but has no closed form."""
        return self.transition == "exact" and self.is_coupled

    @property
    def independent_factors(self) -> bool:
        """Whether the factors move independently, so that `step_logpdf_by_factor` applies."""
        if not self.follows_diffusion:
            return self.factors == 1
        process = self._structure("physical")
        return not (process.coupling or process.correlation or process.beta)

    @property
    def lower_bound(self) -> Any:
        """The argument `lower_bound`, in a plain form."""
        return self.bound.setting

    @property
    def has_normal_steps(self) -> bool:
        """Whether each step is normal, with the moments of `dynamics`."""
        return self.follows_diffusion and not self.square_root_factors

    @property
    def named_factors(self) -> dict[str, int]:
        """The places of the factors that move no zero yield, such as macro series; the last."""
        return {}

    def named_rates(self, params: Params) -> dict[str, Loadings]:
        """Affine rates that are no yields, such as inflation."""
        return {}

    @property
    def priced_factors(self) -> int:
        """How many of the factors, listed first, move the yields."""
        return self.factors - len(self.named_factors)

    def with_transition(self, transition: str) -> Self:
        """The same model with this `transition`."""
        model = copy.copy(self)
        object.__setattr__(model, "transition", transition)
        return model

    def with_rough_steps(self) -> Self:
        """With cruder numerical steps. Their densities' distance from its own shows its error."""
        return self.with_transition(_ROUGH)

    def without_euler(self) -> Self:
        """The same model in continuous time, whose steps from zero have a variance."""
        return self.with_transition("exact")

    def lowest_yield(self) -> float:
        """The lowest zero yield that any allowed parameters can produce."""
        return -math.inf

    def true_diffusion(self, params: Params, measure: Measure) -> Diffusion:
        """The diffusion, for a result that is right only if the factors do follow it."""
        if measure == "physical" and not self.follows_diffusion:
            raise InputError(
                f"{type(self).__name__} has its own transition law, so expectations and premia "
                "have no closed form. Simulate them with a fit's forecast() or scenarios()."
            )
        return self.diffusion(params, measure)

    def loadings(self, params: Params, maturities: ByMaturity) -> Loadings:
        """Zero yields as an affine function of the factors."""
        return self.loadings_of(self.diffusion(params, "pricing"), maturities)

    def loadings_of(self, process: Diffusion, maturities: ByMaturity) -> Loadings:
        """Those of -log E exp(-integral of the short rate) / maturity under a diffusion."""
        bounded, parts = self.square_root_factors, []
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

    def zero_yields(self, params: Params, maturities: ByMaturity, **options: Any) -> Rates:
        """Those under any lower bound, with the `options` of `Bound.curve`."""
        plain = self.loadings(params, maturities)
        return self.bound.curve(self.diffusion(params, "pricing"), plain, maturities, **options)

    def yields(
        self, params: Params, state: PyTree, maturities: Any
    ) -> Float[Array, "*batch maturities"]:
        """Zero yields without noise, (..., maturities), for factors `state` of shape (..., K).

        A lower bound that changes by date has its last value.
        """
        state, maturities = self._checked_point(params, state, maturities, "state")
        return self._at_point(self.zero_yields(params, maturities), params, state)

    def _at_point(
        self, rates: Rates, params: Params, state: Float[Array, "*batch factors"]
    ) -> Float[Array, "*batch maturities"]:
        found = rates.at(state.reshape(-1, self.factors).T, self.bound.latest(params))
        return found.T.reshape(*state.shape[:-1], len(found))

    def _checked_point(
        self, params: Params, state: PyTree, maturities: Any, name: str
    ) -> tuple[Float[Array, "*batch factors"], ByMaturity]:
        """A user's factors, whose argument has this name, and maturities at which to price."""
        require_double_precision()
        state = as_floats(state, name)
        state = state[None] if state.ndim == 0 else state
        if state.shape[-1] != self.factors:
            raise InputError(
                f"{name} has shape {state.shape}; its last axis must hold {self.factors} factors."
            )
        if not is_traced(state) and np.any(state[..., : self.square_root_factors] < 0):
            raise InputError(f"{name} has a square-root factor below 0, where it cannot be.")
        maturities = as_maturities(maturities)
        self.check_maturities(params, maturities)
        return state, jnp.asarray(maturities)

    def check_maturities(self, params: Params, maturities: Numbers) -> None:
        """Refuse concrete maturities at which bonds have no price."""
        bounded = self.square_root_factors
        if is_traced((self, params, maturities)):
            return
        if self._structure("pricing").has_closed_form(bounded):
            return
        with jax.ensure_compile_time_eval():
            limit = float(_longest_bond(self, params, maturities))
        if not limit >= np.max(maturities):
            raise InputError(
                f"With these parameters the Riccati equations explode at {limit:.4g} years, so no "
                f"bond of {np.max(maturities):g} years has a price. Use shorter maturities, faster "
                "mean reversion, or less volatility."
            )

    def dynamics(self, params: Params, dt: Elements, measure: Measure = "physical") -> Dynamics:
        """The conditional moments of the diffusion's step. `dt` may have batch axes."""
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
        """The mean and covariance of the first date's factors."""
        process = self.diffusion(params, "physical")
        return process.coefficients(self.square_root_factors).stationary()

    def initial_logpdf(self, params: Params, state: State) -> Elements:
        """The log density of the first date's state, shape (...)."""
        axes = state.level.ndim - 1
        arrays = (factors_first(x, axes) for x in state)
        return sm.total(self._initial_law(params, axes).log_terms(*arrays))

    def draw_initial(self, key: Key, params: Params, shape: tuple[int, ...] = ()) -> State:
        """Independent first-date states, (*shape, K)."""
        return State.from_rows(*self._initial_law(params, len(shape)).draw(key, shape))

    def step_logpdf(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        """`transition_logpdf` for many steps. The states' leading axes broadcast with `dt`."""
        return sm.total(self.step_logpdf_by_factor(params, previous, current, dt))

    def step_logpdf_by_factor(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Rows:
        """Terms that add up to `step_logpdf`: one for each factor, if they are independent."""
        if self.follows_diffusion:
            self._require_matching(self.draws_from_diffusion, "transition_logpdf")
            return self._diffusion_terms(params, previous, current, dt)

        @functools.partial(jnp.vectorize, signature="(),(k),(l),(k),(l)->()")
        def one_step(
            dt: Scalar, before: Line, log_before: Line, after: Line, log_after: Line
        ) -> Scalar:
            states = State(before, log_before), State(after, log_after)
            with calling_hook(self, "transition_logpdf", _DENSITY):
                return jnp.reshape(self.transition_logpdf(params, *states, dt), ())

        return one_step(dt, *previous, *current)[None]

    def log_density_ratio(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        """The log of the diffusion's steps' density under the pricing measure over the physical."""
        step = params, previous, current, dt
        return sm.total(self._diffusion_terms(*step, "pricing")) - sm.total(
            self._diffusion_terms(*step)
        )

    def draw_step(
        self, key: Key, params: Params, state: State, dt: Scalar, measure: Measure = "physical"
    ) -> State:
        """`draw_transition` for states with any leading axes, and under either measure."""
        if measure == "pricing":
            return self._draw_diffusion(key, params, state, dt, measure)
        if self.draws_from_diffusion:
            self._require_matching(self.follows_diffusion, "draw_transition")
            return self._draw_diffusion(key, params, state, dt, measure)

        def draw(key: Key, state: State) -> State:
            if state.level.ndim > 1:
                return jax.vmap(draw)(jax.random.split(key, len(state.level)), state)
            with calling_hook(self, "draw_transition", _DRAW):
                later = self.draw_transition(key, params, state, dt)
                return jax.tree.map(lambda new, old: jnp.reshape(new, old.shape), later, state)

        return draw(key, state)

    def boundary_shape(self, params: Params) -> Line:
        """q + 1 for each square-root factor: near zero its density goes as x^q."""
        if self.transition == "euler":
            return jnp.ones(self.square_root_factors)
        return self.diffusion(params, "physical").square_root(self.square_root_factors).shape

    def _require_matching(self, matches: bool, missing: str) -> None:
        if not matches:
            raise InputError(
                f"{type(self).__name__} has its own transition law but no {missing}, so its "
                f"density and its draws would disagree; override {missing} too."
            )

    def _diffusion_terms(
        self,
        params: Params,
        previous: State,
        current: State,
        dt: Elements,
        measure: Measure = "physical",
    ) -> Rows:
        process, bounded = self.diffusion(params, measure), self.square_root_factors
        # With the factors first, the long axis is innermost and the density vectorises.
        axes = max(previous.level.ndim - 1, current.level.ndim - 1, jnp.ndim(dt))
        before, level, log_level = (factors_first(x, axes) for x in (previous.level, *current))
        dt = jnp.array(dt, ndmin=axes)
        if self.transition in {"exact", _ROUGH} and not process.is_separable(bounded):
            is_rough = self.transition == _ROUGH
            return coupled_logpdf(process, dt, before, level, log_level, is_rough)[None]
        if not bounded or self._steps_by_euler(measure) or not process.is_separable(bounded):
            return self._approximate_step(params, before, dt, measure).log_terms(level, log_level)
        roots = process.square_root(bounded).along(axes)
        terms = [roots.transition_logpdf(dt, before[:bounded], level[:bounded], log_level)]
        if bounded < self.factors:
            terms.append(
                self._gaussian_step(process, before, dt).log_terms(level[bounded:], log_level)
            )
        return jnp.concatenate(terms)

    def _draw_diffusion(
        self, key: Key, params: Params, state: State, dt: Elements, measure: Measure
    ) -> State:
        process, bounded = self.diffusion(params, measure), self.square_root_factors
        shape = state.level.shape[:-1]
        before, dt = factors_first(state.level, len(shape)), jnp.array(dt, ndmin=len(shape))
        if self.transition in {"exact", _ROUGH} and not process.is_separable(bounded):
            is_rough = self.transition == _ROUGH
            return State.from_rows(*draw_coupled(key, process, bounded, dt, before, is_rough))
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
def _longest_bond(model: Process, params: Params, maturities: ByMaturity) -> Scalar:
    return _solve(model.diffusion(params, "pricing"), model.square_root_factors, maturities).reach


def factors_first(x: Elements, axes: int) -> Rows:
    """A state's array with its last axis first, and then this many batch axes."""
    return jnp.moveaxis(jnp.array(x, ndmin=axes + 1), -1, 0)


def is_bounded(process: Process, axes: int = 1) -> Bool[np.ndarray, "factors ..."]:
    """Which factors are square-root ones, with this many further axes of length 1."""
    return (np.arange(process.factors) < process.square_root_factors).reshape(-1, *[1] * axes)
