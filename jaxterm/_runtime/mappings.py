"""Room for more compiled code in a process that has compiled much already.

XLA maps memory for each kernel on a CPU, which makes some 1,600 mappings for the simplest fit.
Linux usually allows a process 65,530, and beyond its limit XLA aborts the process.
"""

import gc
from pathlib import Path

import jax

_IN_USE, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room_to_compile() -> None:
    """Drop all compiled programs if half of the mappings are used. Call it between fits."""
    try:
        in_use, allowed = _IN_USE.read_bytes().count(b"\n"), int(_ALLOWED.read_text())
    except OSError:  # only Linux has this limit
        return
    if 2 * in_use > allowed:
        jax.clear_caches()
        gc.collect()
