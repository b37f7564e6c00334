"""Weights that are written come back the same."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from spcore.exceptions import DataWarning, InputError
from spcore.weights import Weights
from spcore.weights._weights import identity_of

STORED = Path(__file__).parent / "stored"
MATRIX = np.array([[0, 0.1 + 0.2, 0, -5e-324], [0, 0, 0, 0], [1 / 3, 0, 0, 1e300], [0, 0, 0, 0]])
IDS = {
    "none": None,
    "integers": [7, -1, 2**62 + 1, 0],
    "row numbers": [0, 1, 2, 3],
    "small integers": np.array([3, 1, 2, 0], dtype=np.uint8),
    "floats": [1.0, 0.1 + 0.2, -2.5, 1e22],
    "single floats": np.array([0.1, 3, 2, 1], dtype=np.float32),
    "digits": ["1001", "01001", "7", "1.0"],
    "like missing": ["NA", "nan", "", "None"],
    "punctuation": ['a,"b"', "two\nlines", " padded ", "cr\r\nlf"],
    "signs": ["=1+1", "#1", "e\u0301", "\xe9"],
    "like the header": ["from", "to", '{"version":9}', "\ufeff北京\xa0"],
    "named": pd.Index(["d", "c", "b", "a"], name="código"),
}


@pytest.fixture(params=["npz", "csv", "csv.gz", "parquet"])
def path(request, tmp_path):
    if request.param == "parquet":
        pytest.importorskip("pyarrow")
    return tmp_path / f"w.{request.param}"


def assert_same(found, weights):
    pd.testing.assert_index_equal(found.ids, weights.ids, exact="equiv")
    assert found.sparse.toarray().tobytes() == weights.sparse.toarray().tobytes()
    assert (found.labelled, found.describe()) == (weights.labelled, weights.describe())
    ours, theirs = identity_of(found), identity_of(weights)
    assert (ours.kind, ours.labels.tolist()) == (theirs.kind, theirs.labels.tolist())


@pytest.mark.parametrize("ids", IDS)
def test_ids_order_islands_and_values_survive(path, ids):
    weights = Weights(MATRIX, IDS[ids], allow_negative=True)
    weights.write(path)
    assert_same(Weights.read(path), weights)


def test_scaling_emptiness_and_the_rows_of_a_table_survive(path):
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"])
    for weights in (
        Weights.knn(points, 3).standardize("minmax"),
        Weights.knn(points.sort_values("x")[:70], 3),
        Weights(np.zeros((1, 1))),
    ):
        weights.write(path)
        assert_same(Weights.read(path), weights)


def test_ids_name_or_reorder_what_was_written(path):
    Weights(abs(MATRIX)).write(path)
    assert Weights.read(path, ids=list("pqrs")).islands.tolist() == ["q", "s"]
    Weights(abs(MATRIX), list("pqrs")).write(path)
    assert Weights.read(path, ids=list("tsrqp")).islands.tolist() == ["t", "s", "q"]


@pytest.mark.parametrize("suffix", ["npz", "csv", "parquet"])
def test_files_of_version_1_open(suffix):
    weights = Weights(MATRIX, ["01001", "NA", 'a,"b"', "é"], allow_negative=True)
    assert_same(Weights.read(STORED / f"labelled_v1.{suffix}"), weights)
    unlabelled = Weights.read(STORED / f"unlabelled_v1.{suffix}")
    assert not unlabelled.labelled
    assert identity_of(unlabelled).labels.tolist() == [5, 0, 2]
    assert unlabelled.sparse.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 1, 0]]


def test_a_later_version_and_an_edited_file_are_refused(tmp_path):
    text, path = (STORED / "labelled_v1.csv").read_bytes(), tmp_path / "w.csv"
    path.write_bytes(text.replace(b'""version"":1', b'""version"":2'))
    with pytest.raises(InputError, match=r"version 2 .* Upgrade"):
        Weights.read(path)
    np.savez(tmp_path / "w.npz", spcore=np.frombuffer(b'{"version": 2}', np.uint8))
    with pytest.raises(InputError, match=r"version 2 .* Upgrade"):
        Weights.read(tmp_path / "w.npz")
    path.write_bytes(text + b'"NA","01001",1.0,\n')
    with pytest.raises(InputError, match="cut short or edited"):
        Weights.read(path)
    plain = Weights.read(path, columns=("from", "to", "weight"), allow_negative=True)
    assert plain.sparse.nnz == 5


def test_other_programs_open_the_files(tmp_path):
    weights = Weights(abs(MATRIX), [4, 3, 2, 1])
    for suffix in ("csv", "npz"):
        weights.write(tmp_path / f"w.{suffix}")
    edges = pd.read_csv(tmp_path / "w.csv", converters={"weight": float})
    assert_same(Weights.from_edges(edges, ids=weights.ids), weights)
    assert_array_equal(sparse.load_npz(tmp_path / "w.npz").toarray(), abs(MATRIX))
    Weights(abs(MATRIX)).write(tmp_path / "w.mtx")
    assert_array_equal(scipy.io.mmread(tmp_path / "w.mtx").toarray(), abs(MATRIX))


def test_other_programs_formats_keep_what_they_can(tmp_path):
    weights = Weights(abs(MATRIX), ["d", "01", "b", "a"])
    weights.write(tmp_path / "w.gwt")
    assert_same(Weights.read(tmp_path / "w.gwt", values="weight"), weights)
    weights.standardize("binary").write(tmp_path / "w.gal")
    assert_same(Weights.read(tmp_path / "w.gal"), weights.standardize("binary"))
    with pytest.warns(DataWarning, match="does not hold the ids"):
        weights.write(tmp_path / "w.mtx")
    with pytest.warns(DataWarning, match="numbers the units 1 to 4"):
        Weights(abs(MATRIX)).write(tmp_path / "w.gwt")
    with pytest.warns(DataWarning, match="will be read"):
        Weights(abs(MATRIX), list("9876")).write(tmp_path / "w.gwt")


@pytest.mark.parametrize(
    ("name", "ids", "message"),
    [
        ("w.gal", list("abcd"), "no values"),
        ("w.gwt", ["a b", "c", "d", "e"], "cannot hold the ids 'a b'"),
        ("w.csv", ["a\0", "b", "c", "d"], "zero character"),
        ("w.csv", [1, "b", "c", "d"], "all text or all numbers"),
        ("w.npz", [(1, 2), (1, 3), (2, 2), (2, 3)], "all text or all numbers"),
        ("w.npz", pd.date_range("2020", periods=4), "all text or all numbers"),
        ("w.txt", None, "suffix must be"),
    ],
)
def test_a_refusal_leaves_the_old_file_and_nothing_else(tmp_path, name, ids, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=message):
        Weights(abs(MATRIX), ids).write(tmp_path / name)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]
