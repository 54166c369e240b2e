"""Single-site Metropolis steps, which carry a factor between zero and a small level.

Such a date has two peaks, with a valley of a few nats between them that a trajectory seldom
crosses, and the parameters follow the ends of the spells at zero. A long random-walk step clears
the valley: t' = t + U(-5, 5), in the coordinate t of `to_positive`. It is taken under the frozen
map, so the date's other factors make up for it in the yields.
"""

from typing import cast

import jax
import jax.numpy as jnp

from jaxterm._runtime.batching import batch_max
from jaxterm.mcmc.kernels import Chain, Info, Kernel, accept_by_date, aside
from jaxterm.mcmc.maps.frozen import FrozenMap
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.target import Target
from jaxterm.shapes import ByDate, Count, Key, Path, Position
from jaxterm.special.elementary import stored

# In the coordinate t: the longest step, and the middle and half-width of the valley. They
# were set on CIR(3) for panel A and the Federal Reserve's curve, and CIR(2) for US days of 2010-19.
_LONGEST_STEP, _VALLEY, _VALLEY_WIDTH = 5.0, 1.0, 2.0


def single_site_steps(target: Target, transport: TransportMap, passes: Count) -> Kernel:
    """`passes` passes, each over the even or the odd dates. The map must be a `FrozenMap`."""
    frozen, dates = cast(FrozenMap, transport.factors), target.data.dates

    @jax.jit
    def sweep(key: Key, position: Position) -> Position:
        params = target.space.constrain(transport.vector(position))
        given = frozen.given(target.model, params, target.data)
        conditional = frozen.condition(given)
        start = frozen.coupling.move(transport.noise(target, position), conditional.pushes)
        # Each date mostly moves the factor that is nearest to the valley.
        usual = frozen.anchor / jnp.stack(conditional.widths) + frozen.depth
        weights = jnp.cumsum(1 / (_VALLEY_WIDTH**2 + (usual - _VALLEY) ** 2), axis=0)
        upper = weights / weights[-1]
        lower = jnp.concatenate([jnp.zeros_like(upper[:1]), upper[:-1]])

        @jax.jit
        def terms_at(moves: Path) -> ByDate:
            image, log_jacobians = frozen.place(conditional, moves)
            return log_jacobians + given.date_terms(image.level, image.log_level)

        def one_pass(index: Count, carry: tuple[Path, ByDate]) -> tuple[Path, ByDate]:
            moves, terms = carry
            # A date that moves takes its step from the number of the next date, which does not.
            uniform = jax.random.uniform(jax.random.fold_in(key, index + 1), (dates + 2,))
            chance, step, choice = uniform[:-2], 2 * uniform[1:-1] - 1, uniform[-1]
            tried = (jnp.arange(dates) % 2 == index % 2) & (index >= 0)
            chosen = tried & (lower <= choice) & (choice < upper)
            proposed = stored(moves + chosen * _LONGEST_STEP * step / frozen.spread)
            new_terms = terms_at(proposed)
            accepted, terms, _ = accept_by_date(chance, tried, terms, new_terms)
            return jnp.where(accepted, proposed, moves), jnp.where(index < 0, new_terms, terms)

        # Pass -1 moves no date. It gives the starting terms from the same compiled density.
        moves, _ = jax.lax.fori_loop(-1, passes, one_pass, (start, jnp.zeros(dates)))
        change = frozen.noise_for(moves - start).ravel() / transport.scale
        return position.at[target.space.size :].add(change)

    def step(key: Key, chain: Chain) -> tuple[Chain, Info]:
        start = jnp.asarray(chain.position)
        position = jax.lax.cond(batch_max(passes) > 0, sweep, lambda _, x: x, key, start)
        return aside(chain, jnp.where(passes > 0, position, start), jnp.minimum(passes, 1))

    return step
