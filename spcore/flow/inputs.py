"""The two doors to a flow model, tables and arrays, and the way back to the caller's labels."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array, real_array
from spcore._base.checks import check_option, warn_about_data
from spcore._base.containers import keep_index
from spcore._base.identity import Identity, Kind, find_rows, index_of, look_up, match_rows
from spcore._base.labels import factorize_labels
from spcore._base.tables import as_frame, column
from spcore._data import ArrayAxis, WideAxes, column_names, row_labels, weights_matrix
from spcore._data.axes import column_labels, is_positional
from spcore._data.panel_rows import check_same_numbering, named_by
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError
from spcore.flow.columns import Columns, Group
from spcore.flow.effects import Effects
from spcore.flow.formula import (
    AttributeColumn,
    FlowFormula,
    read_regressors,
    read_response,
)
from spcore.flow.table import Places, Rows, TableFormat, require_room
from spcore.flow.terms import Geography
from spcore.linalg import KroneckerFilter
from spcore.weights import Weights, as_weights, identity_of, relabelled


class Network(NamedTuple):
    """The two sets of weights, which are one object unless the origins have their own."""

    destination: Weights
    origin: Weights
    filter: KroneckerFilter


def read_weights(weights: Any, origin_weights: Any) -> Network:
    """Check the weights and build their filter."""
    destination = as_weights(weights, "weights")
    matrix = weights_matrix(destination, name="destination")
    if origin_weights is None or origin_weights is weights:
        require_room((destination.n, destination.n), 0)
        return Network(destination, destination, KroneckerFilter(matrix))
    origin = as_weights(origin_weights, "origin_weights")
    require_room((destination.n, origin.n), 0)
    return Network(
        destination, origin, KroneckerFilter(matrix, weights_matrix(origin, name="origin"))
    )


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Where a model's arrays came from: enough to label outputs and to read changed regressors."""

    network: Network
    places: Places
    present: BoolArray
    response: str
    names: tuple[str, ...]
    attributes: tuple[AttributeColumn, ...]

    @property
    def filter(self) -> KroneckerFilter:
        return self.network.filter

    def label(self, table: FloatArray, name: str) -> Any:
        """A table in the form in which the flows were given."""
        return np.where(self.present, table, np.nan)

    def label_columns(self, tables: Mapping[str, FloatArray]) -> pd.DataFrame:
        """Several tables as the columns of a frame with one row per pair."""
        cells = np.flatnonzero(self.present)
        columns = {name: table.ravel()[cells] for name, table in tables.items()}
        return pd.DataFrame(columns, index=self.places.pair_index(cells))

    @abstractmethod
    def changed(self, x: Columns, data: Any, places: Any) -> tuple["Source", Columns]:
        """The source and the regressors once `data` or `places`, if not None, replace the old."""


