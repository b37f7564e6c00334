"""Restrictions h(θ) = 0 on named parameters, with their Jacobian at the estimates."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.labels import counted
from spcore._typing import FloatArray
from spcore.exceptions import InputError

RestrictionsLike: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | pd.Series | pd.DataFrame | ArrayLike
)

# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Any, Any]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


@dataclass(frozen=True, eq=False)
class Restrictions:
    """h and ∂h/∂θᵀ at the estimates. `text` is what the user wrote, if it was text."""

    gaps: FloatArray
    jacobian: FloatArray
    linear: bool
    text: str | None = None

    @property
    def counted(self) -> str:
        """Such as "2 linear restrictions"."""
        return counted(self.gaps.size, "linear restriction" if self.linear else "restriction")

    @property
    def null(self) -> str:
        """The null hypothesis in words."""
        return self.text or self.counted


class _Value(NamedTuple):
    """An expression at the estimates. `degree` is 0 for a constant, 1 if linear, and else 2."""

    value: np.float64
    gradient: FloatArray
    degree: int


def read_restrictions(
    given: RestrictionsLike, names: Sequence[str], estimates: FloatArray
) -> Restrictions:
    """Evaluate anything that `Result.wald_test` takes."""
    if isinstance(given, pd.DataFrame):
        if unknown := [column for column in given if column not in names]:
            raise InputError(f"{unknown} are not among the parameters {list(names)}.")
        given = given.reindex(columns=names, fill_value=0).to_numpy()
    elif isinstance(given, Mapping | pd.Series):
        given = [f"{name} = {float(value)!r}" for name, value in given.items()]
    elif isinstance(given, str):
        given = [given]
    if not np.iterable(given):
        raise TypeError(f"restrictions must be text, a mapping or a matrix, not {given!r}.")
    items: list[Any] = list(given)
    if not items:
        raise InputError("There is no restriction to test.")
    if all(isinstance(item, str) for item in items):
        return _from_text(items, names, estimates)
    matrix = np.array(items, dtype=float, ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise InputError(
            f"A restriction matrix needs one column for each of the {len(names)} parameters; "
            f"its shape is {matrix.shape}."
        )
    used = matrix.any(axis=0)
    return Restrictions(matrix[:, used] @ estimates[used], matrix, linear=True)


def _from_text(texts: list[str], names: Sequence[str], estimates: FloatArray) -> Restrictions:
    rows = [row for text in texts for row in _equations(text, names, estimates)]
    null = ", ".join(text if "=" in text and text not in names else f"{text} = 0" for text in texts)
    gaps, gradients, degrees = (np.array(part) for part in zip(*rows, strict=True))
    if np.isfinite(estimates).all() and not np.isfinite([gaps, gradients.sum(axis=1)]).all():
        raise InputError(f"{null!r} has no finite value and derivative at the estimates.")
    return Restrictions(gaps, gradients, bool(degrees.max() <= 1), null)


def _equations(text: str, names: Sequence[str], estimates: FloatArray) -> list[_Value]:
    """Left side less right side, for each of the comma-separated equations."""
    plain = _with_aliases(text, names)
    rows = []
    try:
        for equation in plain.replace("^", "**").split(","):
            sides = [ast.parse(side.strip(), mode="eval").body for side in re.split("=+", equation)]
            gaps = [ast.BinOp(left, ast.Sub(), right) for left, right in pairwise(sides)]
            with np.errstate(all="ignore"):
                rows += [_evaluate(node, estimates) for node in gaps or sides]
    except (SyntaxError, ValueError):
        raise InputError(
            f"Cannot read {text!r} as restrictions on the parameters {list(names)}. Write, for "
            "example, 'lag = 0, x1 + 2 * x2 = 1'. Products, ratios, powers, exp, log and sqrt work."
        ) from None
    return rows


def _with_aliases(text: str, names: Sequence[str]) -> str:
    """Names such as lag[1] or W:np.log(x) are not identifiers, so _0, _1 ... stand in for them."""
    order = sorted(range(len(names)), key=lambda position: -len(names[position]))

    def alias(match: re.Match[str]) -> str:
        written = match[0].strip("`")
        position = names.index(written) if written in names else order[(match.lastindex or 1) - 1]
        before, after = text[: match.start()].strip()[-1:], text[match.end() :].strip()[:1]
        if re.fullmatch(r"[\d.]+", match[0]) and not (before in "," and after in ",="):
            raise InputError(
                f"In {text!r}, {written} may be a number or the parameter of that name. Write "
                f"{written}e0 for the number, or `{written}` for the parameter."
            )
        return f"_{position}"

    spellings = "|".join(f"({_spellings(names[position])})" for position in order)
    return re.sub(rf"(?<![\w.])`?(?:{spellings})`?(?![\w.])", alias, text)


def _spellings(name: str) -> str:
    """A pattern for the name. A formula respells what is in brackets, so spaces there are free."""
    head, bracket, rest = name.partition("(")
    tokens = re.findall(r"\*\*|[\w.]+|\S", rest)
    inside = (r"(?:\*\*|\^)" if token == "**" else re.escape(token) for token in tokens)
    return re.escape(head + bracket) + "".join(rf"\s*{token}" for token in inside)


def _evaluate(node: ast.expr, estimates: FloatArray) -> _Value:
    """The expression's value and gradient, by the chain rule."""
    size = len(estimates)
    match node:
        case ast.Name(id=alias) if alias[0] == "_" and int(alias[1:]) < size:
            position = int(alias[1:])
            return _Value(estimates[position], np.eye(1, size, position)[0], 1)
        case ast.Constant(value=int(number) | float(number)):
            return _Value(np.float64(number), np.zeros(size), 0)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _evaluate(operand, estimates)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            value, gradient, degree = _evaluate(operand, estimates)
            return _Value(-value, -gradient, degree)
        case ast.BinOp(left=left, op=operator, right=right):
            return _combine(_evaluate(left, estimates), operator, _evaluate(right, estimates))
        case ast.Call(func=called, args=[argument], keywords=[]):
            if found := _FUNCTIONS.get(ast.unparse(called).removeprefix("np.")):
                (function, slope), (value, gradient, degree) = found, _evaluate(argument, estimates)
                return _Value(function(value), slope(value) * gradient, 2 * bool(degree))
    raise ValueError("not an arithmetic expression")


def _combine(left: _Value, operator: ast.operator, right: _Value) -> _Value:
    (a, da, first), (b, db, second) = left, right
    match operator:
        case ast.Add():
            return _Value(a + b, da + db, max(first, second))
        case ast.Sub():
            return _Value(a - b, da - db, max(first, second))
        case ast.Mult():
            return _Value(a * b, _scaled(da, b) + _scaled(db, a), min(first + second, 2))
        case ast.Div():
            return _Value(a / b, _scaled(da, 1 / b) - _scaled(db, a / b**2), 2 if second else first)
        case ast.Pow():
            gradient = _scaled(da, b * a ** (b - 1)) + _scaled(db, a**b * np.log(a))
            return _Value(a**b, gradient, 2 * bool(first or second))
    raise ValueError("not an arithmetic expression")


def _scaled(gradient: FloatArray, factor: float) -> FloatArray:
    """factor × gradient, in which a zero stays zero even if the factor is NaN."""
    return np.where(gradient == 0, 0.0, factor * gradient)
