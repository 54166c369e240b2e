"""From the draws of each mode to those of each fit's whole posterior."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxterm._runtime.batching import put, row, take
from jaxterm._runtime.seeds import Seeds
from jaxterm.inference.basins import Basins, ByMode, Which
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.draws import Draws, described
from jaxterm.inference.driver import Run, Runs, mode_at
from jaxterm.mcmc.search import Candidate
from jaxterm.models import ParameterSpace
from jaxterm.shapes import Array, Flags

_LARGEST_WEIGHT_SE = 0.1
# A mode with less weight than this need not pass the checks on its own.
_NEGLIGIBLE_WEIGHT = 0.01
_UNCERTAIN_WEIGHTS = (
    "Several modes have comparable mass, and their weights are uncertain; see fit.modes. Use more "
    "chains, or a prior that rules some of them out."
)

ByRank = Bool[np.ndarray, "fits ranks"]


class Modes(NamedTuple):
    """A table of each fit's modes, with the fields of `Mode`. Those with draws come first."""

    exists: Which
    weight: ByMode
    log_mass: ByMode
    log_mass_se: ByMode
    centre: Float[np.ndarray, "fits modes parameters"]


class Posteriors(NamedTuple):
    """What the default sampler finds for a batch. Each array has a row for each of `fits`."""

    fits: Int[np.ndarray, " fits"]  # their rows in the batch, which lacks any that had no mode
    runs: Runs  # whose record "mode" is each draw's column in `modes`
    modes: Modes
    problems: Shaped[np.ndarray, " fits"]  # tuples of sentences, beyond those of the draws

    @property
    def converged(self) -> Flags:
        """Each fit's verdict."""
        return self.runs.pass_by(POLICY) & ~self.problems.astype(bool)

    def first(self, space: ParameterSpace) -> Run:
        """The run of the first fit, as of a batch of one."""
        run, modes = self.runs.first(), row(self.modes)
        records = run.draws.records if np.sum(modes.weight > 0) > 1 else {}
        found = take((modes.centre, modes.weight, modes.log_mass, modes.log_mass_se), modes.exists)
        listed = tuple(mode_at(space, *fields) for fields in zip(*found, strict=True))
        return Run(run.draws._replace(records=records), run.thin, listed, self.problems[0])


def _weights(basins: Basins, mixes: bool) -> ByMode:
    """Unless it `mixes`, each fit's heaviest sampled mode has all the weight."""
    masses = np.where(basins.is_sampled, np.nan_to_num(basins.log_mass), -np.inf)
    weights = np.exp(masses - masses.max(1, keepdims=True)) if mixes else 0 * basins.is_sampled
    is_best = np.arange(masses.shape[1]) == masses.argmax(1)[:, None]
    weights = np.where(is_best, 1.0, weights * np.isfinite(basins.log_mass))
    return weights / weights.sum(1, keepdims=True)


def _listed(
    basins: Basins, weights: ByMode, candidates: Candidate, promising: ByRank
) -> tuple[Modes, Int[np.ndarray, "fits ranks"]]:
    """The table of modes, and the rank of candidate behind each of its entries.

    A candidate that was not promising has the mass that its surrogate implies.
    """

    def widened(x: Shaped[Array, "fits _ ..."]) -> Shaped[np.ndarray, "fits ranks ..."]:
        return np.pad(x, [(0, 0), (0, promising.shape[1] - x.shape[1]), *[(0, 0)] * (x.ndim - 2)])

    best = weights.argmax(1)[:, None]
    shift = np.take_along_axis(basins.log_mass - candidates.value[:, : weights.shape[1]], best, 1)
    modes = Modes(
        exists=np.where(promising, widened(basins.exists), np.isfinite(candidates.value)),
        weight=widened(weights),
        log_mass=np.where(promising, widened(basins.log_mass), candidates.value + shift),
        log_mass_se=np.where(promising, widened(basins.mass.se), np.nan),
        centre=np.where(promising[..., None], widened(basins.centre), candidates.vector),
    )
    order = np.lexsort((-modes.log_mass, ~promising, -modes.weight, ~modes.exists))
    return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], order], modes), order


