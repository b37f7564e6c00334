"""The derivative of each row of a factor in that row's own value of a variable.

The chain rule takes operators and common functions exactly. Anything else, such as a spline or the
caller's function, is differenced with a step that each row shrinks until its slope settles.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted
from spcore._data.formula.arithmetic import conjunction, disjunction, power
from spcore._data.formula.factor import FormulaFactor
from spcore._data.formula.program import (
    COMPARISONS,
    Column,
    Constant,
    MethodCall,
    Node,
    Step,
    inputs,
    require_whole,
    run,
    walk,
)
from spcore._data.formula.values import as_values
from spcore._data.formula.vocabulary import is_known
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError

# Continuous functions, each with its partial derivatives. A kink has the mean of its two slopes.
_RULES: list[tuple[tuple[Any, ...], Callable[..., tuple[Any, ...]]]] = [
    ((operator.add, np.add), lambda a, b: (1, 1)),
    ((operator.sub, np.subtract), lambda a, b: (1, -1)),
    ((operator.mul, np.multiply), lambda a, b: (b, a)),
    ((operator.truediv, np.divide), lambda a, b: (1 / b, -a / b / b)),
    ((power, np.power), lambda a, b: (b * a ** (b - (b != 0)), a**b * np.log(a + (a == 0)))),
    ((operator.neg, np.negative), lambda a: (-1,)),
    ((np.square,), lambda a: (2 * a,)),
    ((np.sqrt,), lambda a: (0.5 / np.sqrt(a),)),
    ((np.exp, np.expm1), lambda a: (np.exp(a),)),
    ((np.log,), lambda a: (1 / a,)),
    ((np.log2,), lambda a: (1 / (a * np.log(2)),)),
    ((np.log10,), lambda a: (1 / (a * np.log(10)),)),
    ((np.log1p,), lambda a: (1 / (1 + a),)),
    ((np.arcsinh,), lambda a: (1 / np.hypot(a, 1),)),
    ((np.abs, np.fabs), lambda a: (np.sign(a),)),
    ((np.maximum,), lambda a, b: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5))),
    ((np.minimum,), lambda a, b: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5))),
]
# Differences of the fourth order, central, forward and backward, from f(x + offset·h) − f(x).
_OFFSETS = np.array([[-2, -1, 1, 2], [1, 2, 3, 4], [-1, -2, -3, -4]])
_WEIGHTS = np.array([[1, -8, 8, -1], [48, -36, 16, -3], [-48, 36, -16, 3]]) / 12
_STEP = (
    "it is a step, whose slope is zero wherever it has one (write a kink as I(x * (x > 0)), and a "
    "category as C(x) in every term)"
)

Curve = Callable[[IntArray, FloatArray], FloatArray]


class NoSlopeError(InputError):
    """A factor has no derivative that describes how it responds to a variable."""


def slope(
    factor: FormulaFactor, name: str, table: pd.DataFrame, fitted: pd.DataFrame
) -> FloatArray:
    """The derivative of the factor's columns on `table`, which holds the fitted rows."""
    if factor.levels is not None:
        raise NoSlopeError(_STEP)
    if isinstance(factor.program, Column):
        return np.ones((1, 1))
    require_whole(factor.program)
    if not factor.is_rowwise(fitted):
        raise NoSlopeError("a row's value depends on other rows")
    program, table = _extended(factor.program), table[factor.inputs].astype({name: np.float64})
    seen = np.concatenate([table[name], fitted[name]], dtype=np.float64)
    low, high = seen[np.isfinite(seen)].min(), seen[np.isfinite(seen)].max()
    if low == high:
        low, high = low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2
    with np.errstate(all="ignore"):
        steps = [node for node in walk(program) if isinstance(node, Step) and name in inputs(node)]
        if not all(map(_rule, steps)) and _jumps(_curve(program, name, table), seen, len(table)):
            raise NoSlopeError(_STEP)
        result = _derivative(program, name, table, (low, high))
    result = np.where(table[name].isna().to_numpy()[:, None], 0.0, result)
    if count := int((~np.isfinite(result)).any(axis=1).sum()):
        raise NoSlopeError(f"its slope is infinite or undefined in {counted(count, 'row')}")
    return result


def _extended(node: Node) -> Node:
    """The program with B-splines that continue past their boundary knots instead of raising."""
    if not isinstance(node, Step):
        return node
    node = replace(node, arguments=tuple(map(_extended, node.arguments)))
    if not is_known(node.function.value, "bs") or "extrapolation" in node.keywords:
        return node
    arguments = (*node.arguments, Constant("extend", "extend"))
    return replace(node, arguments=arguments, keywords=(*node.keywords, "extrapolation"))


def _rule(step: Step) -> Callable[..., tuple[Any, ...]] | None:
    function = step.function.value
    if is_known(function, "I"):
        return lambda a: (1,)
    if function is abs or (isinstance(function, MethodCall) and function.name == "abs"):
        return lambda a: (np.sign(a),)
    rules = (rule for known, rule in _RULES if any(function is one for one in known))
    return next(rules, None) if step.elementwise else None


