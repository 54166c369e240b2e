"""One chunk of a backtest: the fits and forecasts at some successive origins.

`Schedule.known_at` is the only way by which data reach a fit or a rival forecast.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxterm.data.panel import Panel
from jaxterm.data.windows import padded, window
from jaxterm.errors import InputError, quietly
from jaxterm.estimators.estimate import Estimate
from jaxterm.estimators.fit import Fit, at
from jaxterm.estimators.mle import mle
from jaxterm.estimators.qml import qml
from jaxterm.estimators.sample import sample
from jaxterm.estimators.update import Updater, has_new_draws
from jaxterm.inference.reweighting import most_targets
from jaxterm.models import Model
from jaxterm.models.observations import room_for
from jaxterm.results.posterior import band_probabilities
from jaxterm.shapes import ByName, Key
from jaxterm.studies import scores
from jaxterm.studies.batch import OK
from jaxterm.studies.chunks import Arrays
from jaxterm.studies.scores import Steps

POINT_METHODS: dict[str, Callable[..., Estimate]] = {"qml": qml, "mle": mle}
SAMPLING = {"chains": 4, "draws": 1000, "max_thin": 32, "starts": None}
FORECASTS = ("mean", "sd", "low", "high", "log_score", "crps", "pit")
PREMIA = ("premium_mean", "premium_low", "premium_high")


class Schedule(NamedTuple):
    """All that a worker needs. It pickles."""

    model: Model
    panel: Panel
    prior: ByName | None
    method: str
    options: ByName
    steps: Steps
    window: int | None
    refit: int
    level: float
    key_data: np.ndarray
    curve: str | None  # the further curve that is forecast, if it is not the panel's own

    def known_at(self, origin: int) -> Panel:
        """The data that a forecast from this row may use."""
        return window(self.panel, max(origin + 1 - (self.window or origin + 1), 0), origin + 1)

    def keys_at(self, origin: int) -> tuple[Key, Key]:
        """Those of the fit and of the forecast at this row."""
        key = jax.random.wrap_key_data(jax.numpy.asarray(self.key_data))
        fit_key, forecast_key = jax.random.split(jax.random.fold_in(key, origin))
        return fit_key, forecast_key


@dataclasses.dataclass
class _Forecaster:
    """Carries a posterior, or an estimate, from one origin to the next."""

    schedule: Schedule
    estimate: Estimate | None = None
    # That of the last fit with new draws, and the updates of its batch that are yet to be taken.
    updater: Updater[Fit] | None = None
    ahead: Iterator[Fit] = dataclasses.field(default_factory=lambda: iter(()))

    def posterior(self, origins: range) -> tuple[Fit, str]:
        """That at the first of these origins. The others may be weighed in a batch with it."""
        plan, updater, self.updater = self.schedule, self.updater, None
        options: dict[str, Any] = {**SAMPLING, **plan.options}
        if updater is None:
            panel, (key, _) = plan.known_at(origins[0]), plan.keys_at(origins[0])
            fit = sample(plan.model, panel, key=key, prior=plan.prior, progress=False, **options)
        elif (weighed := next(self.ahead, None)) is not None:
            fit = weighed
        else:
            batch = origins[: most_targets(updater.fit.states)]
            panels, keys = [*map(plan.known_at, batch)], [plan.keys_at(x)[0] for x in batch]
            fit = next(ahead := updater.updates(panels, keys))
            self.ahead = ahead
        if has_new_draws(fit):
            updater, self.ahead = Updater(fit, options["max_thin"], progress=False), iter(())
        self.updater = updater
        return fit, OK if fit.converged else "not converged"

    def at_estimate(self, key: Key, panel: Panel, is_due: bool) -> tuple[Fit, str]:
        plan, dates = self.schedule, len(panel.yields)
        # At least one date is blank, since a panel without gaps is another program.
        room = dates if dates == plan.window else room_for(dates + 1, coarse=True)
        whole, (search_key, key) = padded(panel, room), jax.random.split(key)
        if is_due or self.estimate is None:
            self.estimate = None
            given = panel if plan.method == "qml" else whole  # qml pads a panel itself
            found = POINT_METHODS[plan.method](plan.model, given, key=search_key, **plan.options)
            if found.status == "failed":
                raise InputError(found.message)
            self.estimate = found
        held = at(self.estimate.model, self.estimate.params, whole, key=key)
        fit = dataclasses.replace(held, panel=panel, states=held.states[:, :, :dates])
        status = OK if self.estimate.converged else self.estimate.status
        return fit, "inaccurate factors" if status == OK and fit.problems else status


def _scored(
    key: Key, fit: Fit, plan: Schedule, observed: Float[np.ndarray, "horizons maturities"]
) -> Arrays:
    draws = fit.forecast(plan.steps * float(fit.panel.dt), key=key, curve=plan.curve).draws
    draws, ends = draws.reshape(-1, *observed.shape), band_probabilities(plan.level)[::2]
    rules = (scores.log_score, scores.crps, scores.pit)
    values = [draws.mean(0), draws.std(0), *np.quantile(draws, ends, axis=0)]
    found = dict(zip(FORECASTS, values + [rule(draws, observed) for rule in rules], strict=True))
    if plan.curve is not None:
        return found
    # A model may have no bond prices, or none that stay finite.
    with contextlib.suppress(InputError):
        premium = fit.term_premium().at(-1)
        found |= zip(PREMIA, (premium.mean[0], *premium.quantile(ends)[:, 0]), strict=True)
    return found


def _labels(panel: Panel, rows: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
    """The dates of rows, NaT beyond the last; or the rows themselves, if there are no dates."""
    if (dates := panel.dates) is None:
        return rows
    return np.append(dates, np.datetime64("NaT", "D"))[rows.clip(0, len(dates))]


def run_origins(plan: Schedule, origins: range) -> Arrays:
    """Arrays with a row for each origin, and `hindsight` with one for each date of the panel."""
    forecaster, scored = _Forecaster(plan), plan.panel.curve(plan.curve).yields
    dates, maturities = scored.shape
    outcomes = np.pad(scored, [(0, plan.steps.max()), (0, 0)], constant_values=np.nan)
    blank = dict.fromkeys(FORECASTS, np.full((len(plan.steps), maturities), np.nan))
    blank |= dict.fromkeys(PREMIA, np.full(maturities, np.nan))
    rows, hindsight = [], np.full((dates, maturities), np.nan)
    for number, origin in enumerate(origins):
        panel, observed = plan.known_at(origin), outcomes[origin + plan.steps]
        fit_key, forecast_key = plan.keys_at(origin)
        row: dict[str, Any] = blank | {
            "observed": observed,
            "random_walk": scores.random_walk(panel.curve(plan.curve), plan.steps),
            "diebold_li": scores.diebold_li(panel.curve(plan.curve), plan.steps),
        }
        try:
            with quietly():
                if plan.method in POINT_METHODS:
                    fit, status = forecaster.at_estimate(fit_key, panel, number % plan.refit == 0)
                else:
                    fit, status = forecaster.posterior(origins[number:])
                row |= _scored(forecast_key, fit, plan, observed)
                if origin == origins[-1] and np.isfinite(row[PREMIA[0]]).all():
                    hindsight[origin + 1 - len(panel.yields) : origin + 1] = fit.term_premium().mean
        except (InputError, np.linalg.LinAlgError) as error:
            status = f"failed: {error}"
        rows.append(row | {"status": status})
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    here = np.array(origins)
    later = _labels(plan.panel, here[:, None] + plan.steps)
    return found | {
        "row": here,
        "origin": _labels(plan.panel, here),
        "date": later,
        "hindsight": hindsight,
    }
