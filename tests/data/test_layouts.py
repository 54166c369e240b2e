"""Made-up numbers in the layouts that publishers use."""

import itertools

import numpy as np
import pytest

import jaxterm as jt
from jaxterm.data.quotes import Convention, to_zero_yields
from tests.data.sample import (
    MATURITIES,
    PERCENT,
    assert_is_sample,
    long_rows,
    rows,
    said,
    text,
    xlsx,
)

HEADER, *BODY = rows()


def converted(quote):
    return to_zero_yields(PERCENT / 100, np.array(MATURITIES), [Convention(quote)] * 3)


def test_par_curve_known_by_its_headers(read, recwarn):
    labels = ["3 Mo", "6 Mo", "1 Yr", "2 Yr", "3 Yr", "5 Yr", "7 Yr", "10 Yr"]
    content = text([["Date", *labels], ["03/14/2023", *["4"] * 8], ["03/13/2023", *["6"] * 8]])
    np.testing.assert_allclose(read(content).yields[1, 1], 2 * np.log(1.02))
    assert "Converted par yields" in said(recwarn)
    np.testing.assert_array_equal(read(content, quote="zero").yields[1], 0.04)


def test_descriptions_above_codes(read):
    names = [f'"Yield at {m} constant maturity, daily"' for m in ("3-month", "1-year", "10-year")]
    table = [["Description", *names], ["Multiplier:", "1", "1", "1"], *rows(["A", "B", "C"])]
    np.testing.assert_allclose(read(text(table)).yields, converted("par"))


def test_series_codes_beside_an_unknown_one(read, recwarn):
    table = [
        ["DATE", "DGS3MO", "DGS1", "DGS10", "DFF"],
        *([*r, "5.3"] for r in rows(missing=".")[1:]),
    ]
    np.testing.assert_allclose(read(text(table)).yields, converted("par"))
    assert "Left out 'DFF'" in said(recwarn)
    assert read(text(table), columns={"*": None, "DFF": "1D"}).maturities[0] == 1 / 365


def test_selecting_a_maturity_does_not_change_its_bootstrapped_yield(read):
    panel = read(text(), quote="par", maturities="10Y")
    np.testing.assert_allclose(panel.yields[:, 0], converted("par")[:, 2])


def test_one_series_described_in_a_preamble(read, recwarn):
    panel = read(
        "Title:      3-Month Bill\nUnits:      Percent\nRange:      2001-01-05 to 2001-01-12\n"
        "Notes:      Weekly means, discount basis\n\nDATE        VALUE\n"
        "2001-01-05   0.20\n2001-01-12   0.21\n"
    )
    assert panel.yields[0, 0] == pytest.approx(-4 * np.log(1 - 0.002 * 91.25 / 360))
    assert panel.dt == 1 / 52
    assert "bill discount rates" in said(recwarn)


def test_two_named_quotes_for_each_bill(read, recwarn):
    content = (
        "Date,26 WEEKS BANK DISCOUNT,26 WEEKS COUPON EQUIVALENT\n"
        "03/14/2023,4.00,4.14\n03/13/2023,4.00,4.14\n"
    )
    assert read(content).yields[0, 0] == pytest.approx(2 * np.log1p(0.0207))
    assert "--quote discount" in said(recwarn)
    assert read(content, quote="discount").yields[0, 0] == pytest.approx(0.04097, abs=1e-5)
    assert read(content, quote="zero").yields[0, 0] == pytest.approx(0.0414)


def test_zero_par_and_forward_columns_together(read):
    content = (
        '"A note, with a comma"\n\nSeries,Convention\nPar yield,Coupon-Equivalent\n\n'
        "Date,BETA0,SVEN1F01,SVENF01,SVENPY01,SVENY01,TAU2\n"
        "1999-03-01,9,8,7,6,5,-999.99\n1999-03-02,9,8,7,6,5,-999.99\n"
    )
    assert read(content).yields.tolist() == [[0.05], [0.05]]
    assert read(content, quote="par").yields[0, 0] == pytest.approx(2 * np.log(1.03))


def test_hundredths_of_a_year_in_decimals(read):
    table = rows(["ZC025YR", "ZC100YR", "ZC1000YR"], missing="na", scale=0.01)
    assert_is_sample(read(text(table, ", ", ", \n")))


