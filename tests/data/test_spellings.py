"""The same table, saved in other ways, gives the same panel."""

import gzip
import io
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxterm as jt
from jaxterm.data.dates import calendar_day, maturity_label
from jaxterm.data.frames import as_text
from jaxterm.data.reading.maturities import stated_maturity
from tests.data.sample import DATES, LABELS, PERCENT, assert_is_sample, long_rows, rows, text

DATE_FORMATS = [
    "{:%Y/%m/%d}",
    "{:%Y.%m.%d}",
    "{:%Y%m%d}",
    "{:%d/%m/%Y}",
    "{:%m/%d/%Y}",
    "{:%d.%m.%Y}",
    "{:%m/%d/%y}",
    "{:%d-%b-%y}",
    "{:%d %b %Y}",
    "{:%d%b%Y}",
    "{:%B %d %Y}",
    "{:%Y-%b-%d}",
    "{:%Y-%m-%d} 00:00:00",
    "{:%Y-%m-%d}T23:30:00-05:00",
    "{:%m/%d/%Y} 12:00 AM",
    "{0.year}年{0.month}月{0.day}日",
    "R6.{0.month}.{0.day}",
]
LABEL_SETS = [
    ["3m", "12m", "120m"],
    ["3 Mo", "1 Yr", "10 Yr"],
    ["3-month", "1-year", "10-year"],
    ["0.25Y", "1.0Y", "10.0Y"],
    ["13W", "52W", "10Y"],
    ["y_3m", "y_1y", "y_10y"],
    ["X3.Mo", "X1.Yr", "X10.Yr"],
    ["P3M", "P1Y", "P10Y"],
    ["m3", "y1", "y10"],
    ["3 Monate", "1 Jahr", "10 Jahre"],
    ["3 mois", "1 an", "10 ans"],
    ["3ヶ月", "1年", "10年"],
    ["0.25", "1", "10"],
]
MISSING_MARKS = ["NA", "N/A", "n.a.", "#N/A", "NaN", "ND", ".", "-", "\u2013", "null", "-999.99"]


def aligned(table):
    return "".join("".join(f"{cell:>12}" for cell in row) + "\n" for row in table)


def transposed(table):
    return [list(column) for column in zip(*table, strict=True)]


HEADER, *BODY = rows()
FILES = {
    "clean": text(),
    "newest first": text([HEADER, *BODY[::-1]]),
    "columns reversed": text([row[::-1] for row in rows()]),
    "tabs": text(separator="\t"),
    "old Mac line ends": text(end="\r"),
    "decimal commas": text(separator=";", end="\r\n").replace(".", ","),
    "quoted decimal commas": text([[f'"{c}"'.replace(".", ",") for c in r] for r in rows()]),
    "declared separator": "sep=~\n" + text(separator="~"),
    "spaces": text(rows(missing="NA"), " "),
    "aligned with a blank": aligned(rows(labels=["3 Mo", "1 Yr", "10 Yr"], date="{:%d %b %Y}")),
    "aligned under a title": "Curve on 2024-01-17\n\n" + aligned(rows()) + "Source: our own\n",
    "commented header": "# made by us\n# " + text(rows(missing="NA"), " "),
    "markdown": text([["", *r, ""] for r in (HEADER, ["---"] * 4, *BODY)], " | "),
    "title and footer": f"Yields, daily\nExported,2024-01-17\n\n{text()}\nSource: us, 2024\n",
    "date as title": "2024-01-17\n" + text(),
    "row of units": text([HEADER, ["", "%", "%", "%"], *BODY]),
    "group names": text([["", "Short", "", "Long"], *rows()]),
    "average below": text([*rows(), ["Average", "1.0", "1.7", "2.0"]]),
    "repeated header": text([HEADER, *BODY[:2], HEADER, *BODY[2:]]),
    "repeated row": text([*rows(), BODY[0]]),
    "trailing separators": text([[*row, ""] for row in rows()]) + ",,,,\n",
    "no corner": text([LABELS, *BODY]),
    "row numbers from R": text([HEADER, *([str(i), *r] for i, r in enumerate(BODY, 1))]),
    "comment column": text([[*HEADER, "note"], *([*row, "ok"] for row in BODY)]),
    "percent signs": text(rows(number="{:g}%")),
    "exponents": text(rows(number="{:e}")),
    "typographic minus": text().replace("-0.07", "\u22120.07"),
    "brackets": text().replace("-0.07", "(0.07)"),
    "stated decimals": "Yields in decimals\n" + text(rows(scale=0.01)),
    "stated basis points": "Units: basis points\n" + text(rows(scale=100)),
    "spreadsheet serials": text(
        [HEADER, *([str(45302 + d.day - 11), *r[1:]] for d, r in zip(DATES, BODY, strict=True))]
    ),
    "year, month and day": text(
        [["Year", "Month", "Day", *LABELS], *([*r[0].split("-"), *r[1:]] for r in BODY)]
    ),
    "unit in the corner": text(rows(labels=["3", "12", "120"], corner="months:")),
    "unit in the title": "Maturity in months\n" + text(rows(labels=["3", "12", "120"])),
    "dates across": text(transposed(rows(corner="maturity"))),
    "long": text(long_rows()),
    "long reversed": text([row[::-1] for row in long_rows()]),
    "long with numbers": text(long_rows(["3", "12", "120"], ("date", "maturity_months", "r"))),
    "long aligned": aligned([row for row in long_rows() if row[2]]),
    "gzip": gzip.compress(text().encode()),
}
FILES |= {f"dates {form}": text(rows(date=form)) for form in DATE_FORMATS}
FILES |= {f"labels {labels[0]}": text(rows(labels)) for labels in LABEL_SETS}
FILES |= {f"missing {mark}": text(rows(missing=mark)) for mark in MISSING_MARKS}
FILES |= {
    encoding: ("Échéances\n" + text()).encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
}
FILES["shift-jis"] = text(rows(["3ヶ月", "1年", "10年"], corner="基準日")).encode("cp932")
FILES["korean"] = text(rows(["3개월", "1년", "10년"], corner="날짜")).encode("cp949")
FILES["chinese"] = text(rows(["3个月", "1年", "10年"], corner="日期")).encode("gbk")
FILES["russian"] = text(rows(["3 мес", "1 год", "10 лет"], corner="Дата")).encode("cp1251")
FILES["spanish"] = text(rows(["3 meses", "1 año", "10 años"], corner="fecha")).encode("cp1252")
FILES["dash as minus"] = text().replace(",-", ",\u2013").encode("cp1252")
FILES |= {
    f"one word in {encoding}": text(rows([f"0.25{year}", f"1{year}", f"10{year}"])).encode(encoding)
    for encoding, year in (("cp932", "年"), ("gbk", "年"), ("cp949", "년"))
}


