"""Independence Metropolis-Hastings steps on all the parameters, with the factors' noise held.

With p the whitened posterior and q a mixture of Student laws that is fitted to earlier draws, the
proposal xi' ~ q is accepted with the probability min(1, p(xi', u) q(xi) / (p(xi, u) q(xi'))).

Where the map is factorised anew for each parameter value, the noise u hardly depends on them, so a
step is accepted as if the factors had been integrated out. It crosses in one move between lobes and
along bent ridges of a weakly identified posterior, where trajectories can only creep.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxterm.mcmc.kernels import Chain, Density, Info, Kernel, aside
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.shapes import Array, Count, Key, Position, Scalar, Table, Vectors

# These were set on the near-unit-root paper's simulated A1(3).
_COMPONENTS = 8
_ROUNDS = 30
# The covariance within all components counts as this many draws in each.
_POOLED_DRAWS = 15


def blank_proposal(size: int) -> StudentMixture:
    """One of the right shapes, so that chains which fit one later need no compiling."""
    zeros, roots = np.zeros((_COMPONENTS, size)), np.tile(np.eye(size), (_COMPONENTS, 1, 1))
    even = np.full(_COMPONENTS, -np.log(_COMPONENTS))
    return StudentMixture(even, zeros, zeros + 1, zeros, zeros, roots)


def fit_proposal(points: Vectors, used: Float[Array, " points"]) -> StudentMixture:
    """Components fitted to the `used` points by expectation-maximisation, as if normal."""
    seeds = points[jnp.searchsorted(used.cumsum(), jnp.linspace(1, used.sum(), _COMPONENTS))]
    # The points are whitened, so this ridge matters only if they have not moved.
    ridge, blank = 1e-6 * np.eye(points.shape[1]), blank_proposal(points.shape[1])

    def improve(_: Count, carry: tuple[Table, StudentMixture]) -> tuple[Table, StudentMixture]:
        shares = used * jax.nn.softmax(carry[0], axis=0)
        counts = shares.sum(1) + 1.0
        centres = shares @ points / counts[:, None]
        gaps = points - centres[:, None]
        scatter = (gaps * shares[..., None]).swapaxes(1, 2) @ gaps
        scatter += _POOLED_DRAWS * (scatter.sum(0) / used.sum() + ridge)
        roots = jnp.linalg.cholesky(scatter / (counts + _POOLED_DRAWS)[:, None, None])
        squares = jnp.sum((gaps @ jnp.linalg.inv(roots).swapaxes(1, 2)) ** 2, axis=-1)
        log_weights = jnp.log(counts / counts.sum())
        log_heights = log_weights - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(1)
        fitted = blank._replace(log_weights=log_weights, centres=centres, roots=roots)
        return log_heights[:, None] - squares / 2, fitted

    nearness = -jnp.sum((points - seeds[:, None]) ** 2, axis=-1) / 2
    return jax.lax.fori_loop(0, _ROUNDS, improve, (nearness, blank))[1]


def independence_steps(density: Density, proposal: StudentMixture, count: Count) -> Kernel:
    """`count` proposals of the first elements of the position, each accepted or not."""
    size = proposal.centres.shape[1]

    def step(key: Key, chain: Chain) -> tuple[Chain, Info]:
        def propose(index: Count, carry: tuple[Position, Scalar]) -> tuple[Position, Scalar]:
            position, weight = carry
            draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
            # The first pass stays put. It gives the starting weight from the same compiled density.
            head = jnp.where(index > 0, proposal.draw(draw_key, 1)[0], position[:size])
            moved = jnp.concatenate([head, position[size:]])
            new = jax.jit(density)(moved)[0] - proposal.log_density(head[None])[0]
            accepted = (index == 0) | (jnp.log(jax.random.uniform(accept_key)) < new - weight)
            return optax.tree.where(accepted, (moved, new), carry)

        passes = count + (count > 0)
        position, _ = jax.lax.fori_loop(0, passes, propose, (chain.position, jnp.zeros(())))
        return aside(chain, position, passes)

    return step
