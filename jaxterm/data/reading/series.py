"""The series of a wide table (its columns) or a long one (its groups of rows), by maturity."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from jaxterm.data.dates import maturity_label, split_date
from jaxterm.data.frames import Indices
from jaxterm.data.quotes import Convention
from jaxterm.data.reading import maturities as terms
from jaxterm.data.reading.account import Account, listed, shown, spell
from jaxterm.data.reading.conventions import quote_in_labels
from jaxterm.data.reading.grid import require_size
from jaxterm.data.reading.numbers import is_missing, is_number
from jaxterm.data.reading.publishers import look_up
from jaxterm.data.reading.table import Column, Table
from jaxterm.errors import InputError

VALUE_NAME = re.compile(r"(?i)value|yield|rate|zero|spot|wert|rendite|taux|ta[xs]a|valor|率")
# Names such as tau1 and b2 may be maturities, except in a table that has a curve's parameters.
_HAS_PARAMETERS = re.compile(r"(?i)\b((beta|β)[_ ]?\d|b_?0|b_?[34] (t|tau)_?1?)\b")
_PARAMETER = re.compile(r"(?i)(beta|β|tau|τ|lambda|λ|[btg])[_ ]?\d?")
# A column of maturities is filled on at least this share of the rows.
_MOSTLY = 0.9


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity at one maturity.

    Attributes:
        name: what messages call it.
        labels: everything that the file says of it alone.
        rows: which of the table's dated rows `cells` come from.
        maturity: in years, or None if the labels give none.
        declared: whether the user named it and gave its maturity.
    """

    name: str
    labels: tuple[str, ...]
    cells: Sequence[str]
    rows: Indices
    maturity: float | None
    convention: Convention = Convention()  # noqa: RUF009
    declared: bool = False

    @property
    def quote(self) -> str | None:
        """A key of `KINDS`, or None while it is unknown."""
        return self.convention.quote

    def matches(self, pattern: str) -> bool:
        """Whether an item of `columns` selects it."""
        return _matches((self.name, *self.labels), pattern)


def find_series(table: Table, account: Account) -> list[Series]:
    """The numeric series that `columns` selects, with the maturities that it or the file gives."""
    header = _header_with_maturities(table, account)
    if header is None and (tenors := _maturity_column(table, account)):
        account.facts["Layout"] = f"a row for each date and maturity, named in {shown(tenors.name)}"
        found = _long_series(table, tenors, account)
    else:
        account.facts["Layout"] = "a column for each maturity"
        found = _wide_series(table, header, account)
    return found if account.options.columns is None else _named_series(found, account)


def _matches(labels: Sequence[str], pattern: str) -> bool:
    pattern = pattern.strip().casefold()
    names = [label.casefold() for label in labels]
    return pattern in names or any(fnmatchcase(name, pattern) for name in names)


def _named_series(found: list[Series], account: Account) -> list[Series]:
    kept: dict[Series, Series] = {}
    for pattern, maturity in account.options.column_patterns.items():
        matching = [one for one in found if one.matches(pattern)]
        if not matching:
            raise InputError(
                f"No column of numbers is called {pattern!r}; there are "
                f"{listed((one.name for one in found), 12)}. Correct columns= (--columns)."
            )
        for one in matching:
            kept.setdefault(one, one)
            if maturity is not None:
                years = terms.requested_maturity(maturity)
                kept[one] = replace(one, maturity=years, declared="*" not in pattern)
    account.leave_out("not selected", *(one.name for one in found if one not in kept))
    return [kept[one] for one in found if one in kept]


