"""Analyse a pattern once, then factorize any number of matrices that lie on it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from spcore._progress import staged
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError, InputError
from spcore.linalg.sparse import cholmod
from spcore.linalg.sparse.dense import DenseDecomposition
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.ordering import minimum_fill_tree
from spcore.linalg.sparse.pattern import MatrixLike, Pattern
from spcore.linalg.sparse.pivoted import PivotedDecomposition, is_accurate, is_dominant
from spcore.linalg.sparse.supernodal import SupernodalDecomposition, bytes_held, unstored_logdet
from spcore.linalg.sparse.tree import SupernodalTree

Backend: TypeAlias = Literal["auto", "supernodal", "dense", "cholmod"]

# LAPACK wins outright on matrices this small, or this full, so they are not even ordered.
_DENSE_ORDER = 100
_DENSE_SHARE = 0.4
# Otherwise it wins once the sparse factor needs this share of the dense operation count.
_DENSE_WORK = 0.6


class Analysis(Pattern):
    """A pattern with its order of elimination; see `analyze`.

    Parameters
    ----------
    matrices : matrix or list of matrices
        The stored entries of these square matrices are joined, mirrored and given a diagonal.
        Include every entry of the inverse that you will want.
    backend : {"auto", "supernodal", "dense", "cholmod"}
        As for `analyze`.
    planner : callable
        Builds the elimination tree of a pattern; by default in the order of minimum fill.

    Attributes
    ----------
    n, nnz : int
        The order of the matrices, and the number of entries in the pattern.
    indptr, indices : ndarray of int
        The pattern in sorted compressed rows.
    mirror : ndarray of int
        For the entry (i, j) at each position, the position of (j, i).

    Examples
    --------
    >>> analysis = Analysis([[1, 1], [0, 1]])
    >>> analysis.nnz, analysis.backend
    (4, 'dense')
    >>> analysis.lu([[2, 1], [0, 4]]).solve([3, 4]).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        matrices: MatrixLike | Sequence[MatrixLike],
        backend: Backend = "auto",
        *,
        planner: Callable[[Pattern], SupernodalTree] = minimum_fill_tree,
    ) -> None:
        if backend not in get_args(Backend):
            raise InputError(f"backend must be one of {get_args(Backend)}, not {backend!r}.")
        if backend == "cholmod":
            cholmod.import_cholmod()
        super().__init__(matrices)
        self._requested, self._planner = backend, planner

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cholmod_symbolic"}

    @cached_property
    def backend(self) -> Backend:
        """The back end in use: "supernodal", "dense" or "cholmod"."""
        if self._requested != "auto":
            return self._requested
        if self.n <= _DENSE_ORDER or self.nnz >= _DENSE_SHARE * self.n**2:
            return "dense"
        return "dense" if self._tree.flops >= _DENSE_WORK * self.n**3 / 3 else "supernodal"

    @property
    def flops(self) -> float:
        """Floating-point operations in one Cholesky factorization; LU takes twice as many."""
        return self.n**3 / 3 if self.backend == "dense" else self._tree.flops

    @property
    def factor_size(self) -> int:
        """Numbers stored by one Cholesky factor; a sparse LU factor stores twice as many."""
        return self.n**2 if self.backend == "dense" else int(self._tree.factor_start[-1])

    def bytes_needed(self, *, symmetric: bool, factors: int = 1) -> int:
        """The memory of a job that holds some factors, and differentiates the inverse of one.

        It is known from the ordering alone, and includes the pattern and its index maps.

        Parameters
        ----------
        symmetric : bool
            Whether the factors are Cholesky's rather than LU.
        factors : int
            How many are held at once.

        Returns
        -------
        int
            A number of bytes.
        """
        if self.backend == "dense":
            return 8 * (2 * factors + 3) * self.n**2 + 32 * self.nnz
        sides = 1 if symmetric else 2
        return bytes_held(self._tree, (factors + 1) * sides, updates=4, planes=2, spare=4)

    @cached_property
    @staged("ordering")
    def _tree(self) -> SupernodalTree:
        return self._planner(self)

    @cached_property
    def _cholmod_symbolic(self) -> Any:
        return cholmod.analyze_pattern(self, np.ones(self.nnz))

    @cached_property
    def _square(self) -> "Analysis":
        ones = self.matrix(np.ones(self.nnz))
        return Analysis(ones @ ones)

    def _finite_values(self, matrix: MatrixLike) -> FloatArray:
        values = self.values(matrix)
        if not np.isfinite(values).all():
            row = self.rows[np.argmin(np.isfinite(values))]
            raise InputError(f"Row {row} of the matrix holds NaN or infinity.")
        return values

    def cholesky(self, matrix: MatrixLike) -> Factor:
        """Factorize a symmetric positive definite matrix, or raise `FactorizationError`.

        Parameters
        ----------
        matrix : matrix or vector of values
            Both triangles of a matrix that lies on the pattern.

        Returns
        -------
        Factor
            Its determinant, solves and selected inverse.
        """
        values = self._finite_values(matrix)
        if not self.is_symmetric(values, tolerance=1e-9):
            raise InputError("The matrix is not symmetric: give both triangles, or use `lu`.")
        if self.backend == "dense":
            return Factor(DenseDecomposition(self, values, symmetric=True))
        if self.backend == "cholmod":
            own = partial(self._own_cholesky, values.copy())
            return Factor(cholmod.CholmodDecomposition(self, self._cholmod_symbolic, values, own))
        return Factor(self._own_cholesky(values))

    def _own_cholesky(self, values: FloatArray) -> SupernodalDecomposition:
        return SupernodalDecomposition(self, self._tree, values, symmetric=True)

    def lu(self, matrix: MatrixLike) -> Factor:
        """Factorize any non-singular matrix, or raise `FactorizationError`.

        Sparse elimination first goes without pivoting, which suits spatial filters. If that proves
        inaccurate a slower route with pivoting takes over.

        Parameters
        ----------
        matrix : matrix or vector of values
            A matrix that lies on the pattern.

        Returns
        -------
        Factor
            Its determinant, solves and selected inverse.
        """
        values = self._finite_values(matrix)
        if self.backend == "dense":
            return Factor(DenseDecomposition(self, values, symmetric=False))
        with suppress(FactorizationError):
            factor = SupernodalDecomposition(self, self._tree, values, symmetric=False)
            if is_accurate(factor, values):
                return Factor(factor)
        return Factor(PivotedDecomposition(self, values, self._square_cholesky))

    def logdet(self, matrix: MatrixLike) -> float:
        """log |det A|, or −∞ for a singular matrix. Where it can, it does not store the factor.

        Parameters
        ----------
        matrix : matrix or vector of values
            A matrix that lies on the pattern.

        Returns
        -------
        float
            The logarithm of the absolute determinant.
        """
        values = self._finite_values(matrix)
        symmetric = self.is_symmetric(values)
        if self.backend == "supernodal" and (symmetric or is_dominant(self, values)):
            if (found := unstored_logdet(self._tree, values, symmetric=symmetric)) is not None:
                return found
        elif symmetric:
            with suppress(FactorizationError):
                return self.cholesky(values).logdet
        try:
            return self.lu(values).logdet
        except FactorizationError:
            return -np.inf

    def _square_cholesky(self, matrix: MatrixLike) -> Factor:
        return self._square.cholesky(matrix)


