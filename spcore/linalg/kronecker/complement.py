"""The route to log |S₂₂| through the few cells left out."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray
from spcore.linalg.kronecker.block import OmittedBlock
from spcore.linalg.kronecker.routes import Route, combine, quadratic_logdet
from spcore.linalg.kronecker.spectrum import LogDeterminant, whole_logdet
from spcore.linalg.kronecker.whole import WholeTable, clears_edge, solves_directly

# Nearer than this to the edge of the space, a corrected solve loses too many digits.
_LEAST_GAP = 1e-3


class ComplementRoute(Route):
    """log |S₂₂| = log |S| + log |C|, where C is the block of S⁻¹ on the few cells left out."""

    name = "complement"

    def __init__(self, filter: WholeTable, mask: BoolArray, seed: int) -> None:
        super().__init__(filter, mask, seed)
        count = mask.size - self.size
        require_memory(64 * count**2, f"a determinant on {count:,} cells", 'Use route="series".')
        self._last: tuple[list[float], OmittedBlock] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ComplementRoute, (self.filter, self.mask, self.seed)

    def logdet(self, delta: FloatArray) -> LogDeterminant:
        block = OmittedBlock(self.filter, self.mask, delta, order=2)
        return combine(self.filter.logdet(delta), 1.0, block.logdet)

    def solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        """Where the whole table's solve is direct, a second one clears the cells left out."""
        filter, few = self.filter, self.mask.size - self.size <= sum(self.mask.shape)
        # Two solves must beat an iteration, as one does that needs half of the digits.
        if not (
            few
            and solves_directly(filter, delta, tol**0.5)
            and clears_edge(filter, delta, _LEAST_GAP)
        ):
            return super().solve(delta, b, transpose, tol)
        last = self._last
        if last is None or last[0] != delta.tolist():
            last = self._last = delta.tolist(), OmittedBlock(filter, self.mask, delta, order=0)
        (rows, columns), inverse = last[1].cells, last[1].inverse
        solved, sources = filter.solve(delta, b, transpose=transpose), np.zeros(b.shape)
        sources[..., rows, columns] = solved[..., rows, columns] @ (
            inverse if transpose else inverse.T
        )
        solved -= filter.solve(delta, sources, transpose=transpose)
        solved[..., rows, columns] = 0.0
        return solved

    @cached_property
    def _whole(self) -> tuple[float, tuple[FloatArray, FloatArray]]:
        """The share of the whole filter's longer walks thought to survive, and the exact rest."""
        first, second = self.low_traces
        whole = self.filter.logdet(np.zeros(3))
        pairs = -np.trace(whole.hessian)
        kept = np.trace(second) / pairs if pairs > 0 else (self.size / self.mask.size) ** 2
        share = float(np.clip(kept, 0, 1) ** 1.5)
        return share, (first + share * whole.gradient, second + share * whole.hessian)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        delta, (share, rest) = self.defined(coefficients), self._whole
        whole = whole_logdet(self.filter.destination, self.filter.origin, delta, rough=True)
        return combine(quadratic_logdet(rest, delta), share, whole)
