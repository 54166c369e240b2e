"""`Fit.update`, and how a newer panel differs from the one that a fit was made from."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxterm._runtime.compiling import brief_jit
from jaxterm.checks import is_traced, require_count
from jaxterm.data.dates import maturity_label
from jaxterm.data.frames import Dates
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS
from jaxterm.data.windows import steps_of, window
from jaxterm.errors import DataWarning, InputError, JaxtermWarning, warn
from jaxterm.estimators.runs import METHODS, AnyFit, as_fit
from jaxterm.filters.routes import surrogate_loglik
from jaxterm.inference.driver import Mode, Run, Settings, key_stream, mode_at
from jaxterm.inference.progress import Progress, was_cut_short
from jaxterm.inference.resample_move import resample_move
from jaxterm.inference.reweighting import aligned, effective_size, reweigh
from jaxterm.keys import as_key
from jaxterm.mcmc.target import Target, concrete_target, padded, room
from jaxterm.models import Model, Observations, Params
from jaxterm.models.priors.mean_yields import MeanYields, rate_unit
from jaxterm.results.fit_draws import FitDraws
from jaxterm.shapes import Key, Seed

# Smaller changes are the rounding of a conversion.
_SAME_RATE = 1e-10
# Usual steps that differ by more than this share are those of another frequency.
_SAME_STEP = 0.25
# New data are a surprise if their weights leave less than this share of the draws effective.
_SURPRISE = 0.01
# A mode within this many nats of the best may have overtaken it, which only a search can tell.
_RIVAL_NATS = 10.0
# Draws say too little of the posterior beyond this R-hat, or with fewer for each quantity.
_UNUSABLE_R_HAT, _DRAWS_EACH = 1.1, 5
_STATS = ("acceptance", "divergent", "gradients")

_surrogate = brief_jit(surrogate_loglik)


class Changes(NamedTuple):
    """What a newer panel has changed."""

    # The old row of its first date, or None if its dates do not follow the old ones row by row.
    dropped: int | None
    added: int  # dates after the old ones
    revision: str  # in words; empty if the shared dates are as they were


def _table(model: Model, panel: Panel) -> Float[np.ndarray, "dates columns"]:
    names = (*model.series_in(panel), *model.measurement.covariates)
    return np.column_stack([panel.yields, *(panel.series[name] for name in names)])


def _begins_with(dates: Dates, some: Dates) -> bool:
    return np.array_equal(dates[: len(some)], some)


def check_maturities(model: Model, old: Panel, new: Panel) -> None:
    """Refuse a panel whose columns are other yields, on any of the model's curves."""
    for curve in (None, *model.curves):
        before, after = (np.asarray(x.curve(curve).maturities) for x in (old, new))
        if before.shape != after.shape or np.abs(before - after).max() > SAME_MATURITY_YEARS:
            had, has = (",".join(map(maturity_label, x.tolist())) for x in (before, after))
            subject = f"The fit's curve {curve!r}" if curve else "The fit"
            raise InputError(
                f"{subject} has the maturities {had}, but this panel has {has}. Select the same "
                "ones with maturities= (--maturities), or make a new fit with jt.sample."
            )


def has_same_frequency(old: Panel, new: Panel) -> bool:
    """Whether their usual steps agree."""
    return bool(abs(np.log(np.median(new.dt) / np.median(old.dt))) < _SAME_STEP)