def _derivative(node: Node, name: str, table: pd.DataFrame, bounds: tuple[float, float]) -> Any:
    if not isinstance(node, Step):
        return np.ones((1, 1))
    if any(node.function.value is one for one in (*COMPARISONS, conjunction, disjunction)):
        return np.zeros((1, 1))
    if (rule := _rule(node)) is None:
        x = table[name].to_numpy()
        # A function of one attribute at two places often has a kink where the two are equal.
        twins = [table[other] for other in inputs(node) if other != name]
        tied = [x == twin for twin in twins if twin.dtype.kind in "iuf" and twin.nunique() > 2]
        return _difference(
            _curve(node, name, table), x, *bounds, np.any([np.isnan(x), *tied], axis=0)
        )
    values = [_block(argument, table) for argument in node.arguments]
    total = np.zeros((1, 1))
    for argument, outer in zip(node.arguments, rule(*values), strict=True):
        if name in inputs(argument):
            inner = _derivative(argument, name, table, bounds)
            total = total + np.where(inner == 0, 0.0, outer * inner)
    return total


def _block(node: Node, table: pd.DataFrame) -> FloatArray:
    try:
        if isinstance(node, Constant):
            return np.full((1, 1), node.value, dtype=np.float64)
        values = as_values(run(node, table), "", table.index)[0]
    except Exception as error:
        raise NoSlopeError(f"it fails between the observed values ({error})") from error
    if isinstance(values, pd.Categorical):
        raise NoSlopeError(_STEP)
    return values


def _curve(node: Node, name: str, table: pd.DataFrame) -> Curve:
    """The program as a function of some rows, and of new values of the variable in them."""

    def curve(rows: IntArray, x: FloatArray) -> FloatArray:
        part = table.iloc[rows].copy()
        part[name] = x
        return _block(node, part)

    return curve


def _difference(
    curve: Curve, x: FloatArray, low: float, high: float, central: BoolArray
) -> FloatArray:
    """Slopes by differences, or NaN where they do not settle.

    They stay within [low, high], except in the rows that must have a `central` difference.
    """
    centre = curve(np.arange(len(x)), x)
    result = np.full(centre.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(x))
    previous, previous_error = result[rows], np.full(len(rows), np.inf)
    largest = np.zeros(len(rows))
    h = np.exp2(np.floor(np.log2(high - low)) - 9)
    for _ in range(60):
        at = x[rows]
        side = np.where(at - 2 * h < low, 1, np.where(at + 2 * h > high, 2, 0)) * ~central[rows]
        estimate: Any = sum(
            weights[:, None] / h * (curve(rows, at + offsets * h) - centre[rows])
            for offsets, weights in zip(_OFFSETS[side].T, _WEIGHTS[side].T, strict=True)
        )
        size, change = np.abs(estimate).max(axis=1), np.abs(estimate - previous).max(axis=1)
        largest = np.fmax(largest, np.where(np.isfinite(size), size, 0))
        rounding = 8 * np.finfo(float).eps * np.abs(centre[rows]).max(axis=1) / h
        error = change / size
        # Once rounding has taken over, the longer step was the better one.
        noisy = (change <= rounding) | ((previous_error < 1e-3) & (error > previous_error))
        done = noisy | (error < 1e-8) | (size < 1e-14 * largest)
        result[rows[done]] = np.where(noisy[:, None], previous, estimate)[done]
        going = ~done & (h > 8 * np.spacing(np.abs(at)))
        rows, largest, h = rows[going], largest[going], h / 8
        previous, previous_error = estimate[going], error[going]
        if len(rows) == 0:
            break
    return result


def _jumps(curve: Curve, seen: FloatArray, n: int) -> bool:
    """Whether the curve of some row jumps within the values seen.

    Each interval is cut in eight, and the piece whose rise is least like the others' is cut again.
    That excess shrinks with the piece at a kink, grows at a pole, and stays at a jump.
    """
    count = 256
    edges = np.quantile(seen[np.isfinite(seen)], np.linspace(0, 1, count + 1), method="nearest")
    left, right = np.r_[edges[:-1], [edges[0]] * count], np.r_[edges[1:], [edges[-1]] * count]
    rows = np.repeat(np.random.default_rng(0).integers(n, size=2 * count), 9)
    intervals, excesses = np.arange(2 * count), []
    for cut in range(10):
        points = np.linspace(left, right, 9, axis=1)
        heights = curve(rows, points.ravel()).reshape(2 * count, 9, -1)
        heights = np.where(np.isfinite(heights), heights, np.nan)
        rises = np.diff(heights, axis=1)
        if cut == 0:
            scale = np.nan_to_num(np.abs(rises)).max(axis=(0, 1))
        excess = np.nan_to_num(np.abs(rises - np.median(rises, axis=1, keepdims=True)) / scale)
        piece = excess.max(axis=2).argmax(axis=1)
        left, right = points[intervals, piece], points[intervals, piece + 1]
        excesses.append(excess[intervals, piece].max(axis=1))
    last, earlier = excesses[-1], excesses[-4]
    return bool(((last > 1e-5) & (np.abs(last - earlier) < 0.1 * last)).any())
