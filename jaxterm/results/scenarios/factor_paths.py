"""The factors, the short rate and the discount factor along paths, a block of paths at a time.

A path has its own key and its own draw of the fit, both set by its number. So it does not depend on
the blocks, nor on how many paths there are.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from jaxterm._runtime.batching import take
from jaxterm._runtime.compiling import cached_jit, large_jit, map_rows, nth_key
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm.models import Model, Params, State
from jaxterm.models.families.observed import Observed
from jaxterm.models.processes.joint_steps import JointStep
from jaxterm.models.processes.process import Measure
from jaxterm.models.volatility.moving import moving_shocks
from jaxterm.models.volatility.stepping import Stepper
from jaxterm.results.by_draw import bounds_by_draw, distinct_params
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.forecasts.economy import Economy, Gap
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.shapes import Array, Count, Elements, Indices, Key, Line, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import stored
from jaxterm.special.streams import Streams

# A block has about this many points. On a CPU they stay in its cache.
_CPU_POINTS, _GPU_POINTS, _FEWEST_PATHS, _MOST_PATHS = 2**17, 2**23, 16, 2**15
_MOST_STEPS = 2**24 + 1  # of one path; it is more than any request may have
_GOLDEN = (math.sqrt(5) - 1) / 2
Kinds = Int[Array, " steps"]


@functools.partial(cached_jit, static=(3,))
def _joint_steps(model: Model, params: Params, gaps: Line, measure: Measure) -> JointStep:
    def of_draw(one: Params) -> JointStep:
        return jax.vmap(lambda dt: JointStep.of(model, one, dt, measure))(gaps)

    return map_rows(of_draw, params, most=50)


def joint_steps(fit: FitDraws, times: Times, measure: Measure) -> tuple[JointStep, Kinds]:
    """Those of each distinct length, as (distinct draws, lengths, ...); and each step's length."""
    steps = np.diff(times)
    kinds = (np.abs(steps - steps[0]) > 1e-9).astype(int)
    gaps = steps[[0, -1][: kinds.max() + 1]]
    return jax.device_get(_joint_steps(fit.model, distinct_params(fit), gaps, measure)), kinds


def of_draws(laws: JointStep, picks: Picks) -> JointStep:
    """Those of `joint_steps` for some draws."""
    return take(laws, picks % len(laws.dt))


@dataclasses.dataclass(frozen=True, eq=False)
class FactorPaths:
    """Paths of any model, by the steps of `economy.simulate`. Subclasses are quicker.

    Attributes:
        members: how many successive paths belong together: 2 if they are antithetic, or else 1.
    """

    fit: FitDraws
    times: Times
    measure: Measure
    key: Key
    count: int
    members: int = 1

    @property
    def size(self) -> int:
        """The paths in a block."""
        return economy.BATCH

    def draws(self, paths: Picks) -> Picks:
        """The draw behind each of these paths. Any first few are spread evenly over the fit."""
        count = math.prod(self.fit.states.shape[:2])
        strides = range(round(_GOLDEN * count), count + 2)
        return paths // self.members * next(n for n in strides if math.gcd(n, count) == 1) % count

    def block(self, paths: Picks) -> Economy:
        """`size` successive paths, as (path, time, ...)."""
        key = nth_key(self.key, paths[0])
        return economy.simulate(key, self.fit, self.draws(paths), self.times, self.measure, True)


@dataclasses.dataclass(frozen=True, eq=False)
class GivenPaths(FactorPaths):
    """Paths that have been drawn together, as those under conditions are."""

    picks: Picks = dataclasses.field(kw_only=True)
    paths: Economy = dataclasses.field(kw_only=True)

    def draws(self, paths: Picks) -> Picks:
        return self.picks[paths % self.count]

    def block(self, paths: Picks) -> Economy:
        return self.paths.some(paths % self.count)


