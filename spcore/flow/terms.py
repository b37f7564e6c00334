"""Calls in a formula that read the table of places, such as ``dest(np.log(pop))``."""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._data import FormulaSpec, as_points
from spcore._data.formula import Expression, Formula, Term, fit_terms
from spcore._data.formula.columns import has_column, read_column
from spcore._data.formula.expression import unquoted
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.table import Places
from spcore.linalg import KroneckerFilter
from spcore.weights._geometry import find_shapes
from spcore.weights._points import Points, are_degrees, latitude_first

# The level at which each one-place function varies, and whether it takes a spatial lag.
CHANNELS = {
    "dest": ("destination", False),
    "dest_lag": ("destination", True),
    "orig": ("origin", False),
    "orig_lag": ("origin", True),
    "intra": ("within", False),
    "intra_lag": ("within", True),
}
_OF_CONSTANT = ("intra", "intra_lag", "dest_lag", "orig_lag")
_TWO_PLACE_ARGUMENTS = {"absdiff": 1, "distance": 2, "great_circle": 2}


class Call(NamedTuple):
    """One call as it is written. A one-place call has no arguments if it is of the constant 1."""

    text: str
    function: str
    arguments: tuple[Expression, ...]

    @classmethod
    def of(cls, node: ast.AST) -> "Call | None":
        """The call of a place function that a node of a syntax tree is, if it is one."""
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            return None
        function, text = node.func.id, Expression.of(node).text
        if function not in CHANNELS and function not in _TWO_PLACE_ARGUMENTS:
            return None
        if text == "intra()" or (text == f"{function}(1)" and function in _OF_CONSTANT):
            return cls(text, function, ())
        count = _TWO_PLACE_ARGUMENTS.get(function, 1)
        if len(node.args) != count or node.keywords:
            raise InputError(
                f"{text} in the formula must have {count} argument{'s' * (count > 1)}."
            )
        return cls(text, function, tuple(map(Expression.of, node.args)))

    @property
    def variable(self) -> str | None:
        """The name that is the first argument, if that is nothing more."""
        tree = self.arguments[0].tree
        return unquoted(tree.id) if isinstance(tree, ast.Name) else None


def replace_calls(factor: Expression, name_for: Callable[[Call], str]) -> Expression:
    """The factor, still under its own name, with a variable standing in for each place call."""

    class Replacer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            call = Call.of(node)
            return ast.Name(name_for(call), ast.Load()) if call else self.generic_visit(node)

    tree = Replacer().visit(copy.deepcopy(factor.tree))
    return Expression(factor.text, tree, isinstance(tree, ast.Name))


@dataclass(frozen=True, eq=False)
class Geography:
    """The places, their attributes in the order of ``places.ids``, and the weights among them.

    Unless they are the `fitted` places, values that a formula found outside the table do not apply.
    """

    places: Places
    attributes: pd.DataFrame | None
    filter: KroneckerFilter
    fitted: bool = True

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
        name = call.variable if call.function in ("dest", "orig") else None
        if name is not None and has_column(geography.rows_for(call), name):
            return cls(call, (None,), ("",))
        specs = []
        for argument in call.arguments:
            spec, suffixes = _code(call, argument, geography, context, all_levels=False)
            if len(suffixes) != 1:
                raise InputError(f"In {call.text}, {argument.text} must be one column of numbers.")
            specs.append(spec)
        term = cls(call, tuple(specs), ("",))
        if call.function == "distance":
            _warn_of_degrees(call, term._coordinates(geography), geography.rows_for(call))
        return term

    @property
    def reads(self) -> list[str]:
        """The variables in its arguments."""
        if self.specs == (None,):
            return [str(self.call.variable)]
        return list(dict.fromkeys(name for spec in self.specs if spec for name in spec.variables))

    @property
    def is_categorical(self) -> bool:
        """Whether its columns code categories."""
        return any(spec and spec.factors[0].levels for spec in self.specs)

    def by_place(self, geography: Geography) -> FloatArray:
        """A one-place call's columns, with a row per destination, origin or within-place pair."""
        level, lagged = CHANNELS[self.call.function]
        shared = geography.places.cells[0]
        axis = geography.filter.origin if level == "origin" else geography.filter.destination
        values = self.arguments(geography)[0] if self.specs else np.ones((axis.n, 1))
        if lagged:
            if not axis.matrix.sum():
                raise InputError(f"{self.call.text} in the formula needs weights for the places.")
            values = axis.matrix @ values
        return values[shared] if level == "within" else values

    def by_pair(self, geography: Geography, cells: IntArray) -> Any:
        """The call's value at flat cell numbers."""
        places = geography.places
        if self.call.function not in CHANNELS:
            points, chords = self._chords(geography)
            return points.arc(chords).ravel()[cells]
        level = CHANNELS[self.call.function][0]
        if level == "within":
            table = np.zeros(places.shape)
            table[places.cells] = self.by_place(geography)[:, 0]
            return table.ravel()[cells]
        positions = cells % places.shape[1] if level == "origin" else cells // places.shape[1]
        if self.specs == (None,):
            labels = read_column(geography.rows_for(self.call), str(self.call.variable))
            return labels.array[positions]
        return self.by_place(geography)[positions, 0]

    def distance_slopes(self, geography: Geography, number: int) -> tuple[FloatArray, FloatArray]:
        """A two-place call's derivatives in argument `number`, at the destination and the origin.

        Between places that coincide both are zero, which is the mean of a kink's two slopes.
        """
        points, chords = self._chords(geography)
        located, places = points.coordinates, geography.places
        if points.radius is None:
            located = located - located.mean(axis=0)
            tangents = np.broadcast_to(np.eye(located.shape[1])[number], located.shape)
        else:
            x, y, z = located.T
            east = np.arctan2(y, x)
            northward = [-z * np.cos(east), -z * np.sin(east), np.hypot(x, y)]
            is_latitude = number != latitude_first([a.text for a in self.call.arguments])
            tangents = np.column_stack(northward if is_latitude else [-y, x, 0 * z]) * np.pi / 180
            # An arc grows faster than its chord.
            chords *= np.sqrt(np.maximum(1 - (chords / (2 * points.radius)) ** 2, 0))
        chords[chords <= points.resolution] = np.inf
        into, out_of = slice(places.shape[0]), places.origin_numbers
        own = (tangents * located).sum(axis=1)
        return (
            (own[into, None] - tangents[into] @ located[out_of].T) / chords,
            (own[out_of] - located[into] @ tangents[out_of].T) / chords,
        )

    def _chords(self, geography: Geography) -> tuple[Points, FloatArray]:
        """A two-place call's points, and the table of straight lines between them."""
        from scipy.spatial.distance import cdist

        metric = "great_circle" if self.call.function == "great_circle" else "euclidean"
        points = as_points(self._coordinates(geography), None, metric, None)
        located, places = points.coordinates, geography.places
        return points, cdist(located[: places.shape[0]], located[places.origin_numbers])

    def _coordinates(self, geography: Geography) -> pd.DataFrame:
        names = [argument.text for argument in self.call.arguments]
        return pd.DataFrame(np.column_stack(self.arguments(geography)), columns=names)

    def arguments(self, geography: Geography) -> list[FloatArray]:
        """The columns of each coded argument, for the places that the call reads."""
        rows = geography.rows_for(self.call)
        return [spec.transform(rows, same_rows=geography.fitted) for spec in self.specs if spec]


