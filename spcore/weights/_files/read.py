"""Choosing a file's format, and turning its links into a matrix."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import check_option, warn_about_data
from spcore._base.labels import counted, describe_labels, match_ids, unique_ids
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.weights._convert import check_values, describe_links, from_positions
from spcore.weights._files import spaced
from spcore.weights._files.delimited import read_delimited
from spcore.weights._files.text import Links, decode, split_lines

_SPACED_READERS = {
    "gal": spaced.read_gal,
    "gwt": spaced.read_gwt,
    "mtx": spaced.read_matrix_market,
    "stata": spaced.read_stata,
}
_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".kwt": "gwt", ".mtx": "mtx", ".csv": "csv"}


def read_weights(
    path: str | os.PathLike[str],
    format: str | None,
    ids: Any,
    values: str | None,
    columns: Sequence[str] | None,
    encoding: str | None,
    decimal: str | None,
    allow_negative: bool,
) -> tuple[sparse.csr_array, pd.Index | None]:
    """The matrix and ids in a file; `Weights.read` describes the arguments."""
    check_option("format", format, (None, *_SPACED_READERS, "csv", "edges", "matrix"))
    check_option("values", values, (None, "weight", "distance", "binary"))
    check_option("decimal", decimal, (None, ".", ","))
    if columns is not None and (isinstance(columns, str) or len(columns) not in (2, 3)):
        raise InputError("columns must be (source, target) or (source, target, weight).")
    path = Path(path).expanduser()
    wanted = None if ids is None else unique_ids(ids)
    try:
        text, guessed = decode(path.read_bytes(), encoding)
        links = _parse(text, format or _detect_format(path, text), decimal, columns)
        if guessed:
            _require_ascii_ids(links.ids)
        _warn_of_lookalikes(links.ids, path.name)
        require_memory(16 * links.n, f"a matrix of {links.n:,} units")
        links = _on_ids(links, wanted)
        labels = pd.RangeIndex(links.n) if links.ids is None else links.ids
        weights = _link_weights(links, labels, values, path.name)
        matrix = from_positions(links.rows, links.columns, weights, labels)
        check_values(matrix, labels, allow_negative)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    return matrix, links.ids


def _parse(text: str, format: str, decimal: str | None, columns: Sequence[str] | None) -> Links:
    if not text.strip():
        raise InputError("the file is empty.")
    if format in _SPACED_READERS:
        return _SPACED_READERS[format](text, decimal)
    return read_delimited(text, decimal, None if format == "csv" else format, columns)


def _detect_format(path: Path, text: str) -> str:
    """The format that the suffix names, or else the one that the first lines suggest."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if "%%matrixmarket" in text[:2000].lower():
        return "mtx"
    lines = split_lines(text)
    header = spaced.find_header(lines)
    if header is None:
        return "csv"
    widths = [len(words) for _, words in islice(lines, 2)]
    if len(header) == 1:
        if len(widths) + sum(1 for _ in lines) == int(header[0]):
            return "stata"
        return "gal" if widths[:1] == [2] else "stata" if widths[:1] != [3] else "gwt"
    if header[0] == "0" and len(header) >= 4 and header[-1][0].isalpha():
        return "gal" if widths[:1] == [2] else "gwt"
    return "csv"


def _require_ascii_ids(ids: pd.Index | None) -> None:
    """Code pages agree on ASCII, so only other letters in an id make the guess matter."""
    doubtful = [] if ids is None else [label for label in ids if not str(label).isascii()]
    if doubtful:
        raise InputError(
            "the file is not UTF-8, and its ids depend on the encoding. Read as Windows-1252 they "
            f'include {describe_labels(doubtful)}: if that is right pass encoding="cp1252", and '
            "otherwise the code page it was saved in."
        )


def _warn_of_lookalikes(ids: pd.Index | None, name: str) -> None:
    """A mistyped id in an edge list becomes one more unit, which is easy to overlook."""
    if ids is None or ids.dtype.kind == "i":
        return
    plain = pd.Index([unicodedata.normalize("NFKC", label).casefold().strip(".") for label in ids])
    alike = ids[plain.duplicated(keep=False)]
    if len(alike):
        warn_about_data(f"{name}: the ids {describe_labels(alike)} look alike but are kept apart.")


def _on_ids(links: Links, ids: pd.Index | None) -> Links:
    """The links among the caller's ids, which name the rows of a file that does not."""
    if ids is None and links.unlisted:
        raise InputError(
            f"the header counts {counted(links.unlisted, 'unit')} that no link names. Pass ids= "
            "with every unit's id to include such islands."
        )
    if ids is None:
        return links
    if links.ids is None:
        if len(ids) != links.n:
            raise InputError(f"the matrix has {counted(links.n, 'row')} but {len(ids):,} ids.")
        return replace(links, ids=ids)
    linked = np.unique(np.concatenate([links.rows, links.columns]))
    position = np.zeros(links.n, dtype=np.int64)
    position[linked] = match_ids(links.ids[linked], ids, what="the file", where="ids")
    rows, columns = position[links.rows], position[links.columns]
    return replace(links, n=len(ids), ids=ids, rows=rows, columns=columns)


def _link_weights(links: Links, ids: pd.Index, values: str | None, name: str) -> FloatArray:
    if values in ("binary", "distance"):
        # A distance of zero joins two units at one place, but a unit to itself is no link.
        apart = links.rows != links.columns
        zero = (links.values == 0) & apart
        if values == "binary":
            return ((links.values != 0) | (zero & links.may_be_distances)).astype(np.float64)
        if zero.any():
            pairs = describe_links(links.rows[zero], links.columns[zero], ids)
            raise InputError(f'the distance is zero for {pairs}. Use values="binary".')
        return np.divide(1, links.values, out=np.zeros(len(apart)), where=apart)
    if values is None and links.may_be_distances and not _plainly_weights(links):
        warn_about_data(
            f"{name}: the values ({links.values.min():.4g} to {links.values.max():.4g}) are used "
            'as weights, but may be distances. Pass values="weight" to confirm, "distance" for '
            'their inverses, or "binary" to keep only the links.'
        )
    return links.values


def _plainly_weights(links: Links) -> bool:
    """Whether the values are all one, or sum to one in each row."""
    sums = np.bincount(links.rows, links.values)[links.rows]
    return bool((links.values == 1).all() or np.abs(sums - 1).max() < 1e-3)
