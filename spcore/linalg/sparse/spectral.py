"""One spectrum for every δ: W = R⁻¹VR, so that any function of W is R⁻¹f(V)R."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.linalg.sparse.matrices import FilterMatrices
from spcore.linalg.sparse.products import same_matrix
from spcore.linalg.sparse.resolvent import Matrices, Resolvent
from spcore.linalg.sparse.spectra import Spectrum


class SpectralResolvent(Resolvent):
    """Z and G as the functions 1/(1 − δω) and ω/(1 − δω) of the eigenvalues ω."""

    def __init__(self, weights: FilterMatrices, delta: FloatArray, spectrum: Spectrum) -> None:
        super().__init__(weights, delta)
        self._spectrum = spectrum

    @cached_property
    def _z(self) -> FloatArray:
        return 1 / (1 - self.delta[0] * self._spectrum.values)

    @cached_property
    def _g(self) -> FloatArray:
        return self._spectrum.values * self._z

    def _times(self, f: FloatArray, b: FloatArray, transpose: bool) -> FloatArray:
        root = (1 / self.weights.root if transpose else self.weights.root)[:, None]
        return self._spectrum.times(f, b * root) / root

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        # Work that only solves should not pay for a dense spectrum, which costs 25 factors.
        if self.weights.groups is None:
            return super().solve(b, transpose)
        return self._times(self._z, b, transpose)

    def apply(self, b: FloatArray, transpose: bool = False) -> list[FloatArray]:
        return [self._times(self._g, b, transpose)]

    def logdet(self) -> float:
        return float(self._spectrum.counts @ np.log1p(-self.delta[0] * self._spectrum.values))

    def traces(self) -> FloatArray:
        return np.array([self._spectrum.counts @ self._g])

    def diagonals(self) -> FloatArray:
        return self._spectrum.diagonal(self._g)[None]

    @cached_property
    def cross_traces(self) -> FloatArray:
        return np.array([[self._spectrum.counts @ self._g**2]])

    def gram_traces(self) -> FloatArray:
        if self.weights.scaling is None:
            return self.cross_traces.copy()
        return np.array([[self.outer_trace(self, np.ones(self.weights.n))]])

    def chain_traces(self, other: Self, variances: FloatArray) -> tuple[float, float]:
        plain = variances @ self._spectrum.diagonal(self._g * other._g)
        return float(plain), self._spectrum.paired(self._g, other._g, variances, variances)

    def outer_trace(self, other: Self, variances: FloatArray) -> float:
        balance = self.weights.root**2
        return self._spectrum.paired(self._g, other._g, variances / balance, variances * balance)

    def multipliers(self, durbin: Matrices, slopes: bool) -> FloatArray:
        functions = [self._z, self._z * self._g][: 1 + slopes]
        lagged = ([self._diagonal_with(f, matrix) for f in functions] for matrix in durbin)
        return np.array([list(map(self._spectrum.diagonal, functions)), *lagged]).mT

    def _diagonal_with(self, f: FloatArray, matrix: sparse.csr_array) -> FloatArray:
        """diag(f(W)D) for any sparse D."""
        if same_matrix(matrix, self.weights.matrices[0]):
            return self._spectrum.diagonal(f * self._spectrum.values)
        links, root = matrix.tocoo(), self.weights.root
        terms = self._spectrum.entries(f, links.row, links.col) * links.data * root[links.row]
        return np.bincount(links.col, terms, len(root)) / root
