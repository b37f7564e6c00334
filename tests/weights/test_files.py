import gzip
import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spcore.exceptions import DataWarning, InputError
from spcore.weights import Weights


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Weights.read(path, **options)

    return read


def dense(weights):
    return weights.sparse.toarray()


def links_of(matrix, ids):
    return [[ids[i], ids[j], matrix[i, j]] for i, j in zip(*np.nonzero(matrix), strict=True)]


def gal_rows(matrix, ids, header):
    rows = [header]
    for label, row in zip(ids, matrix, strict=True):
        rows += [[label, np.count_nonzero(row)], [ids[j] for j in np.flatnonzero(row)]]
    return rows


def labelled_rows(matrix, ids):
    return [[label, *row] for label, row in zip(ids, matrix, strict=True)]


# Each layout: its suffix, whether it keeps values and ids, and its rows for a matrix w with ids.
LAYOUTS = {
    "gal": ("gal", False, True, lambda w, ids: gal_rows(w, ids, [len(w)])),
    "gal_geoda": ("gal", False, True, lambda w, ids: gal_rows(w, ids, [0, len(w), "map", "ID"])),
    "gwt": ("gwt", True, True, lambda w, ids: [[0, len(w), "map", "ID"], *links_of(w, ids)]),
    "mtx": (
        "mtx",
        True,
        False,
        lambda w, ids: [
            ["%%MatrixMarket matrix coordinate real general"],
            [len(w), len(w), np.count_nonzero(w)],
            *links_of(w, range(1, len(w) + 1)),
        ],
    ),
    "stata": ("txt", True, True, lambda w, ids: [[len(w)], *labelled_rows(w, ids)]),
    "stata_noid": ("txt", True, False, lambda w, ids: [[len(w)], *w]),
    "stata_nlist": (
        "txt",
        False,
        True,
        lambda w, ids: [[len(w)], *([ids[i], *ids[row > 0]] for i, row in enumerate(w))],
    ),
    "edges": ("csv", True, True, lambda w, ids: [["from", "to", "weight"], *links_of(w, ids)]),
    "edges_foreign": ("csv", True, True, lambda w, ids: [["de", "a", "poids"], *links_of(w, ids)]),
    "edges_bare": ("csv", True, True, links_of),
    "pairs": ("csv", False, True, lambda w, ids: [row[:2] for row in links_of(w, ids)]),
    "matrix": ("csv", True, True, lambda w, ids: [["", *ids], *labelled_rows(w, ids)]),
    "matrix_no_corner": ("csv", True, True, lambda w, ids: [ids, *labelled_rows(w, ids)]),
    "matrix_header": ("csv", True, True, lambda w, ids: [ids, *w]),
    "matrix_stub": ("csv", True, True, labelled_rows),
    "matrix_bare": ("csv", True, False, lambda w, ids: list(w)),
}


def random_weights(rng):
    """A matrix in which every unit has a link, though perhaps only an incoming one."""
    n = rng.integers(4, 12)
    matrix = rng.integers(1, 1000, (n, n)) / 1000 * (rng.random((n, n)) < 0.3)
    np.fill_diagonal(matrix, 0)
    matrix[np.arange(1, n), np.arange(n - 1)] = 0.5
    matrix[0] *= rng.integers(2)
    codes = rng.choice(9000, n, replace=False) + 1000
    spell = [int, "0{}".format, "area_{}".format, "Zürich{}".format][rng.integers(4)]
    return matrix, np.array([spell(code) for code in codes], dtype=object)


def saved_by_someone(rows, is_csv, rng):
    """The rows as bytes, with a random choice among the habits of editors and spreadsheets."""
    mark = rng.choice([",", ", ", ";", "\t"] if is_csv else [" ", "  ", "\t"])
    comma = not mark.startswith(",") and rng.random() < 0.4
    quote = '"' if is_csv and rng.random() < 0.3 else ""

    def cell(value):
        if isinstance(value, float):
            return f"{value:g}".replace(".", "," if comma else ".")
        return f"{quote}{value}{quote}"

    lines = [mark.join(map(cell, row)) + " " * rng.integers(2) for row in rows]
    for _ in range(rng.integers(3)):
        lines.insert(rng.integers(len(lines) + 1), "")
    if rng.random() < 0.4:
        lines.insert(0, "Poids de contiguïté (2020)")
    end = str(rng.choice(["\n", "\r\n", "\r"]))
    text = end.join(lines) + end * rng.integers(3)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
    return text.encode("utf-8" if encoding == "cp1252" and "ü" in text else encoding)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_reads_the_same_however_it_was_saved(read, layout):
    suffix, keeps_values, keeps_ids, make_rows = LAYOUTS[layout]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        matrix, ids = random_weights(rng)
        content = saved_by_someone(make_rows(matrix, ids), suffix == "csv", rng)
        weights = read(f"w.{suffix}", content, values="weight")
        assert weights.labelled == keeps_ids, seed
        if keeps_ids:
            assert sorted(weights.ids) == sorted(ids), seed
            weights = weights.subset(ids)
        assert_array_equal(dense(weights), matrix if keeps_values else matrix > 0, str(seed))


