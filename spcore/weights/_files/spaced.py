"""The formats whose words are separated by spaces: GAL, GWT, INLA, Stata and MatrixMarket."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from spcore._base.labels import counted
from spcore.exceptions import InputError
from spcore.weights._files.delimited import read_delimited
from spcore.weights._files.layout import MAX_TITLE_ROWS
from spcore.weights._files.limits import check_units
from spcore.weights._files.links import Links, dense_links, listed_links
from spcore.weights._files.table import SAMPLE_ROWS, Table
from spcore.weights._files.text import split_lines
from spcore.weights._files.words import is_count, is_number

Lines = Iterator[tuple[int, list[str]]]


def detect(text: bytes) -> str | None:
    """The format that the first lines show, or None for a plain table."""
    if b"%%matrixmarket" in text[:2000].lower():
        return "mtx"
    lines = split_lines(text)
    header = _find_header(lines)[1]
    sample = [words for _, words in islice(lines, SAMPLE_ROWS)]
    width = len(sample[0]) if sample else 0
    if len(header) == 1:
        n = int(header[0])
        if len(sample) + sum(1 for _ in islice(lines, n)) != n:
            return {2: "gal", 3: "gwt"}.get(width, "stata")
        # A neighbour may equal the count of the others by chance, but not on most lines.
        counted_lines = sum(words[1:2] == [str(len(words) - 2)] for words in sample)
        return "inla" if 4 * counted_lines >= 3 * len(sample) else "stata"
    if len(header) >= 4 and header[0] == "0" and header[-1][:1].isalpha():
        return "gal" if width == 2 else "gwt"
    return None


def _find_header(lines: Lines) -> tuple[int, list[str]]:
    """Skip any title, and return the line "n" or "0 n layer variable" that counts the units."""
    for number, words in islice(lines, MAX_TITLE_ROWS):
        if all(map(is_count, words[:2])):
            return number, words
    return 0, []


def _unit_count(header: list[str]) -> int:
    is_link = len(header) == 3 and is_number(header[2])
    if not header or is_link or (len(header) > 1 and header[0] not in ("0", "1")):
        raise InputError(
            "the first line should give the number of units, as '49' or '0 49 layer variable'."
        )
    return int(header[min(1, len(header) - 1)])


def _check_unit_count(found: int, n: int) -> None:
    if found != n or n == 0:
        raise InputError(f"the header announces {counted(n, 'unit')}, but there are {found:,}.")


def _read_table(
    text: bytes,
    after: int,
    width: int,
    content: str,
    decimal: str | None,
    read: Callable[[Table], Links],
) -> Links:
    """What `read` makes of the lines past `after`, each of which must hold `width` words."""

    def checked(table: Table) -> Links:
        if table.width == width and table.filled(width - 1).all():
            return read(table)
        odd = (line for line in split_lines(text) if line[0] > after and len(line[1]) != width)
        number, words = next(odd, (after + 1, []))
        raise InputError(f"line {number} should hold {content}, not {' '.join(words)[:60]!r}.")

    return read_delimited(text, " ", decimal, checked, after)


def read_gal(text: bytes, decimal: str | None) -> Links:
    """GAL: for each unit a line "id count", and then its neighbours."""
    lines = split_lines(text)
    header = _find_header(lines)[1]
    n = _unit_count(header)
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
    links = listed_links(heads, counts, neighbours, head_lines.__getitem__)
    # Ids from a named variable come in the order of the user's table, even if they are 1 to n.
    keyed = len(header) > 3 and header[-1].casefold() != "unknown"
    return links if keyed else links.in_record_order()


def read_gwt(text: bytes, decimal: str | None) -> Links:
    """GWT: a line "source target value" for each link. Islands appear nowhere."""
    after, header = _find_header(split_lines(text))
    n = _unit_count(header)

    def read(table: Table) -> Links:
        values = table.numbers([2])[:, 0]
        codes, ids = table.ids(0, 1)
        if len(ids) > n:
            _check_unit_count(len(ids), n)
        if len(ids) < n and ids.dtype.kind == "i":
            first = min(ids.min(), 1)
            if first >= 0 and ids.max() < first + n <= 2 * len(ids) + 1:
                codes, ids = ids.to_numpy()[codes] - first, pd.RangeIndex(first, first + n)
        links = Links(len(ids), ids, codes[0], codes[1], values, "distance", n - len(ids))
        # Zeros and ones say which pairs are linked.
        binary = np.isin(values, (0, 1)).all()
        return (replace(links, meaning="weight") if binary else links).in_record_order()

    check_units(n, len(text))
    return _read_table(text, after, 3, "two ids and a value", decimal, read)


def _lines_of_units(text: bytes) -> tuple[int, int, Lines]:
    """The line of a header that holds only n, that n, and the lines below."""
    lines = split_lines(text)
    after, header = _find_header(lines)
    if len(header) != 1:
        raise InputError(
            "the first line should give the number of units alone. Banded matrices are not read."
        )
    return after, int(header[0]), lines


def _lists(body: list[tuple[int, list[str]]], n: int, skip: int) -> Links:
    """The links of lines on which the neighbours follow `skip` words, the first being the id."""
    _check_unit_count(len(body), n)
    return listed_links(
        [words[0] for _, words in body],
        [len(words) - skip for _, words in body],
        [word for _, words in body for word in words[skip:]],
        lambda unit: body[unit][0],
    )


def read_inla(text: bytes, decimal: str | None) -> Links:
    """An INLA graph: n, and then each unit's number, its count of neighbours and those."""
    _, n, lines = _lines_of_units(text)
    body = list(lines)
    for number, words in body:
        if words[1:2] != [str(len(words) - 2)]:
            raise InputError(
                f"line {number} should hold a unit, its number of neighbours and that many "
                f"neighbours, not {' '.join(words)[:60]!r}."
            )
    return _lists(body, n, 2).in_record_order()


