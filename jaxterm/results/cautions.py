"""What convergence cannot vouch for: a prior at odds with the data, a unit root or a peg."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from scipy import special

from jaxterm._runtime.compiling import brief_jit
from jaxterm.data.panel import Panel
from jaxterm.errors import ApproximationWarning, IdentificationWarning
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.models.distributions import (
    Distribution,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    OnSquare,
    Uniform,
)
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.observed import Observed
from jaxterm.models.paths import path_error
from jaxterm.models.priors.mean_yields import MeanYields
from jaxterm.models.priors.space import element_names
from jaxterm.models.validation import fragile_inversion
from jaxterm.shapes import ByName, Elements, States

# A sample of length T fixes a factor's mean to sqrt(2 / (2 + kappa T)) stationary standard
# deviations. Below this kappa T that is over a half, and as kappa falls it soon says nothing.
_FEWEST_REVERSIONS = 5.0
# The chance of so slow a factor that earns a warning, and the normal quantile of that chance.
_CHANCE, _QUANTILE = 0.1, 1.2816
# A value conflicts with a prior that leaves less than this beyond it: 3.7 standard deviations.
_TAIL = 1e-4
# A posterior presses on the end of a uniform prior if half of it lies in this share of the range.
_EDGE = 0.002
# In the log density of a whole path. It can move a Bayes factor by this much.
_LARGEST_STEP_ERROR = 1.0
_path_error = brief_jit(path_error)


def posterior_cautions(
    model: Model, panel: Panel, draws: Params, prior: ByName | None = None
) -> tuple[Warning, ...]:
    """Those for parameter draws with leading axes (chain, draw)."""
    slow, median = (
        jax.tree.map(lambda x, q=q: np.quantile(x, q, axis=(0, 1)), draws) for q in (_CHANCE, 0.5)
    )
    verdict = "is set by the prior more than by the data"
    conflicts = tuple(prior_conflicts(model, panel, prior, median))
    return (*conflicts, *_cautions(model, panel, median, slow, verdict))


def estimate_cautions(
    model: Model, panel: Panel, params: Params, se: Params
) -> tuple[Warning, ...]:
    """Those for a point estimate with standard errors."""
    slow = Params(
        {n: x - _QUANTILE * se.values[n] for n, x in params.values.items() if n in se.values}
    )
    verdict = "is hardly set by the data, whatever its standard error says"
    return tuple(_cautions(model, panel, params, slow, verdict))


def _cautions(
    model: Model, panel: Panel, centre: Params, slow: Params, verdict: str
) -> Iterator[Warning]:
    span = float(np.sum(panel.dt + np.zeros(len(panel.yields) - 1)))
    fixed, parameters = dict(model.fixed), model.all_parameters(len(panel.maturities), means=True)

    def elements(role: str) -> list[tuple[str, str, int]]:
        chosen = (p for p in parameters if p.role == role)
        return [
            (p.name, x, i) for p in chosen for i, x in enumerate(element_names(p.name, p.shape))
        ]

    if not isinstance(model, Observed):
        yield from model.bound.cautions(panel, centre, fixed, verdict)
    weak = []
    pairs = list(zip(elements("speed"), elements("level"), strict=False))
    if isinstance(model, Gaussian):
        # Where the speeds are a matrix, its slowest eigenvalue bears on every level.
        pairs = [(("speed", "", 0), ("theta", "theta", 0))] if "speed" in slow.values else []
    for (speed, _, i), (name, label, j) in pairs:
        held = fixed.get(name, (None,))
        lowest = np.ravel(slow.values[speed])[i]
        if held[j % len(held)] is None and lowest * span < _FEWEST_REVERSIONS:
            half_life = np.log(2) / np.ravel(centre.values[speed])[i]
            weak.append(f"{label} (half-life {half_life:.2g} years)")
    if weak:
        yield IdentificationWarning(
            f"Near a unit root: the level {' and '.join(weak)} {verdict}, because {span:.3g} years "
            "of data cannot rule out that the factor hardly reverts. Long forecasts and term "
            "premia depend on it. Try more data, or other priors such as jt.priors.Shrinkage."
        )
    yield from model.measurement.cautions(model, centre, span)
    yield from fragile_inversion(model, centre, panel.maturities)
    if model.transition_law == "moment-matched":
        yield ApproximationWarning(
            "This model's steps are moment-matched: they have the exact mean and variance, but "
            'under strong stochastic volatility not the true law. transition="exact" has that.'
        )


def inexact_steps(model: Model, panel: Panel, params: Params, states: States) -> Iterator[Warning]:
    """A caution if the numerical density of this draw of the factors' path may be far off."""
    if not model.has_numerical_steps:
        return
    level = np.transpose(states)
    logs = np.log(np.maximum(level[: model.square_root_factors], np.finfo(float).tiny))
    error = _path_error(model, params, Observations.of(panel), level, logs)
    if error > _LARGEST_STEP_ERROR:
        yield ApproximationWarning(
            f"The transition densities may be off by {error:.2g} in all, in logs, since the "
            "factors revert or feed one another quickly for such steps. Use more frequent data."
        )


