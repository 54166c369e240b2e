"""What publishers' codes and titles say of a maturity and a convention without spelling it out."""

import re
from functools import lru_cache

from jaxterm.data.quotes import Convention


def _percent(quote: str | None, source: str, compounding: str | None = None) -> Convention:
    return Convention(quote, source, compounding, units="percent", indexed="nominal")


_CMT = _percent("par", "Federal Reserve Board, H.15, footnotes")._replace(coupons=2)
_BILL = _CMT._replace(quote="discount", day_count=360)
_GSW = _percent("zero", "Federal Reserve Board, the preamble of feds200628.csv", "zero")
_FRED = "FRED, the title of each series"
_ECB = _percent("zero", "European Central Bank, the title of each series in YC", "zero")
_BUND = _percent("zero", "Deutsche Bundesbank; Schich (1997)", "annual")
_BUND_PAR = _percent("par", "Deutsche Bundesbank, the title of each series")._replace(coupons=1)
_TREASURY = _CMT._replace(source="US Treasury, Daily Treasury Par Yield Curve Rates")
_JGB = _CMT._replace(source="Ministry of Finance of Japan, the notes to Interest Rate")
_KIM_WRIGHT = _percent("zero", "Federal Reserve Board; Kim and Wright (2005)", "zero")
_SWAP = _percent("swap", "Bloomberg's tickers")
_REAL_CMT = _CMT._replace(indexed="real")
_REAL_GSW = _GSW._replace(
    source="Federal Reserve Board, the preamble of feds200805.csv", indexed="real"
)
_GILTS = _percent("zero", "Bank of England; Anderson and Sleath (2001)", "zero")

