"""What a back end supplies. Its arguments are trusted: `Factor` checks them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.linalg.sparse.pattern import Pattern

SINGULAR = "The matrix is singular."
INDEFINITE = "The matrix is not positive definite."


def log_product(pivots: FloatArray) -> tuple[float, float]:
    """The sign of the product of non-zero pivots, and the logarithm of its size."""
    sign = -1.0 if np.count_nonzero(pivots < 0) % 2 else 1.0
    return sign, float(np.log(np.abs(pivots)).sum())


class Decomposition(ABC):
    """A factorized matrix A. Matrices come and go as vectors of values on the pattern."""

    logdet: float
    sign: float

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.known_inverse: FloatArray | None = None

    @abstractmethod
    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        """A⁻¹b, or A⁻ᵀb, for C-ordered columns."""

    @abstractmethod
    def invert(self) -> FloatArray:
        """A⁻¹ on the pattern, computed afresh."""

    @abstractmethod
    def differentiate(self, direction: FloatArray) -> FloatArray:
        """−A⁻¹BA⁻¹ on the pattern."""

    def inverse(self) -> FloatArray:
        """A⁻¹ on the pattern, computed once."""
        if self.known_inverse is None:
            self.known_inverse = self.invert()
        return self.known_inverse

    def traces(
        self, directions: FloatArray, pairs: Sequence[tuple[int, int]]
    ) -> tuple[FloatArray, float]:
        """tr(A⁻¹Bₐ) for each row, and Σ tr(A⁻¹BₐA⁻¹B_b) over `pairs` that hold both orders."""
        transposes = directions[:, self.pattern.mirror]
        total = -sum(self.differentiate(directions[a]) @ transposes[b] for a, b in pairs)
        return transposes @ self.inverse(), float(total)

    def unwrapped(self, transpose: bool) -> tuple["Decomposition", FloatArray]:
        """The decomposition of R A R⁻¹ that does the work, and the diagonal of R."""
        return self, np.ones(self.pattern.n)

    def product(
        self, middle: FloatArray, right: "Decomposition", transposes: tuple[bool, bool]
    ) -> FloatArray:
        """A⁻¹BC⁻¹ by solves for a batch of columns at a time, which any two back ends allow."""
        pattern, matrix = self.pattern, self.pattern.matrix(middle)
        out, batch = np.empty(pattern.nnz), max(1, 2**22 // pattern.n)
        for low in range(0, pattern.n, batch):
            high = min(low + batch, pattern.n)
            columns = right.solve(np.eye(pattern.n, high - low, -low), transposes[1])
            columns = self.solve(np.ascontiguousarray(matrix @ columns), transposes[0])
            part = slice(pattern.indptr[low], pattern.indptr[high])
            out[pattern.mirror[part]] = columns[pattern.indices[part], pattern.rows[part] - low]
        return out


@dataclass(frozen=True, eq=False)
class Similarity:
    """The map A ↦ R A R⁻¹ for R = diag(root)."""

    pattern: Pattern
    root: FloatArray

    @cached_property
    def ratio(self) -> FloatArray:
        """Rᵢ / Rⱼ for each entry of the pattern."""
        return np.repeat(self.root, np.diff(self.pattern.indptr)) / self.root[self.pattern.indices]


class ScaledDecomposition(Decomposition):
    """A, through the decomposition `inner` of the symmetric matrix R A R⁻¹."""

    def __init__(self, inner: Decomposition, similarity: Similarity) -> None:
        super().__init__(inner.pattern)
        self._inner, self._similarity = inner, similarity
        self.sign, self.logdet = inner.sign, inner.logdet

    def _root(self, transpose: bool) -> FloatArray:
        return 1 / self._similarity.root if transpose else self._similarity.root

    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        scale = self._root(transpose)[:, None]
        return self._inner.solve(b * scale, False) / scale

    def invert(self) -> FloatArray:
        return self._inner.inverse() / self._similarity.ratio

    def differentiate(self, direction: FloatArray) -> FloatArray:
        ratio = self._similarity.ratio
        return self._inner.differentiate(direction * ratio) / ratio

    def unwrapped(self, transpose: bool) -> tuple[Decomposition, FloatArray]:
        return self._inner.unwrapped(transpose)[0], self._root(transpose)
