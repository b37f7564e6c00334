"""Tables that hold a square matrix, with ids on both sides, on one or on none."""

import re
from collections.abc import Sequence
from dataclasses import replace
from os.path import commonprefix

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels, find_ids
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._files.links import Links, Options, check_distinct, dense_links
from spcore.weights._files.table import Table
from spcore.weights._files.words import is_number, is_value, parse_ids

# What pandas, R, Stata, MATLAB and spreadsheets call a first column. C1 or W1 may be an id.
_FIRST_COLUMN = re.compile(r"(?:[VvXxm_]|(?i:var|col|column|field)[ _.]?)?[01]")
_TOTALS = ("all", "total", "grand total", "sum")
_LONGEST_TITLE = 12


def numbering_stem(words: Sequence[str]) -> str | None:
    """The "v" of V1, V2, V3 or the "" of 0, 1, 2; None unless the words count the columns."""
    if len(words) < 2:
        return None
    stem = words[0].rstrip("0123456789")
    numbers = [word.removeprefix(stem).lstrip("0") or "0" for word in words]
    counts = any(numbers == [str(first + j) for j in range(len(words))] for first in (0, 1))
    return stem.casefold().strip("_. ") if counts and words[0] != stem else None


def labelled_matrix(table: Table, options: Options) -> Links | None:
    """The matrix whose first row holds the same ids as its first column, if there is one."""
    n = table.height - 1
    header = [cell for cell in table.head[0] if cell]
    if n < 2 or len(header) not in (n, n + 1):
        return None
    top = np.flatnonzero(table.head[0] != "")[-n:]
    body = table.below(1)
    used = [j for j in range(table.width) if body.filled(j).any()]
    # A header without a corner cell stands one column to the left of its values.
    if not used or used[-1] > used[0] + n or used[0] + n >= table.width:
        return None
    body, names = body.take(range(used[0], used[0] + n + 1)), table.head[0, top].tolist()
    order = _column_order(body.words(0), names)
    if order is None:
        return None
    numeric_corner = len(header) > n and is_number(header[0]) and not table.typed
    if numeric_corner and n == 2 and not options.header:
        return None
    values, ids = _values(body), body.unit_ids()
    if n == 2 and values[:, order].diagonal().any() and set(names) != set(body.words(0)):
        # Two numbered links under the names id1 and id2 have this shape too.
        return None
    if numeric_corner and not options.header and not _border_holds_ids(ids, values[:, order]):
        return None
    numbered_top, numbered_side = (numbering_stem(w) is not None for w in (names, body.words(0)))
    both = numbered_top and numbered_side and options.layout is None
    if both and n == 3 and np.ptp(values.diagonal()) and not (values[:, :2] % 1).any():
        raise InputError('this may be a matrix or three links. Pass format="matrix" or "edges".')
    by_label = not (numbered_top or numbered_side) or _by_label(values[:, order], values)
    if by_label is None:
        doubt = (
            f"the columns {describe_labels(names)} may be in the rows' order, or meet them by id."
        )
        remedy = "Put the columns in the order of the rows, with the same ids on both sides."
        if numbered_top:
            raise InputError(f"{doubt} {remedy}")
        warn_about_data(f"The rows are numbered, so {doubt} They are matched by id. {remedy}")
    elif not by_label:
        return dense_links(values, ids if numbered_top else parse_ids(names)[1])
    return _without_totals(values[:, order], ids, table.typed)


def _without_totals(values: FloatArray, ids: pd.Index, typed: bool) -> Links:
    """The links, less a last row and column that sum up the others, as a cross-table's do."""
    last, sides = str(ids[-1]), (values, values.T)
    to_all = all(np.array_equal(w[-1, :-1] != 0, w[:-1, :-1].any(axis=0)) for w in sides)
    if len(ids) > 2 and to_all and not is_number(last):
        sums = all(np.allclose(w[-1], w[:-1].sum(axis=0), rtol=1e-3, atol=0) for w in sides)
        if (sums and values[-1, -1]) or last.casefold() in _TOTALS:
            warn_about_data(f"The row and the column {last!r} hold totals, and are left out.")
            values, ids = values[:-1, :-1], ids[:-1] if typed else parse_ids(ids[:-1])[1]
    return dense_links(values, ids)


