"""Units, maturities and dates that contradict themselves are refused, and honest ones are not."""

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.data.typos import find_typos
from tests.data.sample import said
from tests.shared_data import data_file

YEARS, MONTHS = [0.5, 2, 7], pd.date_range("2012-01-01", periods=48, freq="BME")


def percent(level=1.07, step=0.1, noise=0.02, slope=0.3, dates=48, seed=0):
    rng = np.random.default_rng(seed)
    factor = np.zeros(dates)
    for row in range(1, dates):
        factor[row] = 0.9 * factor[row - 1] + step * rng.normal()
    return level + factor[:, None] + slope * np.arange(3) + noise * rng.normal(size=(dates, 3))


@pytest.mark.parametrize(
    ("dates", "dt", "words"),
    [
        (MONTHS.delete([20, 21]), 1 / 12, "2013-08-30 and 2013-11-29 are 91 days apart"),
        (MONTHS.append(pd.DatetimeIndex(["2016-01-04"])), 1 / 12, "4 days apart"),
        (MONTHS, 1 / 52, "days apart"),
        (MONTHS, 1.0, "days apart"),
        (pd.date_range("2012", periods=48, freq="W").delete(9), 1 / 52, "14 days apart"),
        (pd.date_range("2012", periods=48, freq="W"), 1 / 252, "add up"),
        (pd.bdate_range("2012", periods=300), 1 / 365, "add up"),
        (pd.bdate_range("2012", periods=300).delete(range(50, 80)), 1 / 252, "days apart"),
    ],
    ids=range(8),
)
def test_dates_that_contradict_the_step_are_refused(dates, dt, words):
    yields = percent(dates=len(dates)) / 100
    with pytest.raises(jt.InputError, match=words):
        jt.Panel(yields, YEARS, dt, dates)
    assert np.all(jt.Panel(yields, YEARS, np.diff(dates), dates).dt > 0)


@pytest.mark.parametrize(
    ("dates", "dt"),
    [
        (MONTHS, 1 / 12),
        (pd.date_range("2012", periods=48, freq="WOM-3FRI"), 1 / 12),
        (pd.date_range("2012", periods=48, freq="BQE"), 0.25),
        (pd.bdate_range("2012", periods=600).delete([7, 40, 41, *range(90, 96)]), 1 / 252),
        (pd.date_range("2012", periods=600), 1 / 365),
    ],
    ids=range(5),
)
def test_weekends_and_holidays_contradict_nothing(dates, dt):
    assert jt.Panel(percent(dates=len(dates)) / 100, YEARS, dt, dates).dt == dt


@pytest.mark.parametrize("dt", [12, 30, 252])
def test_a_count_is_no_step(dt):
    with pytest.raises(jt.InputError, match="in years"):
        jt.Panel(percent() / 100, YEARS, dt)


@pytest.mark.parametrize(
    ("maturities", "unit", "per_year"),
    [
        ([3, 12, 120], "months", 12),
        ([3, 12, 60], "months", 12),
        ([6, 24, 84], "months", 12),
        ([3, 6, 12], "months", 12),
        ([13, 26, 52], "weeks", 52),
        ([30, 60, 90], "days", 365),
        ([91, 182, 364], "days", 365),
    ],
)
def test_maturities_in_another_unit_are_refused_or_converted(maturities, unit, per_year):
    yields = percent() / 100
    with pytest.raises(jt.InputError, match=f'maturity_unit="{unit}"'):
        jt.Panel(yields, maturities, 1 / 12)
    for given, divisor in ((unit, per_year), ("years", 1)):
        panel = jt.Panel(yields, maturities, 1 / 12, maturity_unit=given)
        np.testing.assert_allclose(panel.maturities, np.array(maturities) / divisor)


@pytest.mark.parametrize(
    "years", [range(1, 31), range(1, 13), [1, 3, 6], [2, 10, 30, 50], [5, 10, 30, 60], [3, 15, 30]]
)
def test_whole_years_are_years(years):
    assert jt.Panel(np.full((2, len(years)), 0.03), years, 1 / 12).maturities[-1] == years[-1]


@pytest.mark.parametrize(
    "yields",
    [
        percent(-0.15, 0.02, 0.005, 0.1),
        percent(0.08, 0.005, 0.002, 0.1),
        percent(0.2, 0.03, 0.01, 0.01),
        percent(0.1, 0.008, 0.002, 0.01).round(3),
    ],
    ids=["negative", "steep", "jumpy", "rounded"],
)
def test_percentages_near_zero_are_not_taken_for_decimals(yields):
    assert np.abs(yields).max() < 0.5
    with pytest.raises(jt.InputError, match="looks like percent"):
        jt.Panel(yields, YEARS, 1 / 12)
    assert np.all(jt.Panel(yields, YEARS, 1 / 12, units="percent").yields == yields / 100)


def test_honest_decimals_pass_whether_high_or_noisy_near_zero():
    for seed in range(40):
        for level, step, noise in (
            (0.0, 0.1, 0.1),
            (0.3, 0.05, 0.1),
            (0.5, 0.2, 0.2),
            (25, 1, 0.3),
        ):
            yields = percent(level, step, noise, dates=300, seed=seed) / 100
            assert np.all(jt.Panel(yields, YEARS, 1 / 12).yields == yields)


