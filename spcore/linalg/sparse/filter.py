"""The spatial filter S = I − Σ δₖWₖ: its parameter space, factor and traces."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._base.checks import check_count, check_option
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.linalg.probes import REPLICATES, Probes
from spcore.linalg.sparse.analysis import Analysis, Backend
from spcore.linalg.sparse.decomposition import Decomposition
from spcore.linalg.sparse.expansion import ExpandedResolvent
from spcore.linalg.sparse.factor import Factor, checked_solve
from spcore.linalg.sparse.fill import fills_in
from spcore.linalg.sparse.iterative import IterativeResolvent
from spcore.linalg.sparse.matrices import FilterMatrices, filter_values, outside_space
from spcore.linalg.sparse.pattern import MatrixLike, Pattern, as_square_csr
from spcore.linalg.sparse.resolvent import DenseResolvent, Resolvent
from spcore.linalg.sparse.series import LogdetSeries
from spcore.linalg.sparse.space import EDGE, IterativeSpace, ParameterSpace
from spcore.linalg.sparse.spectral import SpectralResolvent
from spcore.linalg.sparse.supernodal import SMALLER_FACTOR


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
    used, and otherwise LU. One such matrix that is dense, or that links whole groups with equal
    weights, goes through its spectrum instead. All of this is exact, unlike `with_probes`.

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
    probes : Probes or None
        The random probes of a simulated filter.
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
        self._weights = weights = FilterMatrices(listed, _as_list(extra), backend, analysis)
        self.n, self.matrices = weights.n, weights.matrices
        self.symmetric, self.scaling = weights.symmetric, weights.scaling
        self.probes: Probes | None = None
        self._spaces = ParameterSpace(weights), IterativeSpace(weights)

    @property
    def analysis(self) -> Analysis:
        """The pattern of the matrices, with its order of elimination."""
        return self._weights.analysis

    @property
    def values(self) -> FloatArray:
        """The matrices on the pattern of `analysis`, one row each."""
        return self._weights.values

    @property
    def draws(self) -> int:
        """The number of random probes, which is zero for an exact filter."""
        return self.probes.count if self.probes else 0

    @property
    def route(self) -> str:
        """How `factor` works: "iterative", "groups", "spectrum", or the back end of `analysis`."""
        if self.draws:
            return "iterative"
        if self._weights.spectrum is None:
            return self.analysis.backend
        return "spectrum" if self._weights.groups is None else "groups"

    @property
    def _space(self) -> ParameterSpace:
        return self._spaces[bool(self.draws)]

    @cached_property
    def _fills_in(self) -> bool:
        return self._weights.groups is None and fills_in(self.analysis)

    def with_probes(
        self,
        draws: int = 16,
        rng: int = 0,
        *,
        exact: bool | None = None,
        places: ArrayLike | None = None,
    ) -> Self:
        """The same filter without factorizations, if they would fill in, as those of networks do.

        Its solves are iterative and accurate, and its determinants, traces and diagonals are
        simulated. Selected inverses still come from a factorization.

        Parameters
        ----------
        draws : int
            The number of random probes, which is rounded up to a multiple of 16.
        rng : int
            Their seed. The same probes serve every δ.
        exact : bool, optional
            True gives an exact filter and False a simulated one, whatever the predicted work.
        places : array_like of int, optional
            Each unit's position in an order that fixes its probes, so that they follow the units
            when those are listed in another.

        Returns
        -------
        SpatialFilter
            It shares this one's analysis. Its `route` tells which was chosen.
        """
        check_count("draws", draws, 1)
        check_count("rng", rng, 0)
        check_option("exact", exact, (None, True, False))
        simulated = self._fills_in if exact is None else not exact
        if not (simulated or self.draws):
            return self
        order = None if places is None else np.array(places, dtype=np.int64)
        if order is not None and not np.array_equal(np.sort(order), np.arange(self.n)):
            raise InputError(f"places must hold each of 0 to {self.n - 1} once.")
        changed, count = copy(self), REPLICATES * -(-int(draws) // REPLICATES)
        changed.probes = Probes(count, int(rng), order) if simulated else None
        return changed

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
        if self.route in ("iterative", "groups", "spectrum"):
            if self.contains(delta):
                return FilterFactor(self, delta)
        else:
            reach = np.abs(delta) @ self._weights.norms
            # Cholesky is its own test, except on an edge, where rounding may let it through.
            self_testing = self.symmetric and np.isfinite(reach) and abs(reach - 1) > EDGE
            if self_testing or self.contains(delta):
                return FilterFactor(self, delta, self._weights.factorize(delta))
        raise outside_space(delta)

    def logdet(self, coefficients: ArrayLike) -> float:
        """log|S(δ)| alone, which takes less time and memory than `factor`.

        Parameters
        ----------
        coefficients : float or array_like
            δ, with one coefficient for each matrix. It must lie inside the parameter space.

        Returns
        -------
        float
            The same as ``factor(coefficients).logdet``.
        """
        delta, weights = self._coefficients(coefficients), self._weights
        if self.route == "supernodal" and np.abs(delta) @ weights.norms < 1 - EDGE:
            return self.analysis.logdet(filter_values(self.analysis, delta, weights.working))
        return self.factor(delta).logdet

    def _resolvent(self, delta: FloatArray, inner: Factor | None) -> Resolvent:
        weights = self._weights
        if self.probes:
            return IterativeResolvent(weights, delta, self.probes)
        if weights.spectrum is not None:
            return SpectralResolvent(weights, delta, weights.spectrum)
        if self.route == "dense":
            return DenseResolvent(weights, delta, inner)
        return (ExpandedResolvent if len(delta) == 1 else Resolvent)(weights, delta, inner)

    @cached_property
    def _series(self) -> LogdetSeries:
        return LogdetSeries(self._weights)

    def approximate_logdet(self, coefficients: ArrayLike) -> tuple[float, FloatArray, FloatArray]:
        """A cheap stand-in for log|S|, with its gradient and Hessian, to find starting values.

        It is the series −Σ tr((Σ δₖWₖ)ᵖ)/p: exact to p = 2, then each matrix's own powers only.
        The tail repeats the last two traces, which puts the barrier at |δₖ| = 1/‖Wₖ‖∞, or for
        weights with hubs near one over the spectral radius. Beyond it `ParameterSpaceError` is
        raised. A filter that has a spectrum gives the exact values.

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
        if self.route not in ("groups", "spectrum"):
            return self._series.evaluate(self._coefficients(coefficients))
        factor = self.factor(coefficients)
        return factor.logdet, -factor.traces(), -factor.cross_traces()