def _column_order(rows: list[str], columns: list[str]) -> IntArray | None:
    """Each row's column. Names as R and Stata spell them, X1001 or new_york, stand for the ids."""
    prefix = commonprefix(columns).rstrip("0123456789")  # noqa: RUF071
    pairs = (
        (rows, columns),
        (rows, [word.removeprefix(prefix) for word in columns]),
        ([re.sub(r"^(?=\d)", "X", word) for word in rows], columns),
    )
    for simplify in (str, lambda word: re.sub(r"[\W_]", "", word).casefold()):
        for sides in pairs:
            left, top = (parse_ids([simplify(word) for word in side])[1] for side in sides)
            if len(left) == len(top) == len(rows) and "" not in top:
                order = find_ids(left, top)
                if np.array_equal(np.sort(order), np.arange(len(order))):
                    return order
    return None


def _values(body: Table) -> FloatArray:
    """The square beside the ids. Empty cells are zeros unless the table also writes zeros."""
    columns = range(1, body.width)
    values = body.numbers(columns, blanks=True)
    blank, apart = np.isnan(values), ~np.eye(len(values), dtype=bool)
    if (blank & apart).any():
        if ((values == 0) & apart).any():
            body.numbers(columns)
        upper = np.triu(apart)
        if blank[upper].all() != blank[upper.T].all() and len(values) > 2:
            raise InputError(
                "one triangle of the matrix is empty. Fill it with the mirror image of the other, "
                "or with zeros if the links run one way."
            )
    values[blank] = 0
    return values


def _border_holds_ids(ids: pd.Index, values: FloatArray) -> bool:
    """Whether a first row of numbers that equals the first column is not just symmetry."""
    if ids.dtype.kind != "i":
        return False
    border, apart = ids.to_numpy(), ~np.eye(len(ids), dtype=bool)
    whole, full = (values % 1 == 0).all(), values[apart].all()
    if values.max() <= 1 or not (whole or full):
        return True
    # Distances to one more unit would be of the others' size, and obey the triangle inequality.
    metric = (values <= border[:, None] + border + 1).all() and border.min() <= 2 * values.max()
    if whole and full and metric and not (np.diff(border) == 1).all():
        return False
    raise InputError(
        f"the first row and column ({describe_labels(ids)}) may be ids or weights. Pass "
        "header=True if they are ids, and header=False if not."
    )


def _by_label(matched: FloatArray, placed: FloatArray) -> bool | None:
    """Whether a side numbered 1 to n holds ids and not positions, or None if nothing shows it.

    The wrong reading spoils the diagonal, and parts links that were mutual.
    """
    if np.array_equal(matched, placed):
        return True
    tests = (
        lambda w: np.ptp(w.diagonal()) == 0,
        lambda w: np.array_equal(w != 0, w.T != 0) and np.count_nonzero(w) > 4,
        lambda w: 2 * np.count_nonzero(w * w.T) > np.count_nonzero(w) > 20,
        lambda w: not w.diagonal().any(),
    )
    return next((bool(test(matched)) for test in tests if test(matched) != test(placed)), None)


