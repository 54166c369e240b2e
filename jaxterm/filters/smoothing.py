"""`jt.filter` and `jt.smooth`."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_choice, require_count
from jaxterm.data.panel import Panel
from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.filters.choice import choose_method, key_for
from jaxterm.filters.loglik import Likelihood, checked_tolerance, judge, refined
from jaxterm.filters.methods import Inversion, Method, Particle, Request
from jaxterm.filters.routes import route
from jaxterm.keys import as_key
from jaxterm.models import Model, Observations, Params
from jaxterm.models.validation import check_evaluation
from jaxterm.shapes import Array, ByName, Key, Seed


class Factors(eqx.Module):
    """The factors' law on each date. Every number is NaN if the filter's weights vanished.

    Attributes:
        mean, sd: (dates, factors).
        low, high: (dates, factors), a band with equal tails.
        paths: (paths, dates, factors) joint draws, if any were asked for.
        likelihood: the log likelihood of the same pass, with its error estimate and status.
    """

    mean: Array
    sd: Array
    low: Array
    high: Array
    paths: Array | None
    likelihood: Likelihood


@cached_jit
def _locate(
    method: Method, model: Model, params: Params, data: Observations, key: Key | None, ask: Request
) -> Factors:
    evaluation, bands, paths = method.locate(model, params, data, key, ask)
    likelihood = judge(evaluation, method, checked_tolerance(method))
    found = jnp.isfinite(likelihood.value)
    bands, paths = jax.tree.map(lambda x: jnp.where(found, x, jnp.nan), (bands, paths))
    return Factors(bands.mean, bands.sd, bands.low, bands.high, paths, likelihood)


def _factors(given: tuple, name: object, key: PyTree, ask: Request, options: ByName) -> Factors:
    model, params, panel = given
    model = check_evaluation(model, params, panel)
    method = choose_method(model, name, **options)
    if ask.ancestral and not isinstance(method, Particle):
        raise InputError('smoother="ancestral" follows particles; use it with method="particle".')
    if isinstance(method, Particle) and not ask.smoothed and options["proposal"] is None:
        method = Particle(method.particles, "adapted", method.threshold)
    key = as_key(key) if ask.paths else key_for(method, key)
    method = Inversion() if route(model).method == Inversion.name else method
    data, results = Observations.of(panel), []

    def compute(method: Method) -> Likelihood:
        results.append(_locate(method, model, params, data, key, ask))
        return results[-1].likelihood

    tolerance = checked_tolerance(method)
    result = compute(method) if options["nodes"] else refined(compute, model, method, tolerance)[1]
    if not is_traced(result.code) and not result.ok:
        message = f"These factors are not to be trusted. {result.message}"
        warn(ApproximationWarning(message))
    return results[-1]


def _checked_coverage(coverage: Any) -> PyTree:
    if not isinstance(coverage, numbers.Real) or not 0 < float(coverage) < 1:
        raise InputError(f"coverage is {coverage!r}; give a probability, such as 0.95.")
    return float(coverage)


def filter(
    model: Model,
    params: Params,
    panel: Panel,
    method: str | None = None,
    *,
    key: Seed = 0,
    coverage: float = 0.95,
    nodes: int | None = None,
    particles: int | None = None,
    proposal: str | None = None,
    threshold: float | None = None,
) -> Factors:
    """The factors on each date, given the yields up to that date. Works under `jit` and `vmap`.

    `coverage` is the probability inside the band. The other arguments are those of `jt.loglik`,
    but the default proposal is `"adapted"`, which does not steer particles by later yields.
    """
    options = {"nodes": nodes, "particles": particles, "proposal": proposal, "threshold": threshold}
    request = Request(_checked_coverage(coverage), smoothed=False)
    return _factors((model, params, panel), method, key, request, options)


def smooth(
    model: Model,
    params: Params,
    panel: Panel,
    method: str | None = None,
    *,
    key: Seed = 0,
    coverage: float = 0.95,
    paths: int = 0,
    smoother: str = "backward",
    nodes: int | None = None,
    particles: int | None = None,
    proposal: str | None = None,
    threshold: float | None = None,
) -> Factors:
    """The factors on each date, given all the yields. Works under `jit` and `vmap`.

    Args:
        coverage: the probability inside the band.
        paths: how many whole paths to draw as well.
        smoother: for the particle filter, `"backward"` simulation, or `"ancestral"`, which reads
            the particles' own past: cheaper, but thin on early dates.

    The other arguments are those of `jt.loglik`.
    """
    options = {"nodes": nodes, "particles": particles, "proposal": proposal, "threshold": threshold}
    ancestral = require_choice(smoother, "smoother", ("backward", "ancestral")) == "ancestral"
    paths = require_count(paths, "paths", 0)
    request = Request(_checked_coverage(coverage), True, paths, ancestral)
    return _factors((model, params, panel), method, key, request, options)
