"""The true density of a step in which square-root factors move other factors.

The square-root factors v have their own density, by `feeds`. Given their whole paths, the
Gaussian factors y are normal, with a mean and a covariance that are linear in those paths:

    m + sum_j integral a_j(t) v_j(t) dt,    C + sum_j integral B_j(t) v_j(t) dt.

Each path is replaced by its mean given its ends and its area, which is skewed to weigh the times
as B does. So y is a normal mixture over one area for each square-root factor. The areas' laws are
those of `bridge_integral`, and the trapezoidal rule integrates over their normal scores.

Arrays follow `small_matrix`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.models.processes.bridges import TIME_WEIGHTS, TIMES, Bridges, by_time
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import slope_matrices
from jaxterm.models.processes.feeds import Fed, fed, unfed
from jaxterm.models.processes.step_laws import normal_logpdf
from jaxterm.shapes import Array, Columns, Elements, Matrices, Rows
from jaxterm.special import small_matrix as sm
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.bridge_integral import Area, Quantiles
from jaxterm.special.elementary import fast_log, stored

# Nodes for each score, by the number of scores. The more there are, the less each one matters.
_NODES, _FEWEST_NODES = {1: 16, 2: 12, 3: 8}, 6
_CENTRING_STEPS = 2
# Beyond this, the skew would leave too few of the `TIMES` where the area is.
_LARGEST_SKEW = 0.75


class Mixture(NamedTuple):
    """The Gaussian factors' moments given the areas, as tables [mean | covariance].

    Its arrays have an axis for the nodes before those of the batch.
    """

    base: Array  # (d, d + 1, ...), were the square-root factors at zero throughout
    usual: Array  # (l, d, d + 1, ...), what each of those adds on its mean path
    slope: Array  # and for each multiple of its mean area beyond that
    quantiles: Quantiles

    def moments(self, ratios: Rows) -> tuple[Columns, Matrices]:
        """The mean and the covariance, given each area over its mean.

        The regression of a path on its area would turn negative for a small one, so the mean path
        gives way there. The share that it keeps is 1, with no slope, at the mean area.
        """
        kept = 3 * ratios / (2 + ratios**3)
        parts = zip(kept, self.usual, ratios - kept, self.slope, strict=True)
        table = self.base + sm.total(a * usual + b * slope for a, usual, b, slope in parts)
        return table[:, 0], table[:, 1:]


@functools.partial(jax.jit, static_argnames="rough")
def coupled_logpdf(
    process: Diffusion,
    dt: Elements,
    before: Columns,
    level: Columns,
    log_level: Rows,
    rough: bool = False,
) -> Elements:
    """The log density of the square-root factors' logs and the others' levels.

    All arguments have the same number of batch axes. A `rough` value cuts every approximation
    shorter, so its distance from the usual one shows their error, on the high side.
    """
    bounded, axes = len(log_level), level.ndim - 1
    roots = process.square_root(bounded).along(axes)
    ends = before[:bounded], level[:bounded], log_level
    plain = Bridges.of(roots, dt, ends)
    if (feeds := process.feeds(bounded)) is None:
        step = unfed(roots, plain.start * plain.end)
    else:
        step = fed(roots, feeds.reshape(feeds.shape + (1,) * axes), dt, ends, rough)
    arguments = plain.start, plain.end, plain.log_end
    if bounded == len(level):
        return step.log_factor + sm.total(poisson_gamma_logpdf(True, step.shape, *arguments))

    shape = roots.shape if feeds is None else step.shape
    own, raised = poisson_gamma_logpdf(True, jnp.stack([shape, shape + 1]), *arguments)
    count = plain.start * jnp.exp(raised - own)
    log_skew = jnp.clip(-process.kappa[bounded:].mean() * dt / 4, -_LARGEST_SKEW, _LARGEST_SKEW)
    bridges = Bridges.of(roots, dt, ends, log_skew / 2 if rough else log_skew)
    area = jax.tree.map(stored, Area(*jnp.broadcast_arrays(*bridges.area(shape, count))))
    mixture = _mixture(process, dt, before, bridges, area, rough)
    return step.log_factor + sm.total(own) + _integrate(mixture, step, level[bounded:], rough)


def _mixture(
    process: Diffusion, dt: Elements, before: Columns, bridges: Bridges, area: Area, rough: bool
) -> Mixture:
    bounded, coefficients = len(area.ends), process.coefficients(len(area.ends))
    # Over the time that is left at each node, and over the whole step.
    flows = process.gaussian(bounded).moments(by_time(np.append(1 - TIMES, 1), dt) * dt)
    carried, spread = sm.dense(flows.matrix), sm.dense(flows.base_covariance)[:, :, -1]
    mean = flows.offset[:, -1] + sm.matvec(carried[:, :, -1], before[bounded:])
    carried, weights = carried[:, :, :-1], by_time(TIME_WEIGHTS, dt) * dt
    _, speeds, _, slopes = coefficients.along(dt.ndim + 1)

    def added(paths: Elements) -> Float[Array, "roots gaussian columns ..."]:
        tables = []
        for j, slope in enumerate(slope_matrices(slopes)[:bounded]):
            of_mean = -sm.matvec(carried, sm.dense(speeds)[bounded:, j])
            rates = _beside(of_mean, sm.sandwich(carried, slope[bounded:, bounded:])) * weights
            tables.append(jnp.sum(rates * paths[:, j], 2))
        return jnp.stack(tables)[:, :, :, None]

    return Mixture(
        _beside(mean, spread)[:, :, None],
        added(bridges.mean_path(area.dimension)),
        added(bridges.response(area) * (area.mean / area.variance)),
        Quantiles.of(jax.tree.map(lambda x: x[:, None], area), rough),
    )


def _beside(mean: Columns, covariance: Matrices) -> Matrices:
    batch = jnp.broadcast_shapes(mean.shape[1:], covariance.shape[2:])
    parts = (jnp.broadcast_to(x, x.shape[:2] + batch) for x in (mean[:, None], covariance))
    return jnp.concatenate(list(parts), 1)


def _integrate(mixture: Mixture, step: Fed, level: Columns, rough: bool) -> Elements:
    """log p(Gaussian factors | both ends of the square-root ones).

    Where an area moves the mean, `level` can pin it tightly, so Gauss-Newton steps centre and
    scale the grid. What `level` says through the covariance is broad, and the grid spans it.
    """
    level, prior, precision = level[:, None], step.centre[:, None], step.precision[:, :, None]

    def improve(scores: Rows, _: None) -> tuple[Rows, Matrices]:
        ratios, rates = jax.jvp(mixture.quantiles.at, (scores,), (jnp.ones_like(scores),))
        mean, covariance = mixture.moments(ratios)
        effects = mixture.slope[:, :, 0] * rates[:, None]
        gain = sm.matmul(effects, sm.invert(covariance)[0])
        spread, _ = sm.invert(precision + sm.matmul(gain, sm.transpose(effects)))
        gradient = sm.matvec(gain, level - mean) - sm.matvec(precision, scores - prior)
        return scores + sm.matvec(spread, gradient), spread

    start = prior + 0 * level[0]
    centre, spreads = jax.lax.scan(improve, start, length=_CENTRING_STEPS)
    root, (grid, log_cell) = sm.cholesky(spreads[-1]), _grid(len(prior), rough)
    scores = centre + sm.matvec(root, grid.reshape(grid.shape + (1,) * (level.ndim - 2)))
    mean, covariance = mixture.moments(stored(mixture.quantiles.at(scores)))
    terms = normal_logpdf(level - mean, covariance)
    terms -= sm.dot(scores - prior, sm.matvec(precision, scores - prior)) / 2
    log_volume = sm.total(fast_log(sm.diagonal(root))) + sm.invert(precision)[1] / 2 + log_cell
    return jax.nn.logsumexp(terms, 0) + log_volume[0]


def _grid(scores: int, rough: bool) -> tuple[Float[np.ndarray, "scores nodes"], float]:
    """Even nodes that reach further to the right, where the tails of y lead; and a log weight."""
    count = _NODES.get(scores, _FEWEST_NODES) - (2 if rough else 0)
    axis = (np.arange(count) - 0.4 * count + 0.5) * 3 / math.sqrt(count)
    grid = np.stack([x.ravel() for x in np.meshgrid(*[axis] * scores)])
    # It integrates a standard normal density exactly, so that unrelated factors lose nothing.
    return grid, -scores * math.log(np.exp(-(axis**2) / 2).sum())
