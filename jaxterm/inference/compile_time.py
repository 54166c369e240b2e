"""How long this process has spent on tracing, lowering and compiling, as JAX reports it."""

import collections
import threading

import jax.monitoring

_EVENTS = "/jax/core/compile/"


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
