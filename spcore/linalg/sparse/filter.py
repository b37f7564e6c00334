"""The spatial filter S = I − Σ δₖWₖ: its parameter space, factor and traces."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._kernels.sparse_pattern import balancing_weights
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError, InputError, ParameterSpaceError
from spcore.linalg.sparse.analysis import Analysis, Backend
from spcore.linalg.sparse.decomposition import ScaledDecomposition, Similarity
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.pattern import MatrixLike, as_square_csr
from spcore.linalg.sparse.series import LogdetSeries
from spcore.linalg.sparse.space import EDGE, ParameterSpace, filter_values


def _as_list(matrices: MatrixLike | Sequence[MatrixLike] | None) -> list[sparse.csr_array]:
    if matrices is None:
        return []
    listed = matrices if isinstance(matrices, list | tuple) else [matrices]
    return [as_square_csr(matrix) for matrix in listed]


class SpatialFilter:
    """S(δ) = I − Σ δₖWₖ for fixed matrices, analysed once.

    The parameter space holds the δ that can be reached from zero along a line on which S stays
    non-singular: those at which Σ δₖWₖ has no real eigenvalue of one or more. If one diagonal
    scaling makes every Wₖ symmetric, as it does a row-standardised symmetric matrix, Cholesky is
    used, and otherwise LU.

    Parameters
    ----------
    matrices : matrix or list of matrices
        The square matrices Wₖ, sparse or dense.
    extra : matrix or list of matrices, optional
        Matrices whose stored entries are also wanted from the inverse.
    backend : {"auto", "supernodal", "dense", "cholmod"}
        As for `analyze`.
    analysis : Analysis, optional
        An analysis to share, in place of `extra` and `backend`. It must hold the matrices.

    Attributes
    ----------
    values : ndarray
        The matrices on the pattern of `analysis`, one row each.
    symmetric : bool
        Whether Cholesky is used.
    scaling : ndarray or None
        r such that diag(r) Wₖ diag(r)⁻¹ is symmetric; None if that is 1 or there is none.

    Examples
    --------
    >>> spatial = SpatialFilter(np.array([[0, 2], [2, 0]]))
    >>> spatial.bounds(), spatial.contains(0.6)
    ((-0.5, 0.5), False)
    """

    def __init__(
        self,
        matrices: MatrixLike | Sequence[MatrixLike],
        extra: MatrixLike | Sequence[MatrixLike] | None = None,
        backend: Backend = "auto",
        *,
        analysis: Analysis | None = None,
    ) -> None:
        listed = _as_list(matrices)
        if not listed:
            raise InputError("A spatial filter needs at least one matrix.")
        self.analysis = an = analysis or Analysis(listed + _as_list(extra), backend)
        self.n = an.n
        self.matrices = tuple(matrix.copy() for matrix in listed)
        self.values = np.array([an.values(matrix) for matrix in listed])
        if not np.isfinite(self.values).all():
            raise InputError("The weights hold NaN or infinity.")
        balance = balancing_weights(an.indptr, an.indices, an.mirror, self.values, 1e-12)
        self.symmetric = balance is not None
        # The factorized matrix is R S R⁻¹ with R = diag(scaling); `_working` holds the R Wₖ R⁻¹.
        self.scaling = None if balance is None or (balance == 1).all() else np.sqrt(balance)
        self._working, self._similarity = self.values, None
        if self.scaling is not None:
            self._similarity = Similarity(an, self.scaling)
            self._working = np.copysign(
                np.sqrt(self.values * self.values[:, an.mirror]), self.values
            )
        self._space = ParameterSpace(an, self.values, self._working, symmetric=self.symmetric)

    def _coefficients(self, coefficients: ArrayLike) -> FloatArray:
        delta = np.array(coefficients, dtype=np.float64, ndmin=1)
        if delta.shape != (len(self.matrices),):
            raise InputError(
                f"Expected {len(self.matrices)} coefficients, got shape {delta.shape}."
            )
        return delta

    def edge(self, k: int, sign: float) -> float:
        """How far δₖ can go in the direction `sign`, +1 or −1, with the others at zero.

        Parameters
        ----------
        k : int
            The number of the matrix, from 0.
        sign : {1, -1}
            The direction.

        Returns
        -------
        float
            A positive distance, infinite if no real eigenvalue of Wₖ has that sign.
        """
        count = len(self.matrices)
        if not isinstance(k, Integral) or not -count <= k < count:
            raise InputError(f"k must number one of the {count} matrices from 0, not {k!r}.")
        if not isinstance(sign, Real) or sign not in (-1, 1):
            raise InputError(f"sign must be 1 or -1, not {sign!r}.")
        return self._space.edge(int(k) % count, float(sign))

    def bounds(self, k: int = 0) -> tuple[float, float]:
        """(1/ω_min, 1/ω_max) over the real eigenvalues of Wₖ: δₖ's range with the others at zero.

        The lower bound of a large matrix costs several factorizations. An optimiser can do without
        it, since `factor` refuses points outside.

        Parameters
        ----------
        k : int
            The number of the matrix, from 0.

        Returns
        -------
        lower, upper : float
            The open interval's ends. Both are infinite for weights without a cycle.
        """
        return -self.edge(k, -1.0), self.edge(k, 1.0)

    def contains(self, coefficients: ArrayLike) -> bool:
        """Whether the coefficients lie inside the parameter space.

        Parameters
        ----------
        coefficients : float or array_like
            δ, with one coefficient for each matrix.

        Returns
        -------
        bool
            False on an edge, and for NaN.
        """
        return bool(self._space.contains(self._coefficients(coefficients)))

    def factor(self, coefficients: ArrayLike) -> "FilterFactor":
        """Factorize S(δ), or raise `ParameterSpaceError`.

        Parameters
        ----------
        coefficients : float or array_like
            δ, with one coefficient for each matrix.

        Returns
        -------
        FilterFactor
            The determinant, solves and traces at δ.
        """
        delta = self._coefficients(coefficients)
        reach = np.abs(delta) @ self._space.norms
        # Cholesky is its own test, except on an edge, where rounding may let it through.
        self_testing = self.symmetric and np.isfinite(reach) and abs(reach - 1) > EDGE
        if self_testing or self.contains(delta):
            method = self.analysis.cholesky if self.symmetric else self.analysis.lu
            try:
                inner = method(filter_values(self.analysis, delta, self._working))
            except FactorizationError:
                pass
            else:
                return FilterFactor(self, delta, inner)
        raise ParameterSpaceError(
            f"The spatial coefficients {delta.tolist()} lie outside the parameter space: "
            "I − Σ δW turns singular on the way there from zero."
        )

    @cached_property
    def _series(self) -> LogdetSeries:
        return LogdetSeries(self.analysis, self.matrices, self.values, self._space.norms)

    def approximate_logdet(self, coefficients: ArrayLike) -> tuple[float, FloatArray, FloatArray]:
        """A cheap stand-in for log|S|, with its gradient and Hessian, to find starting values.

        It is the series −Σ tr((Σ δₖWₖ)ᵖ)/p: exact to p = 2, then each matrix's own powers only.
        The tail repeats the last two traces, which puts the barrier at |δₖ| = 1/‖Wₖ‖∞; beyond that
        `ParameterSpaceError` is raised.

        Parameters
        ----------
        coefficients : float or array_like
            δ, with one coefficient for each matrix.

        Returns
        -------
        value : float
            The stand-in for log|S|.
        gradient, hessian : ndarray
            Its derivatives in δ.
        """
        return self._series.evaluate(self._coefficients(coefficients))

    @cached_property
    def _normal(self) -> tuple[Analysis, FloatArray, FloatArray]:
        """The analysis of SᵀS, and on it the values of Wₖ + Wₖᵀ and of WₖᵀWₗ."""
        products = [[sparse.csr_array(a.T) @ b for b in self.matrices] for a in self.matrices]
        an = Analysis([*self.matrices, *(product for row in products for product in row)])
        linear = np.array([an.values(matrix) for matrix in self.matrices])
        quadratic = np.array([[an.values(product) for product in row] for row in products])
        return an, linear + linear[:, an.mirror], quadratic


class FilterFactor(Factor):
    """S(δ) factorized, with the traces of Gₖ = WₖS⁻¹ that likelihoods need.

    The gradient of log|S| is ``-traces()`` and its Hessian ``-cross_traces()``.

    Parameters
    ----------
    filter : SpatialFilter
        The filter whose `factor` method makes this object.
    coefficients : ndarray
        δ.
    inner : Factor
        The factor of S, or of the symmetric matrix similar to it.

    Examples
    --------
    >>> factor = SpatialFilter(np.array([[0, 1], [1, 0]])).factor(0.5)
    >>> round(factor.logdet, 4), factor.traces().round(4).tolist()
    (-0.2877, [1.3333])
    """

    def __init__(self, filter: SpatialFilter, coefficients: FloatArray, inner: Factor) -> None:
        own, similarity = inner.decomposition, filter._similarity
        super().__init__(own if similarity is None else ScaledDecomposition(own, similarity))
        self.filter, self.coefficients, self._inner = filter, coefficients, inner

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S itself."""
        values = filter_values(self.filter.analysis, self.coefficients, self.filter.values)
        matrix = self.pattern.matrix(values)
        matrix.eliminate_zeros()
        return matrix

    def _transposed(self, values: FloatArray) -> FloatArray:
        return values if self.filter.symmetric else values[self.pattern.mirror]

    def _traces_with(self, values: FloatArray) -> FloatArray:
        return np.einsum("ke,e->k", self.filter._working, self._transposed(values))

    def traces(self) -> FloatArray:
        """tr(Gₖ) for each k.

        Returns
        -------
        ndarray
            One trace for each matrix.
        """
        return self._traces_with(self._inner.inverse().values)

    def diagonals(self) -> FloatArray:
        """diag(Gₖ), one row for each k.

        Returns
        -------
        ndarray
            Of shape (matrices, n).
        """
        inverse = self._transposed(self._inner.inverse().values)
        return np.array([self.pattern.row_sums(w * inverse) for w in self.filter._working])

    def cross_traces(self) -> FloatArray:
        """tr(GₖGₗ). Ask for these before `traces`, which then come free.

        Returns
        -------
        ndarray
            Symmetric, with a row and a column for each matrix.
        """
        return self._cross_traces.copy()

    @cached_property
    def _cross_traces(self) -> FloatArray:
        slopes = (self._inner.inverse_derivative(w).values for w in self.filter._working)
        traces = -np.array([self._traces_with(slope) for slope in slopes])
        return (traces + traces.T) / 2

    def gram_traces(self) -> FloatArray:
        """tr(GₖᵀGₗ) = tr(WₖᵀWₗ (SᵀS)⁻¹).

        Returns
        -------
        ndarray
            Symmetric, with a row and a column for each matrix.
        """
        filter, delta = self.filter, self.coefficients
        if filter.symmetric and filter.scaling is None and len(delta) == 1:
            return self.cross_traces()
        if filter.analysis.backend == "dense":
            inverse = self.solve(np.eye(filter.n))
            g = np.array([(w @ inverse).ravel() for w in filter.matrices])
            return g @ g.T
        if filter.symmetric and len(delta) == 1 and abs(delta[0]) * filter._space.norms[0] > 1e-5:
            return np.array([[self._similar_gram_trace()]])
        if len(delta) == 1:
            # One W commutes with S, so tr(GᵀG) = tr(W S⁻ᵀ Wᵀ S⁻¹) stays on W's own pattern.
            w = filter.values[0]
            product = self.inverse_product(w[self.pattern.mirror], self, (True, False))
            return np.array([[product.trace(w)]])
        an, linear, quadratic = filter._normal
        normal = np.einsum("k,l,kle->e", delta, delta, quadratic) - delta @ linear
        normal[an.diagonal] += 1
        return np.einsum("kle,e->kl", quadratic, an.cholesky(normal).inverse().values)

    def _similar_gram_trace(self) -> float:
        """tr(GᵀG) without the wider pattern of SᵀS, for one W that is similar to a symmetric V.

        With D = R² and Z = (I − δV)⁻¹ it is tr(VZ D⁻¹ ZV D), and VZ = (Z − I)/δ.
        """
        filter, an = self.filter, self.pattern
        assert filter.scaling is not None
        balance, direction = filter.scaling**2, np.zeros(an.nnz)
        direction[an.diagonal] = 1 / balance
        slope = self._inner.inverse_derivative(direction).values
        weighted = -an.row_sums(filter._working[0] * slope) @ balance
        return float((weighted - self.traces()[0]) / self.coefficients[0])