def _header_with_maturities(table: Table, account: Account) -> int | None:
    """The header row that states most maturities. Between equals, known codes win, then words."""
    numeric = [column for column in table.columns if column.numeric]
    rows = [[column.labels[row] for column in numeric] for row in range(len(table.corner))]
    stated = list(map(terms.stated_maturities, rows))
    counts = [len(set(maturities) - {None}) for maturities in stated]

    def merit(row: int) -> tuple[int, bool, bool, int]:
        return counts[row], any(map(look_up, rows[row])), " " in "".join(rows[row]), row

    best = max(range(len(rows)), key=merit)
    bare = max(len(set(filter(is_number, labels))) for labels in rows)
    # One stray "3M change" does not make the bare numbers beside it anything but maturities.
    if counts[best] == 0 or (counts[best] == 1 and bare > 2):
        return None
    for row in (row for row in range(len(rows)) if counts[row] == counts[best]):
        for column, (used, other) in enumerate(zip(stated[best], stated[row], strict=True)):
            if used and other and abs(used - other) > terms.SAME_MATURITY_YEARS:
                account.warn(
                    f"The headers {listed((rows[best][column], rows[row][column]))} give one "
                    "column two maturities; the first was used. To change that, give the "
                    "maturities in columns= (--columns)."
                )
                return best
    return best


def _wide_series(table: Table, header: int | None, account: Account) -> list[Series]:
    columns: list[Column] = []
    fitted = _HAS_PARAMETERS.search(" ".join(column.name for column in table.columns))
    for column in table.columns:
        texts = {text for text in set(column.cells) if not is_missing(text)}
        # A column with a maturity and digits is kept, so that its mistyped cells are reported.
        named = header is not None and terms.stated_maturity(column.labels[header]) is not None
        if not any(column.labels) and all(map(str.isdigit, column.cells)):
            account.leave_out("row numbers", column.name)
        elif fitted and _PARAMETER.fullmatch(column.name) and account.options.columns is None:
            account.leave_out("parameters of a curve", column.name)
        elif not column.numeric and texts and all(map(split_date, texts)):
            account.leave_out("other dates", column.name)
            if len(texts) > 1 and 0 < len(columns) < sum(c.numeric for c in table.columns):
                account.warn(f"The dates in {shown(column.name)} were not used for any yield.")
        elif column.numeric or (named and re.search(r"\d", "".join(texts))):
            columns.append(column)
        else:
            account.leave_out("columns of text" if texts else "empty columns", column.name)
    if header is not None:
        maturities = terms.stated_maturities([column.labels[header] for column in columns])
    else:
        header, maturities = _bare_maturities(table, columns, account)
    rows = np.arange(len(table.dates))
    found = [
        Series(column.labels[header] or column.name, column.labels, column.cells, rows, maturity)
        for column, maturity in zip(columns, maturities, strict=True)
    ]
    return [_titled(found[0], table.notes, account)] if maturities == [None] else found


def _bare_maturities(
    table: Table, columns: list[Column], account: Account
) -> tuple[int, list[float | None]]:
    """The header row with most bare numbers, and its maturities."""
    labels = [[column.labels[row] for column in columns] for row in range(len(table.corner))]
    row = max(range(len(labels)), key=lambda row: (terms.count_bare(labels[row]), row))
    names = ["" if quote_in_labels([name]) == "other" else name for name in labels[row]]
    count, options = terms.count_bare(names), account.options
    lone = count == 1 and (sum(map(is_number, names)) == 1 or options.maturity_unit)
    if (count > 1 or lone) and None in (options.column_patterns or {"*": None}).values():
        headings = [*table.notes, *(text for other in labels for text in other[:1])]
        hints = [table.corner[row], *filter(terms.names_maturities, headings)]
        return row, terms.bare_maturities(names, hints, account)
    return row, [None] * len(columns)


def _titled(one: Series, notes: list[str], account: Account) -> Series:
    """A lone series, with the maturity and the description that the text around it gives."""
    stated = dict(zip(notes, terms.stated_maturities(notes), strict=True))
    titles = [note for note in notes if stated[note] is not None]
    years = {stated[note] or 0.0 for note in titles}
    if len(years) != 1 or any(account.options.column_patterns.values()):
        return one
    label = maturity_label(min(years))
    account.warn(
        f"The maturity {label} was taken from the text around the table. To confirm or change it, "
        f"pass {spell('columns', {one.name: label})}."
    )
    others = [note for note in titles if quote_in_labels([note]) == "other"]
    words = " ".join(notes).split()
    codes = [word for word in words if look_up(word) and terms.stated_maturity(word) in years]
    return replace(one, maturity=years.pop(), labels=(*one.labels, *others, *codes))


