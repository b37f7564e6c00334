"""A flow model's formula, split so that a term of one place is never spread over all pairs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._base.labels import describe_labels
from spcore._data import FormulaSpec, build_design
from spcore._data.formula import parse, used_columns
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.flow.columns import Columns, Group
from spcore.flow.table import Rows, require_room
from spcore.flow.terms import CHANNELS, Geography, PlaceTerm, find_calls

_STAND_IN = re.compile(r"_place\d+_")


class AttributeColumn(NamedTuple):
    """Regressor number `slot` is `function` (a key of `CHANNELS`) of a place attribute."""

    attribute: str
    function: str
    slot: int


@dataclass(frozen=True, eq=False)
class FlowFormula:
    """The right side of a formula, ready to be evaluated on any table of the same pairs.

    The regressors are the intercept, the terms that vary by pair, and then the terms of one place.
    In `pair_spec` each call of a place function is a stand-in column, made by `nested`.
    """

    names: tuple[str, ...]
    intercept: bool
    pair_spec: FormulaSpec | None
    nested: Mapping[str, PlaceTerm]
    place_terms: tuple[PlaceTerm, ...]

    @property
    def attributes(self) -> tuple[AttributeColumn, ...]:
        """The columns through which place attributes enter linearly."""
        return tuple(
            AttributeColumn(term.call.arguments[0] + suffix, term.call.function, slot)
            for term in self.place_terms
            if term.call.arguments
            for suffix in term.suffixes
            for slot in [self.names.index(term.call.text + suffix)]
        )

    def columns(self, rows: Rows, geography: Geography) -> Columns:
        """The regressors for a table of pairs and a table of places."""
        if self.pair_spec is None:
            return self._assemble(np.empty((0, 0)), rows, geography)
        frame = _pair_frame(self.pair_spec.model_spec.formula, self.nested, rows, geography)
        return self._assemble(self.pair_spec.transform(frame), rows, geography)

    def _assemble(self, pair_values: FloatArray, rows: Rows, geography: Geography) -> Columns:
        places, count = geography.places, pair_values.shape[1]
        tables = np.zeros((count, *places.shape))
        for table, values in zip(tables, pair_values.T, strict=True):
            table.ravel()[rows.cells if rows.complete else rows.present.ravel()] = values
        sizes = {
            "destination": places.shape[0],
            "origin": places.shape[1],
            "within": len(places.cells[0]),
        }
        by_level: dict[str, dict[int, FloatArray]] = {level: {} for level in sizes}
        if self.intercept:
            by_level["destination"][0] = np.ones(places.shape[0])
        slot = self.intercept + count
        for term in self.place_terms:
            for values in term.by_place(geography).T:
                by_level[CHANNELS[term.call.function][0]][slot] = values
                slot += 1
        destination, origin, within = (Group.of(by_level[level], sizes[level]) for level in sizes)
        pair = Group(tables, self.intercept + np.arange(count))
        return Columns(pair, destination, origin, within, places.cells)


def read_regressors(
    formula: str, rows: Rows, geography: Geography, context: Mapping[str, Any], *, effects: bool
) -> tuple[FlowFormula, Columns]:
    """Split the formula's right side, fix its codings on these data, and evaluate it."""
    right = parse(formula, rows.frame)[1]
    constant = any(str(term) == "1" for term in right)
    spanned = constant or effects
    place_terms: list[PlaceTerm] = []
    pair_terms: list[str] = []
    nested: dict[str, PlaceTerm] = {}
    for term in (term for term in right if str(term) != "1"):
        first = term.factors[0].expr
        call = next(find_calls(first), None) if len(term.factors) == 1 else None
        if call and call.text == first and call.function in CHANNELS and first not in rows.frame:
            place_terms.append(PlaceTerm.alone(call, geography, context, all_levels=not spanned))
            spanned = spanned or len(place_terms[-1].suffixes) > 1
        else:
            factors = (_stand_in(factor, nested, geography, context) for factor in term.factors)
            pair_terms.append(":".join(factors))
    require_room(geography.places.shape, len(pair_terms))

    names = ["Intercept"] * (constant and not effects)
    spec, values = None, np.empty((0, 0))
    if pair_terms:
        text = " + ".join([str(int(spanned)), *pair_terms])
        frame = _pair_frame(parse(text, rows.frame)[1], nested, rows, geography)
        try:
            design = build_design(
                text, frame, context=context, drop_intercept=True, require_response=False
            )
        except InputError as error:
            raise InputError(_restore(str(error), nested) + _place_hint(error, geography)) from None
        spec, values = design.spec, design.x
        names += [_restore(name, nested) for name in design.names]
    names += [term.call.text + suffix for term in place_terms for suffix in term.suffixes]
    parsed = FlowFormula(tuple(names), constant and not effects, spec, nested, tuple(place_terms))
    return parsed, parsed._assemble(values, rows, geography)


