"""`jt.backtest`."""

import functools
import inspect
import numbers
from typing import Any

import jax
import numpy as np

from jaxterm.checks import is_traced, require_choice, require_count
from jaxterm.data.dates import calendar_day, maturity_label
from jaxterm.data.frames import as_text
from jaxterm.data.panel import Panel
from jaxterm.data.timeline import is_weekday_step
from jaxterm.data.windows import in_real_time
from jaxterm.errors import InputError
from jaxterm.inference.driver import check_sampling
from jaxterm.keys import as_key
from jaxterm.mcmc.target import concrete_target
from jaxterm.models import Model
from jaxterm.models.validation import check_model
from jaxterm.results.display import model_name
from jaxterm.results.inputs import Span, Spans, as_panel_years, as_span
from jaxterm.results.posterior import band_probabilities
from jaxterm.results.rows import Day
from jaxterm.shapes import ByName, Seed
from jaxterm.storage.folders import Workspace
from jaxterm.storage.probes import Probe, has_own_code
from jaxterm.storage.schema import fingerprint
from jaxterm.studies.backtest_result import Backtest, assemble_backtest
from jaxterm.studies.chunks import chunk_name
from jaxterm.studies.engine import run_tasks
from jaxterm.studies.origins import POINT_METHODS, SAMPLING, Schedule, run_origins
from jaxterm.studies.placement import on_devices
from jaxterm.studies.scores import Steps

# Origins in a chunk. Its first has a whole search, and a kill loses the work of one chunk.
_CHUNK = {"sample": 28, "qml": 12, "mle": 12}
# A horizon may be this far, as a share, from a whole number of the panel's steps.
_SLACK = 0.1
_NOT_OPTIONS = ("model", "panel", "key", "method", "start")


