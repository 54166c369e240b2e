"""Programs over a batch of fits, and the host's bookkeeping between them.

A batch is a pytree whose every array has a row for each fit, and between programs it lives on the
host. `for_each` turns a pure function of one fit into a program over the rows. The host looks at
the results of all the rows at once, `take`s those that need more work, and `put`s them back.

Programs are compiled for a few widths, which `batches_of` sets; a block that is short of rows is
filled with repeats. A row's result does not depend on the other rows in its block.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree, Shaped

from jaxterm._runtime.compiling import ascent_jit, batch_jit, brief_jit, large_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.threads import side_by_side
from jaxterm.checks import array_module, is_traced
from jaxterm.shapes import Array, Count

Tree = TypeVar("Tree")
Selection = Int[Array, " _"] | Bool[Array, " _"]

# Each width on a GPU is this many times the next. Every one that is used must be compiled.
_NARROWING, _GPU_WIDTHS = 4, 3
# A block is used if the rows fill this share of it; otherwise narrower ones are.
_WELL_FILLED = 0.75

_BY_ROWS = jax.P("fits")

_widths = contextvars.ContextVar[tuple[int, ...]]("widths", default=())


@contextlib.contextmanager
def _laid_out(widths: tuple[int, ...]) -> Iterator[None]:
    token = _widths.set(widths)
    try:
        yield
    finally:
        _widths.reset(token)


def batches_of(count: int, cpu_width: int) -> contextlib.AbstractContextManager[None]:
    """Lay programs out for `count` fits, over all the local devices.

    A GPU takes them all at once, and stragglers in narrower blocks. Each core of a CPU takes
    `cpu_width` at a time, which should be few enough to stay in its cache.
    """
    devices = jax.local_device_count()
    if takes_gpu_branches():
        shares = [-(-count // (devices * _NARROWING**power)) for power in range(_GPU_WIDTHS)]
    else:
        shares = [cpu_width]
    return _laid_out(tuple(devices * share for share in shares))


def one_at_a_time() -> contextlib.AbstractContextManager[None]:
    """Within `batches_of`, lay programs out for a lone fit again."""
    return _laid_out(())


def is_lone_fit() -> bool:
    """Whether this is outside `batches_of`, so that one fit has the machine to itself."""
    return not _widths.get()


def _width_for(count: int) -> int:
    widths = _widths.get() or (1,)
    return next((width for width in widths if count > _WELL_FILLED * width), widths[-1])


def count_rows(batch: PyTree) -> int:
    """How many rows it has."""
    return len(jax.tree.leaves(batch)[0])


def as_batch(one: Tree) -> Tree:
    """A batch whose only row is `one`."""
    xp = array_module(one)
    return jax.tree.map(lambda x: xp.asarray(x)[None], one)


def row(batch: Tree, index: int = 0) -> Tree:
    """One row, without the leading axis."""
    return jax.tree.map(lambda x: x[index, ...], batch)


def _is_all(batch: PyTree, rows: Selection) -> bool:
    if rows.dtype == bool:
        return bool(rows.all())
    return np.array_equal(rows, np.arange(count_rows(batch)))


def take(batch: Tree, rows: Selection) -> Tree:
    """The smaller batch of these rows, given by their numbers or by a mask."""
    return batch if _is_all(batch, rows) else jax.tree.map(lambda x: x[rows], batch)


def put(batch: Tree, rows: Selection, part: Tree) -> Tree:
    """A copy of the batch in which these rows are those of `part`."""
    if _is_all(batch, rows):
        return part

    def replaced(whole: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = np.array(whole)
        whole[rows] = new
        return whole

    return jax.tree.map(replaced, batch, part)


def _block_of(batch: Tree, first: int, width: int) -> Tree:
    """`width` rows from `first` on. Any beyond the end repeat the last."""
    if first + width <= (count := count_rows(batch)):
        return jax.tree.map(lambda x: x[first : first + width], batch)
    return take(batch, np.minimum(np.arange(first, first + width), count - 1))


def joined(parts: list[Tree]) -> Tree:
    """One batch with the rows of all these."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *x: array_module(x).concatenate(x), *parts)


