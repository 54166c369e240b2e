"""The settings of JAX that importing jaxterm makes. None starts a back end."""

import functools
import os
import warnings

import jax
from jax._src import lib, xla_bridge

_THREADS_PER_PROGRAM = 4
_FUSIONS = "--xla_cpu_experimental_ynn_fusion_type"


def enable_double_precision() -> None:
    """Turn on 64-bit floats, unless the environment explicitly turns them off."""
    if os.environ.get("JAX_ENABLE_X64", "").lower() not in {"0", "false", "f", "no", "n", "off"}:
        jax.config.update("jax_enable_x64", True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reserve_threads() -> None:
    """Give XLA's CPU thread pool enough threads for two programs, on a machine with few cores.

    A batched LAPACK call holds one of the pool's threads while it waits for others. With as many
    such calls at once as there are threads, as two cores easily allow, the process hangs for ever.
    """
    if not xla_bridge.backends_are_initialized() and 1 < _cores() < 2 * _THREADS_PER_PROGRAM:
        os.environ.setdefault("PJRT_NPROC", str(2 * _THREADS_PER_PROGRAM))


@functools.cache
def _threads() -> int:
    """Those of the shared pool. Private clients change the variable while they are made."""
    stated = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC", "")
    return int(stated) if stated.isdigit() else _cores()


def has_many_threads() -> bool:
    """Whether that pool has more than one."""
    return _threads() > 1


def programs_at_once() -> int:
    """How many the cores and that pool have room for."""
    return max(min(_cores(), _threads() // _THREADS_PER_PROGRAM), 1)


def avoid_miscompilation() -> None:
    """Keep jaxlib 0.10.2 from fusing sums with matrix products on a CPU (jax-ml/jax#39103).

    Its YNNPACK fusion gets a sum over `a @ b.T` wrong beyond row 16,384 of `b`. All of it
    is turned off, since it also slows products of small matrices several times over.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if lib.version != (0, 10, 2) or _FUSIONS in flags:
        return
    # XLA reads the variable once, and takes a value without a leading dash for a file's name.
    if flags[:1] in {"", "-"} and not xla_bridge.backends_are_initialized():
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSIONS}=".strip()
    else:
        remedy = f"Start Python with {_FUSIONS}= in XLA_FLAGS, or install another JAX."
        warnings.warn(f"JAX 0.10.2 can get large sums wrong on a CPU. {remedy}", stacklevel=2)
