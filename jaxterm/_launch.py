"""The command starts without the library, so that it can answer before JAX is imported.

Python runs `jaxterm/__init__.py` before any of the command's code. That file therefore asks here
whether to import the library, and the command runs it again once there is something to compute.
"""

import importlib
import os
import sys

_COMMAND = ("jaxterm", "jaxterm.exe")
# The item of Python's own command line that names the script or, after -m, the module.
_program = sys.orig_argv[-len(sys.argv) :][:1]
_is_deferred = any(os.path.basename(name) in _COMMAND for name in _program)


def is_reading_arguments() -> bool:
    """Whether this process is the command, and has not yet asked for the library."""
    return _is_deferred


def load_library() -> None:
    """Finish the import of `jaxterm`, if it was put off."""
    global _is_deferred
    if _is_deferred:
        _is_deferred = False
        # XLA's logs speak of its own affairs. Its errors still arrive as exceptions.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        importlib.reload(sys.modules["jaxterm"])