def plain_matrix(table: Table, options: Options) -> Links | None:
    """A square of numbers with ids on one side or none, or None if the shape is another."""
    height, width, certain = table.height, table.width, options.layout == "matrix"
    if abs(height - width) > 1:
        return None
    first, stub = table.head[0].tolist(), table.words(0)
    if not (certain or first[-1] or any(map(is_value, first))):
        return None
    header = True if table.typed else options.header
    top, left = int(height > width), int(width > height)
    if height == width:
        stem = numbering_stem(first[1:])
        numbered = stem is not None and (header or not is_number(first[0]))
        default = numbered and _FIRST_COLUMN.fullmatch(first[1])
        if width > 3 and not (first[0] or default) and numbering_stem(stub[1:]) == "":
            # pandas and R number the rows of a table that names only its columns.
            values = _values(table.below(1))
            if header is not False and not values.diagonal().any():
                return _under_header(values, table.take(range(1, width)))
        if default or (numbered and set(first[1:]).isdisjoint(stub[1:])):
            top = left = 1
        elif header or not all(map(is_value, [first[0], stub[-1], first[-1]])):
            if (certain or width > 3) and header is not False:
                raise _label_mismatch(table)
            if not certain:
                return None
    if header not in (None, bool(top)) or (height > width and not (first[0] or certain)):
        return None
    if width <= 3 and not certain:
        # Two or three columns are more often a short edge list, which has no zero diagonal.
        columns = [table.words(j)[top:] for j in range(left, width)]
        if any(words[i].strip("0.,e+") or not words[i] for i, words in enumerate(columns)):
            return None
    body = table.below(top)
    numeric = all(any(map(is_value, body.words(j, 8))) for j in range(left, min(width, 4)))
    if not (numeric or (top and left)):
        return None
    if left:
        return dense_links(_values(body) if top else body.numbers(range(1, width)), body.unit_ids())
    values = body.numbers(range(width))
    return _under_header(values, table) if top else dense_links(values, None)


def _under_header(values: FloatArray, table: Table) -> Links:
    """The matrix with the ids in the table's first row, unless they merely count its columns."""
    names = table.head[0].tolist()
    stem = numbering_stem(names)
    if stem is not None and names[0] != "1":
        # Stata names a matrix's columns after the matrix.
        if _FIRST_COLUMN.fullmatch(names[0]) or (table.typed and stem == "w"):
            return dense_links(values, None)
        if table.typed:
            return replace(dense_links(values, None), maybe_ids=f"the header {names[0]}, …")
    if "" in names:
        raise InputError(f"line {table.line(0)} should hold an id for each column.")
    codes, ids = parse_ids(names)
    check_distinct(codes, ids, lambda _: table.line(0))
    return dense_links(values, ids)


def ids_from_titles(links: Links, titles: np.ndarray) -> Links:
    """A matrix with the ids in a comment, as NumPy writes them, or above R's row numbers."""
    if links.ids is not None and numbering_stem(list(map(str, links.ids))) != "":
        return links
    for row in titles[::-1]:
        if links.ids is None and not row[0].startswith("#"):
            continue
        cells = list(filter(None, [row[0].lstrip("# "), *row[1:]]))
        words = cells if len(cells) == links.n else re.findall(r"[^\s,;]+", " ".join(cells))
        ids = parse_ids([word.strip('"') for word in words])[1]
        if len(ids) == len(words) == links.n:
            if numbering_stem(words) is not None and _FIRST_COLUMN.fullmatch(words[0]):
                return replace(links, ids=ids) if words[0] == "1" else links
            # A short sentence may have as many words as there are units.
            split = words is cells and row[0].startswith("# ")
            if split or links.n > _LONGEST_TITLE or all(re.search(r"\d", word) for word in words):
                return replace(links, ids=ids)
            if links.ids is None:
                return replace(links, maybe_ids=f"the comment {' '.join(words)!r}")
    return links


def _label_mismatch(table: Table) -> InputError:
    rows, columns = pd.Index(table.words(0)[1:]), pd.Index(table.head[0, 1:])
    repeated = [word for side in (rows, columns) for word in side[side.duplicated()]]
    odd = sorted(set(rows) ^ set(columns)) or repeated
    return InputError(
        f"the ids on line {table.line(0)} and those in the first column must be the same, each "
        f"once, but are not for {describe_labels(odd)}. For an edge list pass columns=."
    )
