"""The most draws that one call takes on."""

import os

from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.inference.driver import FEWEST_DRAWS


def check_sampling(chains: object, draws: object, floats: int = 1) -> None:
    """Refuse chains or draws past their limits, or more of them than the memory can hold.

    Args:
        floats: in one draw of one chain, which is about the dates times the factors.
    """
    count = require_count(chains, "chains") * require_count(draws, "draws", FEWEST_DRAWS)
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
