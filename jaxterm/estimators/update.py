"""`Fit.update`, and the updates of one fit to several panels, which a backtest needs."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxterm._runtime.batching import as_batch, joined
from jaxterm._runtime.compiling import brief_jit, nth_key
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import is_traced, require_count
from jaxterm.data.panel import Panel
from jaxterm.data.windows import window
from jaxterm.errors import DataWarning, InputError, JaxtermWarning, warn
from jaxterm.estimators.changes import Changes, changes, check_maturities
from jaxterm.estimators.runs import METHODS, AnyFit, as_fit
from jaxterm.filters.routes import surrogate_loglik
from jaxterm.inference.driver import Mode, Run, Settings, key_stream, mode_at
from jaxterm.inference.progress import Progress, was_cut_short
from jaxterm.inference.resample_move import resample_move
from jaxterm.inference.reweighting import (
    Anchor,
    Weighted,
    aligned,
    most_targets,
    reweigh_parameters,
    reweigh_paths,
)
from jaxterm.keys import as_key
from jaxterm.mcmc.importance import effective_draws
from jaxterm.mcmc.target import Target, concrete_target, padded, room
from jaxterm.models import Observations, Params
from jaxterm.models.priors.mean_yields import MeanYields, rate_unit
from jaxterm.models.validation import free_parameters
from jaxterm.results.fit_draws import FitDraws
from jaxterm.shapes import Key, Seed

# New data are a surprise if their weights leave less than this share of the draws effective.
_SURPRISE = 0.01
# A mode within this many nats of the best may have overtaken it, which only a search can tell.
_RIVAL_NATS = 10.0
# Draws say too little of the posterior beyond this R-hat, or with fewer for each quantity.
_UNUSABLE_R_HAT, _DRAWS_EACH = 1.1, 5
_STATS = ("acceptance", "divergent", "gradients")

_surrogate = brief_jit(surrogate_loglik)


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

    The draws are weighted by the new data and resampled, and some or all are replaced by new ones
    if the diagnostics ask. If the data are a surprise, or another mode is close, it runs the whole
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
    updater = Updater(fit, require_count(max_thin, "max_thin"), progress)
    return next(updater.updates([panel], [as_key(key)]))


class _Request(NamedTuple):
    """One panel to update to. The targets are `aligned`, and None unless the draws can lead."""

    key: Key
    panel: Panel
    target: Target
    change: Changes
    settings: Settings
    targets: tuple[Target, Target] | None

    @property
    def own_key(self) -> Key:
        """One seed may be used month after month."""
        return nth_key(self.key, len(self.panel.yields))

    @property
    def is_exact(self) -> bool:
        """Factors on dropped dates cannot be integrated out, so such weights only guide tuning."""
        return not (self.target.has_factors and self.change.dropped)

    @property
    def batch(self) -> object:
        """What is equal for requests that can be weighed together; or None."""
        if self.targets is None or self.target.has_factors:
            return None
        return jax.tree.structure(self.targets[1]), self.targets[1].data.dates


@dataclasses.dataclass
class Updater(Generic[AnyFit]):
    """Updates that all start from one fit. Its own densities are found once."""

    fit: AnyFit
    max_thin: int
    progress: bool | None
    _anchor: Anchor | None = None

    def updates(self, panels: Sequence[Panel], keys: Sequence[Key]) -> Iterator[AnyFit]:
        """The posteriors given the first panel, and as many more as are weighed in its batch.

        None of them depends on another's panel, or on how many there are.
        """
        first = self._request(panels[0], keys[0])
        if first.change == Changes(0, 0, ""):
            self.fit.warn_if_unconverged()
            yield self.fit
            return
        others = (self._request(*pair) for pair in zip(panels[1:], keys[1:], strict=True))
        requests, spare = [first], most_targets(self.fit.states) - 1 if first.batch else 0
        # A panel that is refused raises its error when it comes first.
        with contextlib.suppress(InputError):
            alike = itertools.takewhile(lambda other: other.batch == first.batch, others)
            requests.extend(itertools.islice(alike, spare))
        for request, weighted in zip(requests, self._weighted(requests), strict=True):
            yield self._updated(request, weighted)

    def _request(self, panel: Panel, key: Key) -> _Request:
        fit = self.fit
        if isinstance(panel, Panel) and not is_traced(panel):
            check_maturities(fit.model, fit.panel, panel)
        target, progress = concrete_target(fit.model, panel, fit.prior), Progress(self.progress)
        settings = Settings(len(fit.states), fit._full_draws, None, self.max_thin, progress)
        request = _Request(key, panel, target, changes(fit.model, fit.panel, panel), settings, None)
        if request.change.revision:
            warn(DataWarning(f"{request.change.revision} The update is given the revised history."))
        if request.change.dropped is None or not _can_lead(fit, panel):
            return request
        kept = window(fit.panel, request.change.dropped, len(fit.panel.yields))
        data = Observations.of(fit.panel if request.is_exact else kept)
        # Coordinates follow a panel's mean curve. With the fit's own, one anchor serves all panels.
        space = free_parameters(fit.model, fit.panel, fit.prior)
        new = eqx.tree_at(lambda x: x.space, target, space)
        old, new = aligned(eqx.tree_at(lambda x: x.data, new, data), new)
        return request._replace(targets=(old, new) if old.has_factors == new.has_factors else None)

    def _weighted(self, requests: list[_Request]) -> Sequence[Weighted | None]:
        fit, first = self.fit, requests[0]
        if first.targets is None:
            return [None]
        seeds = np.stack([seed_of(nth_key(request.own_key, 0)) for request in requests])
        with first.settings.progress.stage("Reweighting"):
            if first.target.has_factors:
                states = fit.states[:, :, first.change.dropped :]
                return [reweigh_paths(seeds[0], *first.targets, fit.params, states)]
            self._anchor = self._anchor or Anchor.of(first.targets[0], fit.params)
            targets = joined([as_batch(x.targets[1]) for x in requests if x.targets])
            return reweigh_parameters(seeds, targets, self._anchor)

    def _updated(self, request: _Request, weighted: Weighted | None) -> AnyFit:
        fit, (key, panel, target, _, settings, targets) = self.fit, request

        def finished(run: Run, target: Target) -> AnyFit:
            return as_fit(type(fit), run, target, panel, fit.prior, key, fit.method, settings)

        updated = None
        if targets and weighted and (run := _from_draws(fit, request, *targets, weighted)):
            updated = finished(run, targets[1])
        if updated is None or (fit.converged and not updated.converged):
            why = "the reweighted draws did not converge" if updated else _why_search(fit, panel)
            warn(JaxtermWarning(f"The update searches and samples anew, because {why}."))
            updated = finished(METHODS[fit.method](key, target, settings), target)
        updated.warn_if_unconverged()
        return updated


def has_new_draws(updated: FitDraws) -> bool:
    """Whether an update has run chains, so that later ones do better to start from it."""
    return any(stage.startswith("Sampling") for stage in updated.seconds)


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
    fit: FitDraws, request: _Request, old: Target, new: Target, weighted: Weighted
) -> Run | None:
    """The run that the fit's weighted draws lead to, or None if a search is needed."""
    log_weights, is_exact = weighted.log_weights, request.is_exact
    if not (np.all(log_weights < np.inf) and np.isfinite(log_weights).any(1).all()):
        return None
    if effective_draws(softmax(log_weights).ravel()) < _SURPRISE * log_weights.size:
        return None
    gain = logsumexp(log_weights) - np.log(log_weights.size) if is_exact else np.nan
    whole = old if is_exact else padded(concrete_target(fit.model, fit.panel, fit.prior))
    modes = _carried_modes(fit, whole, new, float(gain))
    if any(mode.log_mass > modes[0].log_mass - _RIVAL_NATS for mode in modes[1:]):
        return None
    stats = {name: fit.stats[name] for name in _STATS}
    # New factors are only proposals until they have moved. A new length compiles all in one month.
    must_move = new.has_factors or room(new, len(fit.panel.yields)) != new.data.dates
    fewest = int(must_move) if is_exact else request.settings.draws
    keys = key_stream(nth_key(request.own_key, 1))
    run = resample_move(keys, new, weighted, stats, fit.thin, request.settings, fewest)
    centre = run.draws.vector.mean((0, 1))
    best = mode_at(new.space, centre, *modes[0][:3])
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