@pytest.mark.parametrize("name", FILES)
def test_another_spelling_gives_the_same_panel(name, read, recwarn):
    assert_is_sample(read(FILES[name]))
    assert all("Another convention" in str(warning.message) for warning in recwarn)
    assert len(recwarn) == 1


@pytest.mark.parametrize("seed", range(150))
def test_spellings_combine(seed, read):
    choose = random.Random(seed)
    labels, date = choose.choice(LABEL_SETS), choose.choice(DATE_FORMATS)
    header, *body = rows(labels, date, missing=choose.choice(MISSING_MARKS))
    separator = choose.choice(",;\t|")
    if separator != "," and choose.random() < 0.5:
        body = [
            [row[0], *(cell.replace(".", ",") if cell[-1].isdigit() else cell for cell in row[1:])]
            for row in body
        ]
    order = choose.sample(range(4), 4)
    table = [[row[i] for i in order] for row in (header, *choose.sample(body, 4))]
    content = choose.choice(["", "Yield curve\n\n", "Rates; daily, final\n"])
    content += text(table, separator, choose.choice(["\n", "\r\n"]))
    content += choose.choice(["", "\nSource: our own, 2024\n"])
    assert_is_sample(read(content.encode(choose.choice(["utf-8", "utf-8-sig", "utf-16"]))))


def test_damaged_files_give_a_panel_or_an_input_error(read):
    choose = random.Random(0)
    contents = [content for content in FILES.values() if isinstance(content, str)]
    outcomes = set()
    for _ in range(600):
        content = choose.choice(contents)
        for _ in range(choose.randint(1, 3)):
            at = choose.randrange(len(content) + 1)
            insert = choose.choice(["", "", ",", "\n", '"', " ", "9", "-", "x", "%", ";"])
            content = content[:at] + insert + content[at + choose.choice([0, 1, 5, 30, 500]) :]
        try:
            outcomes.add(type(read(content)))
        except jt.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {jt.Panel, jt.InputError}


