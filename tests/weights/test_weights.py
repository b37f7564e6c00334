import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spcore.exceptions import InputError
from spcore.weights import Weights

MATRIX = np.array([[0, 2, 1, 0], [3, 0, 0, 0], [0, 0, 0, 0], [5, 0, 4, 0]], dtype=float)
IDS = ["d", "b", "c", "a"]


def dense(weights):
    return weights.sparse.toarray()


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_every_sparse_format_gives_the_same_matrix(layout, family, dtype):
    matrix = Weights(getattr(sparse, f"{layout}_{family}")(MATRIX.astype(dtype))).sparse
    assert isinstance(matrix, sparse.csr_array)
    assert (matrix.dtype, matrix.indices.dtype, matrix.nnz) == (np.float64, np.int32, 5)
    assert_array_equal(matrix.toarray(), MATRIX)


def test_unsorted_duplicated_and_zero_entries_are_tidied_in_a_copy():
    source = sparse.csr_array(([1.0, 2, 3, 0], [2, 1, 2, 0], [0, 3, 4, 4]), shape=(3, 3))
    matrix = Weights(source).sparse
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([1, 2], [2, 4])
    assert (source.indices.tolist(), source.data.tolist()) == ([2, 1, 2, 0], [1, 2, 3, 0])


def test_duplicates_of_a_narrow_type_do_not_overflow():
    source = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [1, 1])), shape=(2, 2))
    assert dense(Weights(source))[0, 1] == 200


def test_indices_out_of_range_are_refused_before_a_kernel_sees_them():
    source = sparse.csr_array(MATRIX)
    source.indices[0] = 9
    with pytest.raises(InputError, match="malformed"):
        Weights(source)


def test_arrays_of_any_layout_are_accepted():
    frozen = MATRIX.copy()
    frozen.flags.writeable = False
    strided = np.repeat(MATRIX, 2, axis=1)[:, ::2]
    for source in (
        frozen,
        strided,
        np.asfortranarray(MATRIX),
        MATRIX.tolist(),
        MATRIX.astype(">f4"),
    ):
        assert_array_equal(dense(Weights(source)), MATRIX)


def test_weights_cannot_be_changed_from_outside():
    source, ids = sparse.csr_array(MATRIX), np.array([4, 3, 2, 1])
    weights = Weights(source, ids)
    source.data[:] = ids[:] = 9
    weights.sparse.data[:] = 9
    weights.standardize("row")
    assert_array_equal(dense(weights), MATRIX)
    assert weights.ids.tolist() == [4, 3, 2, 1]


def test_a_labelled_table_has_its_columns_matched_to_its_rows():
    table = pd.DataFrame(MATRIX, index=IDS, columns=IDS)
    weights = Weights(table[sorted(IDS)].convert_dtypes())
    assert weights.ids.tolist() == IDS
    assert_array_equal(dense(weights), MATRIX)


def test_a_table_read_from_csv_has_text_columns_for_integer_rows():
    table = pd.DataFrame(MATRIX, index=[7, 5, 3, 1], columns=["7", "5", "3", "1"])
    assert_array_equal(dense(Weights(table.iloc[:, ::-1])), MATRIX)


def test_a_table_takes_ids_only_from_axes_that_were_labelled():
    assert not Weights(pd.DataFrame(MATRIX)).labelled
    assert Weights(pd.DataFrame(MATRIX, columns=IDS)).ids.tolist() == IDS
    assert Weights(pd.DataFrame(MATRIX, index=IDS)).ids.tolist() == IDS


def test_a_polars_table_takes_ids_from_its_columns():
    weights = Weights(pytest.importorskip("polars").DataFrame(MATRIX, schema=IDS, orient="row"))
    assert weights.ids.tolist() == IDS
    assert_array_equal(dense(weights), MATRIX)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("kind", ["W", "Graph"])
def test_libpysal_objects_keep_their_order_and_islands_and_are_left_alone(kind):
    libpysal = pytest.importorskip("libpysal")
    neighbours = {
        i: [IDS[j] for j in np.flatnonzero(row)] for i, row in zip(IDS, MATRIX, strict=True)
    }
    values = {i: row[row > 0].tolist() for i, row in zip(IDS, MATRIX, strict=True)}
    if kind == "W":
        source = libpysal.weights.W(neighbours, values, id_order=IDS)
    else:
        source = libpysal.graph.Graph.from_dicts(neighbours, values)
    stored = source.sparse.data.copy()
    weights = Weights(source)
    weights.standardize("row")
    assert weights.ids.tolist() == IDS
    assert (weights.islands.tolist(), weights.sparse.nnz) == (["c"], 5)
    assert_array_equal(dense(weights), MATRIX)
    assert_array_equal(source.sparse.data, stored)


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (np.ones((5, 3)), None, "square.*from_edges"),
        (np.empty((0, 0)), None, "non-empty"),
        (np.where(MATRIX == 3, np.nan, MATRIX), IDS, r"NaN or infinite on 1 link: \('b', 'd'\)"),
        (np.ma.masked_equal(MATRIX, 3), IDS, "NaN or infinite"),
        (np.where(MATRIX == 4, -1, MATRIX), IDS, r"negative on 1 link: \('a', 'c'\)"),
        (MATRIX * 1j, None, "real numbers"),
        (MATRIX.astype(str), None, "real numbers"),
        (MATRIX, IDS[:3], "4 rows but 3 ids"),
        (MATRIX, list("abba"), "repeated: 'b', 'a'"),
        (MATRIX, [1, 2, None, 4], "missing, at positions 2"),
        (pd.DataFrame(MATRIX, index=IDS, columns=list("dbcx")), None, "not in the column labels"),
        (pd.DataFrame(MATRIX, index=IDS).reset_index(), None, "set_index"),
        (Weights(MATRIX, IDS), sorted(IDS), "subset"),
    ],
)
def test_bad_weights_are_refused_by_name(matrix, ids, message):
    with pytest.raises(InputError, match=message):
        Weights(matrix, ids)


