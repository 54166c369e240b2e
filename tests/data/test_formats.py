"""Files that other programs write, and the limits on their size."""

import gzip
import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxterm as jt
from jaxterm.data.reading import grid
from tests.data.sample import (
    DATES,
    LABELS,
    MATURITIES,
    PERCENT,
    assert_is_sample,
    rows,
    said,
    text,
    xls,
    xlsx,
    zipped,
)

FRAME = pd.DataFrame(PERCENT, pd.DatetimeIndex(DATES, name="date"), LABELS)
STATA = FRAME.set_axis(["y3m", "y1y", "y10y"], axis=1)
# MATLAB's datenum(2024, 1, 11) is 739262.
DATENUMS = np.array([739262.0, 739263, 739266, 739267])


def cells(scale=1):
    numbers = [[None if np.isnan(v) else v * scale for v in row] for row in PERCENT.tolist()]
    return [["Date", *LABELS], *([day, *row] for day, row in zip(DATES, numbers, strict=True))]


def saved(save, **options):
    file = io.BytesIO()
    save(file, **options)
    return file.getvalue()


def mat(**variables):
    return saved(scipy.io.savemat, mdict=variables, do_compression=True)


def fred(units="lin"):
    vintage = {"realtime_start": "2024-02-01", "realtime_end": "2024-02-01"}
    observations = [vintage | {"date": row[0], "value": row[2]} for row in rows(missing=".")[1:]]
    return json.dumps(vintage | {"units": units, "count": 4, "observations": observations})


FILES = {
    "xls": lambda: xls({"Notes": [["About these data"]], "Curve": cells()}),
    "xls in percent format": lambda: xls({"Curve": cells(0.01)}, "0.00%"),
    "zipped xlsx": lambda: zipped({"a/curve.xlsx": xlsx({"Curve": cells()}), "readme.txt": "Hi"}),
    "zipped xls": lambda: zipped({"curve.xls": xls({"Curve": cells()})}),
    "gzipped xlsx": lambda: gzip.compress(xlsx({"Curve": cells()})),
    "parquet": lambda: FRAME.to_parquet(),
    "parquet, single precision": lambda: FRAME.astype("float32").reset_index().to_parquet(),
    "parquet, long": lambda: FRAME.reset_index().melt("date").to_parquet(),
    "parquet, zoned": lambda: FRAME.tz_localize("Europe/Berlin").to_parquet(),
    "stata 114": lambda: saved(STATA.to_stata, convert_dates={"date": "td"}),
    "stata 118": lambda: saved(STATA.astype("float32").to_stata, version=118),
    "stata labels": lambda: saved(
        FRAME.set_axis(list("abc"), axis=1).to_stata,
        variable_labels={"a": "3-month yield", "b": "1-year yield", "c": "10-year yield"},
    ),
    "matlab": lambda: mat(dates=DATENUMS, yields=PERCENT, maturities=MATURITIES),
    "matlab, turned": lambda: mat(t=DATENUMS, Y=PERCENT.T, months=[3, 12, 120]),
    "matlab struct": lambda: mat(data={"dates": DATENUMS, "y": PERCENT, "mats": MATURITIES}),
    "matlab, dates inside": lambda: mat(data=np.c_[DATENUMS, PERCENT], tau=MATURITIES),
    "matlab, text": lambda: mat(
        dates=np.array([str(day) for day in DATES], object), y=PERCENT, names=LABELS
    ),
    "matlab vectors": lambda: mat(date=DATENUMS, **{k: v.to_numpy() for k, v in STATA.items()}),
    "json records": lambda: FRAME.reset_index().to_json(orient="records", date_format="iso"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_format_is_known_by_its_content(name, read):
    assert_is_sample(read(FILES[name]()))


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short_is_refused(name, read):
    content = FILES[name]()
    with pytest.raises(jt.InputError, match="damaged"):
        read(content[: 2 * len(content) // 3])


def test_fred_json_takes_its_series_from_the_file_name(write, recwarn):
    panel = jt.read_yields(write(fred(), "DTB1YR.json"))
    assert (panel.maturities.tolist(), panel.dates.tolist()) == ([1], DATES)
    np.testing.assert_allclose(panel.yields[:, 0], -np.log(1 - PERCENT[:, 1] / 100 * 365 / 360))
    unnamed = jt.read_yields(write(fred(), "observations.json"), columns={"value": "1Y"})
    np.testing.assert_allclose(unnamed.yields[:, 0], PERCENT[:, 1] / 100)
    assert "does not state its quote" in said(recwarn)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (fred(), "observations.json", "No maturity"),
        (fred(), "T10Y2Y.json", "not yields"),
        (fred("chg"), "DGS1.json", "units=lin"),
        ('{"error_code": 400}', "DGS1.json", "no list of observations"),
        (mat(y=PERCENT), "y.mat", "vector of dates"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "y.mat", "-v7"),
        (zipped({"curve.pdf": "%PDF"}), "a.zip", "zip archive of tables"),
    ],
    ids=range(7),
)
def test_a_file_without_yields_is_refused(content, name, cause, write):
    with pytest.raises(jt.InputError, match=cause):
        jt.read_yields(write(content, name))


@pytest.mark.parametrize("name", FILES)
def test_every_format_has_the_limit_on_cells(name, read, monkeypatch):
    content = FILES[name]()
    monkeypatch.setattr(grid, "MOST_CELLS", 10)
    with pytest.raises(jt.InputError, match=r"too large.*cells"):
        read(content)


PADDING = " " * 200_000
PACKED = {
    "zip": lambda: zipped({"a.csv": text() + PADDING}),
    "members together": lambda: zipped({f"{n}.csv": PADDING[:40_000] for n in range(5)}),
    "gzip in a zip": lambda: zipped({"a.csv": gzip.compress(PADDING.encode())}),
    "zipped workbook": lambda: zipped({"a.xlsx": xlsx({"a": rows() * 500})}),
    "matlab": lambda: mat(y=np.zeros(25_000)),
    "parquet": lambda: pd.DataFrame({"1Y": np.zeros(25_000)}).to_parquet(),
}


@pytest.mark.parametrize("name", PACKED)
def test_the_limit_on_bytes_holds_for_the_unpacked_size(name, read, monkeypatch):
    content = PACKED[name]()
    monkeypatch.setattr(grid, "MOST_BYTES", 100_000)
    assert len(content) < 100_000
    with pytest.raises(jt.InputError, match=r"too large.*bytes"):
        read(content)


@pytest.mark.parametrize("time", [b"2021-03-04T 8:15:00-05:00", b"last Thursday"])
def test_a_workbooks_properties_do_not_matter(time, read):
    book = zipfile.ZipFile(io.BytesIO(xlsx({"yields": rows()})))
    parts = {name: book.read(name) for name in book.namelist()}
    parts["docProps/core.xml"], count = re.subn(
        rb"[\d-]+T[\d:]+Z", time, parts["docProps/core.xml"]
    )
    assert count
    assert_is_sample(read(zipped(parts)))
