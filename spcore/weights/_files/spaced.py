"""The formats whose words are separated by spaces: GAL, GWT, Stata text and MatrixMarket."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from spcore._base.labels import counted
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.weights._files.text import (
    Links,
    dense_links,
    distinct_ids,
    is_count,
    is_number,
    parse_ids,
    parse_numbers,
    split_lines,
)

Lines = Iterator[tuple[int, list[str]]]

_MAX_TITLE_LINES = 20


def find_header(lines: Lines) -> list[str] | None:
    """Skip any title, and return the line "n" or "0 n layer variable" that counts the units."""
    for _, words in islice(lines, _MAX_TITLE_LINES):
        if all(map(is_count, words[:2])):
            return words
    return None


def _unit_count(lines: Lines) -> int:
    header = find_header(lines) or []
    is_link = len(header) == 3 and is_number(header[2])
    if not header or is_link or (len(header) > 1 and header[0] not in ("0", "1")):
        raise InputError(
            "the first line should give the number of units, as '49' or '0 49 layer variable'."
        )
    return int(header[min(1, len(header) - 1)])


def _check_unit_count(found: int, n: int) -> None:
    if found != n or n == 0:
        raise InputError(f"the header announces {counted(n, 'unit')}, but there are {found:,}.")


def _neighbour_lists(
    heads: list[str], head_lines: list[int], neighbours: list[str], counts: list[int]
) -> Links:
    """Links of weight one from each unit to its `counts` entries of `neighbours`."""
    n = len(distinct_ids(heads, head_lines))
    codes, ids = parse_ids(heads + neighbours)
    rows, columns = np.repeat(np.arange(n), counts), codes[n:]
    if len(ids) > n:
        stray = int(np.argmax(columns >= n))
        raise InputError(
            f"the unit on line {head_lines[rows[stray]]} has the neighbour "
            f"{neighbours[stray]!r}, which has no entry of its own."
        )
    return Links(n, ids, rows, columns, np.ones(len(rows)))


def read_gal(text: str, decimal: str | None) -> Links:
    """GAL: for each unit a line "id count", and then its neighbours."""
    lines = split_lines(text)
    n = _unit_count(lines)
    heads, head_lines, counts = [], [], []
    neighbours: list[str] = []
    for number, words in lines:
        if len(words) != 2 or not is_count(words[1]):
            raise InputError(
                f"line {number} should hold an id and its number of neighbours, "
                f"not {' '.join(words)[:60]!r}."
            )
        count = int(words[1])
        listed = next(lines, (0, []))[1] if count else []
        if len(listed) != count:
            raise InputError(
                f"line {number} announces {counted(count, 'neighbour')} of {words[0]!r}, but the "
                f"next line lists {len(listed)}."
            )
        heads.append(words[0])
        head_lines.append(number)
        counts.append(count)
        neighbours += listed
    _check_unit_count(len(heads), n)
    return _neighbour_lists(heads, head_lines, neighbours, counts)


def _fixed_width(lines: Lines, width: int, content: str) -> tuple[np.ndarray, IntArray]:
    """The remaining lines, each of `width` words, as a table with their line numbers."""
    numbers = []
    cells: list[str] = []
    for number, words in lines:
        if len(words) != width:
            raise InputError(f"line {number} should hold {content}, not {' '.join(words)[:60]!r}.")
        numbers.append(number)
        cells += words
    return np.array(cells, dtype=object).reshape(-1, width), np.array(numbers, dtype=np.int64)


def read_gwt(text: str, decimal: str | None) -> Links:
    """GWT: a line "source target value" for each link. Islands appear nowhere."""
    lines = split_lines(text)
    n = _unit_count(lines)
    cells, numbers = _fixed_width(lines, 3, "two ids and a value")
    values = parse_numbers(cells[:, 2], numbers, decimal)
    codes, ids = parse_ids(cells[:, :2].T.ravel())
    if len(ids) > n or len(ids) == 0:
        _check_unit_count(len(ids), n)
    if len(ids) < n and ids.dtype.kind == "i":
        first = min(ids.min(), 1)
        if first >= 0 and ids.max() < first + n <= 2 * len(ids) + 1:
            codes, ids = ids.to_numpy()[codes] - first, pd.RangeIndex(first, first + n)
    rows, columns = codes.reshape(2, -1)
    return Links(len(ids), ids, rows, columns, values, True, n - len(ids))


def read_stata(text: str, decimal: str | None) -> Links:
    """Stata's export: n, and then each unit's id with its row of the matrix or its neighbours."""
    lines = split_lines(text)
    header = find_header(lines)
    if header is None or len(header) != 1:
        raise InputError(
            "the first line should give the number of units alone. Banded matrices are not read."
        )
    n, body = int(header[0]), list(lines)
    _check_unit_count(len(body), n)
    widest = max(len(words) for _, words in body)
    if widest > n:
        cells, numbers = _fixed_width(iter(body), n + 1, f"an id and {counted(n, 'weight')}")
        values = parse_numbers(cells[:, 1:], numbers[:, None], decimal)
        return dense_links(values, distinct_ids(cells[:, 0], numbers))
    if widest == n and _is_bare_matrix([words for _, words in body]):
        cells, numbers = _fixed_width(iter(body), n, counted(n, "weight"))
        return dense_links(parse_numbers(cells, numbers[:, None], decimal), None)
    return _neighbour_lists(
        [words[0] for _, words in body],
        [number for number, _ in body],
        [word for _, words in body for word in words[1:]],
        [len(words) - 1 for _, words in body],
    )


def _is_bare_matrix(rows: list[list[str]]) -> bool:
    """Whether the rows have the zero diagonal of a matrix exported without its ids."""
    return all(len(row) > i and not row[i].strip("0.,e+") for i, row in enumerate(rows))


def read_matrix_market(text: str, decimal: str | None) -> Links:
    """MatrixMarket: real, integer or pattern entries, general or symmetric, sparse or dense."""
    lines = split_lines(text)
    layout, field, symmetric = _banner(lines)
    lines = (line for line in lines if not line[1][0].startswith("%"))
    number, size = next(lines, (0, []))
    if len(size) != (3 if layout == "coordinate" else 2) or not all(map(is_count, size)):
        raise InputError(f"line {number or 2} should give the size of the matrix.")
    n = int(size[0])
    if n != int(size[1]) or n == 0:
        raise InputError(f"weights must be square, but the matrix is {size[0]} by {size[1]}.")
    if layout == "coordinate":
        width, expected = 2 if field == "pattern" else 3, int(size[2])
    else:
        width, expected = 1, n * (n + 1) // 2 if symmetric else n * n
    cells, numbers = _fixed_width(lines, width, counted(width, "number"))
    if len(cells) != expected:
        raise InputError(
            f"the header announces {expected:,} entries, but there are {len(cells):,}."
        )
    values = np.ones(expected) if width == 2 else parse_numbers(cells[:, -1], numbers, decimal)
    if layout == "coordinate":
        rows, columns = _positions(cells[:, :2], numbers, n).T
    else:
        columns, rows = np.triu_indices(n) if symmetric else np.divmod(np.arange(n * n), n)
    if symmetric:
        off = rows != columns
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, values[off]]
    return Links(n, None, rows, columns, values)


def _banner(lines: Lines) -> tuple[str, str, bool]:
    for _, words in islice(lines, _MAX_TITLE_LINES):
        if words[0].lower() == "%%matrixmarket":
            layout, field, symmetry = ([word.lower() for word in words[2:]] + [""] * 3)[:3]
            if (
                layout not in ("coordinate", "array")
                or field not in ("real", "double", "integer", "pattern")
                or symmetry not in ("general", "symmetric")
            ):
                raise InputError(
                    f"weights must be a real general or symmetric matrix, not {' '.join(words)!r}."
                )
            return layout, field, symmetry == "symmetric"
    raise InputError("the first line should begin with %%MatrixMarket.")


def _positions(cells: np.ndarray, lines: IntArray, n: int) -> IntArray:
    indices = parse_numbers(cells, lines[:, None], ".")
    bad = ((indices < 1) | (indices > n) | (indices % 1 != 0)).any(axis=1)
    if bad.any():
        raise InputError(f"line {lines[bad][0]} has a row or column number outside 1 to {n}.")
    return indices.astype(np.int64) - 1
