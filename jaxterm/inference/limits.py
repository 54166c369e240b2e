"""The most work that one call takes on. Past these, a number is more likely a slip than a wish."""

import os

from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.inference.driver import FEWEST_DRAWS

LIMITS = {"chains": 100_000, "draws": 10_000_000, "replications": 10_000_000, "designs": 10_000}


def require_limited(value: object, name: str, least: int = 1) -> int:
    """`value` as an int from `least` to the limit on `name`."""
    if (count := require_count(value, name, least)) > LIMITS[name]:
        raise InputError(
            f"{count:,} {name} are past the limit of {LIMITS[name]:,}; ask for fewer, or divide "
            "the work among several calls."
        )
    return count


def check_sampling(chains: object, draws: object, floats: int = 1) -> None:
    """Refuse chains or draws past their limits, or more of them than the memory can hold.

    Args:
        floats: in one draw of one chain, which is about the dates times the factors.
    """
    count = require_limited(chains, "chains") * require_limited(draws, "draws", FEWEST_DRAWS)
    if (needed := 8 * count * floats) > (memory := _memory()):
        raise InputError(
            f"{chains:,} chains of {draws:,} draws need {needed / 1e9:,.0f} GB, past the limit of "
            f"this machine's {memory / 1e9:,.0f} GB; ask for fewer draws, and thin them."
        )


def _memory() -> float:
    """The machine's, in bytes. Windows does not tell it in this way."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
