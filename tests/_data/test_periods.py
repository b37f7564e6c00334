"""Labels of time: each list below is in time order, and skips no period."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from spcore._data import panel_grid
from spcore._data.periods import carry_on
from spcore.exceptions import DataWarning, InputError


def grid_of(periods, dtype=None):
    times = pd.Series(periods, dtype=dtype).sample(frac=1, random_state=0)
    return panel_grid(pd.DataFrame({"unit": 0, "time": times}), "unit", "time")


def written(form, start, count, step):
    return list(pd.date_range(start, periods=count, freq=step).strftime(form))


def parts(form, first_year, count, each):
    return [
        form.format(y=y, yy=f"{y % 100:02}", p=p + 1)
        for y in range(first_year, first_year + count)
        for p in range(each)
    ]


def years(form):
    return [
        form.format(y=y, z=y + 1, yy=f"{y % 100:02}", zz=f"{(y + 1) % 100:02}")
        for y in range(1990, 2015)
    ]


PARIS = pd.date_range("2020-03-20", periods=20, tz="Europe/Paris")
CLOSES = pd.bdate_range("2020-03-02", periods=20) + pd.Timedelta(hours=16)
YEAR_FORMS = ["FY {y}/{zz}", "FY{y}", "FY{yy}", "FY{yy}/{zz}", "{y}-{zz}", "{yy}/{zz}", "{y}–{z}"]
YEAR_FORMS += ["{y} [YR{y}]", "YR{y}", "{yy}", "'{yy}", "{y}/{zz} season"]
MONTH_FORMS = ["%b-%y", "%y-%b", "%b %Y", "%B, %Y", "%Y-%b", "%b%y", "%m/%y", "%m/%Y", "%m.%Y"]
MONTH_FORMS += ["%YM%m", "%Y%m", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%d-%b-%y", "%b '%y"]
DAY_FORMS = ["%d%b%Y", "%d %b %Y", "%B %d, %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y"]
DAY_FORMS += ["%d-%b-%y", "%Y/%m/%d", "%A, %d %B %Y", "%b-%d", "%d%b%Y:00:00:00", "%Y-%m-%d %H"]
CONSECUTIVE = [
    *map(years, YEAR_FORMS),
    *(written(form, "1998-11-01", 40, "MS") for form in MONTH_FORMS),
    *(written(form, "1999-12-10", 90, "D") for form in DAY_FORMS),
    *(parts(form, 1998, 4, 4) for form in ("{y}q{p}", "Q{p}-{yy}", "{p}Q{yy}", "{yy}Q{p}")),
    *(parts(form, 1998, 4, 4) for form in ("Q{p} FY{yy}", "{y} Qtr {p}", "{y}Q{p} [YR{y}Q{p}]")),
    ["Q3 2019/20", "Q4 2019/20", "Q1 2020/21", "Q2 2020/21"],
    parts("{y}m{p}", 2019, 2, 12),
    parts("{y}h{p}", 2019, 3, 2),
    parts("{y}w{p}", 2019, 3, 52),
    [*parts("{y}W{p:02}", 2014, 1, 53), *parts("{y}W{p:02}", 2015, 1, 52), "2016W01"],
    written("%G-W%V", "2019-12-01", 70, "W"),
    [int(code) for code in written("%G%V", "2020-11-01", 20, "W")],
    written("%b-%y", "2019-01-01", 12, "MS"),
    written("%b-%y", "2001-01-01", 240, "MS"),
    written("%b-%y", "1950-03-01", 280, "3MS"),
    written("%d%b%Y", "2019-01-31", 14, "ME"),
    written("%d%b%y", "1995-01-02", 40, "B"),
    written("%d/%m/%Y", "2020-01-01", 12, "MS"),
    written("%m/%d/%Y %I:%M %p", "2020-01-13", 30, "h"),
    ["1 Jan 2019", "2 Jan 2019", "3rd Jan 2019", "4 January 2019"],
    ["January 30, 2019", "January 31, 2019", "February 1, 2019", "Feb. 2nd, 2019"],
    PARIS,
    PARIS.tz_convert("UTC"),
    [stamp.isoformat() for stamp in PARIS],
    [datetime.fromisoformat(stamp.isoformat()) for stamp in PARIS],
    [str(stamp) for stamp in pd.date_range("2020-10-25", periods=8, freq="h", tz="Europe/Paris")],
    CLOSES,
    CLOSES.tz_localize("America/New_York").tz_convert("UTC"),
    pd.date_range("2019-01-01", periods=24, freq="MS", tz="Europe/London").tz_convert("UTC"),
    pd.date_range("2019-01-31", periods=24, freq="BME"),
    pd.date_range("2020-01-07", periods=4, freq="3D"),
    [date(year, 1, 1) for year in range(1500, 1510)],
    [timedelta(hours=hours) for hours in range(8, 12)],
    pd.interval_range(8, 12),
]


@pytest.mark.parametrize("periods", CONSECUTIVE, ids=lambda periods: str(periods[0]))
def test_order_and_gaps_are_read_from_the_labels(periods):
    grid = grid_of(periods)
    assert list(grid.periods) == list(periods)
    grid.require_consecutive("time lags")
    with pytest.raises(InputError, match=r"gap between|do not show"):
        grid_of([*periods[:2], *periods[3:]]).require_consecutive("time lags")


def test_a_missing_fifty_third_week_is_a_gap():
    grid = grid_of(["2020-W51", "2020-W52", "2021-W01", "2021-W02"])
    assert grid.skipped == (("2020-W52", "2021-W01"),)


def test_a_missing_month_is_not_explained_away_as_the_turn_of_a_year():
    months = written("%b-%y", "2019-01-01", 12, "MS")
    assert grid_of(months[:5] + months[6:]).skipped == (("May-19", "Jul-19"),)


@pytest.mark.parametrize(
    "periods",
    [
        ["Jan-19", "Feb-19", "Jan-20", "Feb-20"],
        ["01/02/2020", "02/01/2020", "01/01/2020"],
        ["01/02/2020", "01/03/2020", "01/06/2020", "01/07/2020"],
        written("%b-%d", "2019-07-01", 365, "D"),
        [f"Jan-{year:02}" for year in range(0, 100, 10)],
        ["t-3", "t-2", "t-1"],
        ["3 years ago", "2 years ago", "1 years ago"],
        ["Jan", "Feb", "Mar"],
        [datetime(2020, 1, 1), datetime(2020, 1, 2, tzinfo=UTC)],
    ],
    ids=lambda periods: str(periods[0]),
)
def test_labels_with_two_readings_are_not_guessed(periods):
    with pytest.raises(InputError, match="do not show"):
        grid_of(periods).require_consecutive("time lags")


@pytest.mark.parametrize(
    "periods",
    [
        written("%b %Y", "2019-01-01", 14, "MS"),
        written("%d/%m/%Y", "2019-01-01", 14, "MS"),
        [f"wave {number}" for number in range(1, 12)],
    ],
    ids=lambda periods: periods[0],
)
def test_categories_sorted_as_text_yield_to_their_labels(periods):
    with pytest.warns(DataWarning, match="contradicts"):
        grid = grid_of(periods, pd.CategoricalDtype(sorted(periods), ordered=True))
    assert list(grid.periods) == periods
    grid.require_consecutive("time lags")


def test_years_in_order_of_appearance_yield_to_their_values():
    with pytest.warns(DataWarning, match="contradicts"):
        grid = grid_of([2001, 2002, 2003], pd.CategoricalDtype([2003, 2001, 2002], ordered=True))
    assert np.array_equal(grid.periods, [2001, 2002, 2003])


@pytest.mark.parametrize(
    "periods",
    [["t-3", "t-2", "t-1"], [11, 12, 1, 2], ["Nov", "Dec", "Jan"], ["01/02/2020", "01/03/2020"]],
    ids=lambda periods: str(periods[0]),
)
def test_categories_settle_what_the_labels_leave_open(periods):
    grid = grid_of(periods, pd.CategoricalDtype(periods, ordered=True))
    assert list(grid.periods) == periods
    grid.require_consecutive("time lags")


def test_names_of_months_sorted_as_text_show_no_order():
    months = written("%B", "2019-01-01", 12, "MS")
    with pytest.raises(InputError, match="do not show"):
        grid_of(months, pd.CategoricalDtype(sorted(months), True)).require_consecutive("time lags")


@pytest.mark.parametrize(
    ("earlier", "later", "follows"),
    [
        (["Nov-99", "Dec-99"], ["Jan-00"], True),
        (["Nov-99", "Dec-99"], ["Feb-00"], False),
        (["Nov-99", "Dec-99"], ["Oct-99"], False),
        (PARIS[:5], PARIS[5:].tz_convert("UTC"), True),
        (PARIS[:5], PARIS[7:].tz_localize(None), False),
        (["spring", "summer"], ["autumn"], True),
        (["spring", "summer"], ["spring"], False),
    ],
)
def test_a_forecast_must_carry_on_from_the_sample(earlier, later, follows):
    assert carry_on(pd.Index(earlier), pd.Index(later)) == follows
