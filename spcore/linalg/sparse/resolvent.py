"""What a model needs of Z = S⁻¹ at one δ, and how a factorization gives it.

Gₖ = WₖZ, and Σ is a diagonal matrix of `variances`. Arguments are trusted. The other back ends
override what they can do faster, and keep the factorization for the rest.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.linalg.probes import REPLICATES
from spcore.linalg.sparse.decomposition import ScaledDecomposition
from spcore.linalg.sparse.dense import DenseDecomposition
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.matrices import FilterMatrices

Matrices = Sequence[sparse.csr_array]


def selected_multipliers(factor: Factor, numerators: Matrices, durbin: Matrices) -> FloatArray:
    """`Resolvent.multipliers` for any factor whose pattern holds the matrices.

    `numerators` holds a Bₖ = −∂S/∂δₖ for each slope, so that ∂Z/∂δₖ = ZBₖZ.
    """
    pattern = factor.pattern
    # The derivatives come first, since the inverse is then free.
    slopes = [-factor.inverse_derivative(b).values for b in numerators]
    inverses = [factor.inverse().values, *slopes]
    transposes = (pattern.values(matrix)[pattern.mirror] for matrix in durbin)
    lagged = ([pattern.row_sums(z * d) for z in inverses] for d in transposes)
    return np.array([[z[pattern.diagonal] for z in inverses], *lagged]).mT


class Resolvent:
    """Z through the selected inverse of `inner`, the factor of R S R⁻¹."""

    def __init__(
        self, weights: FilterMatrices, delta: FloatArray, inner: Factor | None = None
    ) -> None:
        self.weights, self.delta = weights, delta
        if inner is not None:
            self.inner = inner

    @cached_property
    def inner(self) -> Factor:
        return self.weights.factorize(self.delta)

    @cached_property
    def factor(self) -> Factor:
        """The factor of S itself."""
        own, similarity = self.inner.decomposition, self.weights.similarity
        return Factor(own if similarity is None else ScaledDecomposition(own, similarity))

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        """Zb, or Zᵀb, for a matrix b."""
        return self.factor.solve(b, transpose)

    def apply(self, b: FloatArray, transpose: bool = False) -> list[FloatArray]:
        """Gₖb, or Gₖᵀb, for each k and a matrix b."""
        if transpose:
            return [self.solve(w.T @ b, True) for w in self.weights.operators]
        solved = self.solve(b)
        return [w @ solved for w in self.weights.operators]

    def loosened(self) -> "Resolvent":
        """Z for solves whose errors need only be small beside the noise of probes."""
        return self

    def logdet(self) -> float:
        """log|S|."""
        return self.inner.logdet

    def _transposed(self, values: FloatArray) -> FloatArray:
        return values if self.weights.symmetric else values[self.weights.analysis.mirror]

    def _traces_with(self, values: FloatArray) -> FloatArray:
        return np.einsum("ke,e->k", self.weights.working, self._transposed(values))

    def traces(self) -> FloatArray:
        """tr(Gₖ)."""
        return self._traces_with(self.inner.inverse().values)

    def diagonals(self) -> FloatArray:
        """diag(Gₖ), one row for each k."""
        inverse, an = self._transposed(self.inner.inverse().values), self.weights.analysis
        return np.array([an.row_sums(w * inverse) for w in self.weights.working])

    @cached_property
    def cross_traces(self) -> FloatArray:
        """tr(GₖGₗ)."""
        slopes = (self.inner.inverse_derivative(w).values for w in self.weights.working)
        traces = -np.array([self._traces_with(slope) for slope in slopes])
        return (traces + traces.T) / 2

    def gram_traces(self) -> FloatArray:
        """tr(GₖᵀGₗ) = tr(WₖᵀWₗ (SᵀS)⁻¹)."""
        weights, delta = self.weights, self.delta
        if len(delta) == 1:
            if weights.symmetric and weights.scaling is None:
                return self.cross_traces.copy()
            return np.array([[self.outer_trace(self, np.ones(weights.n))]])
        an, linear, quadratic = weights.normal
        normal = np.einsum("k,l,kle->e", delta, delta, quadratic) - delta @ linear
        normal[an.diagonal] += 1
        return np.einsum("kle,e->kl", quadratic, an.cholesky(normal).inverse().values)

    @cached_property
    def product_traces(self) -> FloatArray:
        """tr(Gₖ(Gₗ + Gₗᵀ))."""
        return self.cross_traces + self.gram_traces()

    def chain_traces(self, other: Self, variances: FloatArray) -> tuple[float, float]:
        """tr(ΣGG′) and tr(ΣGΣG′), where one W has G here and G′ at `other`.

        W commutes with Z, so these and `outer_trace` stay on its own pattern.
        """
        w = self.weights.values[0]
        weighted = variances[self.weights.analysis.rows] * w
        between = self.factor.inverse_product(weighted, other.factor)
        return between.trace(w), between.trace(weighted)

    def outer_trace(self, other: Self, variances: FloatArray) -> float:
        """tr(ΣGΣG′ᵀ), which is tr(ΣW Z ΣWᵀ Z′ᵀ)."""
        an, w = self.weights.analysis, self.weights.values[0]
        sigma = variances[an.rows]
        between = self.factor.inverse_product(sigma * w[an.mirror], other.factor, (False, True))
        return between.trace(sigma * w)

    def multipliers(self, durbin: Matrices, slopes: bool) -> FloatArray:
        """diag(Z) and each diag(ZDₘ), with a last axis for the value and any `slopes` in δ."""
        factor = self.factor
        try:
            for matrix in durbin:
                self.weights.analysis.values(matrix)
        except InputError:
            factor = Resolvent(FilterMatrices(self.weights.matrices, durbin), self.delta).factor
        return selected_multipliers(factor, self.weights.matrices * slopes, durbin)

    def full_inverse(self) -> FloatArray:
        """All of Z, where the analysis is dense."""
        decomposition, root = self.inner.decomposition, self.weights.root
        assert isinstance(decomposition, DenseDecomposition)
        return decomposition.full_inverse * root / root[:, None]

    def noise(self, variances: FloatArray | None = None) -> FloatArray:
        """The `deviations` that simulation leaves in `traces`, or in each tr(ΣGₖ)."""
        return np.zeros((REPLICATES, len(self.delta)))

    def logdet_noise(self) -> FloatArray:
        """The same for log|S|."""
        return np.zeros(REPLICATES)


class DenseResolvent(Resolvent):
    """With a full inverse, one product gives each Gₖ, and the traces are sums over its entries."""

    @cached_property
    def _g(self) -> FloatArray:
        weights = self.weights
        job = f"the traces of a dense filter with {weights.n:,} rows"
        require_memory(8 * (2 * len(self.delta) + 4) * weights.n**2, job)
        inverse = self.full_inverse()
        return np.array([w @ inverse for w in weights.operators])

    @cached_property
    def cross_traces(self) -> FloatArray:
        traces = np.array([np.tensordot(self._g, g.T) for g in self._g])
        return (traces + traces.T) / 2

    def gram_traces(self) -> FloatArray:
        flat = self._g.reshape(len(self.delta), -1)
        return flat @ flat.T

    def chain_traces(self, other: Self, variances: FloatArray) -> tuple[float, float]:
        sums = variances @ (self._g[0] * other._g[0].T)
        return float(sums.sum()), float(sums @ variances)

    def outer_trace(self, other: Self, variances: FloatArray) -> float:
        return float(variances @ (self._g[0] * other._g[0]) @ variances)