@large_jit
def _joint_block(
    key: Key, numbers: Indices, signs: Line, laws: JointStep, kinds: Kinds, start: Table
) -> Economy:
    """A pair of paths, or one, for each of `numbers`. The paths are on the last axis."""

    def for_members(x: Elements) -> Elements:
        return stored(jnp.repeat(x, len(signs), axis=-1))

    streams, of_pairs = (
        Streams.of(key, numbers),
        jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), laws),
    )
    of_paths, sign = jax.tree.map(for_members, of_pairs), stored(jnp.tile(signs, len(numbers)))

    def step(now: tuple[Table, Line], inputs: tuple[Count, Count]) -> PyTree:
        shared, law = jax.tree.map(lambda x: x[inputs[1]], (of_pairs, of_paths))
        noise = jax.tree.map(for_members, shared.noise(streams.part(inputs[0], _MOST_STEPS)))
        later, log_discount = law.take(now[0], noise, sign)
        return (later, now[1] + log_discount), Economy(
            now[0], law.short_rate(now[0]), jnp.exp(now[1])
        )

    # Each step records where it began, so there is one more than the times have between them.
    origin, inputs = (
        (for_members(start.T), 0 * sign),
        (np.arange(len(kinds) + 1), jnp.append(kinds, 0)),
    )
    return jax.lax.scan(step, origin, inputs)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class JointPaths(FactorPaths):
    """One exact step from each time to the next."""

    @property
    def size(self) -> int:
        points = _GPU_POINTS if takes_gpu_branches() else _CPU_POINTS
        return min(max(2 ** (points // len(self.times)).bit_length(), _FEWEST_PATHS), _MOST_PATHS)

    @functools.cached_property
    def _laws(self) -> tuple[JointStep, Kinds]:
        return joint_steps(self.fit, self.times, self.measure)

    @property
    def _signs(self) -> Line:
        return np.array([1.0, -1.0][: self.members])

    def block(self, paths: Picks) -> Economy:
        (laws, kinds), firsts = self._laws, paths[:: self.members]
        picks, numbers = self.draws(firsts), firsts // self.members
        start = pooled(self.fit, picks=picks)[1]
        found = _joint_block(self.key, numbers, self._signs, of_draws(laws, picks), kinds, start)
        return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), found)


def _normal_path(
    model: Model,
    params: Params,
    key: Key,
    sign: Scalar,
    laws: JointStep,
    kinds: Kinds,
    start: Economy,
    bound: Scalar,
    gap: Gap,
    measure: Measure,
) -> Economy:
    stepper = start.past and Stepper.of(model, model.equations[0], params, gap.maturities)
    per_year = stepper and stepper.gauge.change_per_year(gap.years)
    moves = bool(moving_shocks(model)) and measure == "physical"

    def advance(now: Economy, key: Key, law: JointStep) -> Economy:
        (step_key, error_key), past = jax.random.split(key), now.past
        noise = law.noise(Streams.of(step_key, np.zeros((), int)))[0]
        if stepper and past and moves:
            noise = _rescaled(
                law.parts[0], noise, stepper.gauge.sizes(past.average[:, None]).shocks
            )
        level, log_discount = law.take(now.level, [noise], sign)
        rate = jnp.maximum(law.short_rate(level), bound)
        if model.lower_bound is not None:
            log_discount = -law.dt * (now.short_rate + rate) / 2
        if stepper and past:
            state = State.from_level(level, 0)
            past = stepper.observe(error_key, state, past, law.dt, bound, gap.interval, per_year)
        return Economy(level, rate, now.discount * jnp.exp(log_discount), past)

    def to_next_time(now: Economy, inputs: tuple[Count, Count]) -> tuple[Economy, Economy]:
        law, own = jax.tree.map(lambda x: x[inputs[1]], laws), jax.random.fold_in(key, inputs[0])
        later = jax.lax.fori_loop(
            0, gap.steps, lambda i, now: advance(now, jax.random.fold_in(own, i), law), now
        )
        return later, later

    rate = jax.tree.map(lambda x: x[0], laws).short_rate(start.level)
    start = start._replace(short_rate=jnp.maximum(rate, bound))
    rest = jax.lax.scan(to_next_time, start, (np.arange(len(kinds)), kinds))[1]
    return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), start, rest)


def _rescaled(step: Any, noise: Line, scale: Any) -> Line:
    """A `NormalStep`'s noise under a `MovingScale`. The integral follows the factors' shocks."""
    root = step.root[:-1, :-1]
    shocks = sm.matvec(scale.matrix[..., 0], sm.matvec(root, noise[:-1]))
    return jnp.append(sm.solve_lower(root, shocks), noise[-1])


_normal_block = cached_jit(
    jax.vmap(_normal_path, (None, 0, 0, 0, 0, None, 0, 0, None, None)), static=(9,)
)
_path_keys = cached_jit(jax.vmap(jax.random.fold_in, (None, 0)))


@dataclasses.dataclass(frozen=True, eq=False)
class NormalPaths(JointPaths):
    """Gaussian factors whose volatility moves, or whose short rate has a floor.

    They take exact steps of at most the panel's length, or under a floor of at most a week.
    """

    remembers: bool = dataclasses.field(kw_only=True)  # whether the volatility's `Past` is needed

    @property
    def _parts(self) -> int:
        longest = economy.usual_step(self.fit) if self.remembers else math.inf
        longest = longest if self.fit.model.lower_bound is None else min(longest, economy.FINE_STEP)
        return max(math.ceil(self.times[1] / longest - 1e-6), 1)

    @functools.cached_property
    def _laws(self) -> tuple[JointStep, Kinds]:
        return joint_steps(self.fit, self.times / self._parts, self.measure)

    @functools.cached_property
    def _starts(self) -> Economy:
        return economy.on_date(self.fit, np.arange(len(pooled(self.fit)[1])))

    def block(self, paths: Picks) -> Economy:
        fit, picks, (laws, kinds) = self.fit, self.draws(paths), self._laws
        start = self._starts.some(picks)
        start = start if self.remembers else start._replace(past=None)
        interval, length = economy.usual_step(fit), self.times[1] / self._parts
        between_looks = length * max(round(interval / length), 1)
        gap = Gap(between_looks, self._parts, interval, np.asarray(fit.panel.maturities))
        keys, signs = _path_keys(self.key, paths // self.members), self._signs[paths % self.members]
        given = keys, signs, of_draws(laws, picks), kinds, start, bounds_by_draw(fit)[picks, -1]
        params = pooled(fit, picks=picks)[0]
        return jax.device_get(_normal_block(fit.model, params, *given, gap, self.measure))


def factor_paths(
    fit: FitDraws,
    times: Times,
    measure: Measure,
    key: Key,
    count: int,
    antithetic: bool,
    noise: bool,
) -> FactorPaths:
    """By the quickest method that serves the model. With `noise`, they keep any moving errors."""
    model, given = fit.model, (fit, times, measure, key, count)
    is_needed = noise or (measure == "physical" and bool(moving_shocks(model)))
    remembers, members = is_needed and not model.volatility_law.is_constant, 1 + antithetic
    if isinstance(model, Observed) or not model.has_joint_steps(measure):
        return FactorPaths(*given)
    if not remembers and model.lower_bound is None:
        return JointPaths(*given, members)
    if model.square_root_factors:
        return FactorPaths(*given)
    return NormalPaths(*given, members, remembers=remembers)