@pytest.mark.filterwarnings("ignore::spcore.exceptions.DataWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_file_is_read_or_refused_by_name(read, layout):
    suffix, _, _, make_rows = LAYOUTS[layout]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        content = saved_by_someone(make_rows(*random_weights(rng)), suffix == "csv", rng)
        start, stop = sorted(rng.integers(len(content) + 1, size=2))
        damaged = content[:start] + (content[stop:] if seed % 2 else b"")
        try:
            assert np.isfinite(read(f"w.{suffix}", damaged).sparse.data).all()
        except InputError as error:
            assert str(error).startswith(f"w.{suffix}: ")


@pytest.mark.parametrize("layout", ["gal", "gal_geoda", "gwt", "mtx", "stata", "edges", "matrix"])
def test_the_format_is_found_without_a_suffix_and_through_gzip(read, layout):
    suffix, _, _, make_rows = LAYOUTS[layout]
    rng = np.random.default_rng(3)
    content = saved_by_someone(make_rows(*random_weights(rng)), suffix == "csv", rng)
    found = read("w.gz", gzip.compress(content), values="weight")
    assert_array_equal(dense(found), dense(read(f"w.{suffix}", content, values="weight")))


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("columbus.gal", "gal"),
        ("sids2.gal", "gal"),
        ("10740_queen.gal", "gal"),
        ("stata_sparse.txt", "stata_text"),
        ("stata_full.txt", "stata_text"),
    ],
)
def test_real_files_agree_with_libpysal(name, kind):
    libpysal = pytest.importorskip("libpysal")
    path = libpysal.examples.get_path(name)
    source = libpysal.io.open(path, "r", kind)
    theirs = Weights(source.read())
    source.close()
    assert_array_equal(dense(Weights.read(path).subset(theirs.ids)), dense(theirs))


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("layout", ["array", "coordinate", "pattern"])
def test_matrix_market_files_written_by_scipy(read, layout, symmetry):
    matrix, _ = random_weights(np.random.default_rng(0))
    matrix = matrix + matrix.T if symmetry == "symmetric" else matrix
    stream = io.BytesIO()
    source = matrix if layout == "array" else sparse.coo_array(matrix)
    field = "pattern" if layout == "pattern" else None
    scipy.io.mmwrite(stream, source, field=field, symmetry=symmetry)
    assert_allclose(dense(read("w.mtx", stream.getvalue())), matrix > 0 if field else matrix)


def test_gwt_values_may_be_distances(read):
    content = "0 3 map ID\n1 2 4\n2 1 4\n2 3 0.5\n3 2 0.5\n"
    with pytest.warns(DataWarning, match="may be distances"):
        assert dense(read("w.gwt", content))[1].tolist() == [4, 0, 0.5]
    assert dense(read("w.gwt", content, values="distance"))[1].tolist() == [0.25, 0, 2]
    touching = content.replace("0.5", "0")
    assert dense(read("w.gwt", touching, values="binary"))[1].tolist() == [1, 0, 1]
    with pytest.raises(InputError, match=r"distance is zero for \(2, 3\)"):
        read("w.gwt", touching, values="distance")


def test_islands_that_a_file_leaves_out(read):
    assert read("w.gwt", "3\n1 3 1\n3 1 1\n").islands.tolist() == [2]
    with pytest.raises(InputError, match="1 unit that no link names"):
        read("w.gwt", "3\na c 1\nc a 1\n")
    weights = read("w.gwt", "3\na c 1\nc a 1\n", ids=["c", "b", "a"])
    assert (weights.ids.tolist(), weights.islands.tolist()) == (["c", "b", "a"], ["b"])


