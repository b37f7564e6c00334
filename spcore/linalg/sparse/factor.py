"""What every factorization offers, whichever back end made it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.linalg.sparse.decomposition import Decomposition
from spcore.linalg.sparse.pattern import MatrixLike, Pattern


@dataclass(frozen=True, eq=False)
class SelectedInverse:
    """The entries of Z = A⁻¹, or of a derivative of it, that lie on a pattern.

    A matrix passed to a method must lie on the pattern too, and may be a vector of values.

    Attributes
    ----------
    pattern : Analysis
        The entries that are known.
    values : ndarray
        One value for each entry of the pattern.

    Examples
    --------
    >>> from spcore.linalg import factorize
    >>> inverse = factorize([[2, 1], [1, 3]]).inverse()
    >>> inverse.entries([0, 0], [0, 1]).round(2).tolist(), round(inverse.trace(), 2)
    ([0.6, -0.2], 1.0)
    """

    pattern: Pattern
    values: FloatArray

    @property
    def matrix(self) -> sparse.csr_array:
        """The known entries as a sparse matrix. The others are unknown, not zero."""
        return self.pattern.matrix(self.values)

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> FloatArray:
        """Z[rows, cols], element by element.

        Parameters
        ----------
        rows, cols : array_like of int
            The entries' rows and columns, which broadcast together.

        Returns
        -------
        ndarray
            The entries, in the broadcast shape.

        Raises
        ------
        InputError
            If an entry is not in the pattern.
        """
        return self.values[self.pattern.locate(rows, cols)]

    def diagonal(self, left: MatrixLike | None = None) -> FloatArray:
        """diag(Z), or diag(left · Z).

        Parameters
        ----------
        left : matrix or vector of values, optional
            A matrix on the pattern; by default the identity.

        Returns
        -------
        ndarray
            One number for each row.
        """
        if left is None:
            return self.values[self.pattern.diagonal]
        return self.pattern.row_sums(self.pattern.values(left) * self.values[self.pattern.mirror])

    def trace(self, left: MatrixLike | None = None) -> float:
        """tr(Z), or tr(left · Z).

        Parameters
        ----------
        left : matrix or vector of values, optional
            A matrix on the pattern; by default the identity.

        Returns
        -------
        float
            The sum of `diagonal`.
        """
        return float(self.diagonal(left).sum())


def checked_solve(
    solve: Callable[[FloatArray, bool], FloatArray], n: int, b: ArrayLike, transpose: bool
) -> FloatArray:
    """A caller's right-hand sides, through a solver that takes C-ordered columns of length n."""
    rhs = b.toarray() if sparse.issparse(b) else np.asarray(b)  # type: ignore[union-attr]
    if rhs.dtype.kind not in "biuf":
        raise TypeError(f"The right-hand side must hold real numbers, not {rhs.dtype}.")
    if rhs.ndim not in (1, 2) or len(rhs) != n:
        raise InputError(f"The right-hand side has shape {rhs.shape}; it needs {n} rows.")
    if rhs.size == 0:
        return np.empty(rhs.shape)
    columns = np.ascontiguousarray(rhs.reshape(n, -1), dtype=np.float64)
    return solve(columns, bool(transpose)).reshape(rhs.shape)


class Factor:
    """A factorized square matrix A. It never changes, so threads may share it.

    Parameters
    ----------
    decomposition : Decomposition
        The back end's work. Factors come from `factorize`, `Analysis.cholesky` and `Analysis.lu`.

    Attributes
    ----------
    logdet : float
        log |det A|.
    sign : float
        The sign of det A.
    pattern : Analysis
        The entries on which inverses are given.

    Examples
    --------
    >>> from spcore.linalg import factorize
    >>> factor = factorize([[2, 1], [1, 3]])
    >>> round(factor.logdet, 4), factor.solve([3, 4]).round(6).tolist()
    (1.6094, [1.0, 1.0])
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition, self.pattern = decomposition, decomposition.pattern
        self.logdet, self.sign = decomposition.logdet, decomposition.sign
        self._inverse: SelectedInverse | None = None

    def solve(self, b: ArrayLike, transpose: bool = False) -> FloatArray:
        """A⁻¹b, or A⁻ᵀb, for a vector or for the columns of a matrix.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            The right-hand sides.
        transpose : bool
            Whether to solve with Aᵀ.

        Returns
        -------
        ndarray
            The solution, in the shape of `b`.
        """
        return checked_solve(self.decomposition.solve, self.pattern.n, b, transpose)

    def inverse(self) -> SelectedInverse:
        """A⁻¹ on the pattern, computed once.

        Returns
        -------
        SelectedInverse
            The same object at every call.
        """
        if self._inverse is None:
            self._inverse = SelectedInverse(self.pattern, self.decomposition.inverse())
        return self._inverse

    def inverse_derivative(self, direction: MatrixLike) -> SelectedInverse:
        """d/dε (A + εB)⁻¹ = −A⁻¹BA⁻¹ on the pattern, for a matrix B that lies on it.

        So tr(C A⁻¹ B A⁻¹) is ``-factor.inverse_derivative(B).trace(C)``.

        Parameters
        ----------
        direction : matrix or vector of values
            The matrix B.

        Returns
        -------
        SelectedInverse
            Its entries on the pattern.
        """
        values = self.decomposition.differentiate(self.pattern.values(direction))
        return SelectedInverse(self.pattern, values)

    def inverse_product(
        self, middle: MatrixLike, right: "Factor", transposes: tuple[bool, bool] = (False, False)
    ) -> SelectedInverse:
        """A⁻¹BC⁻¹ on the pattern.

        Parameters
        ----------
        middle : matrix or vector of values
            The matrix B, which must lie on the pattern.
        right : Factor
            The factor of C, from the same analysis.
        transposes : pair of bool
            Whether A and C are to be transposed first.

        Returns
        -------
        SelectedInverse
            Its entries on the pattern.
        """
        if right.pattern is not self.pattern:
            raise InputError("The two factors must come from the same analysis.")
        values = self.pattern.values(middle)
        transposes = bool(transposes[0]), bool(transposes[1])
        first, p = self.decomposition.unwrapped(transposes[0])
        second, q = right.decomposition.unwrapped(transposes[1])
        if (p == 1).all() and (q == 1).all():
            return SelectedInverse(self.pattern, first.product(values, second, transposes))
        ratio = p[self.pattern.rows] / q[self.pattern.indices]
        product = first.product(values * ratio, second, transposes) / ratio
        return SelectedInverse(self.pattern, product)
