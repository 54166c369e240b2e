"""Maximum likelihood on an exact likelihood, for each of a batch of fits. `jt.mle` is one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxterm._runtime.batching import put, take
from jaxterm._runtime.seeds import Seeds, nth_seeds
from jaxterm.filters.loglik import Likelihood, finer, is_too_rough
from jaxterm.filters.methods import Method
from jaxterm.inference.exact_likelihood import Frame, Surface
from jaxterm.inference.verdict import Optimum
from jaxterm.mcmc.search import find_candidates
from jaxterm.mcmc.target import Target
from jaxterm.shapes import VectorByFit

# An ascent gains far less than this from a mode of the search, so one further behind is dropped.
_HOPELESS_NATS = 100.0
# A frame fits the curvature badly if it is off by this factor in some direction.
_MISFIT = 4.0
# The branches of a fit's random numbers.
_SEARCH, _ASSESSING, _ASCENT, _COMPARING, _CURVATURE, _SECOND_ASCENT, _POLISHING, _LAST = range(8)


class Maxima(NamedTuple):
    """The results of those fits of a batch that share a method. Each array has a row for each."""

    fits: Int[np.ndarray, " fits"]
    method: Method
    frame: Frame
    optimum: Optimum
    likelihood: Likelihood


def _by_method(surface: Surface, frame: Frame) -> Iterator[tuple[Int[np.ndarray, " _"], Method]]:
    """The fits for which each grid is the first that is fine enough, or the finest to be tried."""
    fits = np.arange(len(frame.centre))
    for method in finer(surface.method, surface.targets.model):
        some = surface.of_fits(fits)
        is_rough = is_too_rough(some.assess(take(frame, fits)).error, some.tolerance)
        if not is_rough.all():
            yield fits[~is_rough], surface.method
        if not is_rough.any():
            return
        fits, surface = fits[is_rough], surface.by(method)
    yield fits, surface.method


def _highest_ends(
    surface: Surface,
    frames: Frame,
    exist: Bool[np.ndarray, "fits frames"],
    forced: Bool[np.ndarray, " frames"],
    by_grid: bool,
) -> Frame:
    """Each fit's best end of the ascents from its table of frames. Hopeless ones are left out."""

    def chosen(which: Bool[np.ndarray, "fits frames"]) -> tuple[Surface, Frame]:
        return surface.of_fits(np.nonzero(which)[0]), Frame(*(x[which] for x in frames))

    values = np.full(exist.shape, -np.inf)
    some, starts = chosen(exist)
    values[exist] = some.assess(starts).value
    kept = exist & (forced | (values >= values.max(1, keepdims=True) - _HOPELESS_NATS))
    some, starts = chosen(kept)
    ends = some.search_grid(starts) if by_grid else some.ascend(starts, _ASCENT)
    heights = np.full(exist.shape, -np.inf)
    heights[kept] = np.nan_to_num(some.slope(ends, _COMPARING)[0], nan=-np.inf)
    places = np.cumsum(kept).reshape(kept.shape) - 1
    return take(ends, places[np.arange(len(kept)), heights.argmax(1)])


def _finish(surface: Surface, frame: Frame, polish: bool) -> tuple[Frame, Optimum]:
    """The curvature at the end of each ascent. If the frame proves to fit it badly, the ascent and
    its differences were poorly scaled, so both are done again in a better one."""
    hessian = surface.hessian(frame, _CURVATURE)
    better = frame.refitted(hessian)
    ratios = np.linalg.svd(np.linalg.solve(frame.whitener, better.whitener), compute_uv=False)
    if (again := np.abs(np.log(ratios)).max(1) > np.log(_MISFIT)).any():
        some, better = surface.of_fits(again), take(better, again)
        better = some.ascend(better, _SECOND_ASCENT) if polish else better
        frame, hessian = put((frame, hessian), again, (better, some.hessian(better, _CURVATURE)))
    if polish and surface.is_random:
        frame = surface.polish(frame, hessian, _POLISHING)
    value, gradient = surface.slope(frame, _LAST)
    inverse = np.linalg.inv(frame.whitener)
    slope, curvature = (gradient[:, None] @ inverse)[:, 0], inverse.mT @ hessian @ inverse
    return frame.refitted(hessian), Optimum(frame.centre, value, slope, curvature, None)


def maximize_exactly(
    seeds: Seeds,
    targets: Target,
    method: Method,
    starts: int,
    *,
    refines: bool,
    start: VectorByFit | None = None,
    by_grid: bool = False,
) -> list[Maxima]:
    """Climb from each promising mode that a search finds, and from any given `start`.

    With `refines`, a quadrature takes more nodes for the fits that need them.
    """
    candidates = find_candidates(nth_seeds(seeds, _SEARCH), targets, starts)
    frames, exist = Frame(candidates.vector, candidates.whitener), np.isfinite(candidates.value)
    # A fit whose search found nothing climbs from the table's blank entry.
    exist[:, 0], forced = True, np.zeros(exist.shape[1], bool)
    best = Frame(*(x[:, 0] for x in frames))
    if start is not None:
        own = start[:, None], best.whitener[:, None]
        frames = Frame(*(np.concatenate(pair, axis=1) for pair in zip(frames, own, strict=True)))
        exist, forced = np.c_[exist, exist[:, 0]], np.append(forced, True)
    whole, found = Surface(nth_seeds(seeds, _ASSESSING), method, targets), []
    for fits, chosen in _by_method(whole, best) if refines else [(np.arange(len(seeds)), method)]:
        surface = whole.of_fits(fits).by(chosen)
        end = _highest_ends(surface, take(frames, fits), exist[fits], forced, by_grid)
        frame, optimum = _finish(surface, end, polish=not by_grid)
        found.append(Maxima(fits, chosen, frame, optimum, surface.assess(frame)))
    return found
