"""`jt.evidence`."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxterm._runtime.batching import as_batch, row, take
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.seeds import Seeds, seed_of
from jaxterm.checks import require_choice, require_count, require_double_precision
from jaxterm.errors import ConvergenceWarning, DataWarning, InputError, quietly, warn
from jaxterm.estimators.fit import Fit
from jaxterm.filters.choice import choose_method, is_kalman_exact
from jaxterm.filters.methods import Method
from jaxterm.filters.routes import route
from jaxterm.inference.chib_jeliazkov import by_chib_jeliazkov
from jaxterm.inference.driver import Mode
from jaxterm.inference.marginal import (
    Marginal,
    by_annealing,
    by_coarsest_grid,
    by_importance,
    first_proposals,
    vectors_of,
)
from jaxterm.inference.mixing import Posteriors
from jaxterm.keys import as_key
from jaxterm.mcmc.annealing import LogMass
from jaxterm.mcmc.papers import why_not
from jaxterm.mcmc.search import standard_vectors
from jaxterm.mcmc.target import FitTarget, Target
from jaxterm.models import Model, ParameterSpace
from jaxterm.shapes import ByFit, ByName, Key, Seed, Vector, Vectors

_METHODS = ("importance", "chib-jeliazkov", "chib")
# Among a few hundred nearly equal weights k is noisy, so one of them must be large as well.
_HEAVY_TAIL, _HEAVY_WEIGHT = 0.7, 10.0
_PRIOR_DRAWS = 100_000
_WANTED_SE = 0.03
# Three factors by quadrature cost far more per unit of accuracy than a particle filter.
_MOST_FACTORS_BY_QUADRATURE = 2


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood of a fit's model and prior.

    Attributes:
        se: the standard error of `log_value`.
        method: the one asked for, or `"annealing"` if importance sampling fell far short of the
            masses in `fit.modes`, which are then used.
        likelihood: the method that computed the likelihood, `evaluations` times.
        tail_index: the Pareto k of the importance weights.
        parts: for Chib and Jeliazkov's estimator, its three terms.
        problems: reasons not to trust the value, each with what to try.
    """

    log_value: float
    se: float
    method: str
    likelihood: str
    evaluations: int
    tail_index: float
    parts: dict[str, float]
    problems: tuple[str, ...]


def require_usable(fit: Any, name: str = "The fit") -> None:
    """Refuse anything but a converged fit."""
    require_double_precision()
    if not isinstance(fit, Fit) or fit.holds_parameters:
        raise InputError(
            f"{name} must come from jt.sample or jt.load, not be a {type(fit).__name__}."
        )
    if not fit.converged:
        raise InputError(
            f"{name} has not converged, so it gives no evidence. {' '.join(fit.problems)}"
        )


def proper_target(fit: Fit, prior: ByName | None = None) -> Target:
    """The fit's posterior under `prior` or its own, which must be proper."""
    with quietly(DataWarning):
        target = FitTarget(fit.model, fit.panel, fit.prior if prior is None else prior)
    if not (space := target.space).proper:
        improper = [name for name, law in space.priors.items() if not law.proper]
        raise InputError(
            f"The prior of {', '.join(improper)} is improper, which leaves the evidence with "
            "an arbitrary constant. Fit again with proper priors."
        )
    return target


@cached_jit
def _prior_draws(key: Key, space: ParameterSpace) -> Vectors:
    return jax.vmap(space.draw_prior)(jax.random.split(key, _PRIOR_DRAWS))


def prior_draws(key: Key, space: ParameterSpace) -> tuple[Vector, float]:
    """The prior's mean vector, and its constant: the share of draws that its limits accept."""
    draws = np.asarray(_prior_draws(key, space))
    draws = draws[np.isfinite(draws).all(1)]
    if not len(draws):
        raise InputError("The joint priors accept almost none of the others' draws; loosen them.")
    return draws.mean(0), len(draws) / _PRIOR_DRAWS


def _variance_of_log(accepted: float) -> float:
    """That of the log of the prior's constant, as `prior_draws` estimates it."""
    return (1 / accepted - 1) / _PRIOR_DRAWS


def evidence_method(
    model: Model, likelihood: str | None = None, particles: int | None = None, random: bool = False
) -> Method:
    """The exact likelihood to integrate. With `random`, particles are preferred to a quadrature."""
    if likelihood == "kalman" and not is_kalman_exact(model):
        raise InputError("The Kalman likelihood is not exact for this model; drop likelihood=.")
    numerical = route(model).loglik is None
    if not likelihood and numerical and (random or model.factors > _MOST_FACTORS_BY_QUADRATURE):
        likelihood = "particle"
    return choose_method(model, likelihood, particles=particles)


def _annealed(modes: Sequence[Mode], space: ParameterSpace) -> LogMass:
    """The evidence by a lone fit's own masses, as a batch of one; NaN if it has none."""
    table = [(mode.weight, mode.log_mass, mode.log_mass_se) for mode in modes]
    weights, *masses = np.array(table or [(1.0, np.nan, np.nan)]).T[:, None]
    return by_annealing(weights, LogMass(*masses), space.labellings)


def _has_heavy_tail(marginal: Marginal) -> bool:
    if not marginal.largest_weight > _HEAVY_WEIGHT:
        return False
    # The limit on k for this many weights is that of Vehtari and others (2024).
    return marginal.tail_index > min(1 - 1 / math.log10(marginal.evaluations), _HEAVY_TAIL)


