"""Metropolis within Gibbs: a target, a state, and updates that are applied in turn."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxterm.deferred import SamplingAlgorithm, blackjax
from jaxterm.filters.inversion import inversion_loglik, revealed_factors
from jaxterm.mcmc.maps.factor_map import Given
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.models import Observations, Params, path_logpdf
from jaxterm.shapes import Array, Elements, Key, Path, Scalar, Vector
from jaxterm.special.elementary import fast_log

# Random walks are tuned towards this acceptance rate.
_WANTED_ACCEPTANCE = 0.4


class GibbsState(NamedTuple):
    """One chain."""

    point: Array  # the parameters, in the coordinates of the kernel's chart
    latent: Array  # (K, T) factors, or whatever else the kernel augments the data with
    log_density: Array
    scales: dict[str, Array]  # log step sizes, by update
    gain: Array  # how fast they adapt; 0 after warm-up


class GibbsTarget(eqx.Module):
    """The joint density of the parameters, the factors and the yields."""

    chart: Chart
    data: Observations

    @property
    def is_revealed(self) -> bool:
        """Whether the yields reveal the factors, so that nothing is latent."""
        return bool(self.chart.space.model.error_free)

    def given(self, point: Vector) -> Given:
        """What the factors' law depends on at `point`."""
        return Given.of(self.chart.space.model, self.chart.params(point), self.data)

    def first_latent(self, level: Float[Array, "factors _"], inner_points: int) -> Elements:
        """The latent values of a chain that starts with these factors."""
        return jnp.zeros(0) if self.is_revealed else level

    def level(self, params: Params, latent: Elements) -> Path:
        """The factors."""
        model = self.chart.space.model
        return revealed_factors(model, params, self.data) if self.is_revealed else latent

    def records(self, params: Params, latent: Elements) -> dict[str, Elements]:
        """Anything else to keep with each draw."""
        return {}

    def log_likelihood(self, params: Params, latent: Elements) -> Scalar:
        """log p(yields, factors | parameters)."""
        model, data = self.chart.space.model, self.data
        if self.is_revealed:
            return inversion_loglik(model, params, data)
        log_level = fast_log(latent[: model.square_root_factors])
        path = path_logpdf(model, params, data, latent, log_level) - log_level.sum()
        return path + model.measure(params, data).log_density(latent)

    def log_density(self, point: Vector, latent: Elements) -> Scalar:
        """With the prior. It is -inf outside the parameters' range."""
        value = self.chart.log_prior(point) + self.log_likelihood(self.chart.params(point), latent)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)


class Law(Protocol):
    """A proposal for the whole point, which changes some of its elements."""

    def draw(self, key: Key) -> Vector:
        """A proposed point."""

    def log_density(self, point: Vector) -> Scalar:
        """The log density of proposing `point`."""


# Returns the next state and its acceptance probabilities.
Update = Callable[[Array, GibbsState], tuple[GibbsState, Array]]


def metropolis(
    key: Key, target: GibbsTarget, state: GibbsState, law_at: Callable[[Vector], Law]
) -> tuple[GibbsState, Scalar]:
    """BlackJAX's Metropolis-Hastings step on the parameters, proposing from `law_at(point)`."""
    moved, info = blackjax.mcmc.random_walk.build_rmh()(
        key,
        blackjax.mcmc.random_walk.RWState(state.point, state.log_density),
        lambda point: target.log_density(point, state.latent),
        lambda key, point: law_at(point).draw(key),
        lambda start, end: law_at(start.position).log_density(end.position),
    )
    return state._replace(point=moved.position, log_density=moved.logdensity), info.acceptance_rate


def tuned(state: GibbsState, name: str, acceptance: Elements) -> GibbsState:
    """The state after a Robbins-Monro step on the random walks of the update `name`."""
    scale = state.scales[name] + state.gain * (acceptance - _WANTED_ACCEPTANCE)
    return state._replace(scales=state.scales | {name: scale})


def gibbs(
    target: GibbsTarget,
    updates: Mapping[str, Update],
    first_scales: Callable[[Elements, Elements], dict[str, Elements]] = lambda point, latent: {},
) -> SamplingAlgorithm:
    """The kernel that applies each update once. Its info maps their names to acceptance rates.

    `init` takes a pair of a point and its latent values.
    """

    def init(position: PyTree, rng_key: Key | None = None) -> GibbsState:
        density = target.log_density(*position)
        return GibbsState(position[0], position[1], density, first_scales(*position), jnp.zeros(()))

    def step(rng_key: Key, state: PyTree) -> tuple[GibbsState, dict[str, Elements]]:
        info = {}
        for key, name in zip(jax.random.split(rng_key, len(updates)), updates, strict=True):
            state, info[name] = updates[name](key, state)
        return state, info

    return blackjax.base.SamplingAlgorithm(init, step)  # type: ignore[arg-type]
