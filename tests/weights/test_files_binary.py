"""Other programs' binary files."""

import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from spcore.exceptions import DataWarning, InputError
from spcore.weights import Weights
from spcore.weights._files import limits

MATRIX = np.array([[0, 2, 0, 0.5], [1, 0, 0, 0], [0, 0.25, 0, 3], [0, 0, 4, 0]])
NUMBERS, CODES = [40, 10, 30, 20], ["04", "01", "03", "02"]


def edge_list(ids, names=("from", "to", "weight")):
    rows, columns = np.nonzero(MATRIX)
    cells = np.array(ids)[rows], np.array(ids)[columns], MATRIX[rows, columns]
    return pd.DataFrame(dict(zip(names, cells, strict=True)))


def square(names, ids=None):
    frame = pd.DataFrame(MATRIX, columns=names)
    return frame if ids is None else frame.assign(code=ids)[["code", *names]]


def to_xls(frame, path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("w")
    for i, row in enumerate([list(frame), *frame.astype(object).to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(str(path))


def to_dbf(frame, path):
    with path.open("wb") as file, pytest.importorskip("shapefile").Writer(dbf=file) as table:
        for name, column in frame.items():
            table.field(
                name, "C" if column.dtype.kind == "O" else "N", 12, 3 * (column.dtype == float)
            )
        for row in frame.itertuples(index=False):
            table.record(*row)


SAVE = {
    "dta": lambda frame, path: frame.rename(columns={"in": "i"}).to_stata(path, write_index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xls": to_xls,
    "dbf": to_dbf,
}
NEEDS = {"xlsx": "openpyxl", "xls": "xlrd", "parquet": "pyarrow.parquet", "dbf": "shapefile"}
TABLES = {
    "edges": (edge_list(NUMBERS), NUMBERS),
    "edges of codes": (edge_list(CODES), CODES),
    "edges in another order": (edge_list(CODES).iloc[::-1, ::-1], CODES),
    "edges of floats": (edge_list(NUMBERS, ["a", "b", "w"]).astype(float), NUMBERS),
    "matrix": (square(["v1", "v2", "v3", "v4"]), None),
    "matrix with ids": (square(["W1", "W2", "W3", "W4"], CODES), CODES),
    "matrix with prefixed ids": (
        square(["c40", "c10", "c30", "c20"], NUMBERS).iloc[:, [0, 4, 3, 2, 1]],
        NUMBERS,
    ),
}


def saved(frame, path):
    pytest.importorskip(NEEDS.get(path.suffix[1:], "pandas"))
    SAVE[path.suffix[1:]](frame, path)
    return path


def check(weights, ids):
    assert weights.labelled == (ids is not None)
    assert ids is None or sorted(weights.ids) == sorted(ids)
    assert_array_equal((weights if ids is None else weights.subset(ids)).sparse.toarray(), MATRIX)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("suffix", SAVE)
def test_every_kind_of_table_has_the_same_layouts(tmp_path, suffix, table):
    frame, ids = TABLES[table]
    check(Weights.read(saved(frame, tmp_path / f"w.{suffix}")), ids)


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_typed_columns_keep_their_type_and_may_not_be_missing(tmp_path, suffix):
    path, ids = tmp_path / f"w.{suffix}", ["4", "1", "3", "2"]
    check(Weights.read(saved(edge_list(ids), path)), ids)
    check(Weights.read(saved(edge_list(ids).astype({"from": "category"}), path)), ids)
    check(Weights.read(saved(square(["m1", "m2", "m3", "m4"]).assign(id=NUMBERS), path)), NUMBERS)
    with pytest.raises(InputError, match="line 2 has a missing"):
        Weights.read(saved(edge_list(ids).replace(2.0, np.nan), path))
    with pytest.raises(InputError, match=r"line 2 .* lacks a source"):
        Weights.read(saved(edge_list(NUMBERS).replace(40, np.nan), path))


def test_a_parquet_index_holds_ids(tmp_path):
    path = tmp_path / "w.parquet"
    check(Weights.read(saved(pd.DataFrame(MATRIX, CODES, CODES), path)), CODES)
    check(Weights.read(saved(edge_list(CODES).set_index(["from", "to"]), path)), CODES)


def test_a_sheet_is_chosen_where_there_are_several(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "w.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.Series(["Source: a map"]).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame(MATRIX, CODES, CODES).to_excel(book, sheet_name="W", startrow=2, startcol=1)
        edge_list(NUMBERS).to_excel(book, sheet_name="links")
    with pytest.raises(InputError, match="sheet= with one of 'W', 'links'"):
        Weights.read(path)
    check(Weights.read(path, sheet="W"), CODES)
    check(Weights.read(path, sheet=2), NUMBERS)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_variables(tmp_path, options):
    path, triplets = tmp_path / "w.mat", edge_list([1, 2, 3, 4]).to_numpy()
    for value, ids in ((MATRIX, None), (sparse.csc_array(MATRIX), None), (triplets, [1, 2, 3, 4])):
        scipy.io.savemat(path, {"n": 4, "note": "text", "W": value}, **options)
        check(Weights.read(path), ids)
    scipy.io.savemat(path, {"A": MATRIX.T, "B": MATRIX}, **options)
    with pytest.raises(InputError, match="variable= with one of 'A', 'B'"):
        Weights.read(path)
    check(Weights.read(path, variable="B"), None)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_ids_beside_a_matrix(tmp_path, suffix):
    path, ragged = tmp_path / f"w.{suffix}", ["Oruro", "Beni", "La Paz", "Pando"]

    def read(ids=None, **beside):
        arrays = {"W": MATRIX, "y": [0.5, 1.5, 2.5, 4], **beside}
        np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
        return Weights.read(path, ids=ids)

    check(read(), None)
    check(read(ID=np.array(NUMBERS, float)[:, None], names=ragged), NUMBERS)
    check(read(labels=CODES), CODES)
    check(read(names=ragged), ragged)
    if suffix == "mat":
        check(read(names=np.array(ragged, dtype=object)), ragged)
    for beside in ({"fips": NUMBERS}, {"id": [1, 1, 2, 3]}):
        with pytest.warns(DataWarning, match="may hold the units' ids"):
            check(read(**beside), None)
        check(read(CODES, **beside), CODES)


def test_numbered_columns_of_a_data_set_may_be_ids(tmp_path):
    with pytest.warns(DataWarning, match="header C1"):
        check(Weights.read(saved(square(["C1", "C2", "C3", "C4"]), tmp_path / "w.dta")), None)


@pytest.mark.parametrize(
    ("result", "expected"),
    [("><f>1/2</f><v/>", None), ("><f>1/2</f><v>0</v>", None), ("><f>1/2</f><v>0.5</v>", 0.5),
     (' t="str"><f>""</f><v></v>', 0)],
)  # fmt: skip
def test_a_formula_needs_its_value(tmp_path, result, expected):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "w.xlsx"
    for row in ([None, "p", "q", "r"], ["p", None, 1, 7], ["q", 1, None, 1], ["r", None, 1]):
        book.active.append(row)
    book.active["XFD5000"].number_format = "0.0"
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' t="n"><v>7</v>', result.encode()))
    if expected is None:
        with pytest.raises(InputError, match="row 2 has a formula that was never calculated"):
            Weights.read(path)
    else:
        assert_array_equal(Weights.read(path).sparse.toarray()[0], [0, 1, expected])


def test_matlab_files_that_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "w.mat"
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(InputError, match="'-v7'"):
        Weights.read(path)
    monkeypatch.setattr(limits, "MAX_EXPANDED_BYTES", 100_000)
    scipy.io.savemat(path, {"W": np.zeros((200, 200))}, do_compression=True)
    with pytest.raises(InputError, match="expands"):
        Weights.read(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipy_archives(tmp_path, layout):
    sparse.save_npz(tmp_path / "w.npz", sparse.csr_array(MATRIX).asformat(layout))
    check(Weights.read(tmp_path / "w.npz"), None)


def test_numpy_archives_are_checked_and_never_unpickled(tmp_path):
    path = tmp_path / "w.npz"
    np.savez(path, w=MATRIX)
    check(Weights.read(path), None)
    np.savez(path, w=MATRIX.astype(object))
    with pytest.raises(InputError, match="pickled"):
        Weights.read(path)
    np.savez(path, format="csr", shape=[2, 2], data=[1.0], indices=[7], indptr=[0, 1, 1])
    with pytest.raises(InputError, match="not a readable npz"):
        Weights.read(path)
    np.savez(path, format="coo", shape=[10**9] * 2, data=[1.0], row=[0], col=[1])
    with pytest.raises(InputError, match="claims"):
        Weights.read(path)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ohio.swm", "swm"),
        ("us48_CONTIGUITY_EDGES_ONLY.swm", "swm"),
        ("us48_INVERSE_DISTANCE.swm", "swm"),
        ("arcgis_ohio.dbf", "arcgis_dbf"),
        ("spat-sym-us.mat", "mat"),
    ],
)
def test_real_files_agree_with_libpysal(name, kind):
    libpysal = pytest.importorskip("libpysal")
    pytest.importorskip("shapefile")
    path = libpysal.examples.get_path(name)
    source = libpysal.io.open(path, "r", kind)
    theirs = source.read()
    source.close()
    ours = Weights.read(path).subset(theirs.id_order)
    assert_array_equal(ours.sparse.toarray(), theirs.sparse.toarray())


@pytest.mark.parametrize("suffix", SAVE)
def test_a_file_that_is_cut_short_is_refused_by_name(tmp_path, suffix):
    path = saved(edge_list(NUMBERS), tmp_path / f"w.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(InputError, match=f"w.{suffix}: "):
        Weights.read(path)


@pytest.mark.parametrize("suffix", NEEDS)
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, suffix):
    path = saved(edge_list(NUMBERS), tmp_path / f"w.{suffix}")
    monkeypatch.setitem(sys.modules, NEEDS[suffix], None)
    with pytest.raises(ImportError, match=r"spcore\[files\]"):
        Weights.read(path)


def test_a_parquet_table_counts_at_its_size_in_memory(tmp_path, monkeypatch):
    path = saved(pd.DataFrame({"from": np.ones(50_000), "to": 2.0}), tmp_path / "w.parquet")
    monkeypatch.setattr(limits, "MAX_EXPANDED_BYTES", 100_000)
    with pytest.raises(InputError, match="expands"):
        Weights.read(path)
