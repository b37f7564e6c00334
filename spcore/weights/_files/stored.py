"""The formats that keep weights exactly: an archive of arrays, and an edge list with a record.

Files of every version must open for ever, so nothing here may change its meaning. Whatever an
older reader would get wrong needs a new `VERSION`. docs/files.md describes the layouts.
"""

import codecs
import csv
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.identity import Identity, Kind
from spcore._base.labels import describe_labels, match_ids
from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._files.delimited import read_csv
from spcore.weights._files.links import Contents, Links, sparse_links

VERSION = 1
KEY = "spcore"

_ORIGINS = {
    "stated": Kind.STATED,
    "row numbers": Kind.ROW_NUMBERS,
    "library index": Kind.LIBRARY_INDEX,
    "library count": Kind.LIBRARY_COUNT,
    "positions": Kind.POSITIONS,
}
_COLUMNS = ["from", "to", "weight", KEY]
_HEADER = re.compile(rb'"?from"?,"?to"?,"?weight"?,"?spcore"?[,\r\n]')
_AS_PLAIN = 'To read it as a plain edge list, pass columns=("from", "to", "weight").'


def id_type(ids: pd.Index) -> str:
    """The NumPy type of ids that are numbers, or "text". Others are refused."""
    if ids.dtype.kind in "iuf":
        return str(getattr(ids.dtype, "numpy_dtype", ids.dtype))
    if ids.inferred_type == "string":
        return "text"
    raise InputError(
        f"only ids that are all text or all numbers can be written, not {describe_labels(ids, 3)}. "
        "Relabel first: Weights(w, ids=[str(i) for i in w.ids])."
    )


def _record(contents: Contents) -> dict[str, Any]:
    identity, name = contents.identity, contents.identity.labels.name
    if not isinstance(name, str | int | None):
        name = str(name)
    return {
        "version": VERSION,
        "units": len(identity),
        "links": int(contents.matrix.nnz),
        "ids": id_type(identity.labels),
        "origin": next(word for word, kind in _ORIGINS.items() if kind is identity.kind),
        "labelled": identity.labelled,
        "name": name,
        "cut_from_one": bool(identity.cut_from_one),
        "scaling": contents.scaling,
    }


