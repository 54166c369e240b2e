"""`jt.mle`, and its result with profile likelihoods."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import as_floats, is_traced, require_choice
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError
from jaxterm.estimators.estimate import Estimate, build_estimate
from jaxterm.filters.choice import choose_method, exact_method, is_kalman_exact
from jaxterm.filters.methods import Kalman, Method, Particle
from jaxterm.inference.exact_likelihood import Frame, Hold, Surface
from jaxterm.inference.maxima import maximize_exactly
from jaxterm.keys import as_key
from jaxterm.mcmc.search import search_size
from jaxterm.mcmc.target import Target, concrete_target
from jaxterm.models import Model, Params
from jaxterm.models.priors.space import element_names
from jaxterm.models.validation import check_model, check_params
from jaxterm.shapes import Seed

# The spring that holds a profiled value is this wide, in standard errors.
_SPRING = 0.05
_PROFILE_POINTS = np.linspace(-3, 3, 9)
# A profile's point is at its maximum if the gradient promises less than this many nats.
_SETTLED_NATS = 0.05

_held_value = cached_jit(jax.value_and_grad(lambda vector, hold, space: hold.value(space, vector)))
_vector_of = cached_jit(lambda space, params: space.standard_vector(space.unconstrain(params)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ExactEstimate(Estimate):
    """An `Estimate` on the exact likelihood, which has no `sandwich_se`.

    Attributes:
        method: the name of the likelihood that was maximised.
        loglik_error: its error estimate at the maximum, as in `jt.likelihood`.
    """

    method: str
    loglik_error: float
    _method: Method
    _target: Target
    _frame: Frame

    def profile(self, parameter: str, values: Any = None, *, key: Seed = 0) -> DataFrame:
        """The largest log likelihood at each of some values of one quantity.

        Args:
            parameter: a row of `summary()`, such as `"kappa[0]"`, `"noise"` or `"q[1]"`.
            values: by default, nine that span three standard errors either side.

        Returns:
            A row per value, with `loglik`; `deviance`, twice its drop from the maximum, which is
            below 3.84 inside a 95% interval; and whether the ascent `converged`.
        """
        known = self.params.values | self.derived
        places = {
            label: (name, element)
            for name, value in known.items()
            for element, label in enumerate(element_names(name, np.shape(value)))
        }
        if parameter in known and np.size(known[parameter]) == 1:
            parameter = element_names(parameter, np.shape(known[parameter]))[0]
        hold = Hold(*places[require_choice(parameter, "parameter", places)], False, 0.0, 1.0)
        centre, whitener = self._frame
        best, slope = jax.device_get(_held_value(centre, hold, self._target.space))
        direction = whitener.T @ slope
        se = np.linalg.norm(direction)
        if self.status == "failed" or not se > 0:
            raise InputError(f"{parameter} is fixed or was not estimated, so it has no profile.")
        direction = direction / se
        if values is None:
            line = [self._frame.moved(distance * direction).centre for distance in _PROFILE_POINTS]
            values = np.unique(
                [_held_value(vector, hold, self._target.space)[0] for vector in line]
            )
        values = as_floats(values, "values").reshape(-1)
        if not values.size or not np.isfinite(values).all():
            raise InputError(f"values is {values}; list finite values of {parameter}.")

        # Positive quantities are mostly products of powers, so in logs the spring is straight.
        logged = bool(best > 0 and values.min() > 0)
        targets, origin, se = (
            (np.log(values), np.log(best), se / best) if logged else (values, best, se)
        )
        narrowed = whitener @ (
            np.eye(len(direction)) - (1 - _SPRING) * np.outer(direction, direction)
        )
        seeds, fits, rows = as_batch(seed_of(as_key(key))), as_batch(self._target), {}
        # Each ascent starts from its neighbour's end, outward from the estimate.
        ends = {False: (centre, origin), True: (centre, origin)}
        for index in np.argsort(np.abs(targets - origin)):
            target = float(targets[index])
            hold = Hold(hold.name, hold.element, logged, target, float(_SPRING * se))
            surface = Surface(seeds, self._method, fits, hold)
            start, reached = ends[bool(target > origin)]
            start = start + whitener @ direction * np.clip((target - reached) / se, -3, 3)
            end = surface.ascend(as_batch(Frame(start, narrowed)), branch=0)
            frame, (value, gradient) = row((end, surface.slope(end, branch=1)))
            reached = float(_held_value(frame.centre, hold, self._target.space)[0])
            energy = ((reached - target) / hold.width) ** 2 / 2
            # The spring's force is the profile's slope, which carries the value on to the target.
            settled = (
                np.isfinite(value) and max(gradient @ gradient / 2, energy / 10) < _SETTLED_NATS
            )
            rows[index] = (
                float(value - energy),
                float(2 * (self.loglik - value + energy)),
                bool(settled),
            )
            ends[bool(target > origin)] = (frame.centre, reached)
        return pd.DataFrame(
            [rows[index] for index in range(len(values))],
            index=pd.Index(values, name=parameter),
            columns=["loglik", "deviance", "converged"],
        )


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
    check_model(model)
    # A start states its laws, and a quadrature serves only the simplest.
    is_stated = start is not None or nodes is not None or method == "quadrature"
    target = concrete_target(model.settled(start) if is_stated else model, panel)
    model = target.model
    if is_traced(key):
        raise InputError("jt.mle cannot run under jit or vmap; call it with one key at a time.")
    chosen = choose_method(
        model, method, nodes=nodes, particles=particles, proposal=proposal, threshold=threshold
    )
    if isinstance(chosen, Kalman) and not is_kalman_exact(model):
        raise InputError(
            "The Kalman likelihood is not exact for square-root factors, these errors, or yields "
            f'that are not linear; use jt.qml for it, or method="{exact_method(model)}".'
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
