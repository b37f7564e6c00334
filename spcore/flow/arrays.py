"""A flow model's inputs as arrays, or as tables labelled by destination and origin."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.aliases import At
from spcore._base.arrays import float_array, real_array
from spcore._base.checks import warn_about_data
from spcore._base.containers import keep_index
from spcore._base.identity import find_rows, index_of
from spcore._base.tables import as_frame
from spcore._data import ArrayAxis, WideAxes, column_names
from spcore._data.axes import (
    column_labels,
    first_labelled,
    is_in_order,
    is_positional,
    is_transposed,
)
from spcore._data.rows import is_name
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.columns import ColumnGroup, Columns
from spcore.flow.formula import (
    AttributeColumn,
)
from spcore.flow.inputs import FlowSource, Network
from spcore.flow.table import Places, require_room
from spcore.flow.variables import ArrayVariables, FlowVariables
from spcore.weights import Weights, identity_of


@dataclass(frozen=True, eq=False)
class ArraySource(FlowSource):
    """Arrays in the order of the weights, or tables labelled by destination and origin."""

    axes: WideAxes

    @classmethod
    def read(
        cls,
        y: Any,
        x: Any,
        network: Network,
        names: Sequence[str] | None,
        dest: Any,
        orig: Any,
        present: Any,
    ) -> tuple["ArraySource", FloatArray, Columns]:
        """The source, the response and the regressors."""
        axes = _axes(network, tuple(map(keep_index, (y, x, present))))
        y, x, present = axes.read(y, "y"), axes.read(x, "x"), axes.read(present, "present")
        ends = (network.destination, axes.rows), (network.origin, axes.columns)
        places = Places.of(*(w.ids if w.labelled else axis.labels for w, axis in ends))
        shape = places.shape
        if shape[0] != shape[1] and not all(_has_ids(w, axis) for w, axis in ends):
            places = replace(places, cells=(places.cells[0][:0], places.cells[1][:0]))
        mask = np.ones(shape, dtype=bool) if present is None else np.array(present, order="C")
        if mask.dtype != bool or mask.shape != shape:
            raise InputError(f"present must be a Boolean array of shape {shape}.")
        if np.shape(y) != shape:
            raise InputError(
                f"y must have a row per destination and a column per origin, {shape} by the "
                f"weights, not {np.shape(y)}."
            )
        tables = _pair_tables(np.empty((*shape, 0)) if x is None else x, mask, "x")
        labels = list(column_names(names, len(tables)))
        attributes: list[AttributeColumn] = []
        groups = []
        for function, given, axis in (("dest", dest, axes.rows), ("orig", orig, axes.columns)):
            vectors = {}
            for name, values in ({} if given is None else _named_columns(given)).items():
                attributes.append(AttributeColumn(str(name), function, len(labels)))
                vectors[len(labels)] = _vector(values, axis, f"{function}[{name!r}]")
                labels.append(f"{function}({name})")
            groups.append(ColumnGroup.of(vectors, len(axis)))
        within = ColumnGroup.of({}, len(places.cells[0]))
        columns = Columns(
            ColumnGroup(tables, np.arange(len(tables))), groups[0], groups[1], within, places.cells
        )
        source = cls(network, places, mask, "y", tuple(labels), tuple(attributes), axes)
        return source, _pair_tables(y, mask, "y")[0], columns

    def label(self, table: FloatArray, name: str) -> FloatArray:
        return self.axes.to_caller(super().label(table, name))

    def changed(self, x: Columns, data: Any, places: Any) -> tuple[FlowSource, Columns]:
        axes = self.axes.like(data, "x", later=True)
        if data is not None:
            tables = _pair_tables(axes.to_model(data), self.present, "x")
            if len(tables) != len(x.pair.slots):
                raise InputError(f"x must have {len(x.pair.slots)} regressors, not {len(tables)}.")
            x = replace(x, pair=ColumnGroup(tables, x.pair.slots))
        if places is not None:
            x = self._with_attributes(x, _named_columns(places))
        return replace(self, axes=axes), x

    def variables(self, x: Columns, at: At) -> FlowVariables:
        return ArrayVariables(self.names, self.attributes, x, self.present, at)

    def pair_labels(self, by: Any, role: str) -> tuple[IntArray, pd.Series]:
        cells = np.flatnonzero(self.present)
        index = self.places.pair_index(cells)
        if is_name(by) and by in index.names:
            return cells, pd.Series(index.get_level_values(by), index)
        if np.shape(by) != self.present.shape:
            raise InputError(
                f'In a model made from arrays, {role} is "origin", "destination", or a table of '
                f"labels of shape {self.present.shape}."
            )
        return cells, pd.Series(np.asarray(self.axes.read(by, role))[self.present], index)

    def _with_attributes(self, x: Columns, places: Mapping[str, Any]) -> Columns:
        """Replace the place-level columns that `places` names, as "pop" or as "dest(pop)"."""
        groups = {"dest": x.destination, "orig": x.origin}
        groups = {
            key: ColumnGroup(group.values.copy(), group.slots) for key, group in groups.items()
        }
        for name, values in places.items():
            found = [c for c in self.attributes if name in (c.attribute, self.names[c.slot])]
            if not found:
                raise InputError(f"places names {name!r}, which is not in dest= or orig=.")
            for term in found:
                group = groups[term.function]
                axis = self.axes.rows if term.function == "dest" else self.axes.columns
                vector = _vector(values, axis, f"places[{name!r}]", later=True)
                group.values[group.slots == term.slot] = vector
        return replace(x, destination=groups["dest"], origin=groups["orig"])


def _named_columns(table: Any) -> dict[Any, Any]:
    """The columns of a mapping or a table, with an index only if they came with one."""
    table = keep_index(table)
    if hasattr(table, "items"):
        return dict(table.items())
    return {name: values.array for name, values in as_frame(table).items()}


def _axes(network: Network, tables: tuple[Any, ...]) -> WideAxes:
    """The destinations and origins of the first labelled table, held in the weights' order."""
    shape = network.destination.n, network.origin.n
    index, wide = first_labelled(tables, shape)
    roles: tuple[Hashable, Hashable] = "destination", "origin"
    if is_transposed(wide, roles):
        roles = None, None
        warn_about_data(
            "The rows of a table of flows are read as destinations and its columns as origins, but "
            "its axes are named the other way round. Pass its transpose, or rename the axes."
        )

    def axis(weights: Weights, index: pd.Index | None, role: str) -> ArrayAxis:
        return ArrayAxis.of(weights.n, index, [weights]).in_order_of(weights, role)

    rows, columns = axis(network.destination, index, "destination"), column_labels(wide)
    if columns is not None and network.origin is network.destination:
        # Where the weights cannot place the origins, they are the destinations of the same labels.
        units = identity_of(network.origin)
        unplaced = is_positional(units) or find_rows(columns, units.labels) is None
        if unplaced and find_rows(columns, rows.given.labels) is not None:
            return WideAxes(rows, rows.like(columns, "the transpose of y"), roles)
    origins = axis(network.origin, columns, "origin")
    if index is None and network.origin is network.destination and not is_in_order(origins.place):
        warn_about_data(
            "The columns of the table of flows were put in the weights' order by their names, but "
            "its rows have no labels and were taken to be in that order already. To be sure, pass "
            "a pandas table that is labelled on both axes."
        )
    return WideAxes(rows, origins, roles)


def _has_ids(weights: Weights, axis: ArrayAxis) -> bool:
    return weights.labelled or axis.given.stated


def _vector(values: Any, axis: ArrayAxis, name: str, *, later: bool = False) -> FloatArray:
    """One value for each place along `axis`, in the model's order."""
    own, size = axis.like(index_of(values), name, later=later), len(axis)
    vector = own.to_model(float_array(values, name))
    if vector.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), not {vector.shape}.")
    return vector


def _pair_tables(values: Any, present: BoolArray, name: str) -> FloatArray:
    """A private (k, n, m) stack from an (n, m) or (n, m, k) array, zero outside the model."""
    array = real_array(values, name)
    if array.ndim not in (2, 3) or array.shape[:2] != present.shape:
        n, m = present.shape
        raise InputError(f"{name} must have shape ({n}, {m}, k), not {array.shape}.")
    array = np.atleast_3d(array)
    require_room(present.shape, array.shape[2])
    tables = np.zeros((array.shape[2], *present.shape))
    for number, table in enumerate(tables):
        np.copyto(table, array[:, :, number], where=present)
        if not np.isfinite(table).all():
            float_array(table, name if len(tables) == 1 else f"{name}[:, :, {number}]")
    return tables