def read_stata(text: bytes, decimal: str | None) -> Links:
    """Stata's export: n, and then each unit's id with its row of the matrix or its neighbours."""
    after, n, lines = _lines_of_units(text)
    sample = list(islice(lines, SAMPLE_ROWS))
    rows = [words for _, words in sample]
    widest = max(map(len, rows), default=0)
    zero_diagonal = all(len(row) > i and not row[i].strip("0.,e+") for i, row in enumerate(rows))
    if widest < max(n, 1) or (widest == n and not zero_diagonal):
        return _lists([*sample, *lines], n, 1)
    left = int(widest > n)

    def read(table: Table) -> Links:
        _check_unit_count(table.height, n)
        return dense_links(table.numbers(range(left, n + left)), table.unit_ids() if left else None)

    content = "an id and " * left + counted(n, "weight")
    return _read_table(text, after, n + left, content, decimal, read)


def read_matrix_market(text: bytes, decimal: str | None) -> Links:
    """MatrixMarket: real, integer or pattern entries, general or symmetric, sparse or dense."""
    lines = split_lines(text)
    layout, field, symmetric = _banner(lines)
    after, size = next((line for line in lines if not line[1][0].startswith("%")), (0, []))
    if len(size) != (3 if layout == "coordinate" else 2) or not all(map(is_count, size)):
        raise InputError(f"line {after or 2} should give the size of the matrix.")
    n = int(size[0])
    if n != int(size[1]) or n == 0:
        raise InputError(f"weights must be square, but the matrix is {size[0]} by {size[1]}.")
    if layout == "coordinate":
        width, expected = 2 if field == "pattern" else 3, int(size[2])
    else:
        width, expected = 1, n * (n + 1) // 2 if symmetric else n * n
    check_units(n, min(expected, len(text)))
    text = re.sub(rb"\n[ \t]*%[^\n]*", b"\n", text)

    def read(table: Table) -> Links:
        if table.height != expected:
            raise InputError(
                f"the header announces {expected:,} entries, but there are {table.height:,}."
            )
        values = np.ones(expected) if width == 2 else table.numbers([width - 1])[:, 0]
        if layout == "coordinate":
            rows, columns = _positions(table, n).T
        else:
            columns, rows = np.triu_indices(n) if symmetric else np.divmod(np.arange(n * n), n)
        if symmetric:
            off = rows != columns
            rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
            values = np.r_[values, values[off]]
        return Links(n, None, rows, columns, values)

    if expected == 0 and not any(number > after for number, _ in split_lines(text)):
        return Links(n, None, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    return _read_table(text, after, width, counted(width, "number"), decimal, read)


def _banner(lines: Lines) -> tuple[str, str, bool]:
    for _, words in islice(lines, MAX_TITLE_ROWS):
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


def _positions(table: Table, n: int) -> np.ndarray:
    indices = table.numbers([0, 1])
    bad = (indices < 1) | (indices > n) | (indices != np.rint(indices))
    for row in np.flatnonzero(bad.any(axis=1))[:1]:
        raise InputError(f"line {table.line(row)} has a row or column number outside 1 to {n}.")
    return indices.astype(np.int64) - 1
