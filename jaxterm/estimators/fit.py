"""The result of `jt.sample`; and `jt.at`, which gives the same results at given parameters."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_count
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import ApproximationWarning, InputError, quietly
from jaxterm.estimators.update import update
from jaxterm.filters.smoothing import smooth
from jaxterm.inference.draws import as_columns
from jaxterm.keys import as_key
from jaxterm.models import Model, Params
from jaxterm.results import curves, inflation, responses
from jaxterm.results.display import setup_text
from jaxterm.results.findings import findings
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.forecast import forecast, lift_off
from jaxterm.results.forecasts.price_level import inflation_forecast
from jaxterm.results.posterior import HELD, WHOLE
from jaxterm.results.pricing import instruments
from jaxterm.results.report import of_fit
from jaxterm.results.scenarios.sets import scenarios
from jaxterm.results.volatility import error_size, volatility
from jaxterm.shapes import Seed
from jaxterm.storage import fits
from jaxterm.storage.record import read_only

_derived = cached_jit(lambda model, params: model.derived(params))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FitDraws):
    """Posterior draws, with the curves, forecasts and prices that follow from them."""

    update = update
    save = fits.save
    report = of_fit.report
    findings = findings

    factors = curves.factors
    fitted = curves.fitted
    residuals = curves.residuals
    loadings = curves.loadings
    volatility = volatility
    error_size = error_size
    expected_short_rate = curves.expected_short_rate
    expected_yields = curves.expected_yields
    term_premium = curves.term_premium
    forward_rates = curves.forward_rates
    forward_premium = curves.forward_premium
    excess_returns = curves.excess_returns
    real_yields = inflation.real_yields
    breakeven = inflation.breakeven
    expected_inflation = inflation.expected_inflation
    expected_real_rate = inflation.expected_real_rate
    inflation_premium = inflation.inflation_premium
    liquidity_premium = inflation.liquidity_premium
    real_term_premium = inflation.real_term_premium
    inflation_forecast = inflation_forecast
    shadow_rate = curves.shadow_rate
    bound_probability = curves.bound_probability
    lift_off = lift_off
    impulse_responses = responses.impulse_responses
    variance_decomposition = responses.variance_decomposition
    forecast = forecast
    scenarios = scenarios
    bond_price = instruments.bond_price
    option_price = instruments.option_price
    cap_price = instruments.cap_price


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Conditional(Fit):
    """A `Fit` in which every draw has the same parameters, and only the factors vary."""

    holds_parameters: ClassVar[bool] = True

    @property
    def problems(self) -> tuple[str, ...]:
        """Reasons not to trust the factors, or the estimate that gave the parameters."""
        return self.sampler_problems

    @property
    def cautions(self) -> tuple[Warning, ...]:  # type: ignore[override]
        """None, since nothing is estimated."""
        return ()

    def _table(self) -> DataFrame:
        labels, columns = as_columns({name: x[:, :1] for name, x in self.draws.items()})
        return pd.DataFrame({"value": columns[0, 0]}, pd.Index(labels, name="parameter"))

    def _account(self) -> tuple[str, DataFrame, list[object]]:
        headline = f"{setup_text(self.model, self.panel)}, at given parameters"
        notes = [] if self.uncertainty == WHOLE else [HELD]
        return headline, self._table(), [*notes, *self.problems]


def at(
    model: Model, params: Params, panel: Panel, *, key: Seed = 0, draws: int = 1000
) -> Conditional:
    """Every result of a `Fit`, with the parameters held at `params`.

    The factors are drawn given all the yields, by the exact method of `jt.smooth`. So bands allow
    for uncertain factors and future shocks, and not for uncertain parameters.

    Args:
        draws: how many paths of the factors.
    """
    if is_traced((params, panel, key)):
        raise InputError("jt.at cannot run under jit or vmap; jt.smooth and model.yields can.")
    key, draws = as_key(key), require_count(draws, "draws", 10)
    with quietly(ApproximationWarning):
        smoothed = smooth(model, params, panel, key=key, paths=draws)
    model = model.settled(params)
    likelihood, states = smoothed.likelihood, np.array(smoothed.paths)
    if likelihood.status == "vanished":
        raise InputError(f"These parameters cannot explain the panel. {likelihood.message}")
    if likelihood.method == "kalman":
        # The mean is known, so no result that is linear in the factors need have a sampling error.
        states += np.asarray(smoothed.mean) - states.mean(0)
    values = params.values | _derived(model, params)
    held = {name: np.broadcast_to(x, (1, draws, *np.shape(x))) for name, x in values.items()}
    return Conditional(
        model=model,
        prior={},
        panel=panel,
        key=key,
        method="given",
        draws=read_only(held),
        states=read_only(states[None]),
        stats={},
        modes=(),
        thin=1,
        seconds={},
        sampler_problems=() if likelihood.ok else (likelihood.message,),
    )
