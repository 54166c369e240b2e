"""The spellings of a maturity."""

import math
import numbers
import re
from collections.abc import Sequence

from jaxterm.data.dates import PERIODS_IN_YEAR, Duration, duration_in_years, maturity_label
from jaxterm.data.frames import plain
from jaxterm.data.plausibility import LONGEST_YEARS
from jaxterm.data.reading.account import Account, listed, spell
from jaxterm.data.reading.publishers import look_up
from jaxterm.errors import InputError

__all__ = ["SAME_MATURITY_YEARS", "maturity_label", "requested_maturity"]

# Close enough for 0.0833 to find 1M, and for 3M to find 91 days.
SAME_MATURITY_YEARS = 0.001

_UNITS = {
    word: unit
    for unit, words in {
        "years": "y yr yrs year years j jahr jahre jahren a an ans année années ano anos año años "
        "anno anni jaar år lat 年 년 год года лет",
        "months": "m mo mos mon mth mths month months monat monate monaten mois mes meses mese "
        "mesi maand maanden mån mnd ヶ月 ケ月 か月 カ月 个月 月 개월 мес",
        "weeks": "w wk wks week weeks woche wochen semaine semaines semanas 週 周",
        "days": "d day days dtm tag tage jour jours dias días giorni 日 天",
        "business-days": "bd bdays",
    }.items()
    for word in words.split()
}
UNIT_WORDS = "|".join(sorted(_UNITS, key=len, reverse=True))
_BUSINESS_DAYS = re.compile(r"(business|working|trading|bus)[-_. ]*days?|dias[_ ][uú]teis|^du$")
_ONE_TO_TEN = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_COUNTS = {word: count for count, word in enumerate(_ONE_TO_TEN, 1)}
_COUNTS |= {"twelve": 12, "fifteen": 15, "twenty": 20, "thirty": 30}
_OVERNIGHT = {"on", "o/n", "overnight"}
# A singular, as in a date column called "month" or in "percent per year", is no hint of a unit.
_HINTS = "years|months|weeks|days|yrs|mths|jahren?|monaten?|tage|années|jours|dias|dtm|bd|bdays"
_HINT = re.compile(rf"(?<![^\W\d_])({_HINTS})(?![^\W\d_])|\((year|month|[ym年月天])\)")
_COUNT_WORD = re.compile(rf"(?<![a-z])({'|'.join(_COUNTS)})(?![a-z])")
_FRACTION = re.compile(r"(?:(\d+)[ -])?(?<!\d)([13])[/\u2044]([24])(?!\d)")
_AMOUNT = r"\d+(?:[.,]\d+)?|(?<![a-z\d])\.\d+"
# A vendor's code may have more letters before its =, as in DE10YT=RR.
_TERM = re.compile(rf"(?<!\d)({_AMOUNT})[-_. ]*({UNIT_WORDS})(?![a-zà-ÿ](?![a-z]{{0,2}}=))")
_UNIT_FIRST = re.compile(rf"({UNIT_WORDS})[-_ ]?({_AMOUNT})")
_BARE = re.compile(rf"(\D*?)({_AMOUNT})")
# These match a label in which each term is a #. The first is a piece of a longer number,
# or has a minus sign.
_PIECE = re.compile(r"(\d_|(^|\s)[23]0[ -]|^\d+\W+|^\W*(-|minus) *)#")
_RANGE = re.compile(
    r"(\d ?(-|to|bis|x|à| a )|[<>≤≥]=?|(?<![a-z])(over|above|under|below|beyond|than|up.?to|between"
    r"|at least|at most|exceeding|within|max|min|über|ueber|unter|bis|ab(?= )|plus de|moins de"
    r"|más de|mais de|hasta|até|oltre|fino a))[ _]?#|\d ?\+ ?[ym]|\ds\d+s|#[-_x/]?#|#\d\d?\b"
    r"|#[ _]?(\+|plus\b|以[上下内]|超|未満"
    r"|(and|or|&|et|ou|o|y|und)[ _](over|above|more|longer|less|under|below|up|plus|m[aá]i?s|mehr))"
)
_MAYBE_SLOPE = re.compile(r"(?i)\d\W?y[a-z]* ?[13]\W?m")
_HEADING = re.compile(
    r"(?i)maturit|tenor|laufzeit|pr?l?azo|échéance|期限|年限|^(\w+[ _])?(weeks|b?days|du|úteis)\W*$"
    r"|(?<![a-z])(term|[dt]tm|taus?|mats?|horizon|years|months)\b"
)


