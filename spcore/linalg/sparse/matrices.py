"""The matrices Wₖ of a spatial filter, in the forms that its back ends work on."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._kernels.sparse_pattern import balancing_weights
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError, InputError, ParameterSpaceError
from spcore.linalg.sparse.analysis import Analysis, Backend
from spcore.linalg.sparse.decomposition import Similarity
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.pattern import Matrix
from spcore.linalg.sparse.products import fastest_form, radius_bounds, sparse_product
from spcore.linalg.sparse.spectra import DenseSpectrum, GroupSpectrum, Spectrum

# Up to this order a factorization costs too little to be worth avoiding.
_SMALL = 100


def outside_space(delta: FloatArray) -> ParameterSpaceError:
    return ParameterSpaceError(
        f"The spatial coefficients {delta.tolist()} lie outside the parameter space: "
        "I − Σ δW turns singular on the way there from zero."
    )


def filter_values(analysis: Analysis, delta: FloatArray, matrices: FloatArray) -> FloatArray:
    """I − Σ δₖWₖ on the pattern, from one row of values for each matrix."""
    values = -delta[0] * matrices[0]
    for coefficient, matrix in zip(delta[1:], matrices[1:], strict=True):
        values -= coefficient * matrix
    values[analysis.diagonal] += 1
    return values


class FilterMatrices:
    """The arguments of `SpatialFilter`. Groups get a pattern only if one is asked for.

    The matrix that is factorized is R S R⁻¹, with R = diag(`scaling`) or else I.
    """

    def __init__(
        self,
        matrices: Sequence[sparse.csr_array],
        extra: Sequence[sparse.csr_array] = (),
        backend: Backend = "auto",
        analysis: Analysis | None = None,
    ) -> None:
        self.n: int = matrices[0].shape[0]
        chosen = analysis is None and backend == "auto"
        self._diagonalizes = chosen and len(matrices) == 1 and self.n > _SMALL and not extra
        self.groups = GroupSpectrum.find(matrices[0]) if self._diagonalizes else None
        if self.groups is None:
            self.analysis = analysis or Analysis([*matrices, *extra], backend)
        self.matrices = tuple(matrix.copy() for matrix in matrices)
        balance = self._balance() if self.groups is None else self.groups.scaling**2
        self.symmetric = balance is not None
        self.scaling = None if balance is None or (balance == 1).all() else np.sqrt(balance)

    def _balance(self) -> FloatArray | None:
        if not np.isfinite(self.values).all():
            raise InputError("The weights hold NaN or infinity.")
        an = self.analysis
        return balancing_weights(an.indptr, an.indices, an.mirror, self.values, 1e-12)

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.matrices)

    @cached_property
    def values(self) -> FloatArray:
        """The Wₖ on the pattern, one row each."""
        return np.array([self.analysis.values(matrix) for matrix in self.matrices])

    @cached_property
    def working(self) -> FloatArray:
        """The R Wₖ R⁻¹ on the pattern."""
        if self.scaling is None:
            return self.values
        values = self.values
        return np.copysign(np.sqrt(values * values[:, self.analysis.mirror]), values)

    @cached_property
    def similarity(self) -> Similarity | None:
        return None if self.scaling is None else Similarity(self.analysis, self.scaling)

    @cached_property
    def root(self) -> FloatArray:
        """The diagonal of R."""
        return np.ones(self.n) if self.scaling is None else self.scaling

    @cached_property
    def norms(self) -> FloatArray:
        """The `radius_bounds`."""
        return radius_bounds(self.matrices)

    @cached_property
    def operators(self) -> list[Matrix]:
        """The Wₖ in whichever storage multiplies faster."""
        return [fastest_form(matrix) for matrix in self.matrices]

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """That of R W R⁻¹, where it serves better than a factorization for each δ."""
        if self.groups is not None:
            return self.groups
        if self._diagonalizes and self.symmetric and self.analysis.backend == "dense":
            return DenseSpectrum(self.analysis, self.working[0])
        return None

    @cached_property
    def normal(self) -> tuple[Analysis, FloatArray, FloatArray]:
        """The analysis of SᵀS, and on it the values of Wₖ + Wₖᵀ and of WₖᵀWₗ."""
        products = [[sparse_product(a.T, b) for b in self.matrices] for a in self.matrices]
        an = Analysis([*self.matrices, *(product for row in products for product in row)])
        linear = np.array([an.values(matrix) for matrix in self.matrices])
        quadratic = np.array([[an.values(product) for product in row] for row in products])
        return an, linear + linear[:, an.mirror], quadratic

    def factorize(self, delta: FloatArray) -> Factor:
        """The factor of R S R⁻¹."""
        method = self.analysis.cholesky if self.symmetric else self.analysis.lu
        try:
            return method(filter_values(self.analysis, delta, self.working))
        except FactorizationError:
            raise outside_space(delta) from None