def _problems(
    spaces: ParameterSpace, basins: Basins, weights: ByMode
) -> Shaped[np.ndarray, " fits"]:
    """Those of each mode's own draws and of the weights, for the fits that mix several."""
    problems, is_mixed = np.empty(len(weights), object), np.sum(weights > 0, axis=1) > 1
    problems.fill(())
    for (fits, ranks), runs in basins.runs:
        for index in np.flatnonzero(
            is_mixed[fits] & (weights[fits, ranks] > _NEGLIGIBLE_WEIGHT)
        ).tolist():
            weight, description = weights[fits[index], ranks[index]], row(runs.description, index)
            if not (policy := POLICY.for_weight(weight)).accepts(description, np.zeros(())):
                labels = described(take(spaces, fits[index, None]), runs.draws.vector[index, None])[
                    0
                ]
                found = policy.problems(labels, description, 0.0)
                problems[fits[index]] += tuple(
                    f"In the mode with weight {weight:.2f}: {x}" for x in found
                )
    sensitivity = weights[..., None] * (np.eye(weights.shape[1]) - weights[:, None])
    errors = sensitivity * np.where(is_mixed[:, None] & (weights > 0), basins.mass.se, 0.0)[:, None]
    for fit in np.flatnonzero(np.linalg.norm(errors, axis=2).max(1) > _LARGEST_WEIGHT_SE):
        problems[fit] += (_UNCERTAIN_WEIGHTS,)
    return problems


def _mixed_runs(
    basins: Basins, weights: ByMode, chosen: Int[np.ndarray, "fits chains draws"]
) -> Runs:
    """Each draw from the run of the mode that was chosen for it. A short run's are repeated."""
    (count, _, length), ((first_fits, _), first) = chosen.shape, basins.runs[0]
    if len(first_fits) == count and first.draws.vector.shape[2] == length:
        # The factors' draws are large, so those of the first run stay where they are.
        draws, others = first.draws, basins.runs[1:]
    else:
        draws = jax.tree.map(lambda x: np.empty((*chosen.shape, *x.shape[3:])), first.draws)
        others = basins.runs
    for (fits, ranks), runs in others:
        rows, chain, draw = np.nonzero(chosen[fits] == ranks[:, None, None])
        for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(runs.draws), strict=True):
            whole[fits[rows], chain, draw] = part[rows, chain, draw * part.shape[2] // length]
    thin = np.zeros(count, int)
    description = jax.tree.map(lambda x: np.empty((count, x.shape[1])), first.description)
    for (fits, ranks), runs in basins.runs:
        is_used = np.any(chosen[fits] == ranks[:, None, None], axis=(1, 2))
        thin[fits] = np.maximum(thin[fits], is_used * runs.thin)
        description = put(description, fits[is_used], take(runs.description, is_used))
    return Runs(draws, thin, description)


@np.errstate(invalid="ignore")
def mix(
    seeds: Seeds,
    spaces: ParameterSpace,
    basins: Basins,
    candidates: Candidate,
    promising: ByRank,
    mixes: bool,
) -> Posteriors:
    """Take each draw from a mode chosen by weight. Every fit must have a mode with draws."""
    weights = _weights(basins, mixes)
    problems = _problems(spaces, basins, weights)
    modes, order = _listed(basins, weights, candidates, promising)
    shape = max(runs.draws.vector.shape[1:3] for pairs, runs in basins.runs if weights[pairs].any())
    columns = np.zeros((len(weights), *shape), int)
    for fit in np.flatnonzero(modes.weight[:, 0] < 1):
        generator = np.random.default_rng(seeds[fit])
        columns[fit] = generator.choice(order.shape[1], shape, p=modes.weight[fit])
    runs = _mixed_runs(basins, weights, order[np.arange(len(order))[:, None, None], columns])
    if (is_mixed := columns.any((1, 2))).any():
        description = described(take(spaces, is_mixed), runs.draws.vector[is_mixed])[1]
        runs = runs._replace(description=put(runs.description, is_mixed, description))
    draws: Draws = runs.draws._replace(records=runs.draws.records | {"mode": columns.astype(float)})
    return Posteriors(np.arange(len(weights)), runs._replace(draws=draws), modes, problems)
