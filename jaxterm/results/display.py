"""How tables and results look in a terminal and in a notebook."""

import functools
import html
import math
import numbers
import shutil
import textwrap
from collections.abc import Sequence

from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import printable
from jaxterm.models import Model
from jaxterm.storage.schema import is_ours

_FORMATS = {"r_hat": ".3f", "inefficiency": ".1f", "log_bayes_factor": ".2f", "log_evidence": ".2f"}
_FORMATS |= dict.fromkeys(("ess", "ess_bulk", "ess_tail"), ".0f")
_MOST_ROWS = 60


def model_name(model: Model) -> str:
    """Such as "2-factor CIR"."""
    bound = "" if model.lower_bound is None else " with a lower bound"
    curves = "".join(f" with the curve {name!r}" for name in model.curves)
    return f"{model.priced_factors}-factor {type(model).__name__}{bound}{curves}"


def of_curve(text: str, curve: str | None) -> str:
    """A description, with the name of the further curve that it means, if it means one."""
    return text if curve is None else f"{text} ({curve})"


def laws_text(model: Model) -> str:
    """Such as "persistent errors, moving volatility"."""
    law = model.measurement
    kind = law.errors.replace("_by_group", "") if is_ours(type(law)) else type(law).__name__
    errors = f"{kind} errors" if law.has_errors else "no errors"
    return f"{errors}, {model.volatility_law.name} volatility"


def setup_text(model: Model, panel: Panel) -> str:
    """What was fitted to what."""
    setup = f"{model_name(model)} on {len(panel.yields)} dates, {model.transition_law} transitions"
    return f"{setup}, {laws_text(model)}"


def _format_cell(column: object, value: object, spec: str = "") -> str:
    """A value as text, by default in the format that suits its column. NaN is blank."""
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return printable(value)
    # The decimals of a log likelihood in the thousands matter.
    default = _FORMATS.get(str(column), ".2f" if 100 <= abs(float(value)) < 1e9 else ".4g")
    return "" if math.isnan(value) else format(value, spec or default)


def _formatted(frame: DataFrame, spec: str = "") -> DataFrame:
    rows = [
        [_format_cell(*x, spec) for x in zip(frame, row, strict=True)]
        for row in frame.astype(object).values
    ]
    cells = pd.DataFrame(rows, frame.index, frame.columns)
    return cells.rename(index=functools.partial(_format_cell, ""), columns=printable)


def as_cells(frame: DataFrame, spec: str = "") -> DataFrame:
    """The frame as text, with its index as columns. `spec` is a format for all its floats."""
    names = [printable(name or "") for name in frame.index.names]
    return _formatted(frame, spec).reset_index(names=names, allow_duplicates=True)


def _as_text(frame: DataFrame) -> str:
    width = shutil.get_terminal_size().columns
    return _formatted(frame).to_string(line_width=width, max_rows=_MOST_ROWS)


@functools.cache
def _whole_frame() -> type:
    class AnyFrame(type):
        # pandas.testing finds two frames equal only if one is an instance of the other's class.
        def __instancecheck__(cls, instance: object) -> bool:
            return isinstance(instance, pd.DataFrame)

    class Table(pd.DataFrame, metaclass=AnyFrame):
        __repr__ = _as_text

        def __reduce__(self) -> tuple[type, tuple[pd.DataFrame]]:
            return pd.DataFrame, (pd.DataFrame(self),)

    return Table


def printed_whole(frame: DataFrame) -> DataFrame:
    """The same frame, whose printing wraps the columns that pandas would leave out."""
    return _whole_frame()(frame)


class Printable:
    """The base of a result that prints as a headline, a table and notes."""

    def _account(self) -> tuple[str, DataFrame, Sequence[object]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        headline, table, notes = self._account()
        width = shutil.get_terminal_size().columns
        first, *rest = (textwrap.fill(printable(text), width) for text in (headline, *notes))
        return "\n".join([first, *([_as_text(table)] if len(table) else []), *rest])

    def _repr_html_(self) -> str:
        headline, table, notes = self._account()
        first, *rest = (f"<p>{html.escape(str(text))}</p>" for text in (headline, *notes))
        return "".join([first, _formatted(table).to_html(max_rows=_MOST_ROWS), *rest])