def test_a_path_points_to_the_reader():
    with pytest.raises(TypeError, match=r"Weights\.read"):
        Weights("queen.gal")


def test_negative_weights_can_be_allowed():
    assert_array_equal(dense(Weights(-MATRIX, allow_negative=True)), -MATRIX)


def test_edges_round_trip_through_pandas_and_polars():
    polars = pytest.importorskip("polars")
    edges = Weights(MATRIX, IDS).to_edges()
    for table in (edges, polars.from_pandas(edges), edges.astype({"from": "category"})):
        assert_array_equal(dense(Weights.from_edges(table, ids=IDS)), MATRIX)
    assert Weights.from_edges(edges).ids.tolist() == sorted(IDS)
    assert_array_equal(dense(Weights.from_edges(edges[["from", "to"]], ids=IDS)), MATRIX > 0)


def test_bad_edge_lists_are_refused():
    edges = Weights(MATRIX, IDS).to_edges()
    with pytest.raises(InputError, match=r"repeats 1 link: \('d', 'b'\)"):
        Weights.from_edges(pd.concat([edges, edges[:1]]))
    with pytest.raises(InputError, match="not in ids: 'a'"):
        Weights.from_edges(edges, ids=IDS[:3])
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        Weights.from_edges(edges.rename(columns={"weight": "weights"}))


def test_each_standardisation_and_its_description():
    weights = Weights(MATRIX, IDS)
    assert weights.describe() == "4 units, 5 links, not standardised (row sums 3 to 9), 1 island"
    expected = {
        "row": (MATRIX / [[3], [3], [1], [9]], "row-standardised"),
        "binary": (MATRIX > 0, "binary, not standardised"),
        "spectral": (MATRIX / np.sqrt(6), "spectral-normalised"),
        "minmax": (MATRIX / 8, "minmax-normalised"),
    }
    for kind, (matrix, words) in expected.items():
        assert_allclose(dense(weights.standardize(kind)), matrix, rtol=1e-14)
        assert weights.standardize(kind).normalization == words
    rounded = Weights(np.round((1 - np.eye(4)) / 3, 3))
    assert rounded.normalization == "row-standardised up to rounding"


def test_the_spectral_radius_of_large_matrices():
    radius = 2 * np.cos(np.pi / 31) + 2 * np.cos(np.pi / 21)
    assert_allclose(Weights.lattice(30, 20).standardize("spectral").sparse.data, 1 / radius)
    rng = np.random.default_rng(0)
    matrix = Weights.knn(rng.random((420, 2)), 5).sparse
    matrix.data = rng.random(matrix.nnz)
    assert_allclose(abs(np.linalg.eigvals(dense(Weights(matrix).standardize("spectral")))).max(), 1)


def test_subset_reorders_and_does_not_standardise_again():
    part = Weights(MATRIX, IDS).standardize().subset(["a", "d"])
    assert part.ids.tolist() == ["a", "d"]
    assert_allclose(dense(part), [[0, 5 / 9], [0, 0]])
    assert "not standardised" in part.describe()


def test_symmetrize_and_without_diagonal():
    assert_array_equal(dense(Weights(MATRIX).symmetrize()), np.maximum(MATRIX, MATRIX.T))
    cleared = Weights(MATRIX + np.eye(4), IDS).without_diagonal()
    assert_array_equal(dense(cleared), MATRIX)
    assert cleared.cardinalities.to_dict() == {"d": 2, "b": 1, "c": 0, "a": 2}


def test_the_spatial_lag_goes_by_id():
    weights, values = Weights(MATRIX, IDS), pd.Series([1.0, 2, 3, 4], IDS, name="v")
    expected = pd.Series(MATRIX @ values.to_numpy(), IDS, name="v")
    assert_array_equal(weights.lag(values.to_numpy()), expected)
    pd.testing.assert_series_equal(weights.lag(values.sort_index()), expected.sort_index())
    pd.testing.assert_frame_equal(weights.lag(values.to_frame()), expected.to_frame())
    with pytest.raises(InputError, match="not in the weights: 0, 1"):
        weights.lag(values.reset_index(drop=True))


def test_weights_pickle():
    weights = Weights(MATRIX, IDS).standardize("minmax")
    copy = pickle.loads(pickle.dumps(weights))
    assert (repr(copy), copy.ids.tolist()) == (repr(weights), IDS)
    assert_array_equal(dense(copy), dense(weights))