def backtest(
    model: Model,
    panel: Panel,
    *,
    start: Day,
    key: Seed = 0,
    horizons: Spans = ("1M", "6M", "1Y"),
    end: Day | None = None,
    window: Span | None = None,
    method: str = "sample",
    prior: ByName | None = None,
    refit: int = 1,
    level: float = 0.9,
    curve: str | None = None,
    out: Any = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from each date in turn, with only the data up to it, and score the forecasts.

    Each fit from scratch chooses its own law for any `"auto"`, from the data up to its origin.

    Args:
        start, end: the first and the last origin, as a date, a month such as `"1994-01"` or a row.
            By default the last is the panel's last date, whose forecasts have no outcome yet.
        horizons: years or labels. Each must be near a whole number of the panel's steps.
        window: the length of a rolling window, such as `"10Y"`; by default all earlier dates.
        method: `"sample"` for the posterior, which is carried from one origin to the next by
            `Fit.update`; or `"qml"` or `"mle"` for point estimates.
        prior: as in `jt.sample`.
        refit: for point estimates, the origins from one estimate to the next. In between, the
            parameters are held and the factors follow the data.
        level: the probability inside the bands.
        curve: the name of a further curve, whose forecasts are scored in place of those of the
            panel's own yields. No term premia are then kept.
        out, client, progress: as in `jt.study`.
        options: `chains`, `draws`, `max_thin` and `starts` as in `jt.sample`, or those of the
            point estimator.

    Warns:
        ConvergenceWarning: if the fit at any origin failed or did not converge.
    """
    if is_traced(key):
        raise InputError("jt.backtest decides when to stop, so it cannot run under jit or vmap.")
    _check_inputs(model, panel)
    model.equation_of(curve)
    workspace = None if out is None else Workspace(out, "backtest")
    model = workspace.model_as_begun(model, prior) if workspace else model
    panel = in_real_time(panel)
    _check_method(method, prior, require_count(refit, "refit"), options)
    band_probabilities(level)
    steps, dates = _steps(panel, horizons), len(panel.yields)
    first, last = _row(panel, start, "start"), _row(panel, dates - 1 if end is None else end, "end")
    if not 1 <= first <= min(last, dates - 1 - steps.min()):
        labels = range(dates) if panel.dates is None else panel.dates
        raise InputError(
            f"start is {start!r}, and the panel runs from {labels[0]} to {labels[-1]}. Choose a "
            "first origin with dates to fit before it and an outcome after it, no later than end."
        )
    length = None if window is None else _window_length(panel, window, first)
    key_data = np.asarray(jax.random.key_data(as_key(key)))
    plan = Schedule(
        model, panel, prior, method, options, steps, length, refit, float(level), key_data, curve
    )
    target = concrete_target(model, plan.known_at(first), prior)
    if method == "sample":
        sizes = SAMPLING | options
        check_sampling(sizes["chains"], sizes["draws"], (length or last + 1) * model.factors)

    size = refit * -(-_CHUNK[method] // refit)
    chunks = {chunk_name(0, row): row for row in range(first, last + 1, size)}
    kind = "an expanding window" if length is None else f"a rolling window of {length} dates"
    scored = "" if curve is None else f", forecasting the curve {curve!r}"
    details = {
        "setup": f"{model_name(model)} by {method} on {kind}{scored}",
        "has_bayesian_bands": method == "sample",
        "chunks": list(chunks),
        "origins": last + 1 - first,
        "steps": steps.tolist(),
        "horizons": (steps * float(panel.dt)).tolist(),
        "maturities": np.asarray(panel.curve(curve).maturities).tolist(),
        "level": plan.level,
    }
    identity = {"the model": model, "the data": panel, "the prior": sorted((prior or {}).items())}
    identity |= {"the method": (method, refit, sorted(options.items())), "the key": key_data}
    identity |= {"the origins": (first, last, size), "the window": length}
    identity |= {"the horizons": steps, "the level": plan.level}
    identity |= {} if curve is None else {"the curve": curve}
    if workspace:
        workspace.claim(identity, details)
        if has_own_code(model, prior):
            probes = {"the model or the prior": Probe(target.space, target.data)}
            workspace.check_probes(probes, in_use=probes if workspace.pieces() else ())
    tasks = {
        name: functools.partial(run_origins, plan, range(row, min(row + size, last + 1)))
        for name, row in chunks.items()
    }
    digest = functools.partial(fingerprint, identity)
    read = run_tasks(tasks, workspace, digest, client, progress, on_devices, unit="origins")
    result = assemble_backtest(details, [read(name) for name in chunks])
    if result.forecasts["mean"].isna().all():
        raise InputError(f"Every origin has {result.forecasts.status.iloc[0]}")
    result.warn_if_unconverged()
    return result


def _check_inputs(model: Model, panel: Panel) -> None:
    """The checks that look at no yield, since a later one must not decide anything."""
    check_model(model)
    if not isinstance(panel, Panel) or is_traced(panel):
        raise InputError("panel must be a concrete jt.Panel; read one with jt.read_yields.")
    if np.ndim(panel.dt):
        raise InputError(
            "A backtest needs even time steps; resample the panel with frequency= (--frequency)."
        )


def _check_method(method: str, prior: ByName | None, refit: int, options: ByName) -> None:
    known = list(SAMPLING)
    if require_choice(method, "method", _CHUNK) in POINT_METHODS:
        taken = inspect.signature(POINT_METHODS[method]).parameters
        known = [name for name in taken if name not in _NOT_OPTIONS]
        if prior:
            raise InputError(f'{method} uses no prior; drop it, or use method="sample".')
    elif refit != 1:
        raise InputError('refit= is for point estimates; drop it, or use method="qml".')
    for name, value in options.items():
        if name not in known:
            raise InputError(
                f"A backtest by {method} has no option {name!r}; it takes {', '.join(known)}."
            )
        if name in SAMPLING and value is not SAMPLING[name]:
            require_count(value, name, 10 if name == "draws" else 1)


def _steps(panel: Panel, horizons: Spans) -> Steps:
    """The distinct horizons as numbers of dates, shortest first."""
    dt = float(panel.dt)
    years = as_panel_years(horizons, "horizons", dt)
    steps = np.round(years / dt).astype(int)
    if len(wrong := years[(steps < 1) | (np.abs(steps * dt - years) > _SLACK * years)]):
        horizon = wrong[0]
        apart = 'one business day ("1BD")' if is_weekday_step(dt) else maturity_label(dt)
        raise InputError(
            f"The horizon {maturity_label(float(horizon))} falls on no later date of a panel whose "
            f"dates are {apart} apart; choose a multiple of that."
        )
    if steps.max() >= len(panel.yields):
        raise InputError(
            f"A horizon of {years.max():g} years is longer than the panel. A bare number means "
            'years; write months as "12M".'
        )
    return np.unique(steps)


def _row(panel: Panel, day: Day, name: str) -> int:
    """The first row from `start` on, or the last up to `end`. A year of the panel is no row."""
    count, dates, is_end = len(panel.yields), panel.dates, name == "end"
    years = () if dates is None else dates.astype("M8[Y]").astype(int) + 1970
    if isinstance(day, numbers.Integral) and -count <= int(day) < count and day not in years:
        return int(day) % count
    if dates is None:
        raise InputError(
            f"{name} is {day!r}; this panel has no dates, so give a row below {count}."
        )
    if (found := calendar_day(as_text(day), last=is_end)) is None:
        raise InputError(f"{name} is {day!r}; write 1994-01-31, 1994-01 or 1994, or give a row.")
    return int(dates.searchsorted(np.datetime64(found), "right" if is_end else "left")) - is_end


def _window_length(panel: Panel, window: Span, first: int) -> int:
    length = round(as_span(window, "window") / float(panel.dt))
    if not 2 <= length <= first + 1:
        raise InputError(
            f"window is {window!r}, or {length} dates, but it must hold from 2 to the {first + 1} "
            'up to the first origin. A bare number means years; write months as "120M".'
        )
    return length
