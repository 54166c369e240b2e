"""The reader's options, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from jaxterm.checks import require_choice
from jaxterm.data.dates import PERIODS_IN_YEAR
from jaxterm.data.quotes import QUOTES
from jaxterm.data.timeline import STEPS
from jaxterm.errors import InputError

# What divides a rate to make it a decimal.
UNITS = {"percent": 100.0, "decimal": 1.0, "bp": 10_000.0}
CHOICES: dict[str, tuple[str, ...]] = {
    "frequency": tuple(STEPS),
    "units": tuple(UNITS),
    "quote": tuple(QUOTES),
    "maturity_unit": tuple(PERIODS_IN_YEAR),
    "date_order": ("dmy", "mdy", "ymd"),
    "duplicates": ("first", "last"),
    "typos": ("drop", "keep"),
    "averages": ("points",),
}
NUMBER_CHOICES = {"coupons": (1, 2, 4, 12), "day_count": (360, 365)}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_yields`, which documents them."""

    maturities: object = None
    start: object = None
    end: object = None
    frequency: str | None = None
    units: str | None = None
    dt: object = None
    quote: str | None = None
    coupons: int | None = None
    day_count: int | None = None
    columns: object = None
    maturity_unit: str | None = None
    date_column: str | None = None
    date_order: str | None = None
    duplicates: str | None = None
    missing: object = None
    typos: str | None = None
    averages: str | None = None
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """From a user's keywords, of which some may be no options."""
        for name in keywords:
            require_choice(name, "An option", [field.name for field in fields(cls)])
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                require_choice(getattr(self, name), name, choices)
        for name, numbers in NUMBER_CHOICES.items():
            if getattr(self, name) not in (None, *numbers):
                raise InputError(f"{name} is {getattr(self, name)!r}; choose one of {numbers}.")
        for name in ("date_column", "sheet", "separator", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is {getattr(self, name)!r}; pass a string.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"separator is {self.separator!r}; pass one character, such as ';'.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"encoding is {self.encoding!r}; pass a name such as 'cp1252' or 'shift-jis'."
                ) from None

    @property
    def column_patterns(self) -> dict[str, object]:
        """Each name or pattern in `columns`, with the maturity given to it or None."""
        if isinstance(self.columns, Mapping):
            return {str(name): maturity for name, maturity in self.columns.items()}
        return dict.fromkeys(map(str, as_list(self.columns)))


def as_list(value: object) -> list[object]:
    """None, one value or several, as a list."""
    # `tolist` would turn NumPy's durations into counts.
    if hasattr(value, "tolist") and getattr(getattr(value, "dtype", None), "kind", "") != "m":
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]
