"""The spatial filter S = I − Σ δₖWₖ: its parameter space, factor and traces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._kernels.sparse_pattern import balancing_weights
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError, InputError, ParameterSpaceError
from spcore.linalg.sparse.analysis import Analysis, Backend
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.pattern import Matrix, as_square_csr
from spcore.linalg.sparse.spectrum import largest_real_eigenvalue, power_traces

# Coefficients this close to an edge, relatively, count as on it.
_EDGE = 1e-12


def _as_list(matrices: Matrix | Sequence[Matrix] | None) -> list[sparse.csr_array]:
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
    matrices : one square matrix or a list of them.
    extra : matrices whose stored entries are also wanted from the inverse.
    backend : as for `analyze`.
    analysis : an analysis to share, in place of `extra` and `backend`. It must hold the matrices.

    Attributes
    ----------
    values : the matrices on the pattern of `analysis`, one row each.
    symmetric : whether Cholesky is used.
    scaling : r such that diag(r) Wₖ diag(r)⁻¹ is symmetric; None if that is 1 or there is none.
    """

    def __init__(
        self,
        matrices: Matrix | Sequence[Matrix],
        extra: Matrix | Sequence[Matrix] | None = None,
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
        self._norms = np.array([an.row_sums(np.abs(values)).max() for values in self.values])
        balance = balancing_weights(an.indptr, an.indices, an.mirror, self.values, 1e-12)
        self.symmetric = balance is not None
        # The factorized matrix is R S R⁻¹ with R = diag(scaling); `_working` holds the R Wₖ R⁻¹.
        self.scaling = None if balance is None or (balance == 1).all() else np.sqrt(balance)
        self._working = self.values
        if self.scaling is not None:
            self._working = np.copysign(
                np.sqrt(self.values * self.values[:, an.mirror]), self.values
            )
        self._edges: dict[tuple[int, float], float] = {}

    @cached_property
    def _ratio(self) -> FloatArray:
        """Rᵢ / Rⱼ for each entry of the pattern."""
        assert self.scaling is not None
        an = self.analysis
        return np.repeat(self.scaling, np.diff(an.indptr)) / self.scaling[an.indices]

    def _coefficients(self, coefficients: ArrayLike) -> FloatArray:
        delta = np.array(coefficients, dtype=np.float64, ndmin=1)
        if delta.shape != (len(self.matrices),):
            raise InputError(
                f"Expected {len(self.matrices)} coefficients, got shape {delta.shape}."
            )
        return delta

    def _filter_values(self, delta: FloatArray, matrices: FloatArray) -> FloatArray:
        values = -delta[0] * matrices[0]
        for coefficient, matrix in zip(delta[1:], matrices[1:], strict=True):
            values -= coefficient * matrix
        values[self.analysis.diagonal] += 1
        return values

    def edge(self, k: int, sign: float) -> float:
        """How far δₖ can go in the direction `sign`, +1 or −1, with the others at zero."""
        if (k, sign) not in self._edges:
            values, norm = sign * self.values[k], self._norms[k]
            sums = self.analysis.row_sums(values)
            linked = sums != 0
            # Equal row sums are the Perron root, provided no link leads to an empty row.
            if (
                values.min() >= 0
                and (sums[linked] >= norm * (1 - _EDGE)).all()
                and (linked.all() or not values[~linked[self.analysis.indices]].any())
            ):
                largest = norm
            else:
                largest = largest_real_eigenvalue(
                    self.analysis, sign * self._working[k], symmetric=self.symmetric
                )
            edge = 1 / largest if largest > 0 else np.inf
            self._edges[k, sign] = 1.0 if abs(edge - 1) < _EDGE else float(edge)
        return self._edges[k, sign]

    def bounds(self, k: int = 0) -> tuple[float, float]:
        """(1/ω_min, 1/ω_max) over the real eigenvalues of Wₖ: δₖ's range with the others at zero.

        The lower bound of a large matrix costs several factorizations. An optimiser can do without
        it, since `factor` refuses points outside.
        """
        return -self.edge(k, -1.0), self.edge(k, 1.0)

    def contains(self, coefficients: ArrayLike) -> bool:
        """Whether the coefficients lie inside the parameter space."""
        delta = self._coefficients(coefficients)
        if not np.isfinite(delta).all():
            return False
        if np.abs(delta) @ self._norms < 1 - _EDGE:
            return True
        an = self.analysis
        active = np.flatnonzero(delta)
        k, sign = int(active[0]), float(np.sign(delta[active[0]]))
        if len(active) == 1 and (sign > 0 or (k, sign) in self._edges):
            return abs(delta[k]) < self.edge(k, sign) * (1 - _EDGE)
        # A positive definite symmetric part is sufficient, and for symmetric weights necessary.
        values = self._filter_values(delta * (1 + _EDGE), self._working)
        try:
            an.cholesky((values + values[an.mirror]) / 2)
        except FactorizationError:
            if self.symmetric:
                return False
            if len(active) == 1:
                return abs(delta[k]) < self.edge(k, sign) * (1 - _EDGE)
            return largest_real_eigenvalue(an, delta @ self.values, symmetric=False) < 1 - _EDGE
        return True

    def factor(self, coefficients: ArrayLike) -> "FilterFactor":
        """Factorize S(δ), or raise `ParameterSpaceError`."""
        delta = self._coefficients(coefficients)
        reach = np.abs(delta) @ self._norms
        # Cholesky is its own test, except on an edge, where rounding may let it through.
        self_testing = self.symmetric and np.isfinite(reach) and abs(reach - 1) > _EDGE
        if self_testing or self.contains(delta):
            method = self.analysis.cholesky if self.symmetric else self.analysis.lu
            try:
                inner = method(self._filter_values(delta, self._working))
            except FactorizationError:
                pass
            else:
                return FilterFactor(self, delta, inner)
        raise ParameterSpaceError(
            f"The spatial coefficients {delta.tolist()} lie outside the parameter space: "
            "I − Σ δW turns singular on the way there from zero."
        )

    @cached_property
    def _series(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """tr(Wₖ), tr(WₖWₗ), bounds rₖ on the spectral radii, and tr((Wₖ/rₖ)ᵖ) from p = 3."""
        an = self.analysis
        first = self.values[:, an.diagonal].sum(axis=1)
        second = np.einsum("ke,le->kl", self.values, self.values[:, an.mirror])
        radii = np.where(self._norms > 0, self._norms, 1.0)
        higher = [power_traces(w, r)[2:] for w, r in zip(self.matrices, radii, strict=True)]
        return first, second, radii, np.array(higher)

    def approximate_logdet(self, coefficients: ArrayLike) -> tuple[float, FloatArray, FloatArray]:
        """A cheap stand-in for log|S|, with its gradient and Hessian, to find starting values.

        It is the series −Σ tr((Σ δₖWₖ)ᵖ)/p: exact to p = 2, then each matrix's own powers only.
        The tail repeats the last two traces, which puts the barrier at |δₖ| = 1/‖Wₖ‖∞; beyond that
        `ParameterSpaceError` is raised.
        """
        delta = self._coefficients(coefficients)
        first, second, radii, traces = self._series
        x = delta * radii
        if not (np.abs(x) < 1).all():
            raise ParameterSpaceError("The series for the log-determinant diverges here.")
        p = np.arange(1, traces.shape[1] + 3)
        # tr(Aᵖ) ≈ a + b(−1)ᵖ for large p sums to −a log(1 − x) − b log(1 + x).
        a = np.maximum(traces[:, -1] + traces[:, -2], 0) / 2
        b = np.maximum(traces[:, -1] - traces[:, -2], 0) / 2
        rest = np.pad(traces, ((0, 0), (2, 0))) - a[:, None] - b[:, None] * (-1.0) ** p
        powers = x[:, None] ** (p - 1)
        value = a * np.log1p(-x) + b * np.log1p(x) - x * (rest * powers / p).sum(axis=1)
        slope = b / (1 + x) - a / (1 - x) - (rest * powers).sum(axis=1)
        curve = a / (1 - x) ** 2 + b / (1 + x) ** 2 + (rest[:, 1:] * powers[:, :-1]) @ p[:-1]
        return (
            float(value.sum() - first @ delta - delta @ second @ delta / 2),
            slope * radii - first - second @ delta,
            -np.diag(curve * radii**2) - second,
        )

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
    """

    def __init__(self, filter: SpatialFilter, coefficients: FloatArray, inner: Factor) -> None:
        super().__init__(filter.analysis)
        self.filter, self.coefficients, self._inner = filter, coefficients, inner
        self.sign, self.logdet = inner.sign, inner.logdet

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S itself."""
        values = self.filter._filter_values(self.coefficients, self.filter.values)
        matrix = self.pattern.matrix(values)
        matrix.eliminate_zeros()
        return matrix

    def _solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        root = self.filter.scaling
        if root is None:
            return self._inner.solve(b, transpose)
        scale = (1 / root if transpose else root)[:, None]
        return self._inner.solve(b * scale) / scale

    def _unscaled(self, values: FloatArray) -> FloatArray:
        return values if self.filter.scaling is None else values / self.filter._ratio

    def _unwrapped(self, transpose: bool) -> tuple[Factor, FloatArray]:
        inner, ones = self._inner._unwrapped(transpose)
        root = self.filter.scaling
        return inner, ones if root is None else 1 / root if transpose else root

    def _invert(self) -> FloatArray:
        return self._unscaled(self._inner.inverse().values)

    def _differentiate(self, direction: FloatArray) -> FloatArray:
        if self.filter.scaling is not None:
            direction = direction * self.filter._ratio
        return self._unscaled(self._inner.inverse_derivative(direction).values)

    def _transposed(self, values: FloatArray) -> FloatArray:
        return values if self.filter.symmetric else values[self.pattern.mirror]

    def _traces_with(self, values: FloatArray) -> FloatArray:
        return np.einsum("ke,e->k", self.filter._working, self._transposed(values))

    def traces(self) -> FloatArray:
        """tr(Gₖ) for each k."""
        return self._traces_with(self._inner.inverse().values)

    def diagonals(self) -> FloatArray:
        """diag(Gₖ), one row for each k."""
        inverse = self._transposed(self._inner.inverse().values)
        return np.array([self.pattern.row_sums(w * inverse) for w in self.filter._working])

    def cross_traces(self) -> FloatArray:
        """tr(GₖGₗ). Ask for these before `traces`, which then come free."""
        return self._cross_traces.copy()

    @cached_property
    def _cross_traces(self) -> FloatArray:
        slopes = (self._inner.inverse_derivative(w).values for w in self.filter._working)
        traces = -np.array([self._traces_with(slope) for slope in slopes])
        return (traces + traces.T) / 2

    def gram_traces(self) -> FloatArray:
        """tr(GₖᵀGₗ) = tr(WₖᵀWₗ (SᵀS)⁻¹)."""
        filter, delta = self.filter, self.coefficients
        if filter.symmetric and filter.scaling is None and len(delta) == 1:
            return self.cross_traces()
        if filter.analysis.backend == "dense":
            inverse = self.solve(np.eye(filter.n))
            g = np.array([(w @ inverse).ravel() for w in filter.matrices])
            return g @ g.T
        if filter.symmetric and len(delta) == 1 and abs(delta[0]) * filter._norms[0] > 1e-5:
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