def names_maturities(text: str) -> bool:
    """Whether a heading, such as "tenor" or "years:", announces maturities."""
    return _HEADING.search(text) is not None


def _spelled_out(label: str) -> str:
    text = _COUNT_WORD.sub(lambda m: str(_COUNTS[m[0]]), label.lower().replace("ois=", " ois="))
    text = _FRACTION.sub(lambda m: str(int(m[1] or 0) + int(m[2]) / int(m[3])), text)
    # Vendors' codes write ON for overnight and SW for a week from spot.
    text = re.sub(r"(?<=[a-z]{3})(on|sw)(?=d?=)", lambda m: "1d" if m[0] == "on" else "1w", text)
    return _BUSINESS_DAYS.sub("bd", text)


def _terms(label: str, in_code: bool = False) -> tuple[list[float], str]:
    """The years of each term in a label, 1Y6M being one term, and the label with # for each."""
    years: list[float] = []
    text, rest, end = _spelled_out(label), "", 0
    for term in _TERM.finditer(text):
        before, span = text[end : term.start()], _years(term[1], _UNITS[term[2]])
        # In AB025Y the number may be hundredths, and in AB2D the D may mean daily.
        padded = _UNITS[term[2]] == "years" and re.fullmatch(r"0\d\d+", term[1])
        stray = term[2] in {"j", "a"} and term[0] != text
        coded = before[-1:].isalpha() and term[2] in {"d", "w"} and not (in_code or "=" in text)
        if padded or stray or coded:
            continue
        end, months = term.end(), _UNITS[term[2]] == "months" and span < 1
        if months and years and years[-1] % 1 == 0 and not before.strip():
            years[-1] += span
            continue
        years, rest = [*years, span], f"{rest}{before}#"
    return years, rest + text[end:]


def spans_maturities(label: str) -> bool:
    """Whether a label names a range or a pair of maturities: 1-3Y, over 10 years, 5Y5Y, 2s10s."""
    years, rest = _terms(label)
    return not look_up(label) and (len(set(years)) > 1 or _RANGE.search(rest) is not None)


def stated_maturity(label: str, in_code: bool = False) -> float | None:
    """The years in a label that names exactly one maturity with its unit, or is a known code.

    `in_code` says that its neighbours share its letters, and so show how to read it.
    """
    if not in_code and (code := look_up(label)):
        return None if code[1].quote == "other" else code[0]
    years, rest = _terms(label, in_code)
    if rest in _OVERNIGHT:
        return 1 / 365
    if (match := _UNIT_FIRST.fullmatch(rest)) and len(match[1]) > 1:
        return _years(match[2], _UNITS[match[1]])
    return None if len(set(years)) != 1 or _RANGE.search(rest) or _PIECE.search(rest) else years[0]


def stated_maturities(labels: Sequence[str]) -> list[float | None]:
    """`stated_maturity` for labels that stand together, and so explain each other."""
    found = {label: stated_maturity(label) for label in labels}
    stems = {without_maturity(label) for label, years in found.items() if years is not None}
    fine = {years for years in found.values() if years and years > 1 and years % 1}
    for label, years in found.items():
        certain = years is not None and look_up(label)
        if years is None and without_maturity(label) in stems:
            found[label] = years = stated_maturity(label, in_code=True)
        # 10Y3M is a slope, unless the maturities around it are as finely spaced.
        if years and years > 2 and _MAYBE_SLOPE.search(label) and not certain:
            found[label] = years if any(0 < abs(years - other) <= 0.5 for other in fine) else None
    return [found[label] for label in labels]


def _years(amount: str, unit: str) -> float:
    return float(amount.replace(",", ".")) / PERIODS_IN_YEAR[unit]


def mentions_maturity(text: str) -> bool:
    """Whether there is a span of time anywhere in some text."""
    return bool(_terms(text)[0])


def without_terms(label: str) -> str:
    """A label with its maturities blanked."""
    return _TERM.sub(" ", _spelled_out(label))


def without_maturity(label: str) -> str:
    """The letters of a label apart from its maturity, to compare with its neighbours'."""
    rest = re.sub(r"[\W\d_]", "", without_terms(label))
    return "" if label.lower() in _OVERNIGHT or _UNIT_FIRST.fullmatch(label.lower()) else rest


