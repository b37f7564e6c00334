"""A flow model's weights and tables, and the way back to the caller's labels."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from spcore._base.aliases import At, RowLabels
from spcore._base.arrays import real_array
from spcore._base.checks import check_option
from spcore._base.identity import Identity, Kind, find_rows, look_up, match_rows
from spcore._base.labels import factorize_labels
from spcore._base.tables import as_frame, column, snapshot
from spcore._data import UnitRows, row_labels, weights_matrix
from spcore._data.axes import is_positional
from spcore._data.panel_rows import check_same_numbering, named_by, named_by_table
from spcore._data.rows import is_name
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.columns import Columns
from spcore.flow.effects import TwoWayEffects
from spcore.flow.formula import (
    AttributeColumn,
    FlowFormula,
    read_regressors,
)
from spcore.flow.left_side import read_response
from spcore.flow.table import PairRows, Places, TableFormat, require_room
from spcore.flow.terms import Geography
from spcore.flow.variables import FlowVariables, FormulaVariables
from spcore.inference.changes import labelled_groups
from spcore.inference.impacts import Groups
from spcore.linalg import KroneckerFilter
from spcore.weights import Weights, as_weights, identity_of, relabelled

# A value for each pair: by row for a model of a table, and as an array for one of arrays.
PairValues: TypeAlias = pd.Series | FloatArray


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
class FlowSource(ABC):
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
    def changed(self, x: Columns, data: Any, places: Any) -> tuple["FlowSource", Columns]:
        """The source and the regressors once `data` or `places`, if not None, replace the old."""

    @abstractmethod
    def variables(self, x: Columns, at: At) -> FlowVariables:
        """The variables behind the regressors, with some held at other values."""

    def tangled(self) -> list[str]:
        """The variables whose effect is not that of any one row of the impacts."""
        return []

    def groups(self, by: RowLabels) -> Groups:
        """The sorted groups that `by` gives the pairs, with a code for every cell."""
        cells, labels = self.pair_labels(by, "by")
        sources = np.full(self.present.size, -1)
        sources[cells] = np.arange(len(cells))
        return labelled_groups(labels, sources)

    @abstractmethod
    def pair_labels(self, by: Any, role: str) -> tuple[IntArray, pd.Series]:
        """The model's cells, and the label that the argument called `role` gives each."""


@dataclass(frozen=True, eq=False)
class TableSource(FlowSource):
    """A formula on a long table of pairs and a table of places."""

    formula: FlowFormula
    format: TableFormat
    rows: PairRows
    geography: Geography
    unit: Hashable | None
    data: pd.DataFrame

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
        geography = Geography(ids, read_attributes(places, unit, ids), network.filter)
        y, response = read_response(formula, rows, geography, context, absent_value=floor)
        parsed, x = read_regressors(formula, rows, geography, context, effects=effects)
        if response in parsed.names:
            raise InputError(f"The response {response!r} is also among the regressors.")
        rows = replace(rows, frame=parsed.pair_variables(rows))
        shared = (network, ids, rows.present, response, parsed.names, parsed.attributes)
        return cls(*shared, parsed, table_format, rows, geography, unit, snapshot(frame)), y, x

    def label(self, table: FloatArray, name: str) -> pd.Series:
        return self.label_columns({name: table})[name]

    def label_columns(self, tables: Mapping[str, FloatArray]) -> pd.DataFrame:
        cells, index = self.rows.pairs()
        return pd.DataFrame({name: table.ravel()[cells] for name, table in tables.items()}, index)

    def changed(self, x: Columns, data: Any, places: Any) -> tuple[FlowSource, Columns]:
        rows, geography = self.rows, self.geography
        if data is not None:
            rows = self.format.read(as_frame(data), self.places)
            if (differ := rows.present != self.present).any():
                raise InputError(
                    "The new data must list the same pairs as the fit, but differ in "
                    f"{self.places.describe(np.flatnonzero(differ))}."
                )
        if places is not None:
            geography = replace(
                geography, attributes=read_attributes(places, self.unit, self.places)
            )
        return replace(self, rows=rows, geography=geography), self.formula.columns(rows, geography)

    def variables(self, x: Columns, at: At) -> FlowVariables:
        return FormulaVariables(self.formula, self.rows, self.geography, self.unit, at)

    def tangled(self) -> list[str]:
        return self.formula.tangled()

    def pair_labels(self, by: Any, role: str) -> tuple[IntArray, pd.Series]:
        cells, index = self.rows.pairs()
        frame, kept = self.data, self.rows.kept
        if not self.rows.complete:
            ends = [self.format.origin, self.format.destination]
            if is_name(by) and by not in ends:
                raise InputError(
                    f"The pairs without a row have no value of {by!r}. Use {ends[0]!r} or "
                    f"{ends[1]!r}, or by a Series that is indexed like predict()."
                )
            frame, kept = index.to_frame(name=ends), slice(None)
        elif not is_name(by) and np.shape(by) == cells.shape:
            frame, kept = frame.iloc[kept], slice(None)
        return cells, UnitRows.of_table(frame, None).per_row(by, role).iloc[kept]


def _places(
    network: Network, frame: pd.DataFrame, table_format: TableFormat, places: Any, unit: Any
) -> Places:
    """The weights' units, by the ids that the table of flows gives them."""
    attributes = None if places is None else as_frame(places)
    listed = None if attributes is None else row_labels(attributes, unit)

    def named(weights: Weights, role: str, name: Hashable) -> Weights:
        otherwise = partial(by_numbers, weights, role, name)
        if attributes is None or listed is None:
            return otherwise()
        return named_by_table(weights, attributes, listed, role, otherwise)

    def by_numbers(weights: Weights, role: str, name: Hashable) -> Weights:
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


def read_attributes(places: Any, unit: Hashable | None, ids: Places) -> pd.DataFrame | None:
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


def read_effects(effects: Any, source: FlowSource, floor: float | None) -> TwoWayEffects:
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
    given = TwoWayEffects(*(real_array(values, "effects") for values in effects))
    if (given.destination.shape, given.origin.shape) != ((places.shape[0],), (places.shape[1],)):
        raise InputError(f"The destination and origin effects must have lengths {places.shape}.")
    sums = given.table()[source.present]
    if not np.all(np.isfinite(sums) | (np.isneginf(sums) & (floor is not None))):
        raise InputError("effects must be finite; in a Tobit they may also be −∞.")
    return given