def evidence(
    fit: Fit,
    *,
    key: Seed = 0,
    method: str = "importance",
    se: float = _WANTED_SE,
    max_evaluations: int = 20_000,
    sweeps: int = 5000,
    likelihood: str | None = None,
    particles: int | None = None,
    prior: ByName | None = None,
    prior_variance: float = 1.0,
) -> Evidence:
    """The log marginal likelihood, counting every mode that has draws and every labelling.

    Args:
        method: `"importance"`, which integrates the exact likelihood over Student t laws fitted to
            the draws; or `"chib-jeliazkov"` (also `"chib"`), from reduced runs of the blocked
            sampler, for one-factor CIR and Vasicek.
        se, max_evaluations: importance sampling stops at whichever it reaches first.
        sweeps: the length of each chain of each reduced run.
        likelihood, particles: as `method` and `particles` of `jt.loglik`.
        prior: another prior, whose evidence is found without sampling again.
        prior_variance: multiplies the prior's variance, in logs for a positive parameter.

    Warns:
        ConvergenceWarning: if the weights are heavy-tailed, or `se` was not reached.
    """
    require_usable(fit)
    key, target = as_key(key), proper_target(fit, prior)
    require_choice(method, "method", _METHODS)
    for name, value in (("se", se), ("prior_variance", prior_variance)):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} is {value!r}; give a positive number.")
    model, by_reduced_runs = fit.model, method != "importance"
    if by_reduced_runs and (serves := why_not("blocked", model)):
        raise InputError(f'method="{method}" serves {serves}; "importance" serves every model.')
    if by_reduced_runs and prior_variance != 1:
        raise InputError('prior_variance is an option of method="importance"; drop one of the two.')
    chosen = evidence_method(model, likelihood, particles, by_reduced_runs)
    targets, vectors = as_batch(target), np.asarray(vectors_of(target.space, fit.params))
    if likelihood is None and chosen.name == "quadrature":
        ((_, chosen),) = by_coarsest_grid(
            targets, vectors[None], evidence_method(model, "particle")
        )

    prior_key, key = jax.random.split(key)
    prior_mean, accepted = prior_draws(prior_key, target.space)
    if by_reduced_runs:
        last, sweeps = fit.states[:, -1].swapaxes(1, 2), require_count(sweeps, "sweeps")
        marginal = by_chib_jeliazkov(key, target, vectors, last, chosen, sweeps)
    else:
        most = require_count(max_evaluations, "max_evaluations")
        widening = (prior_mean, math.sqrt(prior_variance))
        modes = np.ravel(fit.stats.get("mode", np.zeros(len(vectors))))
        is_own = fit.method == "transport" and prior is None and prior_variance == 1
        annealed = _annealed(fit.modes if is_own else (), target.space)
        ((_, mixtures),) = first_proposals(vectors[None], modes[None])
        seeds = as_batch(seed_of(key))
        found = by_importance(seeds, targets, mixtures, chosen, se, most, widening, annealed)
        marginal, method = found.first(), "annealing" if found.fell_short[0] else method
    error = math.sqrt(marginal.variance + _variance_of_log(accepted))

    problems = []
    if _has_heavy_tail(marginal):
        problems.append(
            f"The importance weights are heavy-tailed (Pareto k is {marginal.tail_index:.2f}), so "
            "the evidence may be too low by more than its standard error. Use more particles, or "
            "fit again with more draws or with this prior."
        )
    if not math.isfinite(marginal.value) or not (by_reduced_runs or error <= 2 * se):
        remedy = "Raise max_evaluations or particles."
        if method == "annealing":
            remedy = (
                "It is the sampler's own, since importance sampling fell far short of that. Fit "
                "again with more chains to refine it."
            )
        problems.append(f"The evidence has a standard error of {error:.2g}. {remedy}")
    for problem in problems:
        warn(ConvergenceWarning(problem))
    return Evidence(
        log_value=marginal.value - math.log(accepted),
        se=error,
        method=method,
        likelihood=chosen.name,
        evaluations=marginal.evaluations,
        tail_index=marginal.tail_index,
        parts=marginal.parts,
        problems=tuple(problems),
    )


def evidence_of_each(
    seeds: Seeds, targets: Target, posteriors: Posteriors, most: int
) -> tuple[ByFit, ByFit]:
    """The value and error that `evidence` gives by default, for a batch of converged fits."""
    model, draws, modes = targets.model, posteriors.runs.draws, posteriors.modes
    vectors = standard_vectors(targets, draws.vector.reshape(len(seeds), -1, targets.space.size))
    owners = draws.records["mode"].reshape(len(seeds), -1)
    masses = LogMass(modes.log_mass, modes.log_mass_se)
    annealed = by_annealing(modes.weight, masses, targets.space.labellings)
    # The fits share their prior, and so its constant.
    prior_mean, accepted = prior_draws(jax.random.key(0), row(targets.space))
    methods: Iterable = [(np.arange(len(seeds)), evidence_method(model))]
    if evidence_method(model).name == "quadrature":
        methods = by_coarsest_grid(targets, vectors, evidence_method(model, "particle"))
    value, variance = np.zeros((2, len(seeds)))
    for some, method in methods:
        for rows, mixtures in first_proposals(vectors[some], owners[some]):
            own_seeds, own_targets, rival = take((seeds, targets, annealed), some[rows])
            found = by_importance(
                own_seeds, own_targets, mixtures, method, _WANTED_SE, most, (prior_mean, 1.0), rival
            )
            value[some[rows]], variance[some[rows]] = found.value, found.variance
    return value - math.log(accepted), np.sqrt(variance + _variance_of_log(accepted))