def _maturity_column(table: Table, account: Account) -> Column | None:
    """The column of a long table that holds the maturities."""
    dates = table.dates.tolist()

    def merit(column: Column) -> tuple[int, bool, bool, int]:
        texts = list(set(column.cells))
        stated = set() if column.numeric else set(terms.stated_maturities(texts)) - {None}
        named = _names_tenors(column) and terms.count_bare(texts) > 0
        # Whatever its name, a number that recurs on each of the repeated dates is no yield.
        recurs = column.numeric and 2 * max(len(texts), len(set(dates))) <= len(dates)
        recurs = recurs and len(set(zip(dates, column.cells, strict=True))) == len(dates)
        return len(stated), named, recurs and not is_number(column.name), -max(map(len, texts))

    def filled(column: Column) -> int:
        return sum(map(bool, column.cells))

    # A legend beside the table names maturities too, but not those of the rows that it is on.
    rows = max(map(filled, table.columns))
    whole = [column for column in table.columns if filled(column) >= _MOSTLY * rows]
    best = max(whole, key=merit)
    legends = [
        column
        for column in table.columns
        if filled(column) < _MOSTLY * rows and any(map(terms.mentions_maturity, set(column.cells)))
    ]
    is_long = len(set(dates)) < len(dates)
    if is_long and legends and not (any(merit(best)[:2]) or account.options.maturity_unit):
        raise InputError(
            f"Only {filled(legends[0])} of the {len(dates)} rows name a maturity, as in "
            f"{listed(filter(None, legends[0].cells), 3)}. Write the maturity on every row, in "
            "place of any code, and delete notes that stand beside the table."
        )
    return best if any(merit(best)[:3]) and len(table.columns) > 1 else None


def _names_tenors(column: Column) -> bool:
    return terms.names_maturities(column.name) and not re.search(r"(?i)yield|rate", column.name)


def _long_series(table: Table, tenors: Column, account: Account) -> list[Series]:
    names = list(dict.fromkeys(tenors.cells))
    require_size(len(names), "maturities")
    maturities = terms.stated_maturities(names)
    if all(maturity is None for maturity in maturities):
        maturities = terms.bare_maturities(names, tenors.labels, account)
    years = dict(zip(names, maturities, strict=True))
    texts = [column for column in table.columns if column is not tenors and not column.numeric]
    numeric = [column for column in table.columns if column is not tenors and column.numeric]
    # A number that never changes for a maturity, beside others that do, only names it again.
    rates = [column for column in numeric if not _names_tenors(column)]
    rates = [
        c for c in rates if len(set(zip(tenors.cells, c.cells, strict=True))) > len(names)
    ] or rates
    patterns = account.options.column_patterns
    values = (
        [column for column in rates if any(_matches(column.labels, p) for p in patterns)]
        or [column for column in rates if VALUE_NAME.search(column.name)]
        or rates
    )
    account.leave_out(
        "other columns of a long table", *(c.name for c in numeric if c not in values)
    )
    groups = defaultdict(list)
    for row, key in enumerate(zip(*(c.cells for c in _keys(table, tenors, texts)), strict=True)):
        groups[key].append(row)
    require_size(len(groups), "maturities")
    found = []
    for key, rows in groups.items():
        said = [{column.cells[row] for row in rows} for column in texts]
        labels = (*key, *(one.pop() for one in said if len(one) == 1))
        for column in values:
            name = " ".join((*key, column.name) if len(values) > 1 else key)
            cells = [column.cells[row] for row in rows]
            found.append(Series(name, labels + column.labels, cells, np.array(rows), years[key[0]]))
    return found


def _keys(table: Table, tenors: Column, texts: list[Column]) -> list[Column]:
    """The maturity, and the columns of text that tell apart rows of one date and maturity."""
    dates, keys = table.dates.tolist(), [tenors]
    count = len(set(zip(dates, tenors.cells, strict=True)))
    for column in sorted(texts, key=lambda column: len(set(column.cells))):
        rows = zip(dates, column.cells, *(key.cells for key in keys), strict=True)
        if count < len(dates) and (finer := len(set(rows))) > count:
            keys, count = [*keys, column], finer
    return keys
