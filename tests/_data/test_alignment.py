import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spcore._base.labels import match_ids
from spcore._data import UnitRows, read_weights
from spcore.exceptions import DataWarning, InputError
from spcore.weights import Weights

MATRIX = np.arange(16.0).reshape(4, 4) * (1 - np.eye(4))
IDS = [1001, 1003, 12005, 13007]
ORDER = [2, 0, 3, 1]


def align(weights, frame, unit=None):
    return UnitRows.of_table(frame, unit).align(weights, "lag")


def names(source, role):
    return [item.name for item in read_weights(source, role)]


@pytest.mark.parametrize(
    "dtype", [int, float, str, object, "category", "Int64", "string", "int32[pyarrow]", "uint16"]
)
@pytest.mark.parametrize("id_type", [int, float, str])
def test_ids_match_whatever_their_type(dtype, id_type):
    weights = Weights(MATRIX, [id_type(label) for label in IDS])
    frame = pd.DataFrame({"fips": pd.Series(IDS).astype(dtype)}).iloc[ORDER]
    expected = MATRIX[np.ix_(ORDER, ORDER)]
    assert_array_equal(align(weights, frame, "fips").toarray(), expected)
    assert_array_equal(align(weights, frame.set_index("fips")).toarray(), expected)
    assert_array_equal(align(weights, frame.set_index("fips"), "fips").toarray(), expected)


def test_a_multiindex_matches_tuples():
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]])
    aligned = align(Weights(MATRIX, index), pd.DataFrame(index=index[ORDER]))
    assert_array_equal(aligned.toarray(), MATRIX[np.ix_(ORDER, ORDER)])


@pytest.mark.parametrize(
    ("labels", "ids", "message"),
    [
        (["01001", "12005"], IDS, "'01001'.*include 1001: were leading zeros lost"),
        ([1001], ["01001"], "include '01001': were leading zeros lost"),
        (["AL "], ["AL"], "spaces"),
        (["al"], ["AL"], "capitals"),
        ([1.5], [1, 2], r"not in the weights: 1\.5"),
        ([True], [0, 1], "not in the weights: True"),
        ([True, "a"], [1, "a"], "not in the weights: True"),
        ([2.0**53], [2**53, 2**53 + 1], "cannot hold such long ids"),
        ([2**53 + 1], [2.0**53, 1.0], "cannot hold such long ids"),
        (np.float32([2**24 + 1]), [2**24, 5], "cannot hold such long ids"),
        (["01/02/2020"], pd.to_datetime(["2020-01-02", "2020-02-01"]), "'01/02/2020'"),
        (range(3), [1, 2, 3], "may count from 1"),
        (["a"], range(3), "row numbers 0 to 2"),
        (pd.Series([1001, None], index=["p", "q"]), IDS, "missing in 1 row: 'q'"),
    ],
)
def test_an_unknown_id_comes_with_its_likely_cause(labels, ids, message):
    with pytest.raises(InputError, match=message):
        match_ids(labels, pd.Index(ids), what="the data")


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        (MATRIX, [*IDS[:3], 1001], "repeats 1 id: 1001"),
        (MATRIX, IDS[:3], "no row for 1 unit of the lag weights: 13007.*subset"),
        (MATRIX + np.diag([0, 1, 0, 0]), IDS, "diagonal for 1 unit: 1003"),
        (0 * MATRIX, IDS, "no links"),
    ],
)
def test_rows_and_units_must_pair_off(matrix, labels, message):
    with pytest.raises(InputError, match=message):
        align(Weights(matrix, IDS), pd.DataFrame({"fips": labels}), "fips")


def test_unlabelled_weights_go_by_position():
    frame = pd.DataFrame({"fips": IDS}).iloc[ORDER]
    assert_array_equal(align(MATRIX, frame.reset_index()).toarray(), MATRIX)
    with pytest.warns(DataWarning, match="by position"):
        assert_array_equal(align(MATRIX, frame).toarray(), MATRIX)
    with pytest.warns(DataWarning, match="by position") as caught:
        assert_array_equal(align(MATRIX, frame, "fips").toarray(), MATRIX)
    assert caught[0].filename == __file__
    with pytest.raises(InputError, match="4 units, but the data have 3 rows"):
        align(MATRIX, frame[:3])


def test_weights_built_from_a_table_follow_its_rows_when_it_is_sorted():
    frame = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["east", "north"])
    moved = frame.sort_values("east")
    expected = Weights.knn(moved.to_numpy(), 3).standardize().sparse.toarray()
    assert_array_equal(align(Weights.knn(frame, 3).standardize(), moved).toarray(), expected)
    weights, renumbered = Weights.knn(moved, 3).standardize(), moved.reset_index(drop=True)
    assert_array_equal(align(weights, renumbered).toarray(), expected)
    with pytest.warns(DataWarning, match="another order"):
        aligned = align(weights, renumbered.drop(columns="east"))
    assert_array_equal(aligned.toarray(), expected)


def test_weights_lists_name_their_parameters():
    assert names(None, "lag") == []
    assert names(MATRIX.tolist(), "lag") == ["lag"]
    assert names([MATRIX], "error") == ["error[1]"]
    with pytest.raises(InputError, match=r"^lag\[2\]: The weights are negative"):
        read_weights([MATRIX, -MATRIX], "lag")
