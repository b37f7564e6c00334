"""The first row of an edge list: whether it is a header, and what its names mean."""

import re
from collections.abc import Sequence

import numpy as np

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.weights._files.table import SAMPLE_ROWS, Table
from spcore.weights._files.words import MISSING, are_truth_values, is_value

_NEIGHBOUR = ("neighbor", "neighbour", "neighbors", "neighbours")
_END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    *(("focal", name) for name in _NEIGHBOUR),
    ("origin", "destination"),
    ("orig", "dest"),
    ("origin", "dest"),
    ("src", "nbr"),
    ("src", "dst"),
    ("input", "target"),
    ("in", "near"),
    *(("id", name) for name in _NEIGHBOUR),
    ("id", "nid"),
    *(("name", name) for name in _NEIGHBOUR[2:]),
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
)
WEIGHT_NAMES = ("weight", "weights", "w", "wij", "w_ij", "value", "x", "poids", "gewicht", "peso")
ROW_NUMBER_NAMES = ("", "oid", "oid_", "objectid", "fid", "rowid", "index", "unnamed: 0", "...1")
_UNIT_WORDS = {name for ends in _END_NAMES for name in ends} | set(
    "name code unit node region area zone state county country fips geoid v var".split()  # noqa: SIM905
)
_DISTANCE = re.compile(r"dist|\b(d|km|m|mi|miles?|(kilo)?met(er|re)s?|minutes)\b")
_SOURCE_WORDS = {"from", "source", "src", "focal", "origin", "orig"}
_TARGET_WORDS = {"to", "target", "dst", "dest", "destination", "nb", "nbr", "near", *_NEIGHBOUR}


def _parts(name: str) -> list[str]:
    """The words in a name such as src_ID or InputID."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _role(name: str) -> int:
    """1 for the name of a target, -1 for that of a source, and 0 if it does not tell."""
    words = set(_parts(name))
    return bool(words & _TARGET_WORDS) - bool(words & _SOURCE_WORDS)


def names_distance(name: str) -> bool:
    return bool(_DISTANCE.search(" ".join(_parts(name))))


def chosen_columns(header: Sequence[str], columns: Sequence[str | int]) -> list[int] | None:
    """The positions of the caller's columns, if this row has them all."""
    wanted = [str(name) for name in columns]
    for fold in (str, lambda name: name.lstrip("# ").casefold()):
        names = [fold(cell) for cell in header]
        if all(fold(name) in names for name in wanted):
            return [names.index(fold(name)) for name in wanted]
    return None


def named_columns(header: Sequence[str], loosely: bool = False) -> list[int] | None:
    """The positions of the source, the target and any weight, if this row names them.

    `loosely` also finds the ends' names within longer ones, such as from_tract and to_tract.
    """
    names = [cell.lstrip("# ").casefold() for cell in header]
    weight = [names.index(name) for name in WEIGHT_NAMES if name in names][:1]
    others = [j for j, name in enumerate(names) if name not in ("", "nid", *WEIGHT_NAMES)]
    if "nid" in names and "id" not in names and others:
        # ArcGIS puts the source, under the name of the user's id field, just before NID.
        target = names.index("nid")
        return [max((j for j in others if j < target), default=others[0]), target, *weight]
    stems = [[name if name == "nid" else re.sub(r"(?<=.)[ _.]?id$", "", name)] for name in names]
    for words in (stems, [_parts(cell) for cell in header]) if loosely else (stems,):
        for ends in _END_NAMES:
            sources, targets = ([j for j, w in enumerate(words) if end in w] for end in ends)
            unique = len(sources) == len(targets) == 1 and sources != targets
            if sources and targets and (unique or words is stems):
                return [sources[0], targets[0], *weight]
    if loosely and len(names) < 4 and others[:2] == [0, 1] and _role(header[0]) > _role(header[1]):
        return [1, 0, *weight]
    for j, name in enumerate(names[:-1] if loosely else []):
        stem = name.removesuffix("1")
        if stem not in ("", name) and names[j + 1] == stem + "2" and stem + "3" not in names:
            # Twins such as id1 and id2, unless they come after ids, as lat1 and lat2 would.
            return [j, j + 1, *weight] if j == 0 or stem.endswith(("id", "id_")) else None
    return None


def row_holds_ids(table: Table, row: int, ends: Sequence[int]) -> bool:
    """Whether a row's two words occur in other links, as those of units called i and j would."""
    pair = tuple(table.head[row, list(ends)])
    others = zip(*(table.words(j, SAMPLE_ROWS) for j in ends), strict=True)
    return any(set(other) & set(pair) for other in others if other != pair)


def has_header(table: Table) -> bool:
    """Whether the first row of an edge list holds names, where we do not know them."""
    first, body = table.head[0].tolist(), table.below(1)
    if body.height == 0:
        return False
    if first == [str(j) for j in range(table.width)]:
        return _numbering_is_header(table)
    if first[2:] == ["0"] and not any(map(is_value, first[:2])):
        # pandas calls the values of a stacked matrix 0. An island may be listed as "a, a, 0".
        units = {*body.words(0), *body.words(1)}
        island = first[0] == first[1] != "" and body.height != len(units) ** 2
        return units.isdisjoint(first[:2]) and not island
    if any(map(is_value, first)):
        return False
    if table.width > 2 and first[-1].casefold() in MISSING and first[0]:
        return False
    above_values = [
        bool(name) and all(map(is_value, body.words(j, SAMPLE_ROWS)))
        for j, name in enumerate(first)
    ]
    if all(above_values[:2]):
        return True
    sources, targets = (set(body.words(j)) for j in (0, 1))
    if set(first[:2]) & (sources | targets):
        return False
    if any(above_values) or (table.width > 2 and not are_truth_values(first[2:])):
        return True
    in_ids = {part for word in body.words(0, SAMPLE_ROWS) for part in _parts(word)}
    if all(set(_parts(name)) & (_UNIT_WORDS - in_ids) for name in first[:2]):
        return True
    if targets - {""} <= sources:
        # Every other neighbour has links of its own, so this row is not like the others.
        warn_about_data(f"{_doubt(table)} It is taken for a header. {_REMEDY}")
        return True
    raise InputError(f"{_doubt(table)} {_REMEDY}")


_REMEDY = "Pass header=True or header=False."


def _doubt(table: Table) -> str:
    return f"line {table.line(0)} ({describe_labels(table.head[0])}) may be a header or a link."


def _numbering_is_header(table: Table) -> bool:
    """pandas heads unnamed columns 0, 1, 2, which also reads as a link from 0 to 1."""
    (rows, columns), ids = table.below(1).ids(0, 1)
    if ids.dtype.kind != "i":
        return True
    sources, targets = ids.to_numpy()[rows], ids.to_numpy()[columns]
    if ((sources == 0) & (targets == 1)).any():
        return True
    if _is_regular(np.r_[0, sources], np.r_[1, targets]) and 0 in ids:
        return False
    if 0 not in ids or _is_regular(sources, targets):
        raise InputError(f"{_doubt(table)} {_REMEDY}")
    warn_about_data(f"{_doubt(table)} It is taken for a link. {_REMEDY}")
    return False


def _is_regular(sources: IntArray, targets: IntArray) -> bool:
    """Whether every link is mutual, or every unit has equally many."""
    forward, back = np.lexsort((targets, sources)), np.lexsort((sources, targets))
    if (sources[forward] == targets[back]).all() and (targets[forward] == sources[back]).all():
        return True
    counts = np.unique_counts(sources).counts
    return bool((counts == counts[0]).all() and np.isin(targets, sources).all())
