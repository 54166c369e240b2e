"""Every option that a refusal suggests is applied, in Python and as a flag."""

import argparse
import ast
import re
import shlex

import numpy as np
import pytest

import jaxterm as jt
from jaxterm.cli.data_options import read_panel
from jaxterm.cli.flags.data import add_data_options
from jaxterm.data.reading.account import flag
from tests.data.sample import (
    DATES,
    LABELS,
    MATURITIES,
    PERCENT,
    long_rows,
    rows,
    text,
    xlsx,
    zipped,
)

HEADER, *BODY = rows()
SAMPLE = {"yields": PERCENT / 100, "maturities": MATURITIES, "dates": DATES}
BID_AND_ASK = [
    ["date", *(f"{label} {side}" for side in ("bid", "ask") for label in LABELS)],
    *([*row, "3.1", "3.2", "3.3"] for row in BODY),
]
TWO_COUNTRIES = [
    ["country", *long_rows()[0]],
    *(["north", *row] for row in long_rows()[1:]),
    *(["south", *row[:2], "7.5"] for row in long_rows()[1:]),
]
CORRECTED = PERCENT.copy()
CORRECTED[1, 0] = 1.5
NEAR_ZERO = "date,3M,1Y\n2012-01-31,0.06,0.13\n2012-02-29,0.08,0.18\n"
MONTHLY = {"maturities": [0.25, 1], "dates": ["2012-01-31", "2012-02-29"]}
TWO_DAYS = {"yields": [[0.041], [0.042]], "maturities": [1]}

# A file, its refusal's cause, and how the panel of each suggestion differs from the sample.
REFUSALS = {
    "bare numbers": (text(rows(["3", "12", "120"])), "no unit", [{}]),
    "numbered names": (
        text(rows(["r1", "r2", "r5"])),
        "months or years",
        [{"maturities": [1 / 12, 2 / 12, 5 / 12]}, {"maturities": [1, 2, 5]}],
    ),
    "days of either kind": (
        text(long_rows(["63", "126", "252"], ("date", "days", "rate"))),
        "business-days or days",
        [{"maturities": [0.25, 0.5, 1]}, {"maturities": np.array([63, 126, 252]) / 365}],
    ),
    "two quotes": (text(BID_AND_ASK), "2 quotes for the maturity 3M", [{}]),
    "two quotes under merged cells": (
        text([["", "Bid", "", "", "Ask", "", ""], ["date", *LABELS * 2], *BID_AND_ASK[1:]]),
        "2 quotes",
        [{}],
    ),
    "a rival at one maturity": (
        text([["date", "Basket 10Y", *(f"Bond {x}" for x in LABELS)]])
        + text([[row[0], "4.2", *row[1:]] for row in BODY]),
        "2 quotes for the maturity 10Y",
        [{}],
    ),
    "two curves in a long table": (text(TWO_COUNTRIES), "'3M south'", [{}]),
    "conflicting rows": (
        text([*rows(), ["2024-01-12", "1.5", "", ""]]),
        "2024-01-12.*line 3.*line 6",
        [{}, {"yields": CORRECTED / 100}],
    ),
    "unknown mark": (text(rows(missing="t b d")), "'t b d' for '1Y' on line 3", [{}]),
    "basis points": (text(rows(scale=100)), "basis points", [{}]),
    "percent or decimals": (
        NEAR_ZERO,
        "percent or decimals",
        [MONTHLY | {"yields": np.array([[6, 13], [8, 18]]) / scale} for scale in (1e4, 1e2)],
    ),
    "discount factors": (
        "date,3M,1Y\n2012-01-31,0.99,0.96\n2012-02-29,0.991,0.962\n",
        "discount factors",
        [MONTHLY | {"yields": -np.log([[0.99, 0.96], [0.991, 0.962]]) / [0.25, 1]}],
    ),
    "two columns of dates": (
        text([["trade", "settle", *LABELS], *([r[0], f"2019{r[0][4:]}", *r[1:]] for r in BODY)]),
        "all hold dates",
        [{}, {"dates": [day.replace(year=2019) for day in DATES]}],
    ),
    "day or month first": (
        "date,1Y\n01/02/2024,4.1\n01/03/2024,4.2\n",
        "'01/0./2024' on line",
        [
            TWO_DAYS | {"dates": ["2024-02-01", "2024-03-01"]},
            TWO_DAYS | {"dates": ["2024-01-02", "2024-01-03"]},
        ],
    ),
    "notes that name two quotes": (
        "Zero-coupon yields and simple rates\n" + text(),
        "unclear",
        [{}, {"yields": np.log1p(PERCENT / 100 * MATURITIES * 365 / 360) / MATURITIES}],
    ),
    "odd separator": (text(separator="~"), "No dates", [{}]),
    "two sheets": (
        xlsx({"Real rates": rows(scale=2), "Nominal": rows()}),
        "all hold yields",
        [{"yields": PERCENT / 50}, {}],
    ),
    "two files": (
        zipped({"a.xlsx": xlsx({"Data": rows()}), "b.csv": text(rows(scale=2))}),
        "all hold yields",
        [{}, {"yields": PERCENT / 50}],
    ),
    # The user writes each maturity in place of MATURITY.
    "unknown names": (text(rows(["bill", "note", "bond"])), "No maturity", [{}]),
}


def suggestions(message):
    """Each suggestion in `a=1 or a=2 (--a 1 or --a 2)`, as keywords and as arguments."""
    for label in LABELS * 2:
        message = message.replace("MATURITY", label, 1)
    for python, shell in re.findall(r'(\w+=["\[{].*?) \((--.*?)\)', message):
        for keyword, words in zip(python.split(" or "), shell.split(" or "), strict=True):
            name, _, value = keyword.partition("=")
            assert words.startswith(flag(name))
            yield {name: ast.literal_eval(value)}, shlex.split(words)


@pytest.mark.parametrize("name", REFUSALS)
def test_each_suggestion_gives_the_panel_that_it_promises(name, write, recwarn):
    content, cause, changes = REFUSALS[name]
    path, parser = write(content), argparse.ArgumentParser()
    add_data_options(parser)
    with pytest.raises(jt.InputError, match=f"yields.csv.*{cause}") as raised:
        jt.read_yields(path)
    for (keywords, words), change in zip(suggestions(str(raised.value)), changes, strict=True):
        expected = SAMPLE | change
        from_flags = read_panel(parser.parse_args([str(path), *words]))
        for panel in (jt.read_yields(path, **keywords), from_flags):
            np.testing.assert_allclose(panel.yields, expected["yields"])
            np.testing.assert_allclose(panel.maturities, expected["maturities"])
            assert list(map(str, panel.dates)) == list(map(str, expected["dates"]))


def test_a_column_of_tenors_is_not_suggested_as_yields(read):
    with pytest.raises(jt.InputError, match="No maturity") as raised:
        read("date,business_days\n2024-01-11,63\n2024-01-12,63\n")
    assert "business_days=" not in str(raised.value)
