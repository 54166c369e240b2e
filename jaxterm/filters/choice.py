"""Turns the `method=` argument and its options into a checked `Method`."""

import numbers
from typing import Any

from jaxterm.checks import require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.filters.methods import Inversion, Kalman, Method, Particle, Quadrature
from jaxterm.filters.proposals import PROPOSALS
from jaxterm.filters.quadrature import DEFAULT_NODES
from jaxterm.filters.routes import require_moments, route
from jaxterm.keys import as_key
from jaxterm.models import Model
from jaxterm.models.volatility.moving import moving_shocks
from jaxterm.shapes import Key, Seed

DEFAULT_PARTICLES = 1000
_OPTIONS = {
    "inversion": (),
    "kalman": (),
    "quadrature": ("nodes",),
    "particle": ("particles", "proposal", "threshold"),
}
_FEWEST_NODES = 8
# The most numbers that a grid may have on one date. A gradient stores that many for every date.
_LARGEST_GRID = 2**21
_MOST_NODES = 512


def exact_method(model: Model) -> str:
    """The name of the best exact method for this model."""
    return route(model).method or ("particle" if _why_no_quadrature(model) else "quadrature")


def _why_no_quadrature(model: Model) -> str | None:
    if not model.is_linear_normal:
        return "needs independent normal errors, linear observables and no lower bound"
    if moving_shocks(model) and not model.volatility_law.is_constant:
        return "needs Gaussian shocks of a constant size"
    if model.factors not in DEFAULT_NODES:
        return f"serves up to {max(DEFAULT_NODES)} factors, and this model has {model.factors}"
    return None if model.independent_factors else "needs independent factors, and these are not"


def choose_method(model: Model, method: Any, **options: Any) -> Method:
    """The method of this name. Without a name, that whose options are given, or the exact one."""
    options = {name: value for name, value in options.items() if value is not None}
    if method is None:
        implied = (name for name, known in _OPTIONS.items() if options.keys() & set(known))
        method = next(implied, exact_method(model))
    require_choice(method, "method", _OPTIONS)
    if wrong := options.keys() - set(_OPTIONS[method]):
        option = min(wrong)
        owner = next(name for name, known in _OPTIONS.items() if option in known)
        raise InputError(
            f'{option}= is an option of method="{owner}", not of "{method}"; drop it, or change '
            "the method."
        )
    if method == "kalman":
        require_moments(model)
        return Kalman()
    if (method == "inversion") != (inverts := exact_method(model) == "inversion"):
        has = "has" if inverts else "has no"
        raise InputError(
            f'method="{method}" cannot serve a model that {has} yields free of error; use '
            f'method="{exact_method(model)}".'
        )
    if method == "particle":
        return particle_method(**options)
    return _quadrature(model, **options) if method == "quadrature" else Inversion()


def most_nodes(model: Model) -> int:
    """The finest grid allowed, in nodes per factor."""
    return min(round(_LARGEST_GRID ** (1 / model.factors)), _MOST_NODES)


def _quadrature(model: Model, nodes: Any = None) -> Quadrature:
    if reason := _why_no_quadrature(model):
        raise InputError(f'The quadrature {reason}; use method="{exact_method(model)}".')
    nodes = DEFAULT_NODES[model.factors] if nodes is None else nodes
    if require_count(nodes, "nodes", _FEWEST_NODES) > most_nodes(model):
        raise InputError(
            f"nodes is {nodes}, too fine a grid for {model.factors} factors; use at most "
            f'{most_nodes(model)}, or method="particle".'
        )
    return Quadrature(int(nodes))


def particle_method(
    particles: Any = DEFAULT_PARTICLES, proposal: Any = "lookahead", threshold: Any = 0.5
) -> Particle:
    """A particle filter with checked settings."""
    if not isinstance(threshold, numbers.Real) or not 0 <= float(threshold) <= 1:
        raise InputError(
            f"threshold is {threshold!r}; give the effective share of particles below which to "
            "resample, from 0 (never) to 1 (always)."
        )
    return Particle(
        require_count(particles, "particles", 2),
        require_choice(proposal, "proposal", PROPOSALS),
        float(threshold),
    )


def key_for(method: Method, key: Seed) -> Key | None:
    """The checked key if the method is random, and otherwise None."""
    return as_key(key) if isinstance(method, Particle) else None


def is_kalman_exact(model: Model) -> bool:
    """Whether the Kalman filter gives the likelihood itself, not a quasi-likelihood."""
    return route(model).loglik is not None and model.has_normal_steps