@dataclass(frozen=True, eq=False)
class TableSource(Source):
    """A formula on a long table of pairs and a table of places."""

    formula: FlowFormula
    format: TableFormat
    rows: Rows
    geography: Geography
    unit: Hashable | None

    @classmethod
    def read(
        cls,
        formula: str,
        data: Any,
        table_format: TableFormat,
        network: Network,
        *,
        places: Any,
        unit: Hashable | None,
        effects: bool,
        floor: float | None,
        context: Mapping[str, Any],
    ) -> tuple["TableSource", FloatArray, Columns]:
        """The source, the response and the regressors."""
        check_option("absent", table_format.absent, (None, "zero", "outside"))
        check_option("diagonal", table_format.diagonal, (True, False))
        frame = as_frame(data)
        ids = _places(network, frame, table_format, places, unit)
        rows = table_format.read(frame, ids)
        geography = Geography(ids, _attributes(places, unit, ids), network.filter)
        y, response = read_response(formula, rows, geography, context, absent_value=floor)
        parsed, x = read_regressors(formula, rows, geography, context, effects=effects)
        if response in parsed.names:
            raise InputError(f"The response {response!r} is also among the regressors.")
        rows = replace(rows, frame=parsed.pair_variables(rows))
        shared = (network, ids, rows.present, response, parsed.names, parsed.attributes)
        return cls(*shared, parsed, table_format, rows, geography, unit), y, x

    def label(self, table: FloatArray, name: str) -> pd.Series:
        return self.label_columns({name: table})[name]

    def label_columns(self, tables: Mapping[str, FloatArray]) -> pd.DataFrame:
        cells, index = self.rows.pairs()
        return pd.DataFrame({name: table.ravel()[cells] for name, table in tables.items()}, index)

    def changed(self, x: Columns, data: Any, places: Any) -> tuple[Source, Columns]:
        rows, geography = self.rows, self.geography
        if data is not None:
            rows = self.format.read(as_frame(data), self.places)
            if (differ := rows.present != self.present).any():
                raise InputError(
                    "The new data must list the same pairs as the fit, but differ in "
                    f"{self.places.describe(np.flatnonzero(differ))}."
                )
        if places is not None:
            geography = replace(geography, attributes=_attributes(places, self.unit, self.places))
        return replace(self, rows=rows, geography=geography), self.formula.columns(rows, geography)


def _places(
    network: Network, frame: pd.DataFrame, table_format: TableFormat, places: Any, unit: Any
) -> Places:
    """The weights' units, by the ids that the table of flows gives them."""
    listed = None if places is None else row_labels(as_frame(places), unit)

    def named(weights: Weights, role: str, name: Hashable) -> Weights:
        units = identity_of(weights)
        if listed is not None and not units.stated:
            table = Identity.of_index(listed)
            if not units.counts and listed.equals(units.labels):
                return relabelled(weights, units.labels)
            if unit is None and is_positional(units) and table.shuffled and len(table) == weights.n:
                where = f"the {role} weights"
                match_rows(units, table, what="places", where=where, in_doubt="label")
        if units.stated or units.counts:
            return weights
        what = f'data["{name}"]'
        return named_by(weights, factorize_labels(column(frame, name, role), what)[1], what, role)

    destination = origin = named(network.destination, "destination", table_format.destination)
    if network.origin is not network.destination:
        origin = named(network.origin, "origin", table_format.origin)
        check_same_numbering(destination, origin, "origin")
    return Places.of(destination.ids, origin.ids)


def _attributes(places: Any, unit: Hashable | None, ids: Places) -> pd.DataFrame | None:
    """A copy of the table of places, with one row for each of the model's places in their order."""
    if places is None:
        return None
    frame = as_frame(places)
    where = "the index of places" if unit is None else f'places["{unit}"]'
    labels = row_labels(frame, unit)
    rows = Identity.of_index(labels) if unit is None else Identity(labels, Kind.STATED)
    try:
        positions = look_up(ids.ids, rows, what="the weights", where=where)
    except InputError as error:
        hint = " If a column of places holds the ids, name it with unit=." if unit is None else ""
        raise InputError(f"{error}{hint}") from None
    attributes = frame.iloc[positions].copy()
    return attributes if unit is None else attributes.set_axis(ids.ids)


