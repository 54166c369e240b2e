"""The two settings of JAX that importing jaxterm makes. Neither starts a back end."""

import os

import jax

_FEWEST_THREADS = 4


def enable_double_precision() -> None:
    """Turn on 64-bit floats, unless the environment explicitly turns them off."""
    if os.environ.get("JAX_ENABLE_X64", "").lower() not in {"0", "false", "f", "no", "n", "off"}:
        jax.config.update("jax_enable_x64", True)


def reserve_threads() -> None:
    """Give XLA's CPU thread pool a few more threads than a very small machine has cores.

    A batched LAPACK call holds one of the pool's threads while it waits for others. With as many
    such calls at once as there are threads, as two cores easily allow, the process hangs for ever.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    if 1 < cores < _FEWEST_THREADS:
        os.environ.setdefault("PJRT_NPROC", str(_FEWEST_THREADS))