def changes(model: Model, old: Panel, new: Panel) -> Changes:
    """Compare two panels of the same maturities, and refuse one that is no continuation."""
    if not has_same_frequency(old, new):
        raise InputError(
            f"The fit's dates are {np.median(old.dt):.4g} years apart, but this panel's are "
            f"{np.median(new.dt):.4g}. Read it with the same frequency= (--frequency) and dt=."
        )
    before, after, count = old.dates, new.dates, len(old.yields)
    if before is None or after is None:
        # With no dates to go by, a later start shows as a first row that the old panel has.
        first = int(np.argmax(np.all(old.yields == new.yields[0], axis=1)))
        is_shorter = len(new.yields) < count - first
    else:
        first, is_shorter = int(before.searchsorted(after[0])), after[-1] < before[-1]
    if is_shorter or first > count - 2:
        fault = "ends before the fit's does" if is_shorter else "hardly overlaps the fit's"
        raise InputError(
            f"This panel {fault}. An update takes the whole history with the new dates at its "
            "end; for another period, use jt.sample."
        )
    shared = count - first
    # The last period may have been unfinished, and now has a later date.
    if not (before is None or after is None or _begins_with(after[:-1], before[first:-1])):
        added = int(np.sum(after > before[-1]))
        return Changes(None, added, "The panel's earlier dates are not those of the fit.")
    was, now = _table(model, old)[first:], _table(model, new)[:shared]
    differs = ~np.isclose(was, now, rtol=0, atol=_SAME_RATE, equal_nan=True)
    notes = []
    if differs.any():
        row, gap = int(differs.any(1).argmax()), np.nan_to_num(np.abs(was - now)).max()
        place = f"in row {row}" if after is None else f"on {after[row]}"
        size = f", by up to {1e4 * gap:.3g} bp" if gap > _SAME_RATE else ""
        notes += [f"{differs.sum()} earlier values have been revised{size}, first {place}."]
    if not np.allclose(steps_of(old)[first:], steps_of(new)[: shared - 1], rtol=1e-9, atol=0):
        notes += ["The time between earlier dates has been revised."]
    return Changes(first, len(new.yields) - shared, " ".join(notes))


def update(
    fit: AnyFit,
    panel: Panel,
    *,
    key: Seed = 0,
    progress: bool | None = None,
    max_thin: int = 32,
    **others: Any,
) -> AnyFit:
    """The posterior given a longer panel, from this fit's draws. This fit is left as it is.

    The draws are weighted by the new data and resampled, and as many are replaced by new ones as
    the diagnostics ask for. If the data are a surprise, or another mode is close, it runs the whole
    of `jt.sample` instead, and warns why. It has as many draws as the fit was first asked for.

    Args:
        panel: the whole history, with the same maturities. It may have lost some first dates.
        key, progress, max_thin: as in `jt.sample`.

    Warns:
        DataWarning: if earlier values have been revised. The result is given the revised ones.
        ConvergenceWarning: as in `jt.sample`.
    """
    if others:
        name = min(others)
        raise InputError(
            f"update has no option {name!r}: it keeps the fit's model, prior and number of draws. "
            "To change those, make a new fit with jt.sample."
        )
    if fit.holds_parameters:
        raise InputError(
            "Only a posterior from jt.sample can be updated. Estimate again on the longer panel, "
            "or keep the parameters with jt.at(model, params, panel)."
        )
    if is_traced(key):
        raise InputError("update decides when to stop, so it cannot run under jit or vmap.")
    if isinstance(panel, Panel) and not is_traced(panel):
        check_maturities(fit.model, fit.panel, panel)
    key, target = as_key(key), concrete_target(fit.model, panel, fit.prior)
    chains, draws = len(fit.states), fit._full_draws
    settings = Settings(
        chains, draws, None, require_count(max_thin, "max_thin"), Progress(progress)
    )
    change = changes(fit.model, fit.panel, panel)
    if change == Changes(0, 0, ""):
        fit.warn_if_unconverged()
        return fit
    if change.revision:
        warn(DataWarning(f"{change.revision} The update is given the revised history."))

    def finished(run: Run) -> AnyFit:
        return as_fit(type(fit), run, target, panel, fit.prior, key, fit.method, settings)

    # One seed may be used month after month.
    own_key = jax.random.fold_in(key, len(panel.yields))
    run = _from_draws(own_key, fit, target, change, settings) if _can_lead(fit, panel) else None
    updated = None if run is None else finished(run)
    if updated is None or (fit.converged and not updated.converged):
        why = (
            _why_search(fit, panel) if updated is None else "the reweighted draws did not converge"
        )
        warn(JaxtermWarning(f"The update searches and samples anew, because {why}."))
        updated = finished(METHODS[fit.method](key, target, settings))
    updated.warn_if_unconverged()
    return updated


def _changes_priors(fit: FitDraws, panel: Panel) -> bool:
    return bool(rate_unit(MeanYields.of(fit.panel)) != rate_unit(MeanYields.of(panel)))


