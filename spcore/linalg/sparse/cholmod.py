"""CHOLMOD, through scikit-sparse, as a second Cholesky back end."""

import os
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg.sparse.decomposition import INDEFINITE, Decomposition
from spcore.linalg.sparse.pattern import Pattern

# Factors copied from one analysis share CHOLMOD's workspace.
_LOCK = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def import_cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'backend="cholmod" needs scikit-sparse: install SuiteSparse and the "cholmod" extra.'
        ) from error
    return cholmod


def analyze_pattern(pattern: Pattern, values: FloatArray) -> Any:
    """CHOLMOD's symbolic factor. The supernodal form is LLᵀ, so it detects indefiniteness."""
    return import_cholmod().analyze(pattern.matrix(values).T, mode="supernodal")


class CholmodDecomposition(Decomposition):
    """CHOLMOD's determinant and solves. It cannot invert selectively, so `own` factors for that."""

    def __init__(
        self, pattern: Pattern, symbolic: Any, values: FloatArray, own: Callable[[], Decomposition]
    ) -> None:
        super().__init__(pattern)
        self._make_own = own
        try:
            with _LOCK:
                self._factor = symbolic.cholesky(pattern.matrix(values).T)
        except import_cholmod().CholmodNotPositiveDefiniteError:
            raise FactorizationError(INDEFINITE) from None
        self.sign, self.logdet = 1.0, float(self._factor.logdet())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._make_own, ()

    @cached_property
    def _own(self) -> Decomposition:
        return self._make_own()

    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        with _LOCK:
            return self._factor.solve_A(b.copy(order="F"))

    def unwrapped(self, transpose: bool) -> tuple[Decomposition, FloatArray]:
        return self._own.unwrapped(transpose)

    def invert(self) -> FloatArray:
        return self._own.inverse()

    def differentiate(self, direction: FloatArray) -> FloatArray:
        return self._own.differentiate(direction)
