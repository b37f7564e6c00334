"""Tables that hold a link in each row, or a unit and its neighbours."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels, sort_order
from spcore.exceptions import InputError
from spcore.weights._files.delimited import overlong
from spcore.weights._files.headers import (
    ROW_NUMBER_NAMES,
    WEIGHT_NAMES,
    has_header,
    named_columns,
    names_distance,
)
from spcore.weights._files.links import Links, listed_links
from spcore.weights._files.matrices import numbering_stem
from spcore.weights._files.table import SAMPLE_ROWS, Table
from spcore.weights._files.words import MISSING, are_truth_values, is_count, is_number, parse_ids

_ASK = "Pass columns=(source, target, weight), or two of them for binary weights."
_ASK_LISTS = "If each row lists a unit's neighbours, head the columns id, nb1, nb2 and so on."
_MARKS = (";", "|", ",", None)
_BRACKETS = re.compile(r"^(?:c?\(|\[|\{)|[\])}]$")


def past_row_names(table: Table) -> Table:
    """The table without the row names that R writes under a header one cell too short."""
    first, body = table.head[0], table.below(1)
    short = table.width > 2 and first[:-1].all() and not first[-1] and body.height > 0
    if not short or table.bare_commas or not body.filled(table.width - 1).all():
        return table
    names = body.words(0)
    if any(map(is_number, first)) or len(set(names)) < len(names):
        return table
    rest = table.take(range(1, table.width))
    return replace(rest, head=np.vstack([first[:-1], rest.head[1:]]))


def edges_under_header(table: Table, found: list[int], chosen: bool) -> Links:
    """The links in the columns `found` of a table that begins with its header."""
    header, body = table.head[0], table.below(1)
    for j in range(np.flatnonzero(header != "")[-1] + 1, table.width):
        for row in np.flatnonzero(body.filled(j))[:1]:
            raise overlong(body.line(row))
    others = [] if chosen else [j for j in range(table.width) if j not in found and header[j]]
    others = [j for j in others if j > found[0] or not counts_rows(body, j, header[j])]
    _check_source(body, found, others)
    numeric = [j for j in others if _holds_values(body.words(j, SAMPLE_ROWS))]
    if len(found) == 2 and len(numeric) > 1:
        raise InputError(
            f"it is not clear which of {describe_labels(header[numeric])} holds the weights. {_ASK}"
        )
    lists = len(found) == 2 and _neighbour_lists(body.take(found))
    if lists:
        return lists
    columns = found + numeric if len(found) == 2 else found
    # Files that were joined end to end repeat their header.
    body = body.take(columns)
    links = edges(body if is_number(header[found[0]]) else body.without(header[columns]))
    if len(columns) > len(found):
        distance = names_distance(header[columns[2]])
        return replace(links, meaning="distance" if distance else "unknown")
    if len(columns) == 2 and others and links.n > 2 and len(links.rows) >= links.n**2 - links.n:
        warn_about_data(
            f"Every pair of units is listed and is taken for a link, whatever "
            f"{describe_labels(header[others])} says. {_ASK}"
        )
    return links


def _holds_values(words: list[str]) -> bool:
    return any(map(is_number, words)) or (any(words) and are_truth_values(words))


def counts_rows(body: Table, j: int, name: str) -> bool:
    """Whether a column is called a row number, or counts up by one from 0 or 1."""
    words = body.words(j, SAMPLE_ROWS)
    if name.casefold() in ROW_NUMBER_NAMES and all(map(is_count, words)):
        return len(set(words)) == len(words)
    starts = [[str(first + i) for i in range(min(body.height, SAMPLE_ROWS))] for first in (0, 1)]
    return body.height > 2 and words in starts


def _check_source(body: Table, ends: Sequence[int], others: Sequence[int]) -> None:
    """Refuse sources that never repeat while another column holds the same ids as the targets."""
    sample = body.words(ends[0], SAMPLE_ROWS)
    if not others or len(set(sample)) < len(sample) or not all(map(is_count, sample)):
        return
    if body.height < 3 or len(set(body.words(ends[0]))) < body.height:
        return
    targets = set(body.words(ends[1]))
    for j in others:
        words = set(body.words(j))
        shared = 2 * len(words & targets) >= max(len(words), len(targets))
        if shared and len(words) > 1 and words != {"0", "1"}:
            raise InputError(f"column {ends[0] + 1} may only number the rows. {_ASK} {_ASK_LISTS}")


def _begins_with_index(table: Table) -> bool:
    """Whether the first column is an index, which pandas and R leave unnamed, or row numbers."""
    first = table.head[0]
    if table.width < 3 or table.height < 2:
        return False
    if not first[0]:
        return bool(first[1:].all())
    if table.width == 3:
        # With one neighbour each, the units' own ids count the rows too, and values come last.
        second, third = (set(table.words(j)[1:]) for j in (1, 2))
        values = first[2].casefold() in WEIGHT_NAMES or names_distance(first[2]) or third == {"1"}
        if values or second.isdisjoint(third):
            return False
    return first[0].casefold() in ROW_NUMBER_NAMES and counts_rows(table.below(1), 0, first[0])


def unnamed_edges(table: Table, header: bool | None) -> Links:
    """An edge list whose columns are told by their order, with a header or without."""
    whole, table = table, past_row_names(table)
    for view in [] if header is False else [whole] if table is whole else [whole, table]:
        if lists := _neighbour_columns(view.head[0].tolist(), view.below(1)):
            return lists
    if header is not False and _begins_with_index(table):
        table, header = table.take(range(1, table.width)), True
    first = table.head[0]
    if table.width < 2:
        raise InputError("the table has one column. Are its cells split by commas, tabs or spaces?")
    if header is None and table.width == 2 and table.height > 2:
        # Every neighbour in a list has a row of its own, so a first row that names none is no unit.
        words = {word for mark in _MARKS for word in _split(first[1], mark)}
        if (
            words
            and words.isdisjoint(table.words(0))
            and (lists := _neighbour_lists(table.below(1)))
        ):
            return lists
    if header is None:
        header = has_header(table) if table.width < 4 else not any(map(is_number, first))
    body = table.below(int(header))
    if header and (found := named_columns(first, loosely=True)):
        return edges_under_header(table, found, chosen=False)
    if table.width > 3:
        raise InputError(
            f"a {table.height:,} by {table.width:,} table, from line {table.line(0)} on, is "
            f"neither a square matrix nor an edge list of two or three columns. {_ASK} "
            f"{_ASK_LISTS}"
        )
    if header and set(map(str.casefold, first[:2])) & set(WEIGHT_NAMES):
        raise InputError(
            f"the columns {describe_labels(first)} do not begin with a source and a target. {_ASK}"
        )
    if header and not is_number(first[0]):
        body = body.without(first)
    if table.width == 2:
        return _neighbour_lists(body) or edges(body)
    named = header and first[2] != "0" and numbering_stem(first.tolist()) is None
    if named and first[2].casefold() in WEIGHT_NAMES:
        return edges(body)
    _check_source(body, (0, 1), [2])
    links = edges(body)
    if not named:
        return replace(links, meaning="unknown") if _like_distances(links) else links
    return replace(links, meaning="distance" if names_distance(first[2]) else "unknown")


def _values_back(links: Links) -> np.ndarray:
    """For each link, the value of the link that runs the other way, or zero."""
    matrix = sparse.csr_array((links.values, (links.rows, links.columns)), shape=(links.n, links.n))
    return matrix[links.columns, links.rows]


def _like_distances(links: Links) -> bool:
    """Whether most values pass one, and those of mutual links are about equal both ways."""
    if 2 * (links.values > 1).sum() <= np.count_nonzero(links.values):
        return False
    back = _values_back(links)
    alike = np.isclose(back, links.values, rtol=0.1)[back != 0]
    return bool(2 * alike.sum() >= len(alike))


def edges(body: Table) -> Links:
    """The links of a table of sources, targets and perhaps values, among its sorted ids."""
    if body.height == 0:
        raise InputError("the edge list has no links.")
    (rows, columns), ids = body.ids(0, 1)
    words = [] if body.typed or ids.dtype.kind == "i" else ids.tolist()
    absent = np.array([word.casefold() in MISSING for word in words], dtype=bool)
    if absent.any() and not absent.all() and all(map(is_number, ids[~absent])):
        # Among numbers NA is no id: it is what R writes for the neighbour of an island.
        lone = absent[columns]
        for row in np.flatnonzero(absent[rows] | (lone & (np.bincount(rows)[rows] > 1)))[:1]:
            raise InputError(f"line {body.line(row)} lacks a source or a target.")
        codes, ids = parse_ids(ids.where(~absent, ids[rows[0]]))
        rows, columns, body = codes[rows[~lone]], codes[columns[~lone]], body.only(~lone)
    elif absent.any() and len(ids) > 3 and np.array_equal(absent, ~np.isin(range(len(ids)), rows)):
        warn_about_data(
            f"{describe_labels(ids[absent])} is taken for a unit, though it alone has no links of "
            "its own. If it marks an island, delete those rows and pass ids= with every unit."
        )
    values = np.ones(body.height) if body.width == 2 else body.numbers([2])[:, 0]
    return Links(len(ids), ids, rows, columns, values).reordered(sort_order(ids))


def _neighbour_lists(body: Table) -> Links | None:
    """The links of a table whose second column lists several of the first column's ids."""
    sample = body.words(0, SAMPLE_ROWS)
    if len(set(sample)) < len(sample):
        return None
    heads, cells = body.words(0), body.words(1)
    known = set(heads)
    unknown = [cell for cell in cells if cell not in known]
    for mark in _MARKS:
        split = (_split(cell, mark) for cell in unknown)
        if any(len(words) > 1 and known.issuperset(words) for words in split):
            lists = [[cell] if cell in known else _split(cell, mark) for cell in cells]
            return _from_lists(heads, lists, body)
    return None


