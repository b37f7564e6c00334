"""What effects are asked for: changes in a design and groups of rows, in a model's order."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spcore._base.aliases import At, RowLabels
from spcore._base.labels import counted, describe_labels
from spcore._data import Change, Design, scenario
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference.impacts import Groups
from spcore.inference.notices import Notice, warn


class RowMap(Protocol):
    """How the caller's rows relate to a model's, both counted along flattened arrays."""

    @property
    def sources(self) -> IntArray:
        """The caller's row for each of the model's, or −1 where there is none."""

    @property
    def owners(self) -> tuple[IntArray, pd.Index]:
        """The unit of each of the model's rows, and the units in the order that outputs have."""

    def per_row(self, given: RowLabels, role: str) -> pd.Series:
        """A value for each of the caller's rows: the column called `given`, or those values."""


def term_changes(design: Design) -> list[Change]:
    """A rise of one in each unlagged column that varies."""
    warn_of_tangled(design.tangled())
    own = design.x[..., : len(design.names) - len(design.durbin)]
    varies = np.ptp(own, axis=tuple(range(own.ndim - 1))) > 0
    ones = np.broadcast_to(1.0, (int(np.prod(own.shape[:-1])), 1))
    names = design.names
    return [Change(names[j], names[j], np.array([j]), ones, None) for j in np.flatnonzero(varies)]


def warn_of_tangled(variables: Sequence[str]) -> None:
    """Say that the impacts of these variables' terms are not their effects."""
    if variables:
        message = (
            f"{describe_labels(variables)} enter{'s' * (len(variables) == 1)} several terms. Each "
            "row of impacts moves one term and holds the others, which no change in the data can "
            "do. For the effect of a variable, use marginal_effects()."
        )
        warn([Notice("several_terms", message, DataWarning)])


def variable_changes(
    design: Design,
    rows: RowMap,
    variables: str | Sequence[str] | None,
    at: At,
    absorbed: Collection[str] = (),
    presample: int = 0,
) -> tuple[FloatArray, Iterator[Change]]:
    """The unlagged x under `at`, shaped like the design's, and the changes for `variables`.

    A mean or a median leaves out the first `presample` periods of a panel.
    """
    sources, shape = rows.sources, design.x.shape[:-1]
    absent = np.flatnonzero(sources < 0)

    def to_model(values: FloatArray) -> FloatArray:
        if not len(absent) and values.strides[0] == 0:
            return values
        values = values[sources]
        values[absent] = 0
        return values

    def by_row(name: str, value: Any) -> Any:
        """A Series meets the rows by the model's own rule, since its labels may be ids."""
        if not isinstance(value, pd.Series):
            return value
        return rows.per_row(value, f"at[{name!r}]").array

    if isinstance(at, Mapping):
        at = {name: by_row(name, value) for name, value in at.items()}
    if design.spec is None:
        # Values in `at` go by the caller's rows, and so must an array design's own.
        flat = design.x.reshape(len(sources), len(design.names))
        order = np.argsort(sources)[len(absent) :]
        design = replace(design, x=flat[order])
    kept = None
    if presample:
        later = sources.reshape(shape)[:, presample:]
        kept = np.isin(np.arange(len(sources) - len(absent)), later, kind="table")
    x, changes = scenario(design, variables, at, absorbed, kept)
    placed = (
        replace(
            change,
            delta=to_model(change.delta),
            reference=None if change.reference is None else to_model(change.reference),
        )
        for change in changes
    )
    return to_model(x).reshape(*shape, x.shape[1]), placed


def read_groups(rows: RowMap, by: RowLabels | None = None) -> Groups:
    """The sorted groups that `by` gives the rows, or else one group of all."""
    sources = rows.sources
    if by is None:
        return Groups(np.minimum(sources, 0))
    return labelled_groups(rows.per_row(by, "by"), sources)


def labelled_groups(labels: pd.Series, sources: IntArray) -> Groups:
    """The sorted groups of `labels`, for a model whose rows are at `sources` among them."""
    codes, groups = labels.factorize(sort=True)
    if (codes < 0).any():
        missing = labels.index[codes < 0]
        raise InputError(
            f"by gives no group to {counted(len(missing), 'row')}: {describe_labels(missing)}."
        )
    name = "group" if labels.name is None else labels.name
    return Groups(np.where(sources < 0, -1, codes[sources]), groups.rename(name))


def occupied(codes: IntArray, labels: pd.Index | None) -> Groups:
    """The groups of `labels` that have members, where −1 marks those left out."""
    if labels is None:
        return Groups(codes)
    kept = np.unique(codes[codes >= 0])
    return Groups(np.where(codes < 0, -1, np.searchsorted(kept, codes)), labels[kept])


def unit_groups(rows: RowMap) -> Groups:
    """A group for each unit."""
    owners, units = rows.owners
    return Groups(np.where(rows.sources < 0, -1, owners), units)
