"""Calls in a formula that read the table of places, such as ``dest(np.log(pop))``."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._data import EARTH_RADIUS_KM, FormulaSpec, as_points, build_design
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.table import Places
from spcore.linalg import KroneckerFilter

# The level at which each one-place function varies, and whether it takes a spatial lag.
CHANNELS = {
    "dest": ("destination", False),
    "dest_lag": ("destination", True),
    "orig": ("origin", False),
    "orig_lag": ("origin", True),
    "intra": ("within", False),
    "intra_lag": ("within", True),
}
_TWO_PLACE_ARGUMENTS = {"absdiff": 1, "distance": 2, "great_circle": 2}
_OPENING = re.compile(rf"`[^`]*`|(?<![\w.])({'|'.join([*CHANNELS, *_TWO_PLACE_ARGUMENTS])})\(")
_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[()\[\]{},]""")


class Call(NamedTuple):
    """One call as it is written."""

    text: str
    function: str
    arguments: tuple[str, ...]


def find_calls(expression: str) -> Iterator[Call]:
    """The calls of place functions in a Python expression, from the left."""
    position = 0
    while opening := _OPENING.search(expression, position):
        position = opening.end()
        if opening[1] is None:
            continue
        depth, cuts = 0, [position - 1]
        for token in _TOKEN.finditer(expression, position):
            depth += (token[0] in "([{") - (token[0] in ")]}")
            if depth < 0 or (depth == 0 and token[0] == ","):
                cuts.append(token.start())
            if depth < 0:
                break
        position = cuts[-1] + 1
        arguments = [expression[a + 1 : b].strip() for a, b in pairwise(cuts)]
        call = Call(
            expression[opening.start() : position], opening[1], tuple(filter(None, arguments))
        )
        if call.function == "intra" and call.arguments in ((), ("1",)):
            yield call._replace(arguments=())
        elif len(call.arguments) == (count := _TWO_PLACE_ARGUMENTS.get(call.function, 1)):
            yield call
        else:
            raise InputError(
                f"{call.text} in the formula must have {count} argument{'s' * (count > 1)}."
            )


@dataclass(frozen=True, eq=False)
class Geography:
    """The places, their attributes in the order of ``places.ids``, and the weights among them."""

    places: Places
    attributes: pd.DataFrame | None
    filter: KroneckerFilter

    def rows_for(self, call: Call) -> pd.DataFrame:
        """The attributes of the places that a call reads."""
        if self.attributes is None:
            raise InputError(
                f"{call.text} in the formula needs places=, a table of attributes indexed by id."
            )
        if call.function not in CHANNELS:
            return self.attributes
        if CHANNELS[call.function][0] == "origin":
            return self.attributes.iloc[self.places.origin_numbers]
        return self.attributes.iloc[: self.places.shape[0]]


@dataclass(frozen=True, eq=False)
class PlaceTerm:
    """A call, with what is needed to evaluate its arguments on any table of places.

    An argument's spec is None for a column of labels that is passed on as it is. `suffixes` name
    the columns into which the first argument expands, such as a category's levels.
    """

    call: Call
    specs: tuple[FormulaSpec | None, ...]
    suffixes: tuple[str, ...]

    @classmethod
    def alone(
        cls, call: Call, geography: Geography, context: Mapping[str, Any], *, all_levels: bool
    ) -> "PlaceTerm":
        """A one-place call that is a whole term, and may expand into several columns."""
        if not call.arguments:
            return cls(call, (), ("",))
        spec, suffixes = _code(call, call.arguments[0], geography, context, all_levels)
        return cls(call, (spec,), suffixes)

    @classmethod
    def nested(cls, call: Call, geography: Geography, context: Mapping[str, Any]) -> "PlaceTerm":
        """A call that gives one value per pair, to be used inside a term."""
        specs: list[FormulaSpec | None] = []
        for argument in call.arguments:
            labels = geography.rows_for(call).get(argument.strip("`"))
            if call.function in ("dest", "orig") and labels is not None:
                specs.append(None)
                continue
            spec, suffixes = _code(call, argument, geography, context, all_levels=False)
            if len(suffixes) != 1:
                raise InputError(f"In {call.text}, {argument} must be one column of numbers.")
            specs.append(spec)
        return cls(call, tuple(specs), ("",))

    def by_place(self, geography: Geography) -> FloatArray:
        """A one-place call's columns, with a row per destination, origin or within-place pair."""
        level, lagged = CHANNELS[self.call.function]
        shared = geography.places.cells[0]
        if not self.specs:
            return np.ones((len(shared), 1))
        values = self._arguments(geography)[0]
        if lagged:
            axis = geography.filter.origin if level == "origin" else geography.filter.destination
            values = axis.matrix @ values
        return values[shared] if level == "within" else values

    def by_pair(self, geography: Geography, cells: IntArray) -> Any:
        """The call's value at flat cell numbers."""
        places = geography.places
        if self.call.function not in CHANNELS:
            coordinates = np.column_stack(self._arguments(geography))
            return _distances(self.call, coordinates, places).ravel()[cells]
        level = CHANNELS[self.call.function][0]
        if level == "within":
            table = np.zeros(places.shape)
            table[places.cells] = self.by_place(geography)[:, 0]
            return table.ravel()[cells]
        positions = cells % places.shape[1] if level == "origin" else cells // places.shape[1]
        if self.specs[0] is None:
            return geography.rows_for(self.call)[self.call.arguments[0].strip("`")].array[positions]
        return self.by_place(geography)[positions, 0]

    def _arguments(self, geography: Geography) -> list[FloatArray]:
        rows = geography.rows_for(self.call)
        return [spec.transform(rows) for spec in self.specs if spec is not None]


def _code(
    call: Call, argument: str, geography: Geography, context: Mapping[str, Any], all_levels: bool
) -> tuple[FormulaSpec | None, tuple[str, ...]]:
    """The spec of one argument on the table of places, and its columns' suffixes."""
    factor = argument if re.fullmatch(r"\w+|`[^`]*`", argument) else f"{{{argument}}}"
    rows = geography.rows_for(call)
    try:
        design = build_design(
            f"{int(not all_levels)} + {factor}",
            rows,
            context=context,
            drop_intercept=True,
            require_response=False,
        )
    except InputError as error:
        raise InputError(f"In {call.text}, which reads the table of places: {error}") from None
    if not design.names:
        raise InputError(f"{call.text} is the same for every place.")
    (term,) = design.terms
    return design.spec, tuple(name.removeprefix(term.strip("`")) for name in design.names)


def _distances(call: Call, coordinates: FloatArray, places: Places) -> FloatArray:
    """The table of a two-place call, from one row of coordinates per place."""
    from scipy.spatial.distance import cdist

    metric = "great_circle" if call.function == "great_circle" else None
    named = pd.DataFrame(coordinates, columns=list(call.arguments))
    points = as_points(named, None, metric, EARTH_RADIUS_KM)
    located = points.coordinates
    return points.arc(cdist(located[: places.shape[0]], located[places.origin_numbers]))
