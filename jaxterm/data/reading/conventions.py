"""What the words of a header or a note say about the quote, its conventions and the units."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from jaxterm.data.quotes import COMPOUNDED, QUOTES, Convention
from jaxterm.data.reading.maturities import without_terms
from jaxterm.data.reading.publishers import look_up, publisher_of

# Series that may name a maturity but are not its yield.
NOT_YIELDS = {"forward": "forward rates", "other": "spreads, ranges and other non-yields"}
KINDS = QUOTES | NOT_YIELDS

# Phrases that mean the same in a note as in a header, most specific first.
_PHRASES = {
    "forward": r"forward (rate|curve|yield)s?|instantaneous forward|terminzins\w*",
    "price": r"discount (factor|function)s?|zero( coupon)? (bond )?prices?",
    "discount": r"bank discount|discount (basis|rates?|yields?)",
    "zero": r"zero ?coupon|(zero|spot) (rate|curve|yield)s?|nullkupon\w*",
    "par": r"par (yield|rate|curve|bond)s?|constant maturit(y|ies)",
    "bond-equivalent": r"(coupon|bond) equivalent|investment (basis|rate|yield)",
    "swap": r"swap (rate|curve)s?|interest rate swaps?",
    "simple": r"(l|eur|st|n|c|h|t|w|pr)ibor|(money market|deposit) (rate|yield)s?"
    r"|simple (interest|rates?)",
}
# These make a par yield only if nothing else is said, since every curve is built from such bonds.
_COUPON_BONDS = {
    "par": r"yields? to maturity|ytm|redemption yields?|(?<!zero )coupon (bearing |paying )?bonds?"
    r"|benchmark (\w+ )?(bond|yield)s?|(annual|quarterly|yearly) coupons?|kuponanleihen?|到期收益率"
}
_DERIVED = r"spreads?|premi(um|a|ums)|break ?evens?|volatilit(y|ies)|changes?|returns?|slopes?"
# Single words are trusted only in a header: "par" is also French for "by".
_WORDS = {
    "other": _DERIVED + r"|vol|volumes?|std|stdev|chg|flags?|duration|weights?|curvature|steepness"
    r"|(butter)?fly|minus|vs|diff(erences?|erentials?)?|tp|bei|cds|oas|asw|convexity|dv 01|turnover"
    r"|outstanding|bid to cover|bid ask|beta|lambda|parameter|sprd?|δ|ytd|futures|amount|z score"
    r"|inflation(?! (index|link|protect|adj))|errors?(?! minim)|moving average|lag|écart|pente"
    r"|(days|years|time) to maturity|(?<!zero )coupon rate|利差"
    r"|(?<!discount )(pc|factor) \d",
    "forward": r"forwards?|fwds?",
    "price": r"df",
    "discount": r"discount",
    "zero": r"zeros?|spot|zc",
    "par": r"par|cmt",
    "swap": r"swaps?|irs|ois",
    "simple": r"deposits?|depo",
}
_HOW_OFTEN = {name: name for name in COMPOUNDED} | {
    "semiannual": r"(semi ?annual|half yearly)(ly)?",
    "annual": r"(?<!semi )(?<!half )(annual|yearly)(ly)?",
}
_COMPOUNDING = {
    name: rf"{how} (compound\w*|effective)|(compound(ed|ing)|effective) {how}(?! (av|data|mean))"
    for name, how in (_HOW_OFTEN | {"zero": "continuous(ly)?"}).items()
}
_COUPONS = {
    COMPOUNDED[name]: rf"{how} (coupons?|payments?|fixed|bond basis)"
    rf"|(coupons?|paid|payable|fixed leg) {how}"
    for name, how in _HOW_OFTEN.items()
}
_COUPONS[2] += "|(rates?|yields?) semi ?annual"
_DAY_COUNTS = {
    days: rf"(a|act|actual|basis|day count) {days}|{days} days? (year|basis)" for days in (360, 365)
}
_AVERAGES = {
    "averages": r"(averages?|means?) (of|over|for) (\w+ )?"
    r"(business|working|trading|daily|observations|month|week)"
    r"|(weekly|monthly|quarterly|annual|period) (average|avg|mean)s?|\w+durchschnitt\w*|moyennes?"
}
_INDEXED = {
    "real": r"real (?!time)(\w+ )?(yield|rate|curve|spot|zero|par|return)s?|realzins\w*|tips"
    r"|(inflation|index) (index|link|protect)\w*|linkers?",
    "nominal": r"nominal",
}
_UNITS = {
    "percent": r"(?<!\d)(?<!\d )%|\b(per ?cent(age)?|pct|pcpa|prozent|pour ?cent|por ?ciento)\b",
    "bp": r"\b(basis points?|bps?|basispunkte)\b",
    "decimal": r"\b(in|as) decimals?\b|\bdecimal form\b|\(decimals?\)|^decimal$",
}
_FILE_NAME_WORDS = {"par": "par|cmt|treasury rates", "discount": "t?bills?", "swap": "swaps?"}
Key = TypeVar("Key")


def _found(patterns: Mapping[Key, str], texts: Iterable[str]) -> list[Key]:
    words = " ".join(re.findall(r"[^\W\d_]+|\d+|\n", "\n".join(texts).lower()))
    return [key for key, said in patterns.items() if re.search(rf"(?<!not )\b({said})\b", words)]


def _only(found: Sequence[Key]) -> Key | None:
    return found[0] if len(found) == 1 else None


def merged(*conventions: Convention) -> Convention:
    """Each field from the first convention that knows it."""
    fields = zip(*conventions, strict=True)
    return Convention._make(next(filter(None, values), None) for values in fields)


def terms_in(texts: Sequence[str]) -> Convention:
    """All that some text states but the quote and units, if it states each in just one way."""
    return Convention(
        compounding=_only(_found(_COMPOUNDING, texts)),
        coupons=_only(_found(_COUPONS, texts)),
        day_count=_only(_found(_DAY_COUNTS, texts)),
        sampling=_only(_found(_AVERAGES, texts)),
    )


def indexed_in(labels: Sequence[str], notes: Sequence[str]) -> str | None:
    """Whether a column is "real" or "nominal", by its code, its headers, or the text around it."""
    in_labels = _found(_INDEXED | {"real": _INDEXED["real"] + "|real(?! time)"}, labels)
    by_publisher = publisher_of("\n".join(notes)).indexed
    return (
        published(labels).indexed
        or _only(in_labels)
        or by_publisher
        or _only(_found(_INDEXED, notes))
    )


def published(labels: Sequence[str]) -> Convention:
    """The convention of a column whose headers have a publisher's code or title."""
    codes = [code[1] for code in map(look_up, labels) if code]
    return merged(*codes, publisher_of("\n".join(labels)))


