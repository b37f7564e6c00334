"""The caller's variables and functions, and copies of them that later changes do not reach."""

import copy
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CellType, CodeType, FunctionType
from typing import Any


def capture_context(depth: int = 1) -> Mapping[str, Any]:
    """The names visible `depth` calls above the caller: 1, in a constructor, is the user's."""
    frame = sys._getframe(depth + 1)
    while frame.f_back and frame.f_globals.get("__name__") == "spcore._progress":
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


def snapshot(value: Any, module: str | None, copies: dict[int, Any] | None = None) -> Any:
    """A deep copy, or the value itself if it allows none.

    A function of the caller's `module` is copied with the outer variables that it reads.
    """
    copies = {} if copies is None else copies
    if isinstance(value, FunctionType) and value.__globals__.get("__name__") == module:
        return copies.get(id(value)) or _copy_function(value, module, copies)
    with suppress(Exception):
        return copy.deepcopy(value)
    return value


def _copy_function(function: FunctionType, module: str | None, copies: dict[int, Any]) -> Any:
    outer, cells = function.__globals__, function.__closure__ or ()
    names: dict[str, Any] = {
        name: outer[name] for name in ("__name__", "__builtins__") if name in outer
    }
    closure = tuple(CellType() for _ in cells)
    twin = copies[id(function)] = FunctionType(function.__code__, names, closure=closure)
    twin.__dict__.update(function.__dict__)
    twin.__defaults__ = snapshot(function.__defaults__, module, copies)
    twin.__kwdefaults__ = snapshot(function.__kwdefaults__, module, copies)
    for name in outer.keys() & set(_global_names(function.__code__)):
        names[name] = snapshot(outer[name], module, copies)
    for old, new in zip(cells, closure, strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            new.cell_contents = snapshot(old.cell_contents, module, copies)
    return twin


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
