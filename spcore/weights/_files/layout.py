"""Telling what a table holds, whichever format it came in."""

from collections import Counter
from dataclasses import replace

import numpy as np

from spcore._base.labels import describe_labels
from spcore.exceptions import InputError
from spcore.weights._files.edges import (
    counts_rows,
    edges,
    edges_under_header,
    past_row_names,
    unnamed_edges,
)
from spcore.weights._files.headers import (
    ROW_NUMBER_NAMES,
    chosen_columns,
    has_header,
    named_columns,
    row_holds_ids,
)
from spcore.weights._files.links import Links, Options
from spcore.weights._files.matrices import (
    ids_from_titles,
    labelled_matrix,
    numbering_stem,
    plain_matrix,
)
from spcore.weights._files.table import Table
from spcore.weights._files.words import is_count, is_number

MAX_TITLE_ROWS = 20


def table_links(table: Table, options: Options) -> Links:
    """The links of an edge list, a list of neighbours or a matrix, under any title."""
    starts = range(0 if options.header is False else min(MAX_TITLE_ROWS, len(table.head)))
    if options.layout != "edges" and options.columns is None:
        for start in starts:
            if links := labelled_matrix(table.below(start), options):
                return links
    if options.layout != "matrix":
        for start in starts:
            if links := _under_names(table, start, options):
                return links
    titles = table.head[: 0 if table.typed else _title_rows(table)]
    if not table.typed:
        table = table.below(len(titles)).trimmed()
    header = True if table.typed else options.header
    if options.columns is not None and options.layout != "matrix":
        if not all(isinstance(j, int) and 0 <= j < table.width for j in options.columns):
            raise InputError(f"no header row has the columns {describe_labels(options.columns)}.")
        table = table.take([int(j) for j in options.columns])
        return edges(table.below(int(has_header(table) if header is None else header)))
    if options.layout != "edges" and header is not False and _numbers_a_square(table):
        return table_links(table.take(range(1, table.width)), options)
    if options.layout != "edges" and (links := plain_matrix(table, options)):
        return links if header is False else ids_from_titles(links, titles)
    if options.layout == "matrix":
        raise InputError(
            f"a {table.height:,} by {table.width:,} table, from line {table.line(0)} on, is not a "
            "square matrix."
        )
    return unnamed_edges(table, header)


def _numbers_a_square(table: Table) -> bool:
    """Whether a column of row numbers stands before a matrix with its header and ids."""
    corner = table.head[0, 0]
    fits = table.width == table.height + 1 > 4 and corner.casefold() in ROW_NUMBER_NAMES
    return fits and counts_rows(table.below(1), 0, corner)


def _under_names(table: Table, start: int, options: Options) -> Links | None:
    """The edge list whose header, at row `start`, has the caller's names or well-known ones."""

    def find(header: list[str]) -> list[int] | None:
        if options.columns is None:
            return named_columns(header)
        return chosen_columns(header, options.columns)

    found = find(table.head[start].tolist())
    if found is None:
        return None
    if table.head[start, 0] == "#" and not table.below(start + 1).filled(table.width - 1).any():
        # Among spaces, the mark of a comment has become a cell.
        head = table.head.copy()
        head[start] = [*head[start, 1:], ""]
        return _under_names(replace(table, head=head), start, options)
    declared = table.typed or (options.header and start == 0)
    if not declared and row_holds_ids(table, start, found[:2]):
        return None
    table = past_row_names(table.below(start))
    return edges_under_header(table, found, chosen=options.columns is not None)


def _title_rows(table: Table) -> int:
    """The number of leading rows that are comments, or narrower or wider than the table."""
    filled = table.head != ""
    extents = (table.width - filled[:, ::-1].argmax(axis=1)).tolist()
    usual = Counter(reversed(extents)).most_common(1)[0][0]
    for start, extent in enumerate(extents[:-1]):
        row = [cell for cell in table.head[start] if cell]
        # A row of numbers or of known ids is data, however short, and must not pass for a title.
        known = row[0].strip("#") != "" and row[0] in table.head[start + 1 :, :2]
        is_data = len(row) > 1 and (known or all(map(is_number, row)))
        # A header is too wide over ragged lists of neighbours, and too short over R's row names.
        over_names = (extent, usual) == (3, 4) and _has_row_names(table.head[start + 1 :])
        names = row[1:], table.head[start, 1:extent].tolist()
        is_header = over_names or any(numbering_stem(words) is not None for words in names)
        if (extent == usual or is_data or is_header) and (known or not row[0].startswith("#")):
            return start
    return len(extents) - 1 if extents[-1] == usual else 0


def _has_row_names(rows: np.ndarray) -> bool:
    """Whether the rows begin with R's row numbers, and not with the ids of a matrix."""
    if len(rows) == 3 and not any(word.strip("0.,") for word in rows.diagonal(1)):
        return False
    return all(is_count(word) and word != "0" for word in rows[:, 0])
