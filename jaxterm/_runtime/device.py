"""The choice between the code that suits a CPU and the code that suits a GPU.

Every such choice goes through this file, so that `JAXTERM_BRANCHES=gpu` can make a CPU take the
GPU's branches, and tests can reach them without one.
"""

import os
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxterm.checks import require_choice


def is_forced_to_gpu_branches() -> bool:
    """Whether `JAXTERM_BRANCHES` asks for them, whatever the device."""
    wish = os.environ.get("JAXTERM_BRANCHES") or "auto"
    return require_choice(wish, "JAXTERM_BRANCHES", ("auto", "gpu")) == "gpu"


def takes_gpu_branches() -> bool:
    """Whether work is laid out for a device on which the steps in sequence set the time."""
    return is_forced_to_gpu_branches() or jax.default_backend() != "cpu"


def by_device(*arguments: PyTree, cpu: Callable[..., PyTree], gpu: Callable[..., PyTree]) -> PyTree:
    """Within a program, the result of whichever function suits the device it is compiled for."""
    if is_forced_to_gpu_branches():
        return gpu(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
