"""Single columns, indexes and names on their way into pandas."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spcore._base import columns
from spcore._base.arrays import real_array
from spcore._base.tables import as_frame, column
from spcore.exceptions import DataWarning, InputError

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")


def read(data, name="v"):
    return column(as_frame(data), name, "variable")


def containers(values):
    table = pa.table({"v": values})
    return table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table), {"v": values}


@pytest.mark.parametrize("has_pyarrow", [True, False])
@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([2**60 + 1, None], pa.int64(), pd.array([2**60 + 1, None], "Int64")),
        ([2**63 + 1, 1], pa.uint64(), np.array([2**63 + 1, 1], np.uint64)),
        ([True, None], pa.bool_(), pd.array([True, None], "boolean")),
        ([0.5, None], pa.float64(), np.array([0.5, np.nan])),
        ([Decimal("0.07"), None], pa.decimal128(9, 2), np.array([0.07, np.nan])),
        ([Decimal(2**60 + 1), Decimal(1)], pa.decimal128(20, 0), np.array([2**60 + 1, 1])),
        (
            [date(2020, 1, 2), None],
            pa.date32(),
            pd.DatetimeIndex(["2020-01-02", None]).as_unit("ms"),
        ),
        (
            [0, None],
            pa.timestamp("ms", "Asia/Tokyo"),
            pd.DatetimeIndex(["1970-01-01 09:00", None], tz="Asia/Tokyo").as_unit("ms"),
        ),
    ],
)
def test_values_are_exact_and_nulls_stay_missing(values, kind, expected, has_pyarrow, monkeypatch):
    monkeypatch.setattr(columns, "find_spec", lambda name: has_pyarrow)
    for data in containers(pa.array(values, kind)):
        pd.testing.assert_series_equal(read(data), pd.Series(expected, name="v"), check_exact=True)


def ordered(*chunks):
    return pa.chunked_array(
        pa.DictionaryArray.from_arrays(range(len(chunk)), list(chunk), ordered=True)
        for chunk in chunks
    )


def test_ordered_chunks_are_merged_if_they_fix_one_order():
    values = read(pa.table({"v": ordered("ba", "cb")}))
    assert (list(values), list(values.cat.categories)) == (list("bacb"), list("cba"))


@pytest.mark.parametrize("chunks", [("ab", "ba"), ("ca", "cb")])
def test_ordered_chunks_that_fix_no_order_are_refused_only_when_read(chunks):
    table = pa.table({"v": ordered(*chunks), "x": [1, 2, 3, 4]})
    assert list(read(table, "x")) == [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"'v'.*no single order"):
        read(table)


def test_a_dictionary_may_hold_nulls_and_repeats():
    values = read(
        pa.table({"v": pa.DictionaryArray.from_arrays([0, 1, 2, None], ["b", None, "b"])})
    )
    assert_array_equal(values.cat.codes, [0, -1, 0, -1])


@pytest.mark.parametrize(
    "names", [[2019, 2020], pd.MultiIndex.from_tuples([("a", "x"), ("a", "y")])]
)
def test_arrow_gives_back_the_index_and_names_of_pandas(names):
    periods = pd.period_range("2020Q1", periods=2, freq="Q")
    index = pd.MultiIndex.from_arrays([[7, 3], periods], names=[None, "time"])
    table = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], index, names)
    pd.testing.assert_frame_equal(as_frame(pa.Table.from_pandas(table).take([1, 0])), table[::-1])


def test_an_index_kept_as_a_range_cannot_follow_a_sort_and_says_so():
    table = pd.DataFrame({"v": [3, 1, 2]}, pd.RangeIndex(1, 4, name="id"))
    with pytest.warns(DataWarning, match="preserve_index=True"):
        assert list(read(pa.Table.from_pandas(table), "id")) == [1, 2, 3]
    assert list(read(pa.Table.from_pandas(table, preserve_index=True).sort_by("v"), "id")) == [
        2,
        3,
        1,
    ]


def test_series_in_a_dict_meet_by_index_and_never_by_a_guess():
    first, second = pd.Series([1, 2], ["b", "a"]), pd.Series([20, 10], ["a", "b"])
    assert as_frame({"u": first, "v": second}).loc["b"].tolist() == [1, 10]
    with pytest.raises(InputError, match="different indexes and 'w' has none"):
        as_frame({"u": first, "v": second, "w": [5, 6]})


def test_structured_arrays_of_any_byte_order():
    records = np.array([(1, b"a", (0, 0))], [("v", ">i4"), ("s", "S1"), ("xy", "f8", 2)])
    assert (read(records).dtype, read(records, "s")[0]) == (np.int32, "a")


def test_a_repeated_name_is_refused_only_when_read():
    table = pa.table([[1], [2], [3]], names=["v", "v", "x"])
    assert read(table, "x")[0] == 3
    with pytest.raises(InputError, match="ambiguous"):
        read(table)


def test_the_callers_frame_is_left_alone():
    table = pa.table({"v": ordered("ba"), "i": [1, 2]}).to_pandas(types_mapper=pd.ArrowDtype)
    table = table.set_index("i")
    before = table.copy()
    assert read(table).index.dtype == np.int64
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("values", [pa.array([date(2020, 1, 1)]), pa.array(["a"])])
def test_dates_and_text_are_not_numbers_in_any_container(values):
    for data in (*containers(values)[:3], values, pl.DataFrame({"x": [1.0], "v": values})):
        with pytest.raises(InputError, match="real numbers"):
            real_array(data, "x")


def test_rows_can_be_selected_beside_nested_views():
    nested = pl.DataFrame({"v": [1, 2], "list": [["a"], ["b"]], "struct": [{"k": "a"}, {"k": "b"}]})
    table = nested.to_arrow(compat_level=pl.CompatLevel.newest())
    assert list(read(as_frame(table).iloc[[1, 0]])) == [2, 1]


def test_a_polars_column_of_arrays_is_a_matrix():
    assert_array_equal(real_array(pl.Series(np.eye(2)), "x"), np.eye(2))
