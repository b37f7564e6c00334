"""Files whose layout could be misread: each gives the right links or says what to pass."""

import gzip
import io
import struct
import tracemalloc
import zipfile
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from spcore.exceptions import DataWarning, InputError, TooLargeError
from spcore.weights import Weights
from spcore.weights._files import delimited, limits


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Weights.read(path, **options)

    return read


def links(weights):
    return {(a, b): value for a, b, value in weights.to_edges().itertuples(index=False)}


def chain(*ids):
    return {pair: 1 for a, b in pairwise(ids) for pair in ((a, b), (b, a))}


PQR, NUMBERED = chain("p", "q", "r"), chain(1, 2, 3)
SPACED = chain("La Paz", "Oruro")
CASES = {
    "flags": ("from,to,adj\np,q,TRUE\np,r,FALSE\nq,p,TRUE\nq,r,TRUE\nr,q,TRUE\n", PQR),
    "yes and no": ("u,v,adj\np,q,yes\np,r,no\nq,p,yes\nq,r,yes\nr,q,yes\n", PQR),
    "flags, no header": ("p,q,True\np,r,False\nq,p,True\nq,r,True\nr,q,True\n", PQR),
    "zeros and ones": ("from,to,adj\np,q,1\np,r,0\nq,p,1\nq,r,1\nr,q,1\n", PQR),
    "row numbers": ("FID,left,right\n0,1,2\n1,2,1\n2,2,3\n3,3,2\n", NUMBERED),
    "row numbers, known ends": ("n,from,to\n1,p,q\n2,q,p\n3,q,r\n4,r,q\n", PQR),
    "ends within names": ("to_tract,from_tract\n7,5\n7,6\n", {(5, 7): 1, (6, 7): 1}),
    "ArcGIS": ("OID,Field1,KEY,NID,WEIGHT\n0,0,8,9,2\n1,0,9,8,3\n", {(8, 9): 2, (9, 8): 3}),
    "write.table": ('"s" "t" "w"\n"4" 8 9 2\n"7" 9 8 3\n', {(8, 9): 2, (9, 8): 3}),
    "write.table, known ends": ("from\tto\n1\tp\tq\n2\tq\tp\n3\tq\tr\n4\tr\tq\n", PQR),
    "numbered header": ("0,1\np,q\nq,p\nq,r\nr,q\n", PQR),
    "numbered header, again a link": ("0,1\n0,1\n1,0\n1,2\n2,1\n", chain(0, 1, 2)),
    "link from 0 to 1": ("0,1\n1,0\n1,2\n2,1\n", chain(0, 1, 2)),
    "words for ids": ("state1,state2\np,q\nq,r\n", {("p", "q"): 1, ("q", "r"): 1}),
    "lists": ('unit,near\np,q\nq,"p, r"\nr,q\n', PQR),
    "lists with semicolons": ("id,neighbours\np,q;r\nq,p;r\nr,p;q\n", PQR | chain("p", "r")),
    "lists with spaces": ("id,neighbors\n1,2\n2,1 3\n3,2\n4,\n", NUMBERED),
    "lists from Python": ("id,nb\np,['q']\nq,\"['p', 'r']\"\nr,['q']\ns,[]\n", PQR),
    "lists of numbers": ("id,nb\n1,2 3\n2,1 3\n3,1 2\n", NUMBERED | chain(1, 3)),
    "lists first": ("neighbors,name\nq,p\np r,q\nq,r\n", PQR),
    "twins": ("id1,id2,note,weight\np,q,road,2\nq,p,rail,3\n", {("p", "q"): 2, ("q", "p"): 3}),
    "an id called FID": ("FID,other,share\n5,6,0.5\n5,7,0.5\n", {(5, 6): 0.5, (5, 7): 0.5}),
    "positions above ids": (",0,1,2\n1,0,1,0\n2,1,0,1\n3,0,1,0\n", NUMBERED),
    "matrix of write.table": ("V1 V2 V3\n7 0.0 1 0\n8 1 0.0 1\n9 0 1 0.0\n", chain(7, 8, 9)),
    "neighbours in columns": ("id,nb1,nb2\n1,2,\n2,1,3\n3,2,\n", NUMBERED),
    "blank for zero": (",p,q,r\np,,1,\nq,1,,1\nr,,1,\n", PQR),
    "blank diagonal": (",p,q,r\np,,1,0\nq,1,,1\nr,0,1,\n", PQR),
    "numbered columns": ("code,w_1,w_2,w_3\np,0,1,0\nq,1,0,1\nr,0,1,0\n", PQR),
    "prefixed ids": ("code,m30,m10,m20\n10,0,0,1\n20,1,1,0\n30,0,0,1\n", chain(10, 20, 30)),
    "columns by position": (",V1,V2,V3\n2,0,1,0\n3,1,0,1\n1,0,1,0\n", chain(2, 3, 1)),
    "columns by label": (",1,2,3\n2,1,0,1\n3,0,1,0\n1,0,1,0\n", NUMBERED),
    "zero in the corner": ("0,7,8,9\n7,0,1.5,0\n8,0,0,2\n9,0,0,0\n", {(7, 8): 1.5, (8, 9): 2}),
    "MATLAB": (" 1.0000000e+00 1.2000000e+01 5.0000000e-01\n 1.2000000e+01 1.0000000e+00 2\n",
               {(1, 12): 0.5, (12, 1): 2}),
    "NID first": ("NID,KEY,WEIGHT\n9,8,2\n7,9,3\n", {(8, 9): 2, (9, 7): 3}),
    "NID last": ("KEY,WEIGHT,NID\n8,2,9\n9,3,7\n", {(8, 9): 2, (9, 7): 3}),
    "neighbour first": ("neighbour,region\nq,p\nr,q\n", {("p", "q"): 1, ("q", "r"): 1}),
    "source second": ("zone,origin,w\nq,p,2\nr,q,3\n", {("p", "q"): 2, ("q", "r"): 3}),
    "Namibia": ("from,to\nZA,NA\nNA,ZA\nNA,AO\nAO,NA\n", chain("ZA", "NA", "AO")),
    "numbered links": (",V1,V2\n1,2,3\n2,1,4\n3,4,1\n4,3,2\n", chain(2, 3) | chain(1, 4)),
    "savetxt": ("# to from weight\n9 8 2\n7 9 3\n", {(8, 9): 2, (9, 7): 3}),
    "four numbered links": (",V1,V2,V3\n1,1,2,1\n2,2,1,1\n3,2,3,1\n4,3,2,1\n", NUMBERED),
    "INLA": ("4\n2 2 1 3\n1 1 2\n3 1 2\n4 0\n", NUMBERED),
    "quotes in GAL": ('0 2 map N\n"La Paz" 1\n"Oruro"\n"Oruro" 1\n"La Paz"\n', SPACED),
    "quotes in GWT": ('0 2 map N\n"La Paz" "Oruro" 1\n"Oruro" "La Paz" 1\n', SPACED),
    "quotes in Stata": ('2\n"La Paz" 0 1\n"Oruro" 1 0\n', SPACED),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_structure_shows_the_links(read, case):
    content, expected = CASES[case]
    assert links(read("w.txt", content)) == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        ("s,t\np,q\nq,r\n", "header or a link", {"header": False}, "s t p q q r"),
        ("s,t\np,q\nq,r\n", "header or a link", {"header": True}, "p q q r"),
        ("0,1,2\n4,5,1\n5,4,1\n", "header or a link", {"header": True}, "4 5 5 4"),
        ("1,5,6\n2,6,5\n3,6,7\n4,7,6\n", "number the rows", {"columns": (1, 2)}, "5 6 6 5 6 7 7 6"),
        ("id,a,neighbor\n1,5,6\n2,6,5\n3,6,7\n", "number the rows", {"columns": ("a", "neighbor")},
         "5 6 6 5 6 7"),
        (",V1,V2\n1,2,3\n2,3,4\n3,4,5\n4,5,1\n5,1,2\n", "two neighbours", {"columns": (1, 2)},
         "2 3 3 4 4 5 5 1 1 2"),
        (",V1,V2,V3\n1,1,2,0.5\n2,1,3,0.5\n3,3,2,1\n", "three links", {"format": "edges"},
         "1 2 1 3 3 2"),
        ("0,7,8,9\n7,0,2,0\n8,2,0,0\n9,0,0,0\n", "ids or weights", {"header": True}, "7 8 8 7"),
    ],
)  # fmt: skip
def test_a_doubt_is_refused_and_its_remedy_works(read, content, message, remedy, expected):
    with pytest.raises(InputError, match=message):
        read("w.csv", content)
    found = links(read("w.csv", content, **remedy))
    assert {f"{a} {b}" for a, b in found} == {
        " ".join(pair) for pair in np.reshape(expected.split(), (-1, 2))
    }