def analyze(pattern: MatrixLike | Sequence[MatrixLike], backend: Backend = "auto") -> Analysis:
    """Prepare to factorize matrices whose non-zeros lie among those of `pattern`.

    Parameters
    ----------
    pattern : matrix or list of matrices
        The stored entries of these square matrices are joined, mirrored and given a diagonal.
        Include every entry of the inverse that you will want.
    backend : {"auto", "supernodal", "dense", "cholmod"}
        "auto" takes "dense" (LAPACK) or "supernodal" (ours) by predicted work. "cholmod" uses
        scikit-sparse for Cholesky determinants and solves.

    Returns
    -------
    Analysis
        Its `cholesky` and `lu` factorize any matrix on the pattern.

    Examples
    --------
    >>> from scipy import sparse
    >>> a = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
    >>> analyze(a).cholesky(a).inverse().diagonal().round(2).tolist()
    [0.75, 1.0, 0.75]
    """
    return Analysis(pattern, backend)


def factorize(matrix: MatrixLike, backend: Backend = "auto") -> Factor:
    """Analyse and factorize one matrix: by Cholesky if it allows, and otherwise by LU.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        A square matrix A.
    backend : {"auto", "supernodal", "dense", "cholmod"}
        As for `analyze`.

    Returns
    -------
    Factor
        Its determinant, solves and selected inverse.

    Raises
    ------
    FactorizationError
        If the matrix is singular.

    Examples
    --------
    >>> factorize([[0, 2], [1, 0]]).sign
    -1.0
    """
    analysis = Analysis(matrix, backend)
    values = analysis.values(matrix)
    if analysis.is_symmetric(values):
        with suppress(FactorizationError):
            return analysis.cholesky(values)
    return analysis.lu(values)


def logdet(matrix: MatrixLike, backend: Backend = "auto") -> float:
    """log |det A|, or −∞ for a singular matrix. `factorize` gives the sign as well.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        A square matrix A.
    backend : {"auto", "supernodal", "dense", "cholmod"}
        As for `analyze`.

    Returns
    -------
    float
        The logarithm of the absolute determinant.

    Examples
    --------
    >>> round(logdet([[2, 1], [1, 2]]), 4)
    1.0986
    """
    return Analysis(matrix, backend).logdet(matrix)
