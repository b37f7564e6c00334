"""Trouble in a fit, reported three ways: a warning, a flag and a line in the summary."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from spcore._progress import erase_line
from spcore.exceptions import SpcoreWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Notice:
    """One thing the reader of a result should know.

    Parameters
    ----------
    flag
        A short key for programs, such as ``"not_converged"``, ``"boundary"``,
        ``"weak_identification"`` or ``"approximation"``.
    message
        A sentence for people.
    category
        The warning to raise. With None the notice is only recorded on the result.

    Examples
    --------
    >>> Notice("boundary", "The lag is on the edge of its space.").flag
    'boundary'
    """

    flag: str
    message: str
    category: type[Warning] | None = SpcoreWarning


# The warnings module's filters are process-wide; a context variable is private to its thread.
_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def warn(notices: Iterable[Notice]) -> None:
    """Issue each notice as a warning that points at the first line outside spcore."""
    collected = _collector.get()
    for notice in notices:
        if collected is not None:
            collected.append(notice)
        elif notice.category is not None:
            erase_line()
            warnings.warn(notice.message, notice.category, stacklevel=_caller_level())


@contextmanager
def collect_notices() -> Iterator[list[Notice]]:
    """Gather in a list, instead of issuing, whatever this thread passes to `warn`."""
    collected: list[Notice] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def _caller_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    return level
