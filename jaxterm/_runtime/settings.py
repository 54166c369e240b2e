"""The settings of JAX that importing jaxterm makes.

None starts a back end, and none replaces a choice that the user has made.
"""

import functools
import os
import threading
import warnings

import jax

from jaxterm._runtime.private import has_backend_started
from jaxterm.checks import FORKED_FROM_JAX

_THREADS_PER_PROGRAM = 4
FUSIONS = "xla_cpu_experimental_ynn_fusion_type"
HAS_FAULTY_FUSIONS = jax.lib.__version__ == "0.10.2"
_GPU_MEMORY = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)


def configure() -> None:
    """Make all the settings."""
    enable_double_precision()
    avoid_miscompilation()
    watch_for_forks()
    if not has_backend_started():
        reserve_threads()
        share_the_gpu()
        make_gpu_draws_repeat()


def enable_double_precision() -> None:
    """Turn on 64-bit floats, unless the environment explicitly turns them off."""
    if os.environ.get("JAX_ENABLE_X64", "").lower() not in {"0", "false", "f", "no", "n", "off"}:
        jax.config.update("jax_enable_x64", True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stated_threads() -> str:
    return os.environ.get("PJRT_NPROC") or os.environ.get("NPROC", "")


def reserve_threads() -> None:
    """Give XLA's CPU thread pool enough threads for two programs, on a machine with few cores.

    A batched LAPACK call holds one of the pool's threads while it waits for others. With as many
    such calls at once as there are threads, as two cores easily allow, the process hangs for ever.
    """
    if not _stated_threads() and 1 < _cores() < 2 * _THREADS_PER_PROGRAM:
        os.environ["PJRT_NPROC"] = str(2 * _THREADS_PER_PROGRAM)


@functools.cache
def _threads() -> int:
    """The size of the shared pool. Private clients change the variable while they are made."""
    stated = _stated_threads()
    return int(stated) if stated.isdigit() else _cores()


def has_many_threads() -> bool:
    """Whether XLA's shared pool has more than one thread."""
    return _threads() > 1


def programs_at_once(in_private: bool = False) -> int:
    """How many programs the cores have room for: in XLA's shared pool, or in private clients."""
    return max(min(_cores(), _threads() // (1 if in_private else _THREADS_PER_PROGRAM)), 1)


def _add_flag(flag: str) -> bool:
    """Append it to `XLA_FLAGS`, and say whether XLA will see it."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    # XLA reads the variable once, and takes a value without a leading dash for a file's name.
    if has_backend_started() or flags[:1] not in {"", "-"}:
        return False
    os.environ["XLA_FLAGS"] = f"{flags} {flag}".strip()
    return True


def avoid_miscompilation() -> None:
    """Keep jaxlib 0.10.2 from fusing sums with matrix products on a CPU (jax-ml/jax#39103).

    Its YNNPACK fusion gets a sum over `a @ b.T` wrong beyond row 16,384 of `b`. All of it
    is turned off, since it also slows products of small matrices several times over.
    """
    if not HAS_FAULTY_FUSIONS or FUSIONS in os.environ.get("XLA_FLAGS", ""):
        return
    if not _add_flag(f"--{FUSIONS}="):
        remedy = f"Start Python with --{FUSIONS}= in XLA_FLAGS, or install another JAX."
        warnings.warn(f"JAX 0.10.2 can get large sums wrong on a CPU. {remedy}", stacklevel=3)


def share_the_gpu() -> None:
    """Have JAX take a GPU's memory as it is needed, so that other processes can use the card."""
    if not any(os.environ.get(name) for name in _GPU_MEMORY):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def make_gpu_draws_repeat() -> None:
    """Have a GPU add in a fixed order, without which one key gives other draws each time."""
    if "deterministic_ops" not in os.environ.get("XLA_FLAGS", ""):
        _add_flag("--xla_gpu_deterministic_ops=true")


def watch_for_forks() -> None:
    """Mark each process that is forked after XLA has started, since it lacks XLA's threads."""
    started = threading.Event()

    def before() -> None:
        if has_backend_started():
            started.set()

    def in_child() -> None:
        if started.is_set():
            FORKED_FROM_JAX.set()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_child=in_child)
