"""Choosing a file's format, and turning its links into a matrix."""

import os
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.checks import check_option, warn_about_data
from spcore._base.identity import Identity, Kind
from spcore._base.labels import counted, describe_labels, match_ids, unique_ids
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError, TooLargeError
from spcore.weights._convert import check_values, describe_links, from_positions
from spcore.weights._files import binary, spaced, stored
from spcore.weights._files.delimited import find_delimiter, read_delimited
from spcore.weights._files.layout import table_links
from spcore.weights._files.limits import gunzip
from spcore.weights._files.links import Contents, Links, Options
from spcore.weights._files.text import decode

_SPACED_READERS = {
    "gal": spaced.read_gal,
    "gwt": spaced.read_gwt,
    "inla": spaced.read_inla,
    "mtx": spaced.read_matrix_market,
    "stata": spaced.read_stata,
}
_BINARY_READERS = {
    "dbf": binary.read_dbf,
    "dta": binary.read_dta,
    "excel": binary.read_excel,
    "mat": binary.read_mat,
    "npz": binary.read_npz,
    "parquet": binary.read_parquet,
    "swm": binary.read_swm,
}
_LAYOUTS = ("edges", "matrix")
_TEXT_SUFFIXES = {"gal": "gal", "gwt": "gwt", "kwt": "gwt", "mtx": "mtx", "csv": "csv"}


def file_suffix(path: Path) -> str:
    """The suffix in lower case, without its dot or a ".gz" after it."""
    return Path(path.name.lower().removesuffix(".gz")).suffix[1:]


def read_weights(
    path: str | os.PathLike[str],
    format: str | None,
    ids: Any,
    values: str | None,
    allow_negative: bool,
    options: Options,
) -> Contents:
    """The weights in a file; `Weights.read` describes the arguments.

    `ids` are applied where the file has ids of its own. Otherwise they are only counted.
    """
    check_option("format", format, (None, *_SPACED_READERS, "csv", *_LAYOUTS, *_BINARY_READERS))
    check_option("values", values, (None, "weight", "distance", "binary"))
    check_option("decimal", options.decimal, (None, ".", ","))
    check_option("header", options.header, (None, True, False))
    columns = options.columns
    if columns is not None and (isinstance(columns, str) or len(columns) not in (2, 3)):
        raise InputError("columns must be (source, target) or (source, target, weight).")
    options = replace(options, layout=format if format in _LAYOUTS else None)
    path = Path(path).expanduser()
    wanted = None if ids is None else unique_ids(ids)
    try:
        links = _read(path, format, options)
        # Our own files hold what was once accepted as weights.
        ours = links.identity is not None
        if links.maybe_ids and wanted is None:
            warn_about_data(
                f"{path.name}: {links.maybe_ids} may hold the units' ids, but is not used. Pass "
                "ids= with the id of each row, in the matrix's order."
            )
        if not ours:
            _warn_of_lookalikes(links.ids, path.name)
        require_memory(16 * links.n, f"a matrix of {links.n:,} units")
        links = _on_ids(links, wanted)
        labels = pd.RangeIndex(links.n) if links.ids is None else links.ids
        weights = _link_weights(links, labels, values, path.name)
        matrix = from_positions(links.rows, links.columns, weights, labels)
        check_values(matrix, labels, allow_negative or ours)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except TooLargeError:
        raise
    except MemoryError:
        raise TooLargeError(f"Reading {path.name} needs more memory than there is.") from None
    identity = links.identity or Identity(
        labels, Kind.POSITIONS if links.ids is None else Kind.STATED
    )
    return Contents(matrix, identity, links.scaling if values in (None, "weight") else None)


