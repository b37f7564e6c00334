"""An expression as steps on columns, with all else fixed at the values that it had in the fit."""

import ast
import operator
import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spcore._data.formula.arithmetic import (
    conjunction,
    converted,
    disjunction,
    negation,
    on_numbers,
)
from spcore._data.formula.vocabulary import known_names
from spcore.exceptions import InputError

COMPARISONS = (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)
# What turns a missing value into true or false: in any argument, or only in the first.
_TESTS = (
    *COMPARISONS,
    *(conjunction, disjunction, negation, np.isclose),
    *(np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
)
_TESTS_OF_FIRST = (np.where, np.isin, np.digitize)
_TESTING_METHODS = ("eq", "ne", "lt", "le", "gt", "ge", "between")


@dataclass(frozen=True, eq=False)
class Column:
    """A variable of the table."""

    name: str


@dataclass(frozen=True, eq=False)
class Constant:
    """A function or value that does not vary with the data.

    If `value` is the copy of a function, `original` is the one that pickle can find by name.
    """

    text: str
    value: Any
    original: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out what cannot be pickled or found again, so that the rest of a fit survives."""
        if self.text in known_names() and self.value is known_names()[self.text]:
            return _known_constant, (self.text,)
        try:
            return _unpickled_constant, (self.text, pickle.dumps(self.original or self.value))
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return Lost, (self.text, None)


class Lost(Constant):
    """A constant that did not survive pickling."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Lost, (self.text, None)


def _known_constant(name: str) -> Constant:
    return Constant(name, known_names()[name])


def _unpickled_constant(text: str, payload: bytes) -> Constant:
    try:
        return Constant(text, pickle.loads(payload))
    except (AttributeError, ImportError):
        return Lost(text, None)


@dataclass(frozen=True, eq=False)
class Step:
    """A call. The last arguments are passed by `keywords`.

    Attributes
    ----------
    state
        What a stateful transform, such as a spline, learnt in the fit.
    integers
        Whether the arguments' integers are "numbers" or are "kept", as in a comparison.
    elementwise
        Whether each row of the result is known to come from that row of the arguments.
    """

    function: Constant
    arguments: tuple["Node", ...]
    keywords: tuple[str, ...] = ()
    state: dict[str, Any] | None = None
    integers: Literal["numbers", "kept"] = "numbers"
    elementwise: bool = False

    def apply(self, values: Sequence[Any]) -> Any:
        """The result for these values of the arguments."""
        if self.state is not None:
            return self._call(converted(values[0], np.float64), *values[1:], _state=self.state)
        return self._call(*values) if self.integers == "kept" else on_numbers(self._call, values)

    @property
    def tested(self) -> tuple["Node", ...]:
        """The arguments in which a missing value would silently count as true or false."""
        function = self.function.value
        method = function.name if isinstance(function, MethodCall) else None
        if any(function is test for test in _TESTS) or method in _TESTING_METHODS:
            return () if "fill_value" in self.keywords else self.arguments
        types = (node.value for node in self.arguments if isinstance(node, Constant))
        to_bool = method == "astype" and any(kind in (bool, "bool") for kind in types)
        first = method == "isin" or any(function is test for test in _TESTS_OF_FIRST)
        return self.arguments[:1] if to_bool or first else ()

    def _call(self, *values: Any, **state: Any) -> Any:
        if not self.elementwise:  # It may write to its arguments.
            values = tuple(v.copy() if isinstance(v, pd.Series | np.ndarray) else v for v in values)
        cut = len(values) - len(self.keywords)
        named = dict(zip(self.keywords, values[cut:], strict=True))
        return self.function.value(*values[:cut], **named, **state)


Node = Column | Constant | Step


@dataclass(frozen=True)
class MethodCall:
    """Calls the method of this name on its first argument."""

    name: str

    def __call__(self, owner: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return getattr(owner, self.name)(*arguments, **keywords)


@dataclass(frozen=True)
class Code:
    """Syntax that is left to Python, such as a lambda, as a function of the names in it."""

    tree: ast.expr
    names: tuple[str, ...]

    def __call__(self, *values: Any) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")
        return eval(code, dict(zip(self.names, values, strict=True)))


def run(node: Node, table: pd.DataFrame | Mapping[str, pd.Series]) -> Any:
    """The value of a program on a table."""
    if isinstance(node, Column):
        return table[node.name]
    if isinstance(node, Constant):
        return node.value
    return node.apply([run(argument, table) for argument in node.arguments])


def walk(node: Node) -> Iterator[Node]:
    """Every node of a program, from the left."""
    yield node
    if isinstance(node, Step):
        for part in (node.function, *node.arguments):
            yield from walk(part)


def inputs(node: Node) -> list[str]:
    """The variables that a program reads."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Column)))


def require_whole(node: Node) -> None:
    """Refuse a program of which pickling lost a part."""
    for part in walk(node):
        if isinstance(part, Lost):
            raise InputError(
                f"The formula uses {part.text!r}, which was lost in pickling, as lambdas and local "
                "functions are. Define it at the top level of a module, and fit again."
            )
