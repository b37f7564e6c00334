"""CSV and its relatives, holding an edge list or a square matrix."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from spcore._base.labels import describe_labels, find_ids, sort_order
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.weights._files.text import (
    Links,
    dense_links,
    distinct_ids,
    is_number,
    parse_ids,
    parse_numbers,
)

_SAMPLE_LINES = 60
_MAX_TITLE_ROWS = 20
_DECIMAL_COMMA = re.compile(r"-?\d*,\d+([eE][-+]?\d+)?")
_END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("origin", "destination"),
    ("id", "neighbor"),
    ("id", "neighbour"),
    ("id", "nid"),
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
)
_WEIGHT_NAMES = ("weight", "weights", "w", "wij", "w_ij", "value", "x")


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed cells as text, with the line on which each row stands."""

    cells: np.ndarray
    lines: IntArray

    def below(self, start: int) -> "Table":
        """The rows from `start` on, without the columns that are empty in all of them."""
        cells = self.cells[start:]
        used = (cells != "").any(axis=0)
        return Table(cells if used.all() else cells[:, used], self.lines[start:])


def _delimiter(sample: list[str]) -> str:
    """The separator of most lines; commas come last, since they may be decimal marks."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" \n") for line in sample]
    for mark in ";\t|":
        if 2 * sum(mark in line.rstrip("\t") for line in bare) > len(bare):
            return mark
    with_commas = [line for line in bare if "," in line]
    decimals = sum(
        " " in line and all(_DECIMAL_COMMA.fullmatch(w) for w in line.split() if "," in w)
        for line in with_commas
    )
    return "," if 2 * (len(with_commas) - decimals) >= len(bare) else " "


def read_table(text: str) -> Table:
    """Split the text into cells, leaving out empty rows."""
    sample = list(islice((line for line in io.StringIO(text) if line.strip()), _SAMPLE_LINES))
    delimiter = _delimiter(sample)
    if delimiter == " ":
        text = re.sub(r"[ \t]+$|^[ \t]+", "", text, flags=re.MULTILINE).replace("\t", " ")
    try:
        rows = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
        frame = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(max(map(len, rows)) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"the rows have different lengths or an open quote ({reason}).") from None
    codes, words = pd.factorize(frame.to_numpy().ravel())
    # Short rows end in missing cells, whose code of -1 picks the empty word at the end.
    trimmed = np.array([word.strip() for word in words] + [""], dtype=object)
    codes = codes.reshape(frame.shape)
    filled = (trimmed != "")[codes].any(axis=1)
    return Table(trimmed[codes[filled]], np.flatnonzero(filled) + 1)


def read_delimited(
    text: str, decimal: str | None, layout: str | None, columns: Sequence[str] | None
) -> Links:
    """An edge list or a matrix, told apart by the header and the shape unless `layout` says."""
    table = read_table(text)
    if len(table.cells) == 0:
        raise InputError("the file has only empty cells.")
    starts = range(min(_MAX_TITLE_ROWS, len(table.cells)))
    if layout != "edges" and columns is None:
        for start in starts:
            if links := _labelled_matrix(table, start, decimal):
                return links
    if layout != "matrix":
        for start in starts:
            found = _named_columns(table.cells[start], columns)
            if found and not _are_ids(table.cells[:, found[:2]], start):
                return _edges_under_header(table, start, found, columns is not None, decimal)
        if columns is not None:
            raise InputError(f"no header row has the columns {describe_labels(columns)}.")
    table = table.below(_title_rows(table))
    if layout != "edges" and (links := _plain_matrix(table, decimal, layout == "matrix")):
        return links
    if not table.cells[0, 0] and _has_text(table.cells[0, 1:]):
        # pandas and R number the rows in a column without a name.
        table = Table(table.cells[:, 1:], table.lines)
    height, width = table.cells.shape
    if layout == "matrix" or width not in (2, 3):
        raise InputError(
            f"a {height:,} by {width:,} table, from line {table.lines[0]} on, is "
            "neither a square matrix nor an edge list of two or three columns. For a wider edge "
            "list pass columns=(source, target, weight)."
        )
    names = [cell.casefold() for cell in table.cells[0]]
    header = _has_header(table)
    if header and set(names[:2]) & set(_WEIGHT_NAMES):
        raise InputError(
            f"the columns {describe_labels(table.cells[0])} do not begin with a source and a "
            "target. Pass columns=(source, target, weight)."
        )
    return _edges(table.below(int(header)), decimal, header and "dist" in names[-1])


def _title_rows(table: Table) -> int:
    """The number of leading rows that are comments, or narrower or wider than the table."""
    filled = table.cells[: 3 * _MAX_TITLE_ROWS] != ""
    extents = (filled.shape[1] - filled[:, ::-1].argmax(axis=1)).tolist()
    usual = Counter(reversed(extents)).most_common(1)[0][0]
    for start, extent in enumerate(extents):
        row = [cell for cell in table.cells[start] if cell]
        # A row of numbers or of known ids is data, however short, and must not pass for a title.
        known = row[0] in table.cells[start + 1 :, :2]
        is_data = len(row) > 1 and (known or all(map(is_number, row)))
        if (extent == usual or is_data) and not row[0].startswith("#"):
            return start
    return 0


def _labelled_matrix(table: Table, start: int, decimal: str | None) -> Links | None:
    """The matrix whose header at `start` holds the same ids as the first column, in any order."""
    n = len(table.cells) - start - 1
    header = [cell for cell in table.cells[start] if cell]
    if n < 2 or len(header) not in (n, n + 1):
        return None
    body = table.below(start + 1)
    if body.cells.shape[1] != n + 1:
        return None
    order = _column_order(body.cells[:, 0], header[-n:])
    if order is None:
        return None
    values = parse_numbers(body.cells[:, 1:], body.lines[:, None], decimal)
    ids = distinct_ids(body.cells[:, 0], body.lines)
    # The first row of a bare symmetric matrix equals its first column too, and begins with zero.
    numeric_corner = len(header) > n and is_number(header[0])
    if numeric_corner and (n == 2 or ids.dtype.kind != "i" or values.max() > 1):
        return None
    return dense_links(values[:, order], ids)


def _column_order(row_words: np.ndarray, column_words: list[str]) -> IntArray | None:
    """Each row's column. R's spellings X1001 and New.York stand for 1001 and New York."""
    rows, columns = parse_ids(row_words)[1], parse_ids(column_words)[1]
    if not len(rows) == len(columns) == len(row_words):
        return None
    in_r = pd.Index([re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", word)) for word in row_words])
    folded = [pd.Index([word.casefold() for word in words]) for words in (row_words, column_words)]
    for left, top in ((rows, columns), (in_r, columns), folded):
        order = find_ids(left, top) if top.is_unique else np.full(len(left), -1)
        if np.array_equal(np.sort(order), np.arange(len(order))):
            return order
    return None


def _plain_matrix(table: Table, decimal: str | None, certain: bool) -> Links | None:
    """A square of numbers with ids on one side or none, or None if the shape is another."""
    cells, lines = table.cells, table.lines
    height, width = cells.shape
    if abs(height - width) > 1:
        return None
    top, left = int(height > width), int(width > height)
    if height == width and _is_numbering(cells[0, 1:]) and not is_number(cells[0, 0]):
        top = left = 1
    elif (not top and _has_text(cells[0, 1:])) or (not left and _has_text(cells[1:, 0])):
        if certain or width > 3:
            raise _label_mismatch(table)
        return None
    elif height == width and not is_number(cells[0, 0]) and (certain or width > 3):
        raise _label_mismatch(table)
    square = cells[top:, left:]
    # Two or three columns are more often a short edge list, which has no zero diagonal.
    if width <= 3 and not certain and any(cell.strip("0.,e+") for cell in square.diagonal()):
        return None
    values = parse_numbers(square, lines[top:, None], decimal)
    if top and not left:
        unnamed = _is_numbering(cells[0]) and not cells[0, 0].startswith("1")
        return dense_links(values, None if unnamed else distinct_ids(cells[0], [lines[0]] * width))
    return dense_links(values, distinct_ids(cells[top:, 0], lines[top:]) if left else None)


def _has_text(words: np.ndarray) -> bool:
    return len(words) > 0 and not any(map(is_number, words))


def _is_numbering(words: np.ndarray) -> bool:
    """Whether the words merely count the columns, as 0, 1, 2 or V1, V2, V3."""
    stem = words[0].rstrip("0123456789") if len(words) > 1 else None
    return stem in ("", "V", "v", "X", "_", "m", "var", "Column") and any(
        list(words) == [f"{stem}{first + j}" for j in range(len(words))] for first in (0, 1)
    )


def _label_mismatch(table: Table) -> InputError:
    rows, columns = table.cells[1:, 0], table.cells[0, 1:]
    repeated = [word for side in (rows, columns) for word in side[pd.Index(side).duplicated()]]
    odd = sorted(set(rows) ^ set(columns)) or repeated
    return InputError(
        f"the ids on line {table.lines[0]} and those in the first column must be the same, each "
        f"once, but are not for {describe_labels(odd)}."
    )


def _named_columns(header: np.ndarray, columns: Sequence[str] | None) -> list[int] | None:
    """The positions of the source, the target and any weight, if this row names them."""
    names = [cell.lstrip("# ").casefold() for cell in header]
    if columns is not None:
        wanted = [str(name).casefold() for name in columns]
        return [names.index(name) for name in wanted] if set(wanted) <= set(names) else None
    names = [re.sub(r"(?<=.)[ _.]?id$", "", name) if name != "nid" else name for name in names]
    for ends in _END_NAMES:
        if set(ends) <= set(names):
            weight = [names.index(name) for name in _WEIGHT_NAMES if name in names]
            return [names.index(ends[0]), names.index(ends[1]), *weight[:1]]
    return None


def _are_ids(ends: np.ndarray, row: int) -> bool:
    """Whether a row's two words occur in other links, as those of units called i and j would."""
    source, target = ends[row]
    others = ends[(ends != ends[row]).any(axis=1)]
    return bool(((others == source) | (others == target)).any())


