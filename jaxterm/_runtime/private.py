"""Every private name of JAX and jaxlib that jaxterm uses, each with a fallback.

A release that moves one of them may cost some speed, but it cannot stop the import or a fit.
"""

import os
from importlib import import_module
from typing import Any

import jax
import jax.extend.backend
import numpy as np

from jaxterm.checks import is_traced


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return None


_backends_are_initialized = _find("jax._src.xla_bridge", "backends_are_initialized")
_trace_state_clean = _find("jax._src.core", "trace_state_clean")
_make_cpu_client = _find("jaxlib.xla_client", "make_cpu_client")


def has_backend_started() -> bool:
    """Whether XLA has read its settings and started its threads. If JAX cannot say, it has not."""
    return _backends_are_initialized is not None and _backends_are_initialized()


def is_tracing() -> bool:
    """Whether this code runs within a transformation such as `jit`, even on concrete values."""
    if _trace_state_clean is None:
        # While a program is being traced, even an operation on a constant gives a placeholder.
        return is_traced(jax.lax.neg(np.int32(0)))
    return not _trace_state_clean()


def new_cpu_device() -> Any | None:
    """The one device of a new CPU client of XLA, or None if jaxlib does not offer one."""
    try:
        return _make_cpu_client(num_devices=1).devices()[0]
    except (TypeError, AttributeError):
        return None


def xla_flags_in_force() -> bytes:
    """The flags that XLA read when it started, or else what `XLA_FLAGS` says now."""
    try:
        return jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    except (TypeError, AttributeError):
        return os.environ.get("XLA_FLAGS", "").encode()
