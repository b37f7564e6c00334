"""What every factorization offers, whichever back end made it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.linalg.sparse.pattern import Matrix, Pattern


@dataclass(frozen=True, eq=False)
class SelectedInverse:
    """The entries of Z = A⁻¹, or of a derivative of it, that lie on a pattern.

    A matrix passed to a method must lie on the pattern too, and may be a vector of values.
    """

    pattern: Pattern
    values: FloatArray

    @property
    def matrix(self) -> sparse.csr_array:
        """The known entries as a sparse matrix. The others are unknown, not zero."""
        return self.pattern.matrix(self.values)

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> FloatArray:
        """Z[rows, cols], element by element."""
        return self.values[self.pattern.locate(rows, cols)]

    def diagonal(self, left: Matrix | None = None) -> FloatArray:
        """diag(Z), or diag(left · Z)."""
        if left is None:
            return self.values[self.pattern.diagonal]
        return self.pattern.row_sums(self.pattern.values(left) * self.values[self.pattern.mirror])

    def trace(self, left: Matrix | None = None) -> float:
        """tr(Z), or tr(left · Z)."""
        return float(self.diagonal(left).sum())


class Factor(ABC):
    """A factorized square matrix A. It never changes, so threads may share it.

    Attributes
    ----------
    logdet : log |det A|.
    sign : the sign of det A.
    """

    logdet: float
    sign: float

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._inverse: SelectedInverse | None = None

    def solve(self, b: ArrayLike, transpose: bool = False) -> FloatArray:
        """A⁻¹b, or A⁻ᵀb, for a vector or for the columns of a matrix."""
        rhs = b.toarray() if sparse.issparse(b) else np.asarray(b)  # type: ignore[union-attr]
        if rhs.dtype.kind not in "biuf":
            raise TypeError(f"The right-hand side must hold real numbers, not {rhs.dtype}.")
        n = self.pattern.n
        if rhs.ndim not in (1, 2) or len(rhs) != n:
            raise InputError(f"The right-hand side has shape {rhs.shape}; it needs {n} rows.")
        if rhs.size == 0:
            return np.empty(rhs.shape)
        columns = np.ascontiguousarray(rhs.reshape(n, -1), dtype=np.float64)
        return self._solve(columns, bool(transpose)).reshape(rhs.shape)

    def inverse(self) -> SelectedInverse:
        """A⁻¹ on the pattern, computed once."""
        if self._inverse is None:
            self._remember(self._invert())
        assert self._inverse is not None
        return self._inverse

    def inverse_derivative(self, direction: Matrix) -> SelectedInverse:
        """d/dε (A + εB)⁻¹ = −A⁻¹BA⁻¹ on the pattern, for a matrix B that lies on it.

        So tr(C A⁻¹ B A⁻¹) is ``-factor.inverse_derivative(B).trace(C)``.
        """
        return SelectedInverse(self.pattern, self._differentiate(self.pattern.values(direction)))

    def inverse_product(
        self, middle: Matrix, right: "Factor", transposes: tuple[bool, bool] = (False, False)
    ) -> SelectedInverse:
        """A⁻¹BC⁻¹ on the pattern, where B is `middle` and C is `right`, from the same analysis.

        `transposes` says whether A and C are to be transposed first.
        """
        if right.pattern is not self.pattern:
            raise InputError("The two factors must come from the same analysis.")
        values = self.pattern.values(middle)
        (left, p), (right, q) = self._unwrapped(transposes[0]), right._unwrapped(transposes[1])
        ratio = p[self.pattern.rows] / q[self.pattern.indices]
        product = left._product(values * ratio, right, transposes) / ratio
        return SelectedInverse(self.pattern, product)

    def _unwrapped(self, transpose: bool) -> tuple["Factor", FloatArray]:
        """The factor of R A R⁻¹ that does the work, and the diagonal of R."""
        return self, np.ones(self.pattern.n)

    def _product(
        self, middle: FloatArray, right: "Factor", transposes: tuple[bool, bool]
    ) -> FloatArray:
        """By solves for a batch of columns at a time, which any two factors allow."""
        pattern, matrix = self.pattern, self.pattern.matrix(middle)
        out, batch = np.empty(pattern.nnz), max(1, 2**22 // pattern.n)
        for low in range(0, pattern.n, batch):
            high = min(low + batch, pattern.n)
            columns = right.solve(np.eye(pattern.n, high - low, -low), transposes[1])
            columns = self.solve(matrix @ columns, transposes[0])
            part = slice(pattern.indptr[low], pattern.indptr[high])
            out[pattern.mirror[part]] = columns[pattern.indices[part], pattern.rows[part] - low]
        return out

    def _remember(self, inverse: FloatArray) -> None:
        self._inverse = SelectedInverse(self.pattern, inverse)

    @abstractmethod
    def _solve(self, b: FloatArray, transpose: bool) -> FloatArray: ...

    @abstractmethod
    def _invert(self) -> FloatArray: ...

    @abstractmethod
    def _differentiate(self, direction: FloatArray) -> FloatArray: ...


SINGULAR = "The matrix is singular."
INDEFINITE = "The matrix is not positive definite."


def log_product(pivots: FloatArray) -> tuple[float, float]:
    """The sign of the product of non-zero pivots, and the logarithm of its size."""
    sign = -1.0 if np.count_nonzero(pivots < 0) % 2 else 1.0
    return sign, float(np.log(np.abs(pivots)).sum())
