"""The factors on dates that a fit skipped, because an error-free yield was missing.

The likelihood uses no yield of such a date, so by the Markov property its factors x have the law
p(x | earlier) p(later | x), given those of the date before and of the next revealed date. After
the last revealed date that is one exact draw. Before it, candidates are resampled by importance
(Rubin, 1987). Half of them come from p(x | earlier), and half from a step with the mean and the
variance of a Brownian bridge, much as in Durham and Gallant (2002).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.data.panel import Panel
from jaxterm.models import Model, Params, State
from jaxterm.shapes import Array, ByFactor, Key

States = Float[np.ndarray, "chains draws dates factors"]
Pair = Float[Array, "2"]
_CANDIDATES, _AXES = 32, (0, None, 0, 0, 0, None)
# Sets these draws apart from those that a sampler or a forecast makes with the same key.
_STREAM = 2**31 - 1


def elapsed_years(panel: Panel) -> Float[np.ndarray, " dates"]:
    """The time of each date since the first."""
    return np.append(0.0, np.cumsum(panel.dt + np.zeros(len(panel.yields) - 1)))


def _draw(
    key: Key, model: Model, params: Params, earlier: ByFactor, later: ByFactor, years: Pair
) -> ByFactor:
    """`years` says how far away `earlier` and `later` are: infinitely, where there is none."""
    step_key, initial_key, choice_key = jax.random.split(key, 3)
    (has_earlier, has_later), (since, until) = jnp.isfinite(years), jnp.nan_to_num(years, posinf=1)
    share = jnp.where(has_earlier, since / (since + until), 1.0)
    # The candidates of kind 0 step on from the date before, and those of kind 1 from the bridge.
    kind, spans = np.arange(_CANDIDATES) % 2, jnp.array([since, share * until, until])
    levels = jnp.stack([earlier, earlier + share * (later - earlier), later])
    points = State.from_level(levels, model.square_root_factors)
    drawn = jax.vmap(model.draw_step, (0, None, 0, 0))(
        jax.random.split(step_key, _CANDIDATES),
        params,
        tree.map(lambda x: x[kind], points),
        spans[kind],
    )
    initial, kept = model.draw_initial(initial_key, params, kind.shape), has_earlier | (kind == 1)
    drawn = tree.map(lambda x, y: jnp.where(kept[:, None], x, y), drawn, initial)

    into = np.array([True, True, False])[:, None, None]
    start = tree.map(lambda x, y: jnp.where(into, x[:, None], y), points, drawn)
    end = tree.map(lambda x, y: jnp.where(into, y, x[:, None]), points, drawn)
    prior, bridge, onward = model.step_logpdf(params, start, end, spans[:, None])
    prior = jnp.where(has_earlier, prior, model.initial_logpdf(params, drawn))
    weights = jnp.nan_to_num(prior + onward - jnp.logaddexp(prior, bridge), nan=-jnp.inf)
    return drawn.level[has_later * jax.random.categorical(choice_key, weights)]


_draw_all = cached_jit(jax.vmap(jax.vmap(_draw, _AXES), _AXES))


def fill_unrevealed(key: Key, model: Model, params: Params, panel: Panel, states: States) -> States:
    """`states`, with a draw in place of each NaN. Successive dates are drawn jointly."""
    skipped = np.isnan(states[0, 0]).any(-1)
    if skipped.all() or not skipped.any():
        return states
    states, revealed, times = states.copy(), np.flatnonzero(~skipped), elapsed_years(panel)
    key = jax.random.fold_in(key, _STREAM)
    for row in np.flatnonzero(skipped):
        # A date on the wrong side stands in where there is none.
        before = row - 1 if row else revealed[0]
        after = next(iter(revealed[revealed > row]), row - 1)
        years = np.array([times[row] - times[before], times[after] - times[row]])
        around = (states[:, :, before], states[:, :, after], np.where(years > 0, years, np.inf))
        keys = jax.random.split(jax.random.fold_in(key, row), states.shape[:2])
        states[:, :, row] = _draw_all(keys, model, params, *around)
    return states
