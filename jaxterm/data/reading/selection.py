"""Choosing the sheet, and one series of a known convention for each maturity."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

from jaxterm.data.dates import maturity_label
from jaxterm.data.plausibility import LONGEST_YEARS
from jaxterm.data.quotes import COMPOUNDED, MONEY_MARKET, QUOTES, Convention
from jaxterm.data.reading import conventions as words
from jaxterm.data.reading import maturities as terms
from jaxterm.data.reading.account import Account, listed, shown, spell
from jaxterm.data.reading.conventions import KINDS, NOT_YIELDS
from jaxterm.data.reading.date_column import NoDatesError
from jaxterm.data.reading.grid import Grid, require_size
from jaxterm.data.reading.publishers import look_up, publisher_of
from jaxterm.data.reading.series import VALUE_NAME, Series, find_series
from jaxterm.data.reading.table import Table, find_table
from jaxterm.errors import InputError

_OVERRIDE = "Override"


class Curve(NamedTuple):
    """A table, and its series that are yields by their maturity in years, ascending."""

    table: Table
    series: dict[float, list[Series]]


def choose_curve(grids: dict[str, Grid], account: Account) -> Curve:
    """The curve in the one sheet that holds yields, or else zero-coupon prices."""
    if len(grids) > 1:
        grids = _best_sheet(grids, account)
    for name, grid in grids.items():
        if name:
            account.facts["Sheet"] = shown(name)
        return _find_curve(grid, account)
    raise InputError("Every sheet is hidden; name one with sheet= (--sheet).")


def _best_sheet(grids: dict[str, Grid], account: Account) -> dict[str, Grid]:
    """A sheet that has the quote asked for comes first, and then yields before prices."""
    ranks, failures = {}, {}
    for name, grid in grids.items():
        try:
            series = _find_curve(grid, trial := Account(account.options)).series.values()
            prices = all(one.quote == "price" for rivals in series for one in rivals)
            ranks[name] = _OVERRIDE in trial.facts, prices
        except NoDatesError:
            account.leave_out("sheets with no dated numbers", name)
        except InputError as error:
            failures[name] = error
    if not ranks:
        if failures:
            name, failure = next(iter(failures.items()))
            raise InputError(f"In the sheet {shown(name)}: {failure}")
        raise InputError(f"None of the sheets {listed(grids)} has dated numbers.")
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    choice = spell("sheet", *best[:4])
    if len(best) > 1:
        raise InputError(f"The sheets {listed(best)} all hold yields. Choose one: {choice}.")
    if others := [name for name in (*ranks, *failures) if name not in best]:
        account.leave_out("other sheets", *others)
        account.warn(
            f"Read the sheet {listed(best)}, not {listed(others)}. To choose, pass {choice} or "
            "another name."
        )
    return {best[0]: grids[best[0]]}


def _find_curve(grid: Grid, account: Account) -> Curve:
    table = find_table(grid, account)
    found = _with_conventions(find_series(table, account), table, account)
    unknown = [one.name for one in found if one.maturity is None and one.quote not in NOT_YIELDS]
    if not found or (unknown and all(one.maturity is None for one in found)):
        rates = [name for name in unknown if not terms.names_maturities(name)]
        garbled = " If the names are garbled, name the file's encoding with encoding= (--encoding)."
        raise InputError(
            f"No maturity of a yield was found in {listed(c.name for c in table.columns)}. "
            "Name the columns as in 3M or 10Y, or give their maturities in the form "
            f"{spell('columns', dict.fromkeys(rates[:3] or ['NAME'], 'MATURITY'))}."
            + ("" if "".join(unknown).isascii() else garbled)
        )
    account.leave_out("no maturity in the name", *unknown)
    if unknown and account.options.maturities is None:
        account.warn(
            f"Left out {listed(unknown)}: no maturity in the name. To read such a column, give it "
            f"one in the form {spell('columns', {'*': None, unknown[0]: 'MATURITY'})}."
        )
    by_maturity = defaultdict(list)
    known = [one for one in found if one.maturity is not None or one.quote in NOT_YIELDS]
    for one in _of_one_kind(_yields_among(known, account), account):
        by_maturity[round(one.maturity or 0.0, 9)].append(one)
    require_size(len(by_maturity), "maturities")
    if (longest := max(by_maturity)) > LONGEST_YEARS:
        raise InputError(
            f"{shown(by_maturity[longest][0].name)} reads as a maturity of {longest:g} years. "
            "Check maturity_unit= (--maturity-unit), or give the maturities in columns= "
            "(--columns)."
        )
    return Curve(table, {r[0].maturity or 0.0: r for _, r in sorted(by_maturity.items())})


def _with_conventions(series: list[Series], table: Table, account: Account) -> list[Series]:
    """Each series with what its own labels state, or else the sheet, its notes or its publisher."""
    around = [*table.notes, *table.corner, table.grid.title]
    names = sorted((c.name for c in table.columns), key=lambda n: terms.stated_maturity(n) or 0.0)
    publisher = publisher_of("\n".join([*table.notes, " ".join(dict.fromkeys(names))]))
    noted, in_notes = words.terms_in(around), words.quotes_in_notes(around[:-1])
    shared = words.quote_in_labels([table.grid.title]) or publisher.quote
    if len(in_notes) == 1 and shared not in NOT_YIELDS:
        shared = in_notes[0]
    implied = words.implied_quote(around, noted.compounding)
    uses = Counter(label for one in series for label in set(one.labels))
    found = []
    for one in series:
        own = words.terms_in(one.labels)
        by_bonds = words.implied_quote(one.labels, own.compounding or noted.compounding)
        quote = words.quote_in_labels(one.labels) or (own.compounding and by_bonds) or shared
        if quote is None and in_notes and account.options.quote is None and one.maturity:
            raise InputError(
                f"The file's notes mention {' and '.join(KINDS[kind] for kind in in_notes)}, so it "
                f"is unclear which the columns are. Pass "
                f"{spell('quote', *(kind for kind in in_notes if kind in QUOTES))}."
            )
        # A label that several series share, such as "1 to 30 years", describes the whole curve.
        labels = [label for label in one.labels if uses[label] == 1 or one.maturity is None]
        slope = one.maturity is None and terms.stated_maturity(one.name) is not None
        coded = any(map(look_up, one.labels))
        if slope or (not coded and any(map(terms.spans_maturities, labels))):
            quote = "other"
        # FRED's AAA10Y is a spread, but has a maturity beside AAA1Y and AAA5Y.
        if quote == "other" and (one.declared or (one.maturity and look_up(one.name))):
            quote = None
        quote = quote or implied or by_bonds
        known = [words.published(one.labels), publisher]
        stated = words.merged(own, noted, *(k for k in known if k.quote == quote))
        if quote == "zero":
            quote = stated.compounding or quote
        coupons = stated.coupons or COMPOUNDED.get(stated.compounding or "")
        indexed = words.indexed_in(one.labels, around) or publisher.indexed
        stated = stated._replace(quote=quote, coupons=coupons, indexed=indexed)
        found.append(replace(one, convention=stated))
    return found


def _yields_among(series: list[Series], account: Account) -> list[Series]:
    """The yields. `quote` picks those of its kind if there are any, and else declares the kind."""
    options = account.options
    kept = [one for one in series if one.quote not in NOT_YIELDS]
    if options.quote is not None:
        named = [one for one in series if one.quote == options.quote]
        unnamed = [one for one in series if one.quote is None]
        if not named and not unnamed:
            account.facts[_OVERRIDE] = "the quote passed replaces the one that the file names"
        pool = named + unnamed if named else kept or [s for s in series if s.maturity is not None]
        order = [options.quote, None, *KINDS]
        ranked = sorted(pool, key=lambda one: order.index(one.quote), reverse=True)
        best = {one.maturity: one.quote for one in ranked}
        kept = [one for one in pool if one.quote == best[one.maturity]]
    if (kind := (kept or series)[0].quote) in NOT_YIELDS:
        fault = f"The columns {listed(one.name for one in series)} hold {KINDS[kind]}, not yields"
        if not kept:
            raise InputError(f"{fault}. Download yields instead, or correct the file's wording.")
        account.warn(f"{fault}, by the file's account. They were read because a quote was passed.")
    dropped = [one for one in series if one not in kept]
    for one in dropped:
        account.leave_out(KINDS.get(one.quote or "", "no quote stated"), one.name)
    if (others := [s.name for s in dropped if s.quote == "other"]) and options.maturities is None:
        account.warn(f"Left out {listed(others)}: not the yield of one maturity.")
    alike = len({one.quote for one in series} - {*NOT_YIELDS}) == 1

    def settled(stated: Convention) -> Convention:
        quote, days = options.quote or stated.quote, options.day_count or stated.day_count
        # Among several kinds of rate, a day count in the notes is that of the money market.
        own = stated.day_count and alike and stated.quote and options.quote in (None, "par", "swap")
        days = days if quote in MONEY_MARKET or own else None
        return stated._replace(
            quote=quote, coupons=options.coupons or stated.coupons, day_count=days
        )

    return [replace(one, convention=settled(one.convention)) for one in kept]


def _of_one_kind(series: list[Series], account: Account) -> list[Series]:
    """Of real and nominal yields together, one kind, and any others that are named in full."""
    others = [s for s in series if (s.convention.indexed == "real") != account.prefers_real]
    if len(others) == len(series):
        return series
    names = [name for name in account.options.column_patterns if "*" not in name]
    if dropped := [one for one in others if not any(map(one.matches, names))]:
        kind, kept = ("nominal", "real") if account.prefers_real else ("real", "nominal")
        account.leave_out(f"{kind} yields", *(one.name for one in dropped))
        account.warn(
            f"Read the {kept} yields, and left out the {kind} ones, "
            f"{listed(one.name for one in dropped)}. To read those instead, name them in columns= "
            "(--columns)."
        )
    return [one for one in series if one not in dropped]


def one_per_maturity(series: dict[float, list[Series]], account: Account) -> dict[float, Series]:
    """Of several named quotes for a maturity, the most direct. Other rivals are an error."""
    chosen, passed_over = {}, set()
    for maturity, rivals in series.items():
        distinct = {(s.quote, tuple(s.cells), s.rows.tobytes()): s for s in rivals[::-1]}.values()
        account.leave_out(
            "copies of another column", *(s.name for s in rivals if s not in distinct)
        )
        rivals = [one for one in rivals if one in distinct]
        quotes = [one.quote for one in rivals]
        best = next((quote for quote in QUOTES if quote in quotes), None)
        if len(rivals) > 1 and (None in quotes or quotes.count(best) > 1):
            raise InputError(
                f"There are {len(rivals)} quotes for the maturity {maturity_label(maturity)}: "
                f"{listed(one.name for one in rivals)}. {_remedy(rivals, series)}."
            )
        chosen[maturity] = rivals.pop(quotes.index(best))
        for one in rivals:
            account.leave_out(f"{QUOTES[one.quote or '']}, a second quote", one.name)
            passed_over.add((best or "", one.quote or ""))
    for used, other in sorted(passed_over):
        account.warn(
            f"There are two quotes for a maturity: read the {QUOTES[used]}, not the "
            f"{QUOTES[other]}. To choose, pass {spell('quote', used, other)}."
        )
    stems = {
        None if look_up(one.name) and one.quote else terms.without_maturity(one.name): one.name
        for one in chosen.values()
    }
    if len(stems) > 1:
        account.warn(
            f"The names {listed(stems.values())} differ in more than the maturity, but were read "
            "as one curve. If they are not one, select columns with columns= (--columns)."
        )
    return chosen


def _remedy(rivals: list[Series], series: dict[float, list[Series]]) -> str:
    """Advice on `columns` that keeps one rival, and its like at every other maturity."""
    stems = Counter(terms.without_maturity(one.name) for some in series.values() for one in some)
    first = max(
        rivals,
        key=lambda one: (
            bool(VALUE_NAME.search(one.name)),
            stems[terms.without_maturity(one.name)],
        ),
    )
    stem = terms.without_maturity(first.name)
    alike = [
        s.name for some in series.values() for s in some if terms.without_maturity(s.name) == stem
    ]
    found = re.findall(r"[^\W\d_]+", terms.without_terms(" ".join(first.labels)))
    options = [[f"*{word}*"] for word in found] + [[label] for label in first.labels if label]

    def covered(patterns: list[str]) -> int:
        counts = [sum(any(map(s.matches, patterns)) for s in some) for some in series.values()]
        return sum(counts) if max(counts) == 1 else 0

    best = max([*options, alike[:100]], key=covered)
    if not covered(best):
        return "Rename or delete one of them"
    return f"Choose by name or pattern, as in {spell('columns', best)}"