def _load_record(text: str | bytes) -> dict[str, Any]:
    try:
        record = json.loads(text)
        later = record["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"the record of how it was written is damaged. {_AS_PLAIN}") from None
    if later:
        raise InputError(
            f"the file is in version {record['version']} of spcore's format, and this spcore "
            f"reads up to version {VERSION}. Upgrade spcore."
        )
    return record


def _restore(links: Links, labels: Any, record: Mapping[str, Any]) -> Links:
    """The links with the ids and the other facts that were recorded."""
    if not (links.n == len(labels) == record["units"] and len(links.rows) == record["links"]):
        raise InputError(
            f"it was written with {record['units']:,} units and {record['links']:,} links, but has "
            f"{links.n:,} and {len(links.rows):,}: it was cut short or edited. {_AS_PLAIN}"
        )
    text = record["ids"] == "text"
    index = pd.Index(
        list(labels) if text else np.asarray(labels, record["ids"]), name=record["name"]
    )
    identity = Identity(index, _ORIGINS[record["origin"]], record["cut_from_one"])
    if (
        index.hasnans
        or id_type(index) != record["ids"]
        or (identity.labelled and not index.is_unique)
    ):
        raise InputError("some of the ids are missing or repeated.")
    ids = index if identity.labelled else None
    return replace(links, ids=ids, identity=identity, scaling=record["scaling"])


def to_arrays(contents: Contents) -> dict[str, Any]:
    """The members of an archive that `scipy.sparse.load_npz` opens too."""
    matrix, labels, record = contents.matrix, contents.identity.labels, _record(contents)
    return {
        KEY: _as_bytes(record),
        # NumPy's own strings would pad each id to the longest, and drop a final zero character.
        "ids": _as_bytes(labels.tolist()) if record["ids"] == "text" else labels.to_numpy(),
        "format": np.array(b"csr"),
        "shape": np.array(matrix.shape),
        "data": matrix.data,
        "indices": matrix.indices,
        "indptr": matrix.indptr,
        "_is_array": np.array(True),
    }


def _as_bytes(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Links:
    """The links in an archive from `to_arrays`."""
    record = _load_record(arrays[KEY].tobytes())
    labels = json.loads(arrays["ids"].tobytes()) if record["ids"] == "text" else arrays["ids"]
    parts = arrays["data"], arrays["indices"], arrays["indptr"]
    matrix = sparse.csr_array(parts, shape=(len(labels), len(labels)))
    return _restore(sparse_links(matrix), labels, record)


def listed_entries(matrix: sparse.csr_array) -> tuple[IntArray, IntArray, FloatArray]:
    """Rows, columns and values in the rows' order, where an island has a zero link to itself."""
    counts = np.diff(matrix.indptr)
    islands = np.flatnonzero(counts == 0)
    at = matrix.indptr[islands]
    rows = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    return rows, np.insert(matrix.indices, at, islands), np.insert(matrix.data, at, 0)


def to_frame(contents: Contents) -> pd.DataFrame:
    """An edge list whose sources come in the units' order, with the record in its first row."""
    identity = contents.identity
    rows, columns, values = listed_entries(contents.matrix)
    record = np.full(len(rows), "", dtype=object)
    record[0] = json.dumps(_record(contents), separators=(",", ":"))
    ids = identity.ids.to_numpy()
    frame = pd.DataFrame(
        dict(zip(_COLUMNS, (ids[rows], ids[columns], values, record), strict=True))
    )
    if not (identity.labelled or identity.counts):
        frame["table_row"] = identity.labels.to_numpy()[rows]
    return frame


def to_csv(contents: Contents) -> Iterator[bytes]:
    """The text of `to_frame`, in pieces. Text is always quoted, and `repr` keeps every digit."""
    ids = contents.identity.ids
    if id_type(ids) == "text" and any("\0" in label for label in ids.tolist()):
        raise InputError("a CSV file cannot hold an id with a zero character. Write .npz.")
    frame, step = to_frame(contents), 100_000
    yield (",".join(frame.columns) + "\n").encode()
    for start in range(0, len(frame), step):
        cells = [_csv_cells(column.iloc[start : start + step]) for _, column in frame.items()]
        yield "".join([",".join(row) + "\n" for row in zip(*cells, strict=True)]).encode()


def _csv_cells(column: pd.Series) -> list[str]:
    if column.dtype.kind in "iuf":
        return list(map(repr, column.tolist()))
    empty = "" if column.name == KEY else '""'
    return ['"' + word.replace('"', '""') + '"' if word else empty for word in column.tolist()]


def from_csv(raw: bytes) -> Links | None:
    """The links in text from `to_csv`, or None if it is other text."""
    raw = raw.removeprefix(codecs.BOM_UTF8)
    # The record is in the first row, unless someone has sorted the rows.
    cell = re.search(rb'"\{""version"":(?:[^"]|"")*+"', raw) if _HEADER.match(raw) else None
    if cell is None:
        return None
    try:
        require_memory(100 * raw.count(b","), "the edge list")
        record = _load_record(next(csv.reader([cell[0].decode()]))[0])
        ends = {"text": object, "float32": "float64"}.get(record["ids"], record["ids"])
        frame = read_csv(raw, dtype={"from": ends, "to": ends, "weight": "float64", KEY: object})
        if not isinstance(frame.index, pd.RangeIndex) or not raw.endswith((b"\n", b",", b"\r")):
            raise ValueError("a row is too long or cut short")
        return _from_edges(frame, record)
    except (InputError, MemoryError):
        raise
    except (ValueError, KeyError, TypeError, OverflowError, csv.Error) as error:
        raise InputError(f"it has changed since spcore wrote it ({error}). {_AS_PLAIN}") from None


def from_frame(frame: pd.DataFrame) -> Links | None:
    """The links in a table from `to_frame`, or None if it is another table."""
    records = list(filter(None, frame[KEY].dropna().unique())) if KEY in frame else []
    return _from_edges(frame, _load_record(records[0])) if records else None


def _from_edges(frame: pd.DataFrame, record: Mapping[str, Any]) -> Links:
    # Positions are their own order, which survives a sorting of the rows.
    rows, ids = pd.factorize(np.asarray(frame["from"]), sort=not record["labelled"])
    ids = pd.Index(ids)
    columns = match_ids(frame["to"], ids, what="the column 'to'", where="the column 'from'")
    labels = ids.to_numpy()
    if "table_row" in frame:
        labels = frame["table_row"].to_numpy()[np.unique(rows, return_index=True)[1]]
    values = frame["weight"].to_numpy(np.float64)
    linked = values != 0
    links = Links(len(ids), None, rows[linked], columns[linked], values[linked])
    return _restore(links, labels, record)