def test_tables_as_pandas_and_r_write_them(read):
    matrix, _ = random_weights(np.random.default_rng(5))
    ids = 100_000 - np.arange(len(matrix))
    table = pd.DataFrame(matrix, index=ids, columns=ids)
    edges = Weights(table).to_edges()
    for content in (
        table.iloc[:, ::-1].to_csv(),
        table.add_prefix("X").to_csv(),
        table.set_axis([f"V{j + 1}" for j in range(len(ids))], axis=1).to_csv(),
        edges.to_csv(),
        edges.set_axis(["de", "vers", "poids"], axis=1).to_csv(),
        table.to_csv(index_label="0"),
        edges.to_csv(sep=" ", index=False).replace("100000", "1e+05"),
        "sep=;\n" + edges.iloc[:, ::-1].astype(float).to_csv(sep=";", decimal=",", index=False),
    ):
        assert_array_equal(dense(read("w.csv", content).subset(ids)), matrix)


@pytest.mark.parametrize("power", [-1.0, 1.0])
def test_the_first_row_of_a_symmetric_matrix_is_not_taken_for_ids(read, power):
    places = np.array([0, 1, 3, 7, 15])
    matrix = (np.abs(places[:, None] - places) + np.eye(5)) ** power - np.eye(5)
    content = pd.DataFrame(matrix).to_csv(header=False, index=False)
    assert_array_equal(dense(read("w.csv", content)), matrix)


def test_units_called_i_and_j_are_not_taken_for_a_header(read):
    assert read("w.csv", "h,i\ni,h\ni,j\nj,i\nj,h\n").sparse.nnz == 5


def test_options_settle_what_a_file_leaves_in_doubt(read):
    assert read("w.csv", "from;to;w\na;b;1,250\n", decimal=",").sparse.data == [1.25]
    assert read("w.csv", "from;to;w\na;b;1,250\n", decimal=".").sparse.data == [1250]
    cyrillic = read("w.csv", "from,to\nОмск,Тула\n".encode("cp1251"), encoding="cp1251")
    assert cyrillic.ids.tolist() == ["Омск", "Тула"]
    wide = read("w.csv", "year,b,a,km,share\n1,NA,y,9,0.5\n", columns=("a", "b", "share"))
    assert wide.to_edges().to_numpy().tolist() == [["y", "NA", 0.5]]


def test_ids_that_look_alike_are_pointed_out(read):
    with pytest.warns(DataWarning, match="'BERN', 'Bern' look alike"):
        read("w.csv", "from,to\nBern,Chur\nChur,BERN\n")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.csv", "\n \n", "empty"),
        ("w.csv", b"PK\x03\x04...", "spreadsheet"),
        ("w.csv", "from,to\nZürich,Bern\n".encode("cp1252"), "'Zürich'.*encoding=\"cp1252\""),
        ("w.csv", "from;to;w\na;b;1,250\n", "line 2 has '1,250'.*decimal="),
        ("w.csv", "from,to,w\na,b,1\nb,a,0,5\n", "line 3 has more cells"),
        ("w.csv", "from,to,w\n\na,b,1\nb,a,n/a\n", "line 4 has 'n/a'"),
        ("w.csv", "from,to,w\na,b,1\nTotal,,1\n", "line 3 .* lacks a source or a target"),
        ("w.csv", "from,to,w\na,b,1\na,b,2\n", "repeats 1 link"),
        ("w.csv", "from,to,w\na,b,-1\n", "negative"),
        ("w.csv", "from,to,km,share\na,b,1,2\n", "which of 'km', 'share'"),
        ("w.csv", "to,weight\na,0.5\nb,0.5\nc,1\n", "do not begin with a source and a target"),
        ("w.csv", ",a,b,x\na,0,1,0\nb,1,0,0\nc,0,1,0\n", "are not for 'c', 'x'"),
        ("w.csv", ",a,b,c\na,0,1,0\nb,1,0,\nc,0,1,0\n", "line 3 has an empty cell"),
        ("w.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3 units, but there are 2"),
        ("w.gal", "2\n1 2\n2\n2 1\n1\n", "line 2 announces 2 neighbours"),
        ("w.gal", "2\n1 1\n7\n2 1\n1\n", "neighbour '7', which has no entry"),
        ("w.gal", "2\n1 0\n1 0\n", "line 3 repeats the id '1'"),
        ("w.gwt", "1 2 0.5\n2 1 0.5\n", "number of units"),
        ("w.txt", "2\n1 0 1\n2 1\n", "line 3 should hold an id and 2 weights"),
        ("w.mtx", "%%MatrixMarket matrix coordinate complex general\n", "real general"),
        (
            "w.mtx",
            "%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 1\n",
            "outside 1 to 2",
        ),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n", "2 entries"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_cause(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)