def test_a_first_row_unlike_the_rest_is_not_dropped_silently(read):
    with pytest.warns(DataWarning, match="taken for a header"):
        assert links(read("w.csv", "de,vers\np,q\nq,p\n")) == chain("p", "q")


def test_a_bad_value_does_not_turn_the_first_link_into_a_header(read):
    with pytest.raises(InputError, match="line 1 has '#REF!'"):
        read("w.csv", "p,q,#REF!\nq,p,1\n")


def test_half_a_matrix_is_refused(read):
    with pytest.raises(InputError, match="one triangle"):
        read("w.csv", ",p,q,r\np,,,\nq,1,,\nr,2,3,\n".replace("p,,,", "p,0,,"))


@pytest.mark.parametrize("header", ["from,to,len", "a,b,len", "a,b,metres"])
def test_unfamiliar_values_may_be_distances(read, header):
    with pytest.warns(DataWarning, match="may be distances"):
        read("w.csv", f"{header}\np,q,30\nq,p,30\n")


def test_what_a_zero_means_for_binary_weights(read):
    body = "\np,q,0\nq,p,{}\n"
    assert len(links(read("w.csv", "from,to,adj" + body.format(1), values="binary"))) == 1
    assert len(links(read("w.gwt", "2" + body.format(1).replace(",", " "), values="binary"))) == 1
    assert len(links(read("w.csv", "from,to,km" + body.format(1), values="binary"))) == 2
    with pytest.raises(InputError, match="no link or no distance"):
        read("w.csv", "from,to,border" + body.format(9), values="binary")


