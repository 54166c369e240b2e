"""`jt.DiffusionModel`: from a user's arguments to the parts of a model."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Float, PyTree

from jaxterm.checks import require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.models.errors.laws import SeriesErrors, as_measurement
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.noise import check_error_free
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.model import Model
from jaxterm.models.observables.observable import BoundedYields, Observable, ZeroYields
from jaxterm.models.observables.series import (
    BoundedSurveys,
    MacroSeries,
    Survey,
    Surveys,
    as_names,
    as_surveys,
)
from jaxterm.models.parameters import Params, as_fixed
from jaxterm.models.part import require_part
from jaxterm.models.processes import rates
from jaxterm.models.processes.lower_bound import as_bound
from jaxterm.models.processes.process import TRANSITIONS
from jaxterm.models.volatility.moving import VOLATILITIES, moving_shocks
from jaxterm.shapes import Array, ByName


def series_equations(
    surveys: tuple[Survey, ...], macro: tuple[str, ...], rates: tuple[str, ...], is_bounded: bool
) -> list[Equation]:
    """Those of surveys and macro series, for a process whose `named_rates` are these `rates`."""
    for survey in surveys:
        if isinstance(survey.rate, str) and survey.rate not in rates:
            raise InputError(
                f"The survey {survey.name!r} is of {survey.rate}, which this model does not "
                "describe. Use jt.Gaussian, and name a price index in inflation= (--inflation)."
            )
    equations, forecasts = [], (BoundedSurveys if is_bounded else Surveys)(surveys)
    series = as_names([*forecasts.series, *macro], "Series")
    if surveys:
        equations.append(Equation(forecasts, SeriesErrors(forecasts.series, series, False)))
    if macro:
        equations.append(Equation(MacroSeries(macro), SeriesErrors(macro, series, True)))
    return equations


class DiffusionModel(Model):
    """A model that only has to state its `parameters` and its `diffusion`.

    The first date's factors have the stationary law, or its first two moments where it has no
    closed form.

    Args:
        factors: how many.
        square_root_factors: how many of them, listed first, are square-root factors.
        noise: `"common"`, `"per_maturity"`, or a group label for each maturity, shortest first.
            The label None declares a maturity free of error.
        transition: `"exact"`; or `"moment-matched"`, which is quicker and has only the exact
            moments where a square-root factor moves another factor; or `"euler"`.
        fixed: values to hold, such as `{"noise": 1e-3, "kappa_q": [0.0, None]}`. None leaves an
            element free.
        errors: `"independent"` over time; or `"persistent"`, with the monthly autocorrelation
            `persistence`; or `"persistent_by_group"`, with one for each noise group. With `"auto"`,
            an estimator chooses between the first two from the data, and given parameters state
            the law by their names.
        volatility: `"constant"`; or `"moving"`, under which the sizes of the errors and of Gaussian
            shocks follow the past yields, by `noise_weight`, `shock_weight` and `volatility_decay`;
            or `"auto"`, as for `errors`.
        tails: `"normal"`, or `"student"`, with `degrees` degrees of freedom.
        measurement: a `jt.Measurement` of your own, in place of those.
        observable: a `jt.Observable` of your own, if the panel's yields are not zero yields.
        surveys: a `jt.Survey` for each series of forecasts, whose noise is `survey_noise`.
        lower_bound: a floor under the short rate of Gaussian factors. It is a decimal; `"free"`,
            for the parameter `lower_bound`; a pandas Series or a mapping from each date on which
            it moved to its new value; or a value for each row of the panel.
    """

    def __init__(
        self,
        factors: int = 1,
        square_root_factors: int = 0,
        *,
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
        self.factors = require_count(factors, "factors")
        self.square_root_factors = require_count(square_root_factors, "square_root_factors", 0)
        if self.square_root_factors > self.factors:
            raise InputError(
                f"The model has {square_root_factors} square-root factors but {factors} factors in "
                "all; the first number cannot exceed the second."
            )
        law = as_measurement(measurement, noise, errors, tails)
        check_error_free(law.noise, self.factors)
        self.transition = require_choice(transition, "transition", TRANSITIONS)
        self.fixed, self.bound = as_fixed(fixed), as_bound(lower_bound)
        if self.lower_bound is not None and (self.square_root_factors or law.error_free):
            raise InputError(
                "lower_bound= needs Gaussian factors, and an error at every maturity. For CIR, use "
                "shift=; otherwise drop None from noise= (--error-free)."
            )
        yields = Equation(self._checked(observable, law), law)
        self.equations = (yields, *self._further_equations(as_surveys(surveys)))
        volatility = require_choice(volatility, "volatility", ("auto", *VOLATILITIES))
        self.volatility_law = VOLATILITIES["constant" if volatility == "auto" else volatility]
        self.volatility_law.check(self, law)
        # An error law of the user's own is taken as it is.
        can_vary = measurement is None and law.has_errors
        can_move = can_vary or (measurement is None and moving_shocks(self))
        choices = {"errors": can_vary and errors, "volatility": can_move and volatility}
        self.undecided = tuple(name for name, choice in choices.items() if choice == "auto")

    def _checked(self, observable: Observable | None, law: Measurement) -> Observable:
        if observable is None:
            return ZeroYields() if self.lower_bound is None else BoundedYields()
        require_part(observable, Observable, "observable")
        name = type(observable).__name__
        if observable.is_linear and self.lower_bound is not None:
            raise InputError(f"No yield is linear under a lower bound; drop is_linear from {name}.")
        if law.error_free and not observable.is_linear:
            raise InputError(
                f"Error-free yields reveal the factors only if they are linear in them, and {name} "
                "does not declare is_linear. Drop None from noise=."
            )
        return observable

    def _further_equations(self, surveys: tuple[Survey, ...]) -> list[Equation]:
        """Those of the panel's series."""
        return series_equations(surveys, (), (), self.lower_bound is not None)

    def __check_init__(self) -> None:
        for measure in ("physical", "pricing"):
            self._structure(measure).check_structure(self.factors, self.square_root_factors)

    @property
    def errors(self) -> str:
        """The argument `errors`."""
        return "auto" if "errors" in self.undecided else self.measurement.errors

    @property
    def volatility(self) -> str:
        """The argument `volatility`."""
        return "auto" if "volatility" in self.undecided else self.volatility_law.name

    @property
    def tails(self) -> str:
        """The argument `tails`."""
        return self.measurement.tails

    @property
    def surveys(self) -> tuple[Survey, ...]:
        """The argument `surveys`."""
        return next((x.surveys for x, _ in self.equations if isinstance(x, Surveys)), ())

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
        return self._at_point(rates.term_premium(self, params, years, convexity), params, state)
