from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spcore._data import panel_grid
from spcore.exceptions import InputError


def long_table(periods, units=("b", "a")):
    table = pd.MultiIndex.from_product([units, periods], names=["unit", "time"]).to_frame(False)
    return table.sample(frac=1, random_state=0)


PERIODS = [
    [8, 9, 10, 11],
    [1990, 1995, 2000, 2005],
    [2000.5, 2000.75, 2001.0, 2001.25],
    [201911, 201912, 202001, 202002],
    [20193, 20194, 20201, 20202],
    [20191130, 20191231, 20200131, 20200229],
    ["8", "9", "10", "11"],
    ["-1", "0", "1", "2"],
    ["wave 8", "wave 9", "wave 10", "wave 11"],
    ["1999Q3", "1999Q4", "2000Q1", "2000Q2"],
    ["Q3 1999", "Q4 1999", "Q1 2000", "Q2 2000"],
    ["1999m11", "1999m12", "2000m1", "2000m2"],
    ["1999-11", "1999-12", "2000-01", "2000-02"],
    ["Nov 1999", "Dec 1999", "Jan 2000", "February 2000"],
    ["1999/00", "2000/01", "2001/02", "2002/03"],
    ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"],
    [date(2020, 1, day) for day in (2, 3, 6, 7)],
    pd.date_range("2020-01-03", periods=4),
    pd.date_range("2020-03-27", periods=4, tz="Europe/Paris"),
    pd.date_range("2020-01-01", periods=4, freq="h"),
    pd.period_range("2019Q3", periods=4, freq="Q"),
    pd.CategoricalIndex(list("wxuv"), categories=list("wxuv"), ordered=True),
]


@pytest.mark.parametrize("periods", PERIODS, ids=lambda periods: str(periods[0]))
def test_periods_come_in_time_order_and_gaps_are_found(periods):
    table = long_table(periods)
    grid = panel_grid(table, "unit", "time")
    assert list(grid.periods) == list(periods)
    grid.require_consecutive("time lags")
    gapped = panel_grid(table[table.time != periods[1]], "unit", "time")
    assert gapped.skipped == ((periods[0], periods[2]),)
    with pytest.raises(InputError, match="needed for time lags, but there is a gap"):
        gapped.require_consecutive("time lags")


@pytest.mark.parametrize("periods", [["spring", "summer"], ["01/02/2020", "01/03/2020"]])
def test_text_that_does_not_show_its_order_is_not_trusted(periods):
    grid = panel_grid(long_table(periods), "unit", "time")
    with pytest.raises(InputError, match="ordered Categorical"):
        grid.require_consecutive("time lags")


def test_rows_land_in_their_cells_in_the_order_of_the_weights():
    table = long_table([1, 2, 3], units=[10, 20])[1:]
    grid = panel_grid(table.set_index("unit"), "unit", "time", pd.Index(["20", "10"]))
    assert grid.units.tolist() == [20, 10]
    assert_array_equal(grid.units[grid.unit_index], table.unit)
    assert_array_equal(grid.periods[grid.period_index], table.time)
    assert_array_equal(grid.row[grid.unit_index, grid.period_index], np.arange(5))
    with pytest.raises(InputError, match=r"no row for 1 \(unit, period\) pair: \(20, 3\)"):
        grid.require_balanced("")


def test_faults_are_named():
    table = long_table([1, 2])
    with pytest.raises(InputError, match=r"repeat 1 \(unit, time\) pair: \('b', 1\)"):
        panel_grid(pd.concat([table, table.loc[[0]]]), "unit", "time")
    with pytest.raises(InputError, match=r'data\["time"\] is missing in 2 rows'):
        panel_grid(table.assign(time=table.time.where(table.time > 1)), "unit", "time")
    with pytest.raises(InputError, match="no row for 1 unit of the weights: 'c'"):
        panel_grid(table, "unit", "time", pd.Index(list("abc")))
    with pytest.raises(InputError, match=r"time='Time' is not a column.*Did you mean 'time'"):
        panel_grid(table, "unit", "Time")
