"""Progress reports on standard error, the time that each stage took, and the time allowed."""

import collections
import contextlib
import math
import numbers
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import jax.monitoring
from rich import progress
from rich.console import Console

from jaxterm.errors import InputError

_EVENTS = "/jax/core/compile/"
# With no bar to draw, a long stage writes a line this often; unasked, only after the second time.
_SECONDS_BETWEEN_LINES, _SILENT_SECONDS = 30.0, 120.0
_STOPPED = "The fit was stopped at max_seconds="


class CompileTime:
    """The length of the union of the reported spans, which nest, and overlap between threads."""

    # The cache takes any change in the `__dict__` of one of jaxterm's objects for a patch.
    __slots__ = ("_lock", "_spans", "seconds")

    def __init__(self) -> None:
        self.seconds = 0.0
        self._spans: collections.deque[tuple[float, float]] = collections.deque(maxlen=100_000)
        self._lock = threading.Lock()

    def record(self, event: str, start_time: float, end_time: float, **_: str | int) -> None:
        """Add a span. Each is reported as it ends, so it can overlap only the latest ones."""
        if not event.startswith(_EVENTS):
            return
        with self._lock:
            while self._spans and self._spans[-1][1] >= start_time:
                first, last = self._spans.pop()
                self.seconds -= last - first
                start_time, end_time = min(start_time, first), max(end_time, last)
            self._spans.append((start_time, end_time))
            self.seconds += end_time - start_time


COMPILING = CompileTime()
jax.monitoring.register_event_time_span_listener(COMPILING.record)


def was_cut_short(problems: Iterable[str]) -> bool:
    """Whether a fit with these problems ran out of time."""
    return any(problem.startswith(_STOPPED) for problem in problems)


def _checked_limit(seconds: object) -> float:
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not float(seconds) > 0:
        raise InputError(f"max_seconds is {seconds!r}; give a positive number, or None.")
    return float(seconds)


@contextlib.contextmanager
def announced(name: str, quiet: bool = False, seconds: float = 10.0) -> Iterator[None]:
    """Name the work of the block on standard error, once it has taken this long."""
    line = f"{name}: under way for {seconds:.0f} s, compiling included"
    timer = threading.Timer(seconds, lambda: print(line, file=sys.stderr, flush=True))
    timer.daemon = True
    if not quiet:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Progress:
    """Shows a bar on a terminal or in a notebook, and lines anywhere else.

    With `show` None and no bar, it is silent until the work has proved long. `max_seconds` does
    not count the time that JAX spends on tracing and compiling.
    """

    def __init__(self, show: bool | None, max_seconds: float | None = None) -> None:
        self._allowed = _checked_limit(max_seconds)
        self._console = Console(stderr=True, markup=False, highlight=False)
        self._live = self._console.is_terminal or self._console.is_jupyter
        self._show = self._live if show is None else show
        self._began, self._cut_short = time.monotonic(), False
        self._compiled_before = COMPILING.seconds
        self._next_line = self._began + {True: 0, None: _SILENT_SECONDS}.get(show, math.inf)
        self.seconds: dict[str, float] = defaultdict(float)

    def must_stop(self) -> bool:
        """Whether the time is up. Ask only if there is work left, which is then taken as undone."""
        compiling = COMPILING.seconds - self._compiled_before
        self._cut_short |= time.monotonic() - self._began - compiling > self._allowed
        return self._cut_short

    @property
    def problems(self) -> tuple[str, ...]:
        """A sentence, if work was left undone."""
        if not self._cut_short:
            return ()
        return (f"{_STOPPED}{self._allowed:g}; allow it more time.",)

    def say(self, text: str) -> None:
        """Report a line, if progress is shown."""
        if self._show:
            self._console.print(text)

    @contextlib.contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Time a stage. The function it yields counts some of `total` steps as done."""
        start, compiled = time.perf_counter(), COMPILING.seconds
        columns = (progress.TextColumn(name), progress.BarColumn(), progress.TimeElapsedColumn())
        left = (progress.TimeRemainingColumn(), progress.TextColumn("left")) if total else ()
        hidden = not (self._show and self._live)
        bar = progress.Progress(
            *columns,
            *left,
            console=self._console,
            transient=True,
            disable=hidden,
            speed_estimate_period=math.inf,
        )
        task = bar.add_task(name, total=total)
        self._next_line = max(self._next_line, time.monotonic() + _SECONDS_BETWEEN_LINES)

        def tick(done: int) -> None:
            bar.advance(task, done)
            seconds = bar.tasks[0].time_remaining
            if time.monotonic() > self._next_line and hidden and seconds:
                self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
                self._console.print(f"{name}: {bar.tasks[0].percentage:.0f}%, {seconds:.0f} s left")

        with announced(name, quiet=not self._show) if hidden else bar:
            yield tick
        elapsed = time.perf_counter() - start
        self.seconds[name] += elapsed
        if self._show:
            compiling = COMPILING.seconds - compiled
            share = f", of which {compiling:.0f} s compiling" if compiling >= 1 else ""
            self._console.print(f"{name}: {elapsed:.1f} s{share}")