@dataclass(frozen=True, eq=False)
class ArraySource(Source):
    """Arrays in the order of the weights, or tables labelled by destination and origin."""

    axes: WideAxes

    @classmethod
    def read(
        cls,
        y: Any,
        x: Any,
        network: Network,
        names: Sequence[str] | None,
        dest: Mapping[str, Any] | None,
        orig: Mapping[str, Any] | None,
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
            groups.append(Group.of(vectors, len(axis)))
        within = Group.of({}, len(places.cells[0]))
        columns = Columns(
            Group(tables, np.arange(len(tables))), groups[0], groups[1], within, places.cells
        )
        source = cls(network, places, mask, "y", tuple(labels), tuple(attributes), axes)
        return source, _pair_tables(y, mask, "y")[0], columns

    def label(self, table: FloatArray, name: str) -> FloatArray:
        return self.axes.to_caller(super().label(table, name))

    def changed(self, x: Columns, data: Any, places: Any) -> tuple[Source, Columns]:
        axes = self.axes.like(data, "x", later=True)
        if data is not None:
            tables = _pair_tables(axes.to_model(data), self.present, "x")
            if len(tables) != len(x.pair.slots):
                raise InputError(f"x must have {len(x.pair.slots)} regressors, not {len(tables)}.")
            x = replace(x, pair=Group(tables, x.pair.slots))
        if places is not None:
            x = self._with_attributes(x, _named_columns(places))
        return replace(self, axes=axes), x

    def _with_attributes(self, x: Columns, places: Mapping[str, Any]) -> Columns:
        """Replace the place-level columns that `places` names, as "pop" or as "dest(pop)"."""
        groups = {"dest": x.destination, "orig": x.origin}
        groups = {key: Group(group.values.copy(), group.slots) for key, group in groups.items()}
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
    wide = next((t for t in tables if isinstance(t, pd.DataFrame) and t.shape == shape), None)
    if wide is not None and (wide.index.name == "origin" or wide.columns.name == "destination"):
        warn_about_data(
            "The rows of a table of flows are read as destinations and its columns as origins, but "
            "its axes are named the other way round. Pass its transpose, or rename the axes."
        )

    def axis(weights: Weights, index: pd.Index | None, role: str) -> ArrayAxis:
        return ArrayAxis.of(weights.n, index, [weights]).in_order_of(weights, role)

    rows, columns = axis(network.destination, index_of(wide), "destination"), column_labels(wide)
    if columns is not None and network.origin is network.destination:
        # Where the weights cannot place the origins, they are the destinations of the same labels.
        units = identity_of(network.origin)
        unplaced = is_positional(units) or find_rows(columns, units.labels) is None
        if unplaced and find_rows(columns, rows.given.labels) is not None:
            return WideAxes(rows, rows.like(columns, "the transpose of y"))
    return WideAxes(rows, axis(network.origin, columns, "origin"))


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


def _by_place(values: Any, ids: pd.Index) -> Any:
    """A Series of effects in the order of `ids`; anything else as it is."""
    if not isinstance(values, pd.Series):
        return values
    found = find_rows(ids, values.index)
    if found is not None and len(values) > len(ids):
        return values.iloc[found]
    sides = Identity(ids, Kind.STATED), Identity.of_index(values.index)
    order = match_rows(
        *sides, what="effects", where="the weights", strict=False, in_doubt="position"
    )
    return values.iloc[np.argsort(order)]


def read_effects(effects: Any, source: Source, floor: float | None) -> Effects:
    """Effects from a frame indexed by place, or from a pair of arrays in the weights' order."""
    places = source.places
    if isinstance(effects, pd.DataFrame) and {"destination", "origin"} <= set(effects.columns):
        rows = Identity.of_index(effects.index)
        positions = look_up(places.ids, rows, what="the weights", where="the index of effects")
        destination = effects["destination"].iloc[positions[: places.shape[0]]]
        effects = destination, effects["origin"].iloc[positions[places.origin_numbers]]
    elif isinstance(effects, tuple | list) and len(effects) == 2:
        effects = tuple(map(_by_place, effects, (places.destinations, places.origins)))
    if not isinstance(effects, tuple | list) or len(effects) != 2:
        raise TypeError(
            "effects must be a DataFrame with the columns destination and origin, or two arrays."
        )
    given = Effects(*(real_array(values, "effects") for values in effects))
    if (given.destination.shape, given.origin.shape) != ((places.shape[0],), (places.shape[1],)):
        raise InputError(f"The destination and origin effects must have lengths {places.shape}.")
    sums = given.table()[source.present]
    if not np.all(np.isfinite(sums) | (np.isneginf(sums) & (floor is not None))):
        raise InputError("effects must be finite; in a Tobit they may also be −∞.")
    return given