def _code(
    call: Call,
    argument: Expression,
    geography: Geography,
    context: Mapping[str, Any],
    all_levels: bool,
) -> tuple[FormulaSpec, tuple[str, ...]]:
    """The spec of one argument on the table of places, and its columns' suffixes."""
    if isinstance(argument.tree, ast.Constant):
        raise InputError(f"{call.text} is the same for every place.")
    terms = (Term(()),) * (not all_levels) + (Term((argument,)),)
    rows = geography.rows_for(call)
    try:
        spec, _ = fit_terms(Formula(None, terms, {}), rows, context, drop_intercept=True)
    except InputError as error:
        raise InputError(f"In {call.text}, which reads the table of places: {error}") from None
    if not spec.names:
        raise InputError(f"{call.text} is the same for every place.")
    return spec, tuple(name.removeprefix(argument.text) for name in spec.names)


def _warn_of_degrees(call: Call, coordinates: pd.DataFrame, places: pd.DataFrame) -> None:
    """Warn if their names, or the CRS of the places, show the coordinates to be angles."""
    values = coordinates.to_numpy()
    reason = "their names" if are_degrees(list(coordinates), values) else None
    for position in np.flatnonzero([dtype.name == "geometry" for dtype in places.dtypes]):
        shapes = find_shapes(places.iloc[:, position])
        if shapes is not None and shapes.geographic and np.abs(values).max() <= 400:
            # Beside the geometries there may be projected coordinates, or other attributes.
            latitudes = pd.Series(shapes.centroids()[:, 1])
            gaps = [(latitudes - column).abs().median() for column in values.T]
            if min(gaps) <= max(latitudes.std() / 2, 1e-6):
                reason = f"the CRS of places, {shapes.crs.name}"
    if reason:
        warn_about_data(
            f"The arguments of {call.text} look like longitude and latitude, by {reason}, but are "
            "measured as a plane, on which a degree east is as long as a degree north. Measure on "
            "the globe with great_circle(lon, lat), or use projected coordinates."
        )


def coded_by_pair(factor: Expression, geography: Geography) -> Expression:
    """dest(C(g, ...)) as C(dest(g), ...), where g has more categories than one dummy can code."""
    match factor.tree:
        case ast.Call(
            ast.Name("dest" | "orig") as end,
            [ast.Call(ast.Name("C" | "factor") as code, [ast.Name() as name, *rest], keywords)],
            [],
        ):
            places, column = geography.attributes, unquoted(name.id)
            if places is None or not has_column(places, column):
                return factor
            if read_column(places, column).nunique() > 2:
                tree = ast.Call(code, [ast.Call(end, [name], []), *rest], keywords)
                return Expression(factor.text, tree, False)
    return factor