def test_record_numbers_come_in_their_own_order(read):
    gal = "3 1\n1\n1 1\n3\n2 0\n"
    assert read("w.gwt", "0 3 map ID\n3 1 1\n1 2 1\n").ids.tolist() == [1, 2, 3]
    assert read("w.gal", "3\n" + gal).ids.tolist() == [1, 2, 3]
    assert links(read("w.gal", "3\n" + gal)) == chain(1, 3)
    assert read("w.gal", "0 3 map POLY_ID\n" + gal).ids.tolist() == [3, 1, 2]


def nearest(k, n=30):
    """Each of n random points' k nearest, and the row-standardised matrix of those links."""
    xy = np.random.default_rng(k).random((n, 2))
    near = np.linalg.norm(xy[:, None] - xy, axis=2).argsort(axis=1)[:, 1 : k + 1]
    matrix = np.zeros((n, n))
    np.put_along_axis(matrix, near, 1 / k, axis=1)
    return near, matrix


def assert_holds(weights, matrix, ids):
    assert sorted(weights.ids) == sorted(ids)
    np.testing.assert_array_equal(weights.subset(ids).sparse.toarray(), matrix)


W = nearest(4)[1]
SHUFFLED = np.random.default_rng(0).permutation(30) + 1
NAMES = sorted(f"R{i}" for i in range(1, 31))


@pytest.mark.parametrize("ids", [SHUFFLED + 500, NAMES])
@pytest.mark.parametrize("marks", [",,", "  ", ", ", " ,", "\t\t"])
def test_ids_in_a_comment_above_a_matrix(read, ids, marks):
    stream = io.BytesIO()
    np.savetxt(stream, W, delimiter=marks[0], header="knn\n" + marks[1].join(map(str, ids)))
    assert_holds(read("w.txt", stream.getvalue()), W, ids)


def test_a_comment_that_may_be_a_sentence_is_pointed_out(read):
    body = "0 1 0\n1 0 1\n0 1 0\n"
    assert not read("w.txt", "# a chain\n" + body).labelled
    with pytest.warns(DataWarning, match="'p q r' may hold the units' ids"):
        assert not read("w.txt", "# p q r\n" + body).labelled
    assert links(read("w.txt", "# p q r\n" + body, ids=list("pqr"))) == PQR


def test_only_the_names_that_programs_give_columns_are_no_ids(read):
    ids = [f"C{i}" for i in range(1, 31)]
    content = pd.DataFrame(W, columns=ids).to_csv(index=False)
    assert_holds(read("w.csv", content), W, ids)
    assert not read("w.csv", content.replace("C", "V")).labelled


@pytest.mark.parametrize("ids", [SHUFFLED, SHUFFLED + 500, NAMES])
@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_beside_ids_in_the_header(read, ids, first):
    table = pd.DataFrame(W, range(first, first + 30), ids)
    assert_holds(read("w.csv", table.to_csv()), W, ids)