def test_flag_columns_and_weekend_rows(read):
    names = [f"Rendite / {years} Jahr(e)" for years in ("0,25", "1,0", "10,0")]
    body = [[r[0], *(c.replace(".", ",") for c in r[1:])] for r in rows(date="{:%d.%m.%y}")[1:]]
    table = [["", *names], ["Einheit", *["Prozent"] * 3], *body]
    flagged = [[row[0], *(part for c in row[1:] for part in (c, ""))] for row in table]
    flagged.insert(4, ["13.01.24", *[".", "kein Wert"] * 3])
    assert_is_sample(read(text(flagged, ";")))


def test_long_export_with_keys_and_attributes(read):
    table = [["FREQ", "TYPE", "TIME_PERIOD", "OBS_VALUE", "DECIMALS", "UNIT"]]
    for date, code, value in long_rows(["SR_3M", "SR_1Y", "SR_10Y"])[1:]:
        table += [
            ["B", code, date, value, "6", "PCPA"],
            ["B", f"IF{code[2:]}", date, "9", "6", "PCPA"],
        ]
    assert_is_sample(read(text(table)))


def test_codes_explained_in_a_legend(read):
    legend = (
        "SERIES\nid,label,about\nV3,10 year,a\nV1,3 month,b\nV9,5 year,c\nV2,1 year,d\n\nDATA\n"
    )
    assert_is_sample(read(legend + text(rows(["V1", "V2", "V3"]))))
    assert read(legend + text([row[:2] for row in rows(["V1"])])).maturities.tolist() == [0.25]


def test_a_month_column_beside_the_dates(read):
    assert_is_sample(read(text([["period", *HEADER], *(["2024Jan", *row] for row in BODY)])))


def test_a_maturity_in_the_title_is_reported(read, recwarn):
    content = "Ten-year yield\n" + text([row[:2] for row in rows(["value"])])
    assert read(content).maturities.tolist() == [10]
    assert "--columns value=10Y" in said(recwarn)


def test_a_title_counts_when_dates_run_across(read):
    content = "Par yields\n" + text(list(zip(*rows(), strict=True)))
    np.testing.assert_allclose(read(content).yields, converted("par"))


def test_a_suggestive_file_name_warns_but_does_not_convert(write):
    with pytest.warns(jt.DataWarning, match="name suggests par yields"):
        assert_is_sample(jt.read_yields(write(text(), "par_curve.csv")))


def test_stated_compounding_is_converted(read):
    panel = read("Zero-coupon yields, compounded annually\n" + text())
    np.testing.assert_allclose(panel.yields, np.log1p(PERCENT / 100))


def workbook(path, sheets):
    path.write_bytes(xlsx(sheets))
    return path


def test_the_sheet_of_yields_is_chosen(tmp_path):
    prices = np.exp(-PERCENT / 100 * MATURITIES)
    sheets = {
        "Notes": [["About these data"]],
        "Forward rates": rows(scale=2),
        "Discount factors": [
            HEADER,
            *([r[0], *map(str, p)] for r, p in zip(BODY, prices, strict=True)),
        ],
        "Curve": rows(),
    }
    path = workbook(tmp_path / "book.xlsx", sheets)
    with pytest.warns(jt.DataWarning, match="Read the sheet 'Curve'"):
        assert_is_sample(jt.read_yields(path))
    assert_is_sample(jt.read_yields(path, sheet="discount factors", quote="price"))
    with pytest.raises(jt.InputError, match="no sheet 'Spot'"):
        jt.read_yields(path, sheet="Spot")


def test_two_sheets_of_yields_need_a_choice(tmp_path):
    spot = [
        ["Spot curve"],
        [None, "Maturity"],
        ["months:", 3, 12, 120],
        ["years:", 0.25, 1, 10],
        *BODY,
    ]
    path = workbook(tmp_path / "book.xlsx", {"Real": rows(scale=2), "Nominal": spot})
    with pytest.raises(jt.InputError, match="--sheet"):
        jt.read_yields(path)
    assert_is_sample(jt.read_yields(path, sheet="Nominal"))


LEGEND = ["11 = 3 months", "12 = 1 year", "13 = 10 years"]


def beside(table, notes):
    return text(
        [[*row, "", note] for row, note in itertools.zip_longest(table, notes, fillvalue="")]
    )


def test_a_legend_beside_the_table_gives_no_row_its_maturity(read):
    with pytest.raises(jt.InputError, match="Only 3 of the 12 rows name a maturity"):
        read(beside(long_rows(["11", "12", "13"], ("date", "code", "yield")), ["", *LEGEND]))
    assert_is_sample(read(beside(long_rows(), ["", *LEGEND, "14 = 30 years"])))
    wide = beside(rows(["3", "12", "120"]), ["", *LEGEND])
    assert_is_sample(read(wide, maturity_unit="months"))