@pytest.mark.parametrize("factor", [100, 10, 0.01])
@pytest.mark.parametrize("row", [0, 20, 47])
def test_a_slipped_decimal_point_is_named(row, factor, read):
    clean = percent().round(2)
    typed = clean.copy()
    typed[row, 0] *= factor
    content = pd.DataFrame(typed, MONTHS, ["6M", "2Y", "7Y"]).to_csv()
    for units in (None, "percent"):
        with pytest.raises(jt.InputError, match=f"'6M' on line {row + 2}"):
            read(content, units=units)
    for scale, units in ((1, "percent"), (100, None)):
        with pytest.raises(jt.InputError, match=rf"yields\[{row}, 0\].*decimal point"):
            jt.Panel(typed / scale, YEARS, 1 / 12, units=units)
    np.testing.assert_allclose(100 * read(content, typos="keep").yields, typed)
    clean[row, 0] = np.nan
    np.testing.assert_allclose(100 * read(content, typos="drop").yields, clean)


@pytest.mark.parametrize(
    ("rows", "column", "factor"),
    [
        (slice(47, 48), 1, 0.1),
        (slice(47, 48), 2, 0.1),
        (slice(20, 23), 1, 0.01),
        (slice(46, 48), 2, 0.01),
        (slice(0, 48), 0, 0.01),
        (slice(0, 48), 1, 0.01),
        (slice(0, 48), 2, 0.01),
    ],
    ids=range(7),
)
def test_slips_that_only_the_other_maturities_show_are_named(rows, column, factor, read):
    typed, slipped = percent(4.0), np.zeros((48, 3), bool)
    slipped[rows, column] = True
    typed[slipped] *= factor
    np.testing.assert_array_equal(find_typos(typed / 100), slipped)
    with pytest.raises(jt.InputError, match=f"on line {rows.start + 2} is out by a power of ten"):
        read(pd.DataFrame(typed, MONTHS, ["6M", "2Y", "7Y"]).to_csv())
    with pytest.raises(jt.InputError, match=rf"yields\[{rows.start}, {column}\].*decimal point"):
        jt.Panel(typed / 100, YEARS, 1 / 12)


@pytest.mark.parametrize("column", range(3))
def test_a_column_of_percentages_among_small_decimals_is_named(column):
    yields = percent(0.3, 0.01, 0.005, 0.02) / 100
    yields[:, column] *= 100
    assert np.all(find_typos(yields) == (np.arange(3) == column))


@pytest.mark.parametrize(("level", "column"), [(2.5, 0), (-2.5, 2)])
def test_the_end_of_a_steep_curve_may_rest_at_zero(level, column):
    yields = percent(level)
    yields[:, column] = np.random.default_rng(1).choice([0.01, 0.02, 0.03, 0.04], 48)
    assert not find_typos(yields / 100).any()


def test_a_panel_that_changes_its_units_is_refused():
    yields = percent(4.0) / 100
    yields[30:] /= 100
    with pytest.raises(jt.InputError, match="hundredfold at row 30"):
        jt.Panel(yields, YEARS, 1 / 12)


def test_a_lone_zero_gets_a_warning(read, recwarn):
    yields = percent()
    yields[20, 1] = 0
    jt.Panel(yields, YEARS, 1 / 12, units="percent")
    read(pd.DataFrame(yields, MONTHS, ["6M", "2Y", "7Y"]).to_csv())
    assert "yields[20, 1] is 0" in said(recwarn) and "'2Y' on line 22 is far" in said(recwarn)


def test_a_cut_to_zero_on_the_last_date_is_no_typo_and_a_lone_jump_is_pointed_out(read, recwarn):
    yields = percent(1.5, 0.03)
    yields[-1] = [0.02, 0.3, 0.9]
    assert not find_typos(yields / 100).any()
    yields[-1] = yields[-2] + [0, 0, 5]
    read(pd.DataFrame(yields, MONTHS, ["6M", "2Y", "7Y"]).to_csv())
    assert "'7Y' on line 49 is" in said(recwarn)


@pytest.mark.parametrize("name", ["japan_cmt", "germany_zero"])
def test_real_yields_have_no_typos_wherever_they_end(name):
    yields = pd.read_csv(data_file(f"tidy/{name}_monthly.csv"), index_col=0).to_numpy() / 100
    assert not any(
        find_typos(yields[max(end - 40, 0) : end]).any() for end in range(24, len(yields))
    )


@pytest.mark.parametrize("bound", [-0.5, -0.1, 0.25, {"2016-01-29": -0.1}, [0.0, -0.4]])
def test_a_floor_in_percent_is_refused(bound):
    with pytest.raises(jt.InputError, match="lower_bound holds"):
        jt.Vasicek(lower_bound=bound)


def test_so_is_one_that_is_given_as_a_fixed_parameter():
    model = jt.Vasicek(lower_bound="free", fixed={"lower_bound": -0.5})
    with pytest.raises(jt.InputError, match="lower_bound holds"):
        jt.qml(model, jt.Panel(percent() / 100, YEARS, 1 / 12))
    assert jt.Vasicek(lower_bound=-0.0075).lower_bound == -0.0075