def _read(path: Path, format: str | None, options: Options) -> Links:
    raw, suffix = path.read_bytes(), file_suffix(path)
    if raw.startswith(b"\x1f\x8b"):
        raw = gunzip(raw)
    # Text that was saved under a binary format's suffix has no zero bytes. Nor has the first line
    # of a .swm file, which may be all that is left of it.
    is_binary = b"\0" in raw or (suffix == "swm" and format is None)
    by_suffix = suffix if suffix in _BINARY_READERS and is_binary else None
    kind = format if format in _BINARY_READERS else binary.detect(raw) or by_suffix
    for option, kinds in (("sheet", ["excel"]), ("variable", ["mat", "npz"])):
        if getattr(options, option) is not None and kind not in kinds:
            raise InputError(f"{option}= is for {' and '.join(kinds)} files, and this is not one.")
    if kind is None:
        return _read_text(raw, format or _TEXT_SUFFIXES.get(suffix), suffix, options)
    try:
        return _BINARY_READERS[kind](raw, options)
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        # Other libraries' readers meet a damaged file with errors of every type.
        raise InputError(f"this is not a readable {kind} file ({error}).") from None


def _read_text(raw: bytes, format: str | None, suffix: str, options: Options) -> Links:
    if options.columns is None and (links := stored.from_csv(raw)):
        return links
    text, guessed = decode(raw, options.encoding)
    if format is None:
        format = spaced.detect(text)
        format = "inla" if format == "stata" and suffix in ("graph", "adj") else format
    if format in _SPACED_READERS:
        links = _SPACED_READERS[format](text, options.decimal)
    else:
        delimiter = find_delimiter(text)
        links = read_delimited(text, delimiter, options.decimal, lambda t: table_links(t, options))
    if guessed:
        _require_ascii_ids(links.ids)
    return links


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
    if ids is None or ids.dtype.kind != "O":
        return
    folded = unicodedata.normalize("NFKC", "\0".join(np.asarray(ids, dtype=object))).casefold()
    plain = [label.strip(". ") for label in folded.split("\0")]
    if len(set(plain)) < len(plain) == len(ids):
        alike = ids[pd.Index(plain).duplicated(keep=False)]
        warn_about_data(f"{name}: the ids {describe_labels(alike)} look alike but are kept apart.")


def _on_ids(links: Links, ids: pd.Index | None) -> Links:
    """The links among the caller's ids."""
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
        return links
    linked = np.flatnonzero(np.bincount(np.concatenate([links.rows, links.columns])))
    position = np.zeros(links.n, dtype=np.int64)
    position[linked] = match_ids(links.ids[linked], ids, what="the file", where="ids")
    rows, columns = position[links.rows], position[links.columns]
    return replace(links, n=len(ids), ids=ids, rows=rows, columns=columns, identity=None)


def _link_weights(links: Links, ids: pd.Index, values: str | None, name: str) -> FloatArray:
    if values in ("binary", "distance"):
        # A distance of zero joins two units at one place, but a unit to itself is no link.
        apart = links.rows != links.columns
        zero = (links.values == 0) & apart
        pairs = describe_links(links.rows[zero], links.columns[zero], ids) if zero.any() else ""
        if values == "distance":
            if pairs:
                raise InputError(f'the distance is zero for {pairs}. Use values="binary".')
            return np.divide(1, links.values, out=np.zeros(len(apart)), where=apart)
        if pairs and links.meaning == "unknown" and not _plainly_weights(links):
            raise InputError(
                f"the value is zero for {pairs}, which may mean no link or no distance. For no "
                "link, name that column in columns=; to keep every pair, name only the two ids."
            )
        return ((links.values != 0) | (zero & (links.meaning == "distance"))).astype(np.float64)
    if values is None and links.meaning != "weight" and not _plainly_weights(links):
        warn_about_data(
            f"{name}: the values ({links.values.min():.4g} to {links.values.max():.4g}) are used "
            'as weights, but may be distances. Pass values="weight" to confirm, "distance" for '
            'their inverses, or "binary" to keep only the links.'
        )
    return links.values


def _plainly_weights(links: Links) -> bool:
    """Whether the values are all zero or one, or sum to one in each row that has any."""
    sums = np.bincount(links.rows, links.values)[links.rows[links.values != 0]]
    return bool(np.isin(links.values, (0, 1)).all() or np.abs(sums - 1).max() < 1e-3)
