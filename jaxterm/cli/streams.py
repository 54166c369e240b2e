"""Standard streams whose failure does not stop the work."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO, cast


class _Steadfast:
    """A stream that falls silent when it fails, as it does once `| head` has seen enough."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._attempt(lambda: self._stream.write(text))
        except UnicodeEncodeError:
            self.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes the stream itself at exit, and would then exit with 120.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def steadfast_streams() -> Iterator[None]:
    """Carry on when printing fails. Lost output is an error afterwards, unless nobody read it."""
    before = sys.stdout, sys.stderr
    out, err = (None if stream is None else _Steadfast(stream) for stream in before)
    sys.stdout, sys.stderr = cast(TextIO, out), cast(TextIO, err)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = before
        for stream in filter(None, (out, err)):
            stream.flush()
    if out and out.failure and not isinstance(out.failure, BrokenPipeError):
        raise out.failure