def test_ids_above_the_row_numbers_of_write_table(read):
    ids = [f"{name}x" for name in NAMES]
    content = pd.DataFrame(W, range(1, 31), ids).to_csv(sep=" ", index_label=False)
    assert_holds(read("w.txt", content), W, ids)


@pytest.mark.parametrize("matrix", [W, W + np.eye(30), nearest(1)[1]])
def test_columns_in_another_order_meet_the_ids_1_to_n(read, matrix):
    table = pd.DataFrame(matrix, range(1, 31), range(1, 31))
    for seed in range(8):
        content = table.sample(frac=1, axis=1, random_state=seed).to_csv()
        assert_holds(read("w.csv", content), matrix, range(1, 31))


def test_an_order_that_nothing_shows_is_pointed_out(read):
    with pytest.warns(DataWarning, match="matched by id"):
        assert links(read("w.csv", ",1,3,2\n1,0,1,0\n2,1,0,0\n3,0,0,0\n")) == {(1, 3): 1, (2, 1): 1}


@pytest.mark.parametrize("k", [2, 3, 5])
@pytest.mark.parametrize("ids", [np.arange(30), np.arange(1, 31), np.array(NAMES)])
def test_a_table_of_neighbours_under_an_index(read, k, ids):
    near, matrix = nearest(k)
    table = pd.DataFrame(ids[near], ids)
    for columns in (range(k), [f"V{j + 1}" for j in range(k)], list("abcde")[:k]):
        assert_holds(read("w.csv", table.set_axis(columns, axis=1).to_csv()), matrix > 0, ids)


def test_a_fault_does_not_turn_a_table_of_neighbours_into_an_edge_list(read):
    with pytest.raises(InputError, match="'7', which has no entry"):
        read("w.csv", pd.DataFrame(nearest(2)[0]).rename(index={7: "#REF!"}).to_csv())


def test_tables_that_pandas_reshaped(read):
    table, mutual = pd.DataFrame(W, NAMES, NAMES), W + W.T > 0
    for shaped in (
        table.stack(),
        table.stack().rename_axis(["unit", "unit"]),
        table.stack().reset_index(),
        table.rename_axis("id").reset_index(),
    ):
        assert_holds(read("w.csv", shaped.to_csv()), W, NAMES)
    ragged = pd.DataFrame([dict(enumerate(np.array(NAMES)[row])) for row in mutual], NAMES)
    for shaped in (ragged, ragged.rename(columns=lambda j: f"nb{j + 1}")):
        assert_holds(read("w.csv", shaped.to_csv()), mutual, NAMES)


@pytest.mark.parametrize("ids", [SHUFFLED, NAMES])
@pytest.mark.parametrize(("summary", "name"), [("sum", "Zusammen"), ("mean", "All")])
def test_the_margins_of_a_cross_table_are_no_unit(read, ids, summary, name):
    pairs = pd.DataFrame(W, ids, ids).stack().rename_axis(["a", "b"]).reset_index(name="w")
    table = pairs.pivot_table("w", "a", "b", summary, margins=True, margins_name=name)
    with pytest.warns(DataWarning, match="hold totals"):
        assert_holds(read("w.csv", table.to_csv()), W, ids)


def test_na_among_numbers_marks_an_island(read):
    for content in ("from,to\n1,2\n4,NA\n2,1\n", "from,to,w\n4,NA,NA\n1,2,1\n2,1,1\n"):
        assert_holds(read("w.csv", content), [[0, 1, 0], [1, 0, 0], [0, 0, 0]], [1, 2, 4])
    assert read("w.csv", long_list("7,NA,NA")).islands.tolist() == [7, 400]
    for last in ("100,NA,0.5", "NA,100,0.5"):
        with pytest.raises(InputError, match="line 301 lacks a source or a target"):
            read("w.csv", long_list(last))
    with pytest.warns(DataWarning, match="'NA' is taken for a unit"):
        read("w.csv", "from,to\np,q\nq,p\nr,NA\n")


def test_values_without_a_name_are_doubted_if_they_are_like_distances(read):
    content = "p,q,{}\nq,p,{}\nq,r,{}\nr,q,{}\n"
    with pytest.warns(DataWarning, match="may be distances"):
        assert links(read("w.csv", content.format(12.5, 12.5, 80, 80)))["q", "r"] == 80
    for values in ((0.08, 0.08, 0.5, 0.5), (2, 7, 30, 4)):
        assert tuple(links(read("w.csv", content.format(*values))).values()) == values


