"""`jt.mle`."""

import dataclasses

from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import as_key, is_traced, require_choice
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.filters.choice import choose_method, exact_method, is_kalman_exact
from jaxterm.filters.methods import Kalman, Particle
from jaxterm.inference.maxima import maximize_exactly
from jaxterm.mcmc.search import search_size
from jaxterm.mcmc.target import concrete_target
from jaxterm.models import Model, Params
from jaxterm.models.validation import check_params
from jaxterm.results.estimate import build_estimate
from jaxterm.results.exact_estimate import ExactEstimate
from jaxterm.shapes import Seed

_vector_of = cached_jit(lambda space, params: space.standard_vector(space.unconstrain(params)))


def mle(
    model: Model,
    panel: Panel,
    *,
    key: Seed = 0,
    method: str | None = None,
    optimizer: str = "gradient",
    starts: int | None = None,
    start: Params | None = None,
    nodes: int | None = None,
    particles: int | None = None,
    proposal: str | None = None,
    threshold: float | None = None,
) -> ExactEstimate:
    """Maximise the exact likelihood, from each promising mode that a search finds.

    Args:
        key: a JAX random key or an integer seed, for the search and any particle filter.
        method: as in `jt.loglik`, with its options `nodes`, `particles`, `proposal`, `threshold`.
        optimizer: `"gradient"`, which is L-BFGS, or Adam on a particle likelihood; or `"grid"`,
            a search among neighbouring grid points.
        starts: the size of the search, by default 32 per factor.
        start: parameters from which to climb as well.

    Warns:
        ConvergenceWarning: if the result is not an interior maximum of an accurate likelihood.
    """
    target = concrete_target(model, panel)
    if is_traced(key):
        raise InputError("jt.mle cannot run under jit or vmap; call it with one key at a time.")
    chosen = choose_method(
        model, method, nodes=nodes, particles=particles, proposal=proposal, threshold=threshold
    )
    if isinstance(chosen, Kalman) and not is_kalman_exact(model):
        raise InputError(
            "The Kalman likelihood is not exact for square-root factors, these errors or a bound; "
            f'use jt.qml for it, or method="{exact_method(model)}".'
        )
    require_choice(optimizer, "optimizer", ("gradient", "grid"))
    starts = search_size(model, starts)
    if start is not None:
        check_params(model, start, len(panel.maturities))
    space, seeds = target.space, as_batch(seed_of(as_key(key)))
    (found,) = maximize_exactly(
        seeds,
        as_batch(target),
        chosen,
        starts,
        refines=nodes is None,
        start=None if start is None else as_batch(_vector_of(space, start)),
        by_grid=optimizer == "grid",
    )
    chosen = found.method
    frame, optimum, likelihood = row((found.frame, found.optimum, found.likelihood))
    estimate = build_estimate(space, panel, optimum)
    fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    if not likelihood.ok and estimate.status != "failed":
        fields |= {"status": "not converged", "message": f"NOT converged. {likelihood.message}"}
    elif isinstance(chosen, Particle) and estimate.status == "not converged":
        fields["message"] += " The particle gradient may also be too noisy: raise particles=."
    result = ExactEstimate(
        **fields,
        method=chosen.name,
        loglik_error=float(likelihood.error),
        _method=chosen,
        _target=target,
        _frame=frame,
    )
    result.warn_if_unconverged()
    return result
