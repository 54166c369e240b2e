"""The exception and warnings that jaxterm raises."""

import contextlib
import contextvars
import inspect
import os
import traceback
import unicodedata
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep
_SILENCED = contextvars.ContextVar[tuple[type[Warning], ...]]("silenced", default=())


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that no terminal obeys them."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in str(text)
    )


def warn(warning: Warning) -> None:
    """Issue it from the line that called jaxterm, however deep the call has gone."""
    if isinstance(warning, _SILENCED.get()):
        return
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    ours = [n for n, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE)]
    warnings.warn(warning, stacklevel=ours[-1] + 1)


class _Printable(Exception):
    """Messages quote the names and the contents of files, which may come from anyone."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(printable(x) if isinstance(x, str) else x for x in args))


class InputError(_Printable, ValueError):
    """A mistake in what the user passed. The message names the value and the remedy."""


class JaxtermWarning(_Printable, UserWarning):
    """Base class of jaxterm's warnings."""


class ConvergenceWarning(JaxtermWarning):
    """An estimator ran to its end, but its result should not be trusted."""


class ApproximationWarning(JaxtermWarning):
    """An approximation is poor for this model and data."""


class DataWarning(JaxtermWarning):
    """The data were converted, or sit badly with the model."""


class IdentificationWarning(JaxtermWarning):
    """The data say little about some parameter, so its estimate rests on other things."""


@contextlib.contextmanager
def quietly(category: type[Warning] = JaxtermWarning) -> Iterator[None]:
    """Within the block, `warn` issues no warning of this category.

    Unlike `warnings.catch_warnings`, it leaves the process's filters and its other threads alone.
    A thread that is started inside is quiet only if it runs in `contextvars.copy_context()`.
    """
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)
