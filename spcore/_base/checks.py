"""Checks on options, and the warning about doubtful input."""

import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from spcore._progress import erase_line
from spcore.exceptions import DataWarning, InputError


def check_option(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not (value is None or np.isscalar(value)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {value!r}.")


def check_count(name: str, value: Any, minimum: int) -> None:
    """Raise unless `value` is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}.")


def warn_about_data(message: str) -> None:
    """Issue a `DataWarning` at the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spcore."):
        level, frame = level + 1, frame.f_back
    erase_line()
    warnings.warn(message, DataWarning, stacklevel=level)