class FilterFactor(Factor):
    """S(δ) factorized, with the traces of Gₖ = WₖS⁻¹ that likelihoods need.

    The gradient of log|S| is ``-traces()`` and its Hessian ``-cross_traces()``.

    Parameters
    ----------
    filter : SpatialFilter
        The filter whose `factor` method makes this object.
    coefficients : ndarray
        δ.
    inner : Factor, optional
        The factor of S, or of the symmetric matrix similar to it. Otherwise it is made if needed.

    Attributes
    ----------
    resolvent : Resolvent
        The back end's work.

    Examples
    --------
    >>> factor = SpatialFilter(np.array([[0, 1], [1, 0]])).factor(0.5)
    >>> round(factor.logdet, 4), factor.traces().round(4).tolist()
    (-0.2877, [1.3333])
    """

    def __init__(
        self, filter: SpatialFilter, coefficients: FloatArray, inner: Factor | None = None
    ) -> None:
        self.filter, self.coefficients = filter, coefficients
        self.resolvent, self._inverse = filter._resolvent(coefficients, inner), None
        # Inside the parameter space the determinant has not passed through zero.
        self.sign = 1.0 if inner is None else inner.sign

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        """log|S|."""
        return self.resolvent.logdet()

    @cached_property
    def decomposition(self) -> Decomposition:  # type: ignore[override]
        """The factorization behind selected inverses."""
        return self.resolvent.factor.decomposition

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        """The entries on which inverses are given."""
        return self.filter.analysis

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S itself."""
        values = filter_values(self.filter.analysis, self.coefficients, self.filter.values)
        matrix = self.pattern.matrix(values)
        matrix.eliminate_zeros()
        return matrix

    def solve(self, b: ArrayLike, transpose: bool = False) -> FloatArray:
        """S⁻¹b, or S⁻ᵀb, for a vector or for the columns of a matrix.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            The right-hand sides.
        transpose : bool
            Whether to solve with Sᵀ.

        Returns
        -------
        ndarray
            The solution, in the shape of `b`.
        """
        return checked_solve(self.resolvent.solve, self.filter.n, b, transpose)

    def traces(self) -> FloatArray:
        """tr(Gₖ) for each k.

        Returns
        -------
        ndarray
            One trace for each matrix.
        """
        return self.resolvent.traces()

    def diagonals(self) -> FloatArray:
        """diag(Gₖ), one row for each k.

        Returns
        -------
        ndarray
            Of shape (matrices, n).
        """
        return self.resolvent.diagonals()

    def cross_traces(self) -> FloatArray:
        """tr(GₖGₗ). Ask for these before `traces`, which then come free.

        Returns
        -------
        ndarray
            Symmetric, with a row and a column for each matrix.
        """
        return self.resolvent.cross_traces.copy()

    def gram_traces(self) -> FloatArray:
        """tr(GₖᵀGₗ) = tr(WₖᵀWₗ (SᵀS)⁻¹).

        Returns
        -------
        ndarray
            Symmetric, with a row and a column for each matrix.
        """
        return self.resolvent.gram_traces()


def require_fit_memory(filters: Iterable[SpatialFilter], job: str) -> None:
    """Refuse a fit whose factors and their derivatives cannot be held, before any is made."""
    factorized = [one for one in filters if one.route == "supernodal"]
    need = sum(one.analysis.bytes_needed(symmetric=one.symmetric) for one in factorized)
    require_memory(need, job, SMALLER_FACTOR)
