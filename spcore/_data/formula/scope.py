"""Turning an expression into a program, by evaluating it once on the data of the fit."""

import ast
import builtins
import operator
from collections.abc import Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._data.formula.arithmetic import (
    conjunction,
    decoded,
    disjunction,
    is_boolean_category,
    negation,
    power,
)
from spcore._data.formula.columns import has_column, plain_column, read_column
from spcore._data.formula.context import snapshot
from spcore._data.formula.expression import unquoted
from spcore._data.formula.program import COMPARISONS, Code, Column, Constant, MethodCall, Node, Step
from spcore._data.formula.vocabulary import (
    is_known,
    known_names,
    too_many_arguments,
    unknown_function,
    unknown_variable,
)

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: negation,
    ast.BitAnd: conjunction,
    ast.BitOr: disjunction,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_VECTORS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list)
_MARKS = ("I", "C", "factor", "hashed")


class Bound(NamedTuple):
    """A program and its value in the fit."""

    node: Node
    value: Any


def _constant(text: str, value: Any) -> Bound:
    return Bound(Constant(text, value), value)


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _tupled(*items: Any) -> tuple[Any, ...]:
    return items


class Scope:
    """Resolves names: to a column, else to the caller's variable, else to a known name.

    A function is never a column, so a column called C or np hides nothing.

    Attributes
    ----------
    columns
        Private copies of the variables read so far.
    borrowed
        Those of them that are the caller's vectors, and not columns of the frame.
    """

    def __init__(self, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> None:
        self.frame, self.context = frame, context or {}
        self.columns: dict[str, pd.Series] = {}
        self.borrowed: set[str] = set()

    def bind(self, tree: ast.expr) -> Bound:
        """The program for `tree`. A statistic of the data, such as x.mean(), becomes a constant."""
        match tree:
            case ast.Constant(value):
                return _constant(repr(value), value)
            case ast.Name(name):
                return self.variable(unquoted(name))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return self._operation(tree, _OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._operation(tree, _OPERATORS[type(op)], operand)
            case ast.Attribute(owner, name):
                parts = [self._owner(owner, name), _constant(name, name)]
                return self._step(tree, getattr, parts, integers="kept")
            case ast.Subscript(owner, index):
                parts = [self._indexed(owner), self.bind(index)]
                return self._step(tree, operator.getitem, parts, integers="kept")
            case ast.List(items) | ast.Tuple(items) if not _unpacks(items):
                build = _listed if isinstance(tree, ast.List) else _tupled
                return self._step(tree, build, [*map(self.bind, items)], integers="kept")
            case ast.Call(_, arguments, keywords) if not _unpacks([*arguments, *keywords]):
                return self._call(tree)
        return self._code(tree)

    def variable(self, name: str) -> Bound:
        """A name that is used as a value."""
        if name not in self.columns and has_column(self.frame, name):
            self.columns[name] = read_column(self.frame, name)
        if name in self.columns:
            return Bound(Column(name), self.columns[name])
        value = self._outer(name)
        if not self._is_vector(value):
            return _constant(name, value)
        series = pd.Series(value.array if isinstance(value, pd.Series) else value)
        self.columns[name] = plain_column(series.set_axis(self.frame.index))
        self.borrowed.add(name)
        return Bound(Column(name), self.columns[name])

    def _outer(self, name: str) -> Any:
        """The value of a name that is no column. A table on the same rows is put in their order."""
        for names in (self.context, known_names(), vars(builtins)):
            if name in names:
                value, rows = names[name], self.frame.index
                labelled = isinstance(value, pd.Series | pd.DataFrame)
                return value.reindex(rows) if labelled and is_reordering(value, rows) else value
        raise unknown_variable(name, self.frame.columns)

    def _is_vector(self, value: Any) -> bool:
        """Whether the value has one entry for each row. A Series with other labels is a mapping."""
        if not isinstance(value, _VECTORS) or getattr(value, "ndim", 1) != 1:
            return False
        if isinstance(value, pd.Series) and not value.index.equals(self.frame.index):
            return False
        return len(value) == len(self.frame)

    def _indexed(self, tree: ast.expr) -> Bound:
        """What is subscripted: a vector of the caller's is then a table to look values up in."""
        if isinstance(tree, ast.Name) and not has_column(self.frame, name := unquoted(tree.id)):
            return _constant(name, self._outer(name))
        return self.bind(tree)

    def _owner(self, tree: ast.expr, attribute: str) -> Bound:
        """What has an attribute: a module comes before a column of its name."""
        if isinstance(tree, ast.Name):
            name = tree.id
            for outer in (self.context.get(name), known_names().get(name)):
                if isinstance(outer, ModuleType | type) and hasattr(outer, attribute):
                    return _constant(name, outer)
            outside = not (name in self.context or name in known_names() or hasattr(builtins, name))
            if outside and not has_column(self.frame, unquoted(name)):
                raise unknown_variable(f"{name}.{attribute}", self.frame.columns)
        return self.bind(tree)

    def _function(self, name: str) -> Any:
        for names in (self.context, known_names(), vars(builtins)):
            if callable(names.get(name)):
                return names[name]
        raise unknown_function(name)

    def _call(self, tree: ast.Call) -> Bound:
        callee, parts = tree.func, []
        if isinstance(callee, ast.Name):
            function = self._function(unquoted(callee.id))
        elif not isinstance(callee, ast.Attribute):
            return self._code(tree)
        elif isinstance((owner := self._owner(callee.value, callee.attr)).node, Constant):
            function = getattr(owner.value, callee.attr)
        else:
            function, parts = MethodCall(callee.attr), [owner]
        if ast.unparse(callee) in ("pmin", "pmax") and is_known(function) and len(tree.args) > 2:
            first = ast.Call(callee, tree.args[:-1], [])
            return self._call(ast.Call(callee, [first, tree.args[-1]], tree.keywords))
        bind = self._operand if isinstance(function, np.ufunc) else self.bind
        parts += map(bind, [*tree.args, *(keyword.value for keyword in tree.keywords)])
        if is_known(function, "Q"):
            return self.variable(str(parts[0].value))
        stateful = getattr(function, "__is_stateful_transform__", False)
        marks = is_known(function, *_MARKS)
        universal = isinstance(function, np.ufunc) and len(parts) == function.nin
        if isinstance(function, np.ufunc) and len(tree.args) > function.nin:
            raise too_many_arguments(function)
        return self._step(
            tree,
            function,
            parts,
            keywords=tuple(keyword.arg for keyword in tree.keywords),
            state={} if stateful else None,
            integers="kept" if marks else "numbers",
            elementwise=marks
            or (stateful and is_known(function))
            or (universal and not function.signature and _no_fixed_rows(parts)),
        )

    def _operation(self, tree: ast.expr, function: Any, *operands: ast.expr) -> Bound:
        parts = [*map(self._operand, operands)]
        integers = "kept" if function in (*COMPARISONS, conjunction, disjunction) else "numbers"
        return self._step(
            tree, function, parts, integers=integers, elementwise=_no_fixed_rows(parts)
        )

    def _operand(self, tree: ast.expr) -> Bound:
        part = self.bind(tree)
        if is_boolean_category(part.value):
            return self._step(tree, decoded, [part], integers="kept", elementwise=True)
        return part

    def _code(self, tree: ast.expr) -> Bound:
        nodes = list(ast.walk(tree))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        parts = {}
        for node in nodes:
            match node:
                case ast.Call(ast.Name(name)) if name not in local:
                    parts[name] = _constant(name, self._function(name))
                case ast.Attribute(ast.Name(name) as owner, attribute) if name not in local:
                    parts[name] = self._owner(owner, attribute)
                case ast.Name(name) if name not in local and name not in parts:
                    parts[name] = self.bind(node)
        return self._step(tree, Code(tree, tuple(parts)), list(parts.values()))

    def _step(self, tree: ast.expr, function: Any, parts: Sequence[Bound], **options: Any) -> Bound:
        text = ast.unparse(tree.func if isinstance(tree, ast.Call) else tree)
        nodes = tuple(part.node for part in parts)
        value = Step(Constant(text, function), nodes, **options).apply([p.value for p in parts])
        fixed = all(isinstance(node, Constant) for node in nodes)
        deferred = isinstance(tree, ast.Lambda | ast.GeneratorExp)
        if (fixed and not deferred) or _is_scalar(value):
            return _constant(ast.unparse(tree), value)
        nodes = tuple(self._kept(n) if isinstance(n, Constant) else n for n in nodes)
        return Bound(Step(self._kept(Constant(text, function)), nodes, **options), value)

    def _kept(self, constant: Constant) -> Constant:
        """The constant as a copy that belongs to the fit."""
        value = constant.value
        if is_known(value):
            names = (name for name, known in known_names().items() if known is value)
            return Constant(next(names), value)
        original = value if isinstance(value, FunctionType) else None
        return Constant(constant.text, snapshot(value, self.context.get("__name__")), original)


def is_reordering(value: pd.Series | pd.DataFrame, rows: pd.Index) -> bool:
    """Whether the value's labels are those of the rows, in another order."""
    index = value.index
    if len(index) != len(rows) or index.equals(rows):
        return False
    return bool(index.is_unique and rows.is_unique and rows.isin(index).all())


def _unpacks(items: Sequence[ast.AST]) -> bool:
    """Whether any item is *items or **items."""
    return any(isinstance(i, ast.Starred) or getattr(i, "arg", "") is None for i in items)


def _is_scalar(value: Any) -> bool:
    """pandas takes the wrapper round a transform's result for a number."""
    return pd.api.types.is_scalar(value) and not hasattr(value, "__wrapped__")


def _no_fixed_rows(parts: Sequence[Bound]) -> bool:
    """Whether every constant is a scalar, and so is tied to no rows."""
    return all(_is_scalar(p.value) for p in parts if isinstance(p.node, Constant))