def _edges_under_header(
    table: Table, start: int, found: list[int], chosen: bool, decimal: str | None
) -> Links:
    header, cells, lines = table.cells[start], table.cells[start + 1 :], table.lines[start + 1 :]
    width = np.flatnonzero(header != "")[-1] + 1
    overlong = (cells[:, width:] != "").any(axis=1)
    if overlong.any():
        raise InputError(
            f"line {lines[overlong][0]} has more cells than the header. Is a decimal comma or a "
            "comma in an id not quoted?"
        )
    others = [j for j in range(width) if j not in found and header[j]]
    others = [j for j in others if not _has_text(cells[:_SAMPLE_LINES, j])]
    unnamed_value = len(found) == 2 and len(others) > 0 and not chosen
    if unnamed_value and len(others) > 1:
        raise InputError(
            f"it is not clear which of {describe_labels(header[others])} holds the weights. "
            "Pass columns=(source, target, weight), or two names for binary weights."
        )
    found = found + others if unnamed_value else found
    # Files that were joined end to end repeat their header.
    keep = (cells[:, found] != header[found]).any(axis=1)
    return _edges(Table(cells[:, found][keep], lines[keep]), decimal, unnamed_value)


def _has_header(table: Table) -> bool:
    """Whether the first row of an edge list holds names that we do not know."""
    first, rest = table.cells[0], table.cells[1:, :2]
    if any(is_number(cell) for cell in first):
        return False
    return len(rest) > 0 and not any((rest == cell).any() for cell in first[:2])


def _edges(table: Table, decimal: str | None, may_be_distances: bool) -> Links:
    cells, lines = table.cells, table.lines
    if len(cells) == 0 or cells.shape[1] < 2:
        raise InputError("the edge list has no links.")
    incomplete = (cells[:, :2] == "").any(axis=1)
    if incomplete.any():
        shown = " ".join(cells[incomplete][0]).strip()[:60]
        raise InputError(f"line {lines[incomplete][0]} ({shown!r}) lacks a source or a target.")
    binary = cells.shape[1] == 2
    values = np.ones(len(cells)) if binary else parse_numbers(cells[:, 2], lines, decimal)
    codes, ids = parse_ids(cells[:, :2].T.ravel())
    order = sort_order(ids)
    rows, columns = np.argsort(order)[codes].reshape(2, -1)
    return Links(len(ids), ids[order], rows, columns, values, may_be_distances)