FRAME = pd.DataFrame(PERCENT, pd.to_datetime(DATES), LABELS)
FRAMES = {
    "dates in the index": FRAME,
    "dates in a column": FRAME.rename_axis("when").reset_index(),
    "shuffled": FRAME.rename_axis("date").reset_index().iloc[[2, 0, 3, 1]],
    "time zone": FRAME.tz_localize("Asia/Tokyo"),
    "periods": FRAME.to_period("D"),
    "single precision": FRAME.astype("float32"),
    "nullable": FRAME.astype("Float64"),
    "years as numbers": FRAME.set_axis([0.25, 1, 10], axis=1),
    "two levels": pd.concat({"zero": FRAME}, axis=1),
    "transposed": FRAME.T,
    "stacked": FRAME.stack(),
    "polars": pl.DataFrame({"date": DATES} | dict(zip(LABELS, PERCENT.T, strict=True))),
    "polars, lazy and long": pl.from_pandas(FRAME.reset_index().melt("index")).lazy(),
    "xarray": xr.DataArray(PERCENT, {"time": FRAME.index, "maturity": [0.25, 1, 10]}),
    "xarray variables": FRAME.to_xarray(),
    "melted": FRAME.reset_index().melt("index"),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(name, recwarn):
    assert_is_sample(jt.read_yields(FRAMES[name]))
    assert all("Another convention" in str(warning.message) for warning in recwarn)
    assert len(recwarn) == 1


def test_open_files_and_archives(write):
    assert_is_sample(jt.read_yields(io.StringIO(text())))
    assert_is_sample(jt.read_yields(io.BytesIO(text().encode())))
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("README.txt", "About these data")
        file.writestr("daily.csv", text())
    assert_is_sample(jt.read_yields(write(archive.getvalue(), "download.zip")))


@pytest.mark.parametrize(("style", "scale"), [("0.00%", 0.01), ('0.00"%"', 1), ("General", 1)])
def test_workbook_cells_mean_what_excel_shows(style, scale, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([None, "Yields (%)"])
    book.active.append([None, "Date", *LABELS])
    for date, values in zip(DATES, PERCENT, strict=True):
        book.active.append([None, date, *(None if np.isnan(v) else v * scale for v in values)])
    for row in book.active["C3:E6"]:
        for cell in row:
            cell.number_format = style
    book.save(tmp_path / "book.xlsx")
    assert_is_sample(jt.read_yields(tmp_path / "book.xlsx"))


@pytest.mark.parametrize(
    "months",
    [
        ("199911", "199912", "200001"),
        ("1999-11", "1999-12", "2000-01"),
        ("1999M11", "1999M12", "2000M1"),
        ("Nov-99", "Dec-99", "Jan-00"),
        ("11/1999", "12/1999", "1/2000"),
        ("novembre 1999", "décembre 1999", "janv. 2000"),
    ],
)
def test_a_month_stands_for_its_last_day(months, read):
    panel = read("date,1Y\n" + "".join(f"{month},5.1\n" for month in months))
    assert panel.dates.astype(str).tolist() == ["1999-11-30", "1999-12-31", "2000-01-31"]
    assert panel.dt == 1 / 12


@pytest.mark.parametrize(
    ("label", "years"),
    [
        ("1.5 Month", 0.125),
        ("1Y6M", 1.5),
        ("2 1/2 years", 2.5),
        ("Ten-year yield", 10),
        ("EUR003M", 0.25),
        ("91 days", 91 / 365),
        ("O/N", 1 / 365),
        ("SR_2Y3M", 2.25),
        ("ZC025YR", 0.25),
        ("AB025YR", None),
        ("twenty five years", None),
        ("twenty-five years", None),
        ("T10Y2Y", None),
        ("T10YIE", None),
        ("1-3 years", None),
        ("3 to 5 year", None),
        ("y_0_25y", None),
        ("BOND2D", None),
        ("Table 1a", None),
    ],
)
def test_maturity_in_a_label(label, years):
    assert stated_maturity(label) == years


def test_printed_maturities_read_back():
    for years in [n / periods for periods in (12, 52, 365) for n in range(400)] + [0.125]:
        assert stated_maturity(maturity_label(years)) == pytest.approx(years)


@pytest.mark.parametrize(
    ("value", "start", "end"),
    [
        (1990, "1990-01-01", "1990-12-31"),
        ("1990Q2", "1990-04-01", "1990-06-30"),
        ("1992-02", "1992-02-01", "1992-02-29"),
        (pd.Timestamp("1990-03-04 12:00"), "1990-03-04", "1990-03-04"),
        (np.datetime64("1990-03-04T00:00:00.000000000"), "1990-03-04", "1990-03-04"),
    ],
)
def test_bounds_cover_the_period_they_name(value, start, end):
    assert [str(calendar_day(as_text(value), last)) for last in (False, True)] == [start, end]