def read_response(
    formula: str, rows: Rows, context: Mapping[str, Any], *, absent_value: float | None
) -> tuple[FloatArray, str]:
    """The response as a table, and its name.

    A pair without a row gets `absent_value`, or else the response to a flow of zero.
    """
    left = parse(formula, rows.frame)[0]
    if not left:
        raise InputError(f"The formula {formula!r} has no response: write it as 'flow ~ x'.")
    text = " + ".join(":".join(map(_quoted, term.factors)) for term in left) + " ~ 0"
    design = build_design(text, rows.frame, context=context)
    table = np.zeros(rows.present.shape)
    if not rows.complete:
        table[rows.present] = (
            _response_at_zero(text, used_columns(left, rows.frame), context, design.y)
            if absent_value is None
            else absent_value
        )
    table.ravel()[rows.cells] = design.y
    return table, design.response


def formula_columns(formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    """A private copy of the columns that the formula's right side may read."""
    return used_columns(parse(formula, frame)[1], frame).copy()


def _response_at_zero(
    text: str, sources: pd.DataFrame, context: Mapping[str, Any], observed: FloatArray
) -> float:
    zero = pd.DataFrame(0.0, index=[0], columns=sources.columns)
    try:
        values = build_design(
            text, pd.concat([sources, zero], ignore_index=True), context=context
        ).y
    except InputError:
        values = None
    if values is None or sources.shape[1] != 1 or not np.array_equal(values[:-1], observed):
        raise InputError(
            "With absent='zero' the response must be a function of one column that is finite at "
            "zero, such as np.log1p(flow). Otherwise add the absent pairs as rows, or treat them "
            "as censored with FlowTobit."
        )
    return float(values[-1])


def _quoted(factor: Any, expression: str | None = None) -> str:
    """A parsed factor as formula text again."""
    forms = {"lookup": "`{}`", "python": "{{{}}}", "literal": "{}"}
    return forms[factor.eval_method.value].format(expression or factor.expr)


def _stand_in(
    factor: Any, nested: dict[str, PlaceTerm], geography: Geography, context: Mapping[str, Any]
) -> str:
    """The factor with a column name in place of each place call, which is added to `nested`."""
    if factor.eval_method.value != "python":
        return _quoted(factor)
    expression, position = factor.expr, 0
    for call in find_calls(factor.expr):
        known = {term.call.text: name for name, term in nested.items()}
        name = known.get(call.text, f"_place{len(nested)}_")
        if name not in nested:
            nested[name] = PlaceTerm.nested(call, geography, context)
        position = expression.index(call.text, position)
        expression = expression[:position] + name + expression[position + len(call.text) :]
    return expression if expression in nested else _quoted(factor, expression)


def _restore(text: str, nested: Mapping[str, PlaceTerm]) -> str:
    """The text with the calls written out again."""
    return _STAND_IN.sub(
        lambda found: nested[found[0]].call.text if found[0] in nested else found[0], text
    )


def _place_hint(error: InputError, geography: Geography) -> str:
    names = () if geography.attributes is None else geography.attributes.columns
    for name in names:
        if f"uses {name!r}" in str(error):
            return f" {name!r} is a column of places: write dest({name}) or orig({name})."
    return ""


def _pair_frame(
    terms: Sequence[Any], nested: Mapping[str, PlaceTerm], rows: Rows, geography: Geography
) -> pd.DataFrame:
    """One row per pair of the model, with the columns and stand-ins that the terms read."""
    frame = used_columns(terms, rows.frame)
    cells, index = rows.pairs()
    if not rows.complete:
        if frame.shape[1]:
            raise InputError(
                f"The pairs without a row have no value of {describe_labels(frame.columns)}. List "
                "every pair in the data, or build the term from the table of places with "
                "absdiff(x), distance(x, y) or great_circle(lon, lat)."
            )
        frame = pd.DataFrame(index=index)
    return frame.assign(**{name: term.by_pair(geography, cells) for name, term in nested.items()})