def test_too_many_lines_are_refused_unparsed_and_any_shortage_is_named(read, monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError

    monkeypatch.setattr(delimited, "_table", exhausted)
    with pytest.raises(TooLargeError, match=r"Reading w\.csv needs more memory"):
        read("w.csv", "1,2\n2,1\n")
    monkeypatch.setenv("SPCORE_MEMORY_GB", "0.01")
    with pytest.raises(TooLargeError, match="200,000 lines"):
        read("w.csv.gz", gzip.compress(b"1,2\n" * 200_000))


def long_list(last, separator=","):
    """Links that outrun the sample, and one more line."""
    lines = [f"{i},{i + 1},0.5" for i in range(100, 400)]
    return "\n".join([*lines, last, ""]).replace(",", separator)


@pytest.mark.parametrize("late", ["007", "7.10", "x7", "1E3", "123456789012345678901234"])
@pytest.mark.parametrize("suffix", ["csv", "gwt"])
def test_an_id_past_the_sample_keeps_its_spelling(read, late, suffix):
    header, separator = ("from,to,weight\n", ",") if suffix == "csv" else ("302\n", " ")
    content = header + long_list(f"100,{late},0.5", separator)
    found = links(read(f"w.{suffix}", content, values="weight"))
    assert len(found) == 301
    assert found["100", late] == found["399", "400"] == 0.5


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,2,NA", "line 304 has 'NA'"),
        ("1,2,inf", "line 304 has a missing or infinite"),
        ("1,2", "line 304 has an empty cell"),
        (",2,1", "line 304 .* lacks a source"),
        ("1,2,0,5", "line 304 has more cells"),
        ('"1,2,1', "line 304 opens a quote"),
    ],
)
def test_a_fault_past_the_sample_is_located(read, last, message):
    with pytest.raises(InputError, match=message):
        read("w.csv", "from,to,weight\n\n" + long_list(",,\n" + last))


def test_long_files_keep_every_digit_and_may_repeat_their_header(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((90, 90)), *[rng.permutation(90) + 500] * 2)
    edges = Weights(table).to_edges()
    joined = edges[:500].to_csv(index=False) + edges[500:].to_csv(index=False)
    for content in (table.to_csv(), table.to_csv(sep=";", decimal=","), edges.to_csv(), joined):
        assert links(read("w.csv", content)) == links(Weights(table))


@pytest.mark.parametrize(
    "pad",
    [
        lambda text: text + "\n" * 2_000_000,
        lambda text: text.replace("\n", "\n" * 2_000_000, 1),
        lambda text: text.replace("\n", "," * 16_000 + "\n", 1),
        lambda text: text.replace("\n", "," * 16_000 + "\n"),
        lambda text: text.replace(",", " ").replace(" ", " " * 1_000_000, 2),
    ],
)
def test_padding_costs_memory_in_proportion(read, pad):
    content = pad("from,to,weight\n" + long_list("")).encode()
    tracemalloc.start()
    try:
        assert read("w.csv", content).sparse.nnz == 300
        assert tracemalloc.get_traced_memory()[1] < 6 * len(content) + 2e6
    finally:
        tracemalloc.stop()


def test_what_expands_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EXPANDED_BYTES", 100_000)
    piece = gzip.compress(b"\n" * 60_000)
    archive, arrays = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/workbook.xml", " " * 200_000)
    np.savez_compressed(arrays, w=np.zeros((200, 200)))
    files = {"w.gz": piece * 2, "w.xlsx": archive.getvalue(), "w.npz": arrays.getvalue()}
    files["short lines.gz"] = gzip.compress(b"1,2\n" * 4_000)
    for name, content in files.items():
        with pytest.raises(InputError, match="expands to more than the limit"):
            read(name, content)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n90000000 90000000 1\n1 2 1\n",
         "claims 90,000,000 units"),
        ("w.mtx", "%%MatrixMarket matrix array real general\n900000 900000\n1\n", "announces"),
        ("w.gwt", "90000000000\n1 2 1\n", "claims"),
        ("w.gal", "90000000000\n1 0\n", "announces"),
        ("w.txt", "90000000000\n1 0 1 0\n", "announces"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4i", 2**30, 0, 1, 0), "claims"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4i", 1, 0, 1, 2**30), "claims"),
        ("w.swm", "ID;Unknown\n", "not a readable swm"),
        ("w.csv", "x" * (2**24 + 1), "line 1 is longer than the limit"),
        ("w.csv", "1," * 100_001, "limit of 100,000 cells"),
    ],
    ids=range(10),
)  # fmt: skip
def test_claims_and_lines_past_the_limits_are_refused(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)