def _can_lead(fit: FitDraws, panel: Panel) -> bool:
    """Whether its draws are from one mode of the exact posterior, and have explored it."""
    if fit.method != "transport" or fit.sampler_problems or not fit.modes:
        return False
    if _changes_priors(fit, panel):
        return False
    table, count = fit._table(), np.prod(fit.states.shape[:2])
    has_explored = table.r_hat.max() < _UNUSABLE_R_HAT and count > _DRAWS_EACH * len(table)
    return bool(has_explored) and fit.modes[0].weight == 1 and fit.stats.keys() >= set(_STATS)


def _why_search(fit: FitDraws, panel: Panel) -> str:
    """Why its draws lead to no run."""
    if was_cut_short(fit.sampler_problems):
        return "the earlier fit was stopped at max_seconds"
    if fit.method != "transport":
        return f"the draws of the {fit.method} method cannot be carried on"
    if _changes_priors(fit, panel):
        return "rates are now so high that the default priors have changed"
    if not _can_lead(fit, panel):
        return "the earlier draws are from several modes, or have not explored the posterior"
    return "the new data are a surprise or cannot be weighed, or another mode is close"


def _from_draws(
    key: Key, fit: FitDraws, target: Target, change: Changes, settings: Settings
) -> Run | None:
    """The run that the fit's draws lead to, or None if a search is needed."""
    if change.dropped is None:
        return None
    keys, earlier, states = key_stream(key), fit.panel, fit.states

    def beside(panel: Panel) -> tuple[Target, Target]:
        return aligned(eqx.tree_at(lambda x: x.data, target, Observations.of(panel)), target)

    # Factors on dropped dates cannot be integrated out, so such weights only guide the tuning.
    is_exact = not (target.has_factors and change.dropped)
    if not is_exact:
        earlier = window(earlier, change.dropped, len(earlier.yields))
        states = states[:, :, change.dropped :]
    old, new = beside(earlier)
    if old.has_factors != new.has_factors:
        return None

    with settings.progress.stage("Reweighting"):
        weighted = reweigh(next(keys), old, new, fit.params, states)
        log_weights = weighted.log_weights
        if not (np.all(log_weights < np.inf) and np.isfinite(log_weights).any(1).all()):
            return None
        if effective_size(softmax(log_weights).ravel()) < _SURPRISE * log_weights.size:
            return None
        gain = logsumexp(log_weights) - np.log(log_weights.size) if is_exact else np.nan
        whole = old if is_exact else padded(concrete_target(fit.model, fit.panel, fit.prior))
        modes = _carried_modes(fit, whole, new, float(gain))
        if any(mode.log_mass > modes[0].log_mass - _RIVAL_NATS for mode in modes[1:]):
            return None
    stats = {name: fit.stats[name] for name in _STATS}
    # New factors are only proposals until they have moved. A new length compiles all in one month.
    must_move = new.has_factors or room(new, len(fit.panel.yields)) != new.data.dates
    fewest = int(must_move) if is_exact else settings.draws
    run = resample_move(keys, new, weighted, stats, fit.thin, settings, fewest)
    centre = run.draws.vector.mean((0, 1))
    best = mode_at(target.space, centre, *modes[0][:3])
    return run._replace(modes=(best, *modes[1:]))


def _carried_modes(fit: FitDraws, old: Target, new: Target, gain: float) -> list[Mode]:
    """The modes with their new masses. The best gains `gain`, or if that is NaN, like the others.

    Those are screened by how the search's surrogate changes at their centres.
    """

    def screened(mode: Mode) -> float:
        params = Params({name: mode.params[name] for name in fit.params.values})
        before, after = (_surrogate(fit.model, params, x.data) for x in (old, new))
        return float(after - before)

    best, *rivals = fit.modes
    rough = screened(best) if rivals or np.isnan(gain) else gain
    if np.isnan(gain):
        gain, best = rough, best._replace(log_mass_se=np.nan)
    return [best._replace(log_mass=best.log_mass + gain)] + [
        mode._replace(log_mass=mode.log_mass + gain + screened(mode) - rough, log_mass_se=np.nan)
        for mode in rivals
    ]
