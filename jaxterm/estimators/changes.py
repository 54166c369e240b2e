"""How a newer panel differs from the one that a fit was made from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxterm.data.dates import maturity_label
from jaxterm.data.frames import Dates
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS
from jaxterm.data.windows import steps_of
from jaxterm.errors import InputError
from jaxterm.models import Model

# Smaller changes are the rounding of a conversion.
_SAME_RATE = 1e-10
# Usual steps that differ by more than this share are those of another frequency.
_SAME_STEP = 0.25


class Changes(NamedTuple):
    """What a newer panel has changed."""

    # The old row of its first date, or None if its dates do not follow the old ones row by row.
    dropped: int | None
    added: int  # dates after the old ones
    revision: str  # in words; empty if the shared dates are as they were


def _table(model: Model, panel: Panel) -> Float[np.ndarray, "dates columns"]:
    names = (*model.series_in(panel), *model.measurement.covariates)
    return np.column_stack([panel.yields, *(panel.series[name] for name in names)])


def _begins_with(dates: Dates, some: Dates) -> bool:
    return np.array_equal(dates[: len(some)], some)


def check_maturities(model: Model, old: Panel, new: Panel) -> None:
    """Refuse a panel whose columns are other yields, on any of the model's curves."""
    for curve in (None, *model.curves):
        before, after = (np.asarray(x.curve(curve).maturities) for x in (old, new))
        if before.shape != after.shape or np.abs(before - after).max() > SAME_MATURITY_YEARS:
            had, has = (",".join(map(maturity_label, x.tolist())) for x in (before, after))
            subject = f"The fit's curve {curve!r}" if curve else "The fit"
            raise InputError(
                f"{subject} has the maturities {had}, but this panel has {has}. Select the same "
                "ones with maturities= (--maturities), or make a new fit with jt.sample."
            )


def has_same_frequency(old: Panel, new: Panel) -> bool:
    """Whether their usual steps agree."""
    return bool(abs(np.log(np.median(new.dt) / np.median(old.dt))) < _SAME_STEP)


def changes(model: Model, old: Panel, new: Panel) -> Changes:
    """Compare two panels of the same maturities, and refuse one that is no continuation."""
    if not has_same_frequency(old, new):
        raise InputError(
            f"The fit's dates are {np.median(old.dt):.4g} years apart, but this panel's are "
            f"{np.median(new.dt):.4g}. Read it with the same frequency= (--frequency) and dt=."
        )
    before, after, count = old.dates, new.dates, len(old.yields)
    if before is None or after is None:
        # With no dates to go by, a later start shows as a first row that the old panel has.
        first = int(np.argmax(np.all(old.yields == new.yields[0], axis=1)))
        is_shorter = len(new.yields) < count - first
    else:
        first, is_shorter = int(before.searchsorted(after[0])), after[-1] < before[-1]
    if is_shorter or first > count - 2:
        fault = "ends before the fit's does" if is_shorter else "hardly overlaps the fit's"
        raise InputError(
            f"This panel {fault}. An update takes the whole history with the new dates at its "
            "end; for another period, use jt.sample."
        )
    shared = count - first
    # The last period may have been unfinished, and now has a later date.
    if not (before is None or after is None or _begins_with(after[:-1], before[first:-1])):
        added = int(np.sum(after > before[-1]))
        return Changes(None, added, "The panel's earlier dates are not those of the fit.")
    was, now = _table(model, old)[first:], _table(model, new)[:shared]
    differs = ~np.isclose(was, now, rtol=0, atol=_SAME_RATE, equal_nan=True)
    notes = []
    if differs.any():
        row, gap = int(differs.any(1).argmax()), np.nan_to_num(np.abs(was - now)).max()
        place = f"in row {row}" if after is None else f"on {after[row]}"
        size = f", by up to {1e4 * gap:.3g} bp" if gap > _SAME_RATE else ""
        notes += [f"{differs.sum()} earlier values have been revised{size}, first {place}."]
    if not np.allclose(steps_of(old)[first:], steps_of(new)[: shared - 1], rtol=1e-9, atol=0):
        notes += ["The time between earlier dates has been revised."]
    return Changes(first, len(new.yields) - shared, " ".join(notes))