def count_bare(labels: Sequence[str]) -> int:
    """How many different labels are a number with no unit, such as 120 or r120."""
    return len({match[0] for match in _bare_matches(labels) if match})


def _bare_matches(labels: Sequence[str]) -> list[re.Match[str] | None]:
    matches = [_BARE.fullmatch(label.lower()) for label in labels]
    return [None if match and "unnamed" in match[1] else match for match in matches]


def bare_maturities(
    labels: Sequence[str], hints: Sequence[str], account: Account
) -> list[float | None]:
    """The years in labels that are numbers with no unit, or None for the other labels.

    The unit is `maturity_unit`, or the one that the first of `hints` to name any unit names.
    """
    matches = _bare_matches(labels)
    stems = [match[1].strip("-_ ") if match else None for match in matches]
    units = {
        stem: _UNITS[stem] for stem in set(stems) if stem and stem in "dwmy" and stem in _UNITS
    }
    if len(units) < 2:
        usual = max((stem for stem in stems if stem is not None), key=stems.count)
        found = [m for m, stem in zip(matches, stems, strict=True) if m and stem == usual]
        named = [{_UNITS["".join(w)] for w in _HINT.findall(_spelled_out(hint))} for hint in hints]
        hinted = next((unit for some in named if len(some) == 1 for unit in some), None)
        unit = account.options.maturity_unit or _evident_unit(found, hinted, usual, account)
        units = {usual: unit}
    pairs = zip(matches, stems, strict=True)
    return [_years(m[2], units[stem]) if m and stem in units else None for m, stem in pairs]


def _evident_unit(found: list[re.Match[str]], hint: str | None, stem: str, account: Account) -> str:
    amounts = {_years(match[2], "years") for match in found}
    top, names = max(amounts), listed(match[0] for match in found)
    business = 252 in amounts and all(amount % 21 == 0 or amount == 1 for amount in amounts)
    if hint and not (hint == "days" and business):
        return hint
    # Half a month is a maturity too, but only among the money market's 3 and 6.
    fractions = (0.25, 0.75) if {3, 6} <= amounts else (0.25, 0.5, 0.75)
    if any(amount % 1 in fractions for amount in amounts) and top <= 50:
        return "years"
    # The y of y3, y12 and y120 stands for yield, and the m of m2, m5 and m10 for maturity.
    monthly = top > 50 or (
        bool(amounts & {6, 12, 24, 36}) and all(n % 3 == 0 for n in amounts if n > 12)
    )
    bills = amounts & {91, 182, 364, 365} and all(n % 7 == 0 or n % 5 == 0 for n in amounts - {1})
    lettered = {"y": not monthly, "m": monthly, "w": top > 3, "d": top > 27}.get(stem)
    if unit := "days" if bills else lettered and _UNITS[stem]:
        confirm = spell("maturity_unit", unit)
        account.warn(f"The maturities {names} were read as {unit}. To confirm, pass {confirm}.")
        return unit
    possible = [
        unit for unit in ("months", "years") if top <= LONGEST_YEARS * PERIODS_IN_YEAR[unit]
    ]
    days = ["business-days", "days"] if business else ["days"] * (min(amounts) >= 7 or top > 1200)
    possible = days if hint else possible + days
    raise InputError(
        f"The maturities {names} have no unit, and could be {' or '.join(possible)}. Pass "
        f"{spell('maturity_unit', *possible)}."
    )


def counts_business_days(label: object) -> bool:
    """Whether a span is written in business days, as "5BD" is."""
    term = _TERM.search(_spelled_out(label)) if isinstance(label, str) else None
    return term is not None and _UNITS[term[2]] == "business-days"


def requested_maturity(value: object) -> float:
    """The years in a maturity that the user passed: a label, a duration or a number of years."""
    years: float | None = None
    if isinstance(value, str):
        bare = re.fullmatch(_AMOUNT, value.strip())
        years = _years(bare[0], "years") if bare else stated_maturity(plain(value).strip())
    elif isinstance(value, Duration):
        years = duration_in_years(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        years = float(value)
    if years is None or not 0 <= years < math.inf:
        raise InputError(f'{value!r} is not a maturity; write "3M", "10Y" or a number of years.')
    return years