def prior_conflicts(
    model: Model, panel: Panel, prior: ByName | None, median: Params
) -> Iterator[Warning]:
    """A caution if the data push parameters far into their priors' tails, or would like to."""
    space = ParameterSpace(model, len(panel.maturities), prior).for_curve(MeanYields.of(panel))
    found = []
    for block in space.blocks:
        if block.name not in median.values:
            continue
        values, names = median.values[block.name], element_names(block.name, block.shape)
        law = space.priors[block.name]
        # The errors' own defaults end where they do on purpose, and have cautions of their own.
        if isinstance(law, Uniform) and block.name not in (prior or {}):
            continue
        is_far = np.ravel(_is_in_tail(law, values))
        found += [f"{names[i]} at {np.ravel(values)[i]:.3g}" for i in block.free if is_far[i]]
    if found:
        yield IdentificationWarning(
            f"The prior and the data conflict: the data put {' and '.join(found)}, where the prior "
            "has next to no mass, so the result is a compromise between them. Check the units of "
            "the yields, maturities and steps, or give wider priors with prior=."
        )
    elif "theta" in space.priors and "theta" in median.values and "theta" not in dict(model.fixed):
        yield from _unreached_level(model, panel, space.priors, median)


def _unreached_level(
    model: Model, panel: Panel, priors: Mapping[str, Distribution], median: Params
) -> Iterator[Warning]:
    """A prior for the mean may also win, by making the rates wander far from that mean."""
    if "shift" in median.values or model.lowest_yield() not in (0.0, -np.inf):
        return
    theta = np.array(median.theta, float)
    # A Gaussian model's first factor is a yield; in the others the factors add up to one.
    parts = slice(1) if isinstance(model, Gaussian) else slice(None)
    mean, low, high = theta[parts].sum(), np.nanmin(panel.yields), np.nanmax(panel.yields)
    theta[parts] += (np.clip(mean, low, high) - mean) / theta[parts].size
    if not low <= mean <= high and np.all(_is_in_tail(priors["theta"], theta)[parts]):
        yield IdentificationWarning(
            f"The prior and the data conflict: the yields lie from {low:.1%} to {high:.1%}, but "
            f"the prior of theta holds their long-run mean at {mean:.1%}, and so makes them seem "
            "not to revert. Check the units of the yields, or give theta a wider prior."
        )


def _is_in_tail(law: Distribution, value: Elements) -> np.ndarray:
    """False for a law whose distribution function is not known here."""
    below = np.full(np.shape(value), 0.5)
    positive = np.maximum(value, np.finfo(float).tiny)
    match law:
        case OnSquare():
            return _is_in_tail(law.square, np.square(value))
        case Uniform():
            share = np.asarray((value - law.low) / (law.high - law.low))
            return np.minimum(share, 1 - share) < _EDGE
        case Normal():
            # A normal law that is cut short of its mean has its mode at the cut.
            below = special.ndtr((value - np.clip(law.mean, law.low, law.high)) / law.sd)
        case LogNormal():
            below = special.ndtr((np.log(positive) - law.log_mean) / law.log_sd)
        case Gamma():
            below = special.gammainc(law.shape, law.rate * positive)
        case InverseGamma():
            below = special.gammaincc(law.shape, law.scale / positive)
    return np.minimum(below, 1 - below) < _TAIL
