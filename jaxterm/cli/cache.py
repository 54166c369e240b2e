"""JAX's persistent compilation cache, which spares a second run most of its compiling."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder, unless JAX already has a place for it."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folder = Path(home) / "jaxterm"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return  # without a home to write to, the command only compiles again
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