def _split(cell: str, mark: str | None) -> list[str]:
    """The ids in "a, b", or in a list as Python or R prints it."""
    words = (word.strip(" '\"") for word in _BRACKETS.sub("", cell).split(mark))
    return [word for word in words if word]


def _neighbour_columns(header: list[str], body: Table) -> Links | None:
    """The links of a table with a row for each unit and a column for each of its neighbours.

    Unless the columns are called nb1, nb2 or the like, it must not be a numbered edge list.
    """
    stem = numbering_stem(header[1:] if header[-1] else header[:-1])
    named = bool(re.fullmatch(r"n|nn|nbr?|knn|neigh\w*|near\w*", stem or "")) and all(header[1:])
    if not named:
        if (
            body.width < 3
            or body.height < 3
            or is_number(header[0])
            or (stem is None and header[0])
        ):
            return None
        # An edge list has more rows than units.
        if body.width < 5 and 2 * len({*body.words(1), *body.words(2)}) <= body.height:
            return None
    rows = zip(*(body.words(j) for j in range(1, body.width)), strict=True)
    heads = body.words(0)
    absent = {"", "NA"} - set(heads)
    lists = [[word for word in row if word not in absent] for row in rows]
    if named:
        return _from_lists(heads, lists, body)
    pairs = {(head, word) for head, row in zip(heads, lists, strict=True) for word in row}
    if len(pairs) < sum(map(len, lists)) or any(head == word for head, word in pairs):
        return None
    two_columns = body.width == 3 and counts_rows(body, 0, "")
    if two_columns and set(map(tuple, lists)) == {tuple(row[::-1]) for row in lists}:
        return None
    try:
        links = _from_lists(heads, lists, body)
    except InputError:
        # Mutual links show that it is such a table, with a fault.
        if 3 * sum(pair[::-1] in pairs for pair in pairs) >= max(len(pairs), 12):
            raise
        return None
    if (links.rows == links.columns).any():
        return None
    if two_columns and 3 * np.count_nonzero(_values_back(links)) < len(pairs):
        raise InputError(
            f"each row may be a link, or a unit and two neighbours. For links pass columns=(1, 2). "
            f"{_ASK_LISTS}"
        )
    return links


def _from_lists(heads: list[str], lists: list[list[str]], body: Table) -> Links:
    if "" in heads:
        raise InputError(f"line {body.line(heads.index(''))} lacks an id.")
    neighbours = [word for words in lists for word in words]
    return listed_links(heads, [len(words) for words in lists], neighbours, body.line)
