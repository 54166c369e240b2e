"""The reader's account of a file, and the way that its messages spell options and quote text."""

import json
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from jaxterm.data.reading.options import Options, as_list
from jaxterm.errors import printable


@dataclass
class Account:
    """What was asked for, and what is found out as reading proceeds.

    Attributes:
        facts: what was understood, by topic.
        left_out: names of the sheets, rows and columns not used, by reason.
        warnings: conversions and judgements that the user should check.
        unpacked: the bytes unpacked so far, from all archives together.
        known_until: a date after which no value may sway a guess at the units.
        prefers_real: which yields to read from a file that has both real and nominal ones.
    """

    options: Options
    facts: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    unpacked: int = 0
    known_until: np.datetime64 | None = None
    prefers_real: bool = False

    def leave_out(self, reason: str, *names: str) -> None:
        """Record things that the panel does not hold."""
        if names:
            self.left_out.setdefault(reason, []).extend(names)

    def warn(self, message: str) -> None:
        """Record something to tell the user even if they do not ask."""
        self.warnings.append(printable(message))


def flag(name: str) -> str:
    """The command-line flag of an option."""
    return "--" + name.replace("_", "-")


def spell(name: str, *values: object) -> str:
    """An option for Python and for the command line: `units="bp" (--units bp)`."""
    python = " or ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for value in values)
    shell = " or ".join(f"{flag(name)} {shlex.quote(_as_argument(value))}" for value in values)
    return f"{python.replace(': null', ': None')} ({shell})"


def _as_argument(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{name}={maturity}" if maturity else name for name, maturity in value.items()]
    return ",".join(map(str, as_list(value)))


def shown(text: str, longest: int = 60) -> str:
    """Text from a file, quoted, with control characters escaped and the middle cut if long."""
    half = longest // 2
    return repr(text if len(text) <= longest else f"{text[:half]}...{text[-half:]}")


def listed(texts: Iterable[str], most: int = 6) -> str:
    """The first few of some texts from a file."""
    texts = list(texts)
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(shown, texts[:most])) + rest