def quote_in_labels(labels: Sequence[str]) -> str | None:
    """The key of `KINDS` that a column's headers name."""
    texts = list(map(without_terms, labels))
    words, known = _found(_WORDS, texts), published(labels).quote
    not_yields = [word for word in words if word in NOT_YIELDS]
    coded = [known] if known and any(map(look_up, labels)) else []
    found = coded + not_yields + _found(_PHRASES, texts) + words
    return next(iter(found), known)


def quotes_in_notes(notes: Sequence[str]) -> list[str]:
    """Every quote that the text around a table names. A short title may name a non-yield."""
    title = [text for text in notes[:1] if len(text.split()) <= 8]
    is_derived = _found({1: _DERIVED}, title) and not _found({1: "yields|rates|curves?"}, title)
    if is_derived or _found({1: "implied inflation"}, title):
        return ["other"]
    found = _found(_PHRASES, notes)
    return [quote for quote in found if quote != "bond-equivalent" or "par" not in found]


def implied_quote(texts: Sequence[str], compounding: str | None) -> str | None:
    """The quote of a series that is described only by its bonds or its compounding."""
    bonds = compounding != "zero" and _found(_COUPON_BONDS, texts)
    return "par" if bonds else compounding and "zero"


def quote_in_file_name(name: str) -> str | None:
    """The quote that a file's name hints at."""
    return next(iter(_found(_FILE_NAME_WORDS, [name])), None)


def units_in(texts: Sequence[str]) -> str | None:
    """The units, if some headers or notes name just one."""
    found = {code[1].units for code in map(look_up, texts) if code and code[1].units}
    for text in texts:
        words = text.lower().replace("_", " ")
        found.update(units for units, pattern in _UNITS.items() if re.search(pattern, words))
    return _only(list(found))
