"""Updates of the factors, and those of parameters that several samplers share."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.filters.normal_smoother import draw_smoothed
from jaxterm.mcmc.kernels import accept_by_date
from jaxterm.mcmc.maps.factor_map import approximate_path
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget, Law, Update, metropolis, tuned
from jaxterm.mcmc.papers.tailoring import noise_law
from jaxterm.shapes import Array, ByDate, Count, Key, Keys, Line, Path, Scalar, Vector
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# Tukey's lambda law has Student-like tails for a negative lambda; here its variance is 5.6.
_LAMBDA = -0.14

# (key, state, path, row) to new values for that factor's row, and a function from the changed
# path to each date's log ratio of the reverse proposal density to the forward one.
Proposal = Callable[[Array, GibbsState, Array, Array], tuple[Array, Callable[[Array], Array]]]


def normal_proposal(target: GibbsTarget) -> Proposal:
    """Equation 39 of Fruehwirth-Schnatter and Geyer: the conditional, were the steps normal."""

    def propose(key: Key, state: GibbsState, level: Path, row: Count) -> tuple[ByDate, Callable]:
        given = target.given(state.point)

        def moments(level: Path) -> tuple[ByDate, ByDate]:
            normal = approximate_path(given, level, widened=False)
            precision = sm.diagonal(normal.block)[row]
            return level[row] + normal.gradient[row] / precision, precision

        def log_ratio(changed: Path) -> ByDate:
            back_mean, back_precision = moments(changed)
            back = back_precision * (level[row] - back_mean) ** 2
            return (shocks**2 - back + fast_log(back_precision / precision)) / 2

        (mean, precision), shocks = moments(level), jax.random.normal(key, level.shape[1:])
        return mean + shocks / jnp.sqrt(precision), log_ratio

    return propose


def tukey_walk(name: str) -> Proposal:
    """A random walk with Tukey-lambda steps, whose log scales are `state.scales[name]`."""

    def propose(key: Key, state: GibbsState, level: Path, row: Count) -> tuple[ByDate, Callable]:
        uniform = jax.random.uniform(key, level.shape[1:])
        steps = (uniform**_LAMBDA - (1 - uniform) ** _LAMBDA) / _LAMBDA
        return level[row] + jnp.exp(state.scales[name][row]) * steps, lambda _: jnp.zeros(())

    return propose


def first_walk_scales(target: GibbsTarget, point: Vector, level: Path) -> Path:
    """The log of each factor's conditional standard deviation on each date."""
    return -jnp.log(sm.diagonal(approximate_path(target.given(point), level).block)) / 2


def single_site_sweep(target: GibbsTarget, propose: Proposal, tunes: str | None = None) -> Update:
    """Update every factor on every date by itself, and return (K, T) acceptance probabilities.

    Dates of one parity do not touch each other, so updating them all at once is the same kernel as
    updating them in turn. A negative proposal for a square-root factor is rejected; drawing it
    again, as one paper does, would make the proposal asymmetric.
    """
    model, data = target.chart.space.model, target.data
    # The first pass changes no date. It gives the starting terms from the same compiled density.
    parities = np.array([-1] + [0, 1] * model.factors)
    rows = np.r_[0, np.repeat(np.arange(model.factors), 2)]

    def update(key: Key, state: GibbsState) -> tuple[GibbsState, Path]:
        given = target.given(state.point)

        def one(carry: tuple[Path, ByDate], inputs: tuple) -> tuple[tuple, ByDate]:
            (level, terms), ((proposal_key, accept_key), row, parity) = carry, inputs
            values, log_ratio = propose(proposal_key, state, level, row)
            allowed = jnp.isfinite(values) & ((values > 0) | (row >= model.square_root_factors))
            tried = (jnp.arange(data.dates) % 2 == parity) & allowed
            changed = level.at[row].set(jnp.where(tried, values, level[row]))
            logs = fast_log(changed[: model.square_root_factors])
            new_terms = given.date_terms(changed, logs) - logs.sum(0)
            chance, ratio = jax.random.uniform(accept_key, (data.dates,)), log_ratio(changed)
            kept, terms, probability = accept_by_date(chance, tried, terms, new_terms, ratio)
            level = jnp.where(kept, changed, level)
            return (level, jnp.where(parity < 0, new_terms, terms)), probability

        inputs = (jax.random.split(key, (len(rows), 2)), rows, parities)
        (level, terms), rates = jax.lax.scan(one, (state.latent, jnp.zeros(data.dates)), inputs)
        log_density = target.chart.log_prior(state.point) + given.measured.constant + terms.sum()
        state = state._replace(latent=level, log_density=log_density)
        rates = rates[1::2] + rates[2::2]
        return tuned(state, tunes, rates) if tunes else state, rates

    return update


def simulation_smoother(target: GibbsTarget) -> Update:
    """Draw all Gaussian factors at once, from their exact law."""

    def update(key: Key, state: GibbsState) -> tuple[GibbsState, Path]:
        level = draw_smoothed(*target.given(state.point)[:3], key)
        log_density = target.log_density(state.point, level)
        return state._replace(latent=level, log_density=log_density), jnp.ones_like(level)

    return update


class Choice(NamedTuple):
    """The one of `laws` that the traced index `which` picks."""

    which: Array
    laws: Sequence[Law]

    def draw(self, key: Key) -> Vector:
        return jax.lax.switch(self.which, [law.draw for law in self.laws], key)

    def log_density(self, point: Vector) -> Scalar:
        return jax.lax.switch(self.which, [law.log_density for law in self.laws], point)


# (key, state, index, point) to the proposal for one element. The key is for choosing among laws.
ScalarLaw = Callable[[Array, GibbsState, Array, Array], Law]


def one_at_a_time(target: GibbsTarget, law: ScalarLaw) -> Update:
    """Update every element but the noise in turn, in one scan, so that it is compiled once."""
    indices = np.flatnonzero(target.chart.owners != "noise")

    def one(state: GibbsState, inputs: tuple[Keys, Count]) -> tuple[GibbsState, Scalar]:
        (choice_key, key), index = inputs
        return metropolis(key, target, state, functools.partial(law, choice_key, state, index))

    def update(key: Key, state: GibbsState) -> tuple[GibbsState, Line]:
        return jax.lax.scan(
            one, state, (jax.random.split(key, (len(indices), 2)), jnp.asarray(indices))
        )

    return update


def noise_updates(target: GibbsTarget) -> dict[str, Update]:
    """The update of the noise, if any of it is free."""

    def update(key: Key, state: GibbsState) -> tuple[GibbsState, Scalar]:
        return metropolis(key, target, state, functools.partial(noise_law, target, state.latent))

    return {"noise": update} if len(target.chart.indices("noise")) else {}