# <y>, <m> and <w> count years, months and weeks, <t> tenths of a year and <h> hundredths. A pattern
# with one of these is a whole code; one without is looked for in the text around the table.
PUBLISHERS = {
    r"DGS(<y>|<m>MO)": _CMT._replace(sampling="daily"),
    r"W?GS(<y>(YR)?|<m>MO?)": _CMT._replace(sampling="averages"),
    r"DTB(<y>YR|<w>WK|<m>)": _BILL._replace(sampling="daily"),
    r"W?TB(<y>YR|<w>WK|<m>(MS)?)": _BILL._replace(sampling="averages"),
    r"RIFLGFC(M<m>|Y<y>)_N\.[BD]": _CMT,
    r"RIFLGFC(M<m>|Y<y>)_N\.\w+": _CMT._replace(sampling="averages"),
    r"RIFSGFS(W<w>|M<m>|Y<y>)_N\.[BD]": _BILL,
    r"RIFSGFS(W<w>|M<m>|Y<y>)_N\.\w+": _BILL._replace(sampling="averages"),
    r"THREEFY(?=\d{4})<h>(\.B)?": _KIM_WRIGHT,
    r"THREEFF(?=\d{4})<h>(\.B)?": _KIM_WRIGHT._replace(quote="forward"),
    r"THREEF[FY]TP(?=\d{4})<h>(\.B)?": _KIM_WRIGHT._replace(quote="other"),
    r"THREEFY<y>": _percent("zero", _FRED, "zero"),
    r"THREEFF<y>": _percent("forward", _FRED),
    r"(THREEF[FY]TP|ACMTP|ACMRNY|BKEVEN(\D*|[15]F))<y>": _percent("other", _FRED),
    r"(T(?=\d+Y(\d+[MY]|FF|IE|IFR))|(AAA|BAA)(?=10YM?$))<y>Y\w*": _percent("other", _FRED),
    r"SVENY<y>": _GSW,
    r"SVENPY<y>": _GSW._replace(quote="par", coupons=2),
    r"(SVEN|TIPS)[15]?F<y>": _GSW._replace(quote="forward"),
    r"TIPSY<y>": _REAL_GSW,
    r"TIPSPY<y>": _REAL_GSW._replace(quote="par", coupons=2),
    r"DFII<y>": _REAL_CMT._replace(sampling="daily"),
    r"W?FII<y>": _REAL_CMT._replace(sampling="averages"),
    r"RIFLGFCY<y>_XII_N\.[BD]": _REAL_CMT,
    r"RIFLGFCY<y>_XII_N\.\w+": _REAL_CMT._replace(sampling="averages"),
    r"TC_<y>YEAR": _REAL_CMT._replace(source="US Treasury, Par Real Yield Curve Rates"),
    r"UK NOMINAL SPOT CURVE": _GILTS,
    r"UK (IMPLIED )?REAL SPOT CURVE": _GILTS._replace(indexed="real"),
    r"ACMY<y>": _percent("zero", "Adrian, Crump and Moench (2013)", "zero"),
    r"BC_(<m>MONTH|<y>YEAR)": _TREASURY,
    r"3 MO (4 MO )?6 MO 1 YR 2 YR 3 YR 5 YR 7 YR 10 YR": _TREASURY,
    r"ZC(?=\d{3})<h>YR": Convention("zero", "Bolder, Johnson and Metzler (2004)", "zero"),
    r"BD\.CDN\.<y>YR\.DQ\.YLD": _CMT._replace(source="Bank of Canada, benchmark bond yields"),
    r"FZCY<h>D": _percent("zero", "Reserve Bank of Australia, F17's discount factors", "zero"),
    r"(YC\..*\.)?SR_(?=\d)(<y>Y)?(<m>M)?": _ECB,
    r"(YC\..*\.)?PY_(?=\d)(<y>Y)?(<m>M)?": _ECB._replace(quote="par"),
    r"(YC\..*\.)?IF_(?=\d)(<y>Y)?(<m>M)?": _ECB._replace(quote="forward"),
    r"(BBSIS\.)?\w\.I\.ZST\.ZI\..*\.R(<y>XX|<t>X)\.[\w.]*\.A": _BUND,
    r"(BBSIS\.)?\w\.I\.ZAR\.ZI\..*\.R(<y>XX|<t>X)\.[\w.]*\.A": _BUND_PAR,
    r"ZINSSTRUKTURKURVE \(SVENSSON|FEDERAL SECURITIES \(METHOD BY SVENSSON": _BUND,
    r"^INTEREST RATE( \(\w+ \d+\))? \(UNIT ?: ?%\)|国債金利情報": _JGB,
    r"(GT|GDBR|GUKG|GJGB|GFRN|GBTPGR)<y> (GOVT|INDEX)": _percent(None, "Bloomberg's tickers"),
    r"EUSA<y>(( \w+)? CURNCY)?": _SWAP._replace(coupons=1),
    r"(US|BP|CD|JY)SW<y>(( \w+)? CURNCY)?": _SWAP._replace(coupons=2),
}
_PER_YEAR = {"y": 1, "m": 12, "w": 52, "t": 10, "h": 100}
_PATTERNS = {
    re.compile(re.sub(r"<(\w)>", r"(?P<\1>\\d+(?:_5)?)", pattern), re.MULTILINE): convention
    for pattern, convention in PUBLISHERS.items()
}


@lru_cache(maxsize=4096)
def look_up(label: str) -> tuple[float, Convention] | None:
    """The maturity in years and the convention of a label that is a known code."""
    for pattern, convention in _PATTERNS.items():
        if pattern.groupindex and (match := pattern.fullmatch(label.upper())):
            counts = {unit: n.replace("_", ".") for unit, n in match.groupdict("0").items()}
            return sum(float(n) / _PER_YEAR[unit] for unit, n in counts.items()), convention
    return None


def publisher_of(text: str) -> Convention:
    """The convention of the publisher whose title or header is in some text."""
    known = (one for p, one in _PATTERNS.items() if not p.groupindex and p.search(text.upper()))
    return next(known, Convention())