@jax.custom_batching.custom_vmap
def batch_max(count: Count) -> Count:
    """The largest value in any enclosing `vmap`, as one value for all its members.

    A loop with such a bound need not select, in each pass, between every member's old and new
    state. Passes beyond a member's own count must leave it as it is.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(size: int, is_batched: list[bool], counts: Any) -> tuple[Any, bool]:
    return batch_max(counts.max(0) if is_batched[0] else counts), False


def _mesh() -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.local_devices()), ("fits",))


class _Static(eqx.Module):
    """Arguments that are part of a program, by their position."""

    values: tuple[tuple[int, Any], ...] = eqx.field(static=True)


class _Programs:
    """The forms in which one function is compiled."""

    def __init__(self, function: Callable[..., PyTree], jit: Callable) -> None:
        def one(rows: dict[int, PyTree], shared: dict[int, PyTree], static: _Static) -> PyTree:
            arguments = rows | shared | dict(static.values)
            return function(*(arguments[position] for position in sorted(arguments)))

        def many(rows: dict[int, PyTree], shared: dict[int, PyTree], static: _Static) -> PyTree:
            return jax.vmap(one, (0, None, None))(rows, shared, static)

        def spread(rows: dict[int, PyTree], shared: dict[int, PyTree], static: _Static) -> PyTree:
            # Each device runs its own loops, and waits for no other.
            specs = _BY_ROWS, jax.P(), jax.P()
            sharded = jax.shard_map(
                many, mesh=_mesh(), in_specs=specs, out_specs=_BY_ROWS, check_vma=False
            )
            return sharded(rows, shared, static)

        # Stored traces and compiled programs go by these names.
        for form in (one, many, spread):
            form.__module__ = function.__module__
            form.__name__ = form.__qualname__ = f"{function.__name__}_{form.__name__}"
        self.one = jit(one)
        # For many fits, even brief work repays some optimising.
        self.many = (ascent_jit if jit is brief_jit else jit)(many)
        self.spread = batch_jit(spread)

    def run_block(self, rows: PyTree, shared: PyTree, static: _Static, pick: Callable) -> PyTree:
        """The picked results for exactly as many rows as a program is wide, on the host."""
        if count_rows(rows) == 1:
            return as_batch(_fetched(pick(self.one(row(rows), shared, static))))
        program = self.many if is_traced(rows) or jax.local_device_count() == 1 else self.spread
        return _fetched(pick(program(rows, shared, static)))


def _fetched(arrays: PyTree) -> PyTree:
    """On the host, unless they are traced."""
    leaves = jax.tree.leaves(arrays)
    if is_traced(leaves) or all(isinstance(x, np.ndarray) for x in leaves):
        return arrays
    return jax.tree.map(np.asarray, jax.device_get(arrays))


def for_each(
    function: Callable[..., PyTree],
    *,
    jit: Callable = large_jit,
    shared: tuple[int, ...] = (),
    static: tuple[int, ...] = (),
) -> Callable[..., PyTree]:
    """`function`, of one fit, as a program over the rows of a batch. It can also be traced.

    The program takes a keyword `pick`, a function that keeps some of the results. Only those are
    fetched from the device.

    Args:
        jit: the wrapper from `compiling` that suits the work.
        shared: the positions of arguments that have no rows, being the same for all.
        static: the positions of hashable arguments that are compiled in.
    """
    programs = _Programs(function, jit)

    def program(*arguments: PyTree, pick: Callable = lambda results: results) -> PyTree:
        rows = {i: x for i, x in enumerate(arguments) if i not in shared + static}
        common = {i: arguments[i] for i in shared}
        held = _Static(tuple((i, arguments[i]) for i in static))
        if is_traced((rows, common)):
            return programs.run_block(rows, common, held, pick)
        rows, common = _fetched((rows, common))
        count = count_rows(rows)
        width, devices = _width_for(count), jax.local_device_count()

        def run(first: int) -> PyTree:
            return programs.run_block(_block_of(rows, first, width), common, held, pick)

        blocks = [functools.partial(run, first) for first in range(0, count, width)]
        results = joined(side_by_side(blocks, jit in (large_jit, ascent_jit) and devices == 1))
        return jax.tree.map(lambda x: x[:count], results) if count % width else results

    program.__doc__ = function.__doc__
    return program


def in_parts(program: Callable[..., PyTree], given: PyTree, points: PyTree, size: int) -> PyTree:
    """`program(given, points)` on parts of `size` points, so their number is not compiled in.

    `points` and the results have the axes (fits, points, ...). Each part is a row of its own.
    """
    fits, count = jax.tree.leaves(points)[0].shape[:2]
    parts = -(-count // size)

    def split(x: Shaped[Array, "fits _ ..."]) -> Shaped[Array, "_ _ ..."]:
        filled = x[:, np.minimum(np.arange(parts * size), count - 1)] if count % size else x
        return filled.reshape(fits * parts, size, *x.shape[2:])

    results = program(take(given, np.repeat(np.arange(fits), parts)), jax.tree.map(split, points))
    return jax.tree.map(lambda x: x.reshape(fits, parts * size, *x.shape[2:])[:, :count], results)


def vmap_over_devices(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """`jax.vmap(function)(*rows)` on the host, for a function that jaxterm must not compile."""
    count, devices = count_rows(rows), jax.local_device_count()
    filled = _block_of(rows, 0, count + -count % devices)
    sharded = (
        jax.device_put(filled, jax.NamedSharding(_mesh(), _BY_ROWS)) if devices > 1 else filled
    )
    return jax.tree.map(lambda x: x[:count], jax.device_get(jax.vmap(function)(*sharded)))
