"""Bases B₁ … B_K for the functions of one weights matrix W.

Any function of the flow filter is Σ c[p, q] B_p ⊗ C_q over a basis for each side, with a small
table c. Its traces and diagonals then follow from those of the bases alone. The spectral projectors
of W are one basis; orthogonal polynomials in W are another, which needs no eigenvectors and so
serves defective weights too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from spcore._typing import FloatArray, IntArray
from spcore.linalg.sparse.pattern import Matrix

# Columns of a polynomial basis are made in blocks of this many numbers, which stay in cache.
_BLOCK = 1 << 20


@dataclass(frozen=True, eq=False)
class SchurForm:
    """A matrix as ``vectors @ reduced @ inverse``; `reduced` is upper triangular, or a diagonal."""

    reduced: NDArray[Any]
    vectors: NDArray[Any] | None = None
    inverse: NDArray[Any] | None = None

    @classmethod
    def of(cls, matrix: FloatArray) -> "SchurForm":
        """The Schur form of a square matrix."""
        if np.array_equal(matrix, matrix.T):
            values, vectors = np.linalg.eigh(matrix)
            return cls(values, vectors, vectors.T)
        reduced, vectors = linalg.rsf2csf(*linalg.schur(matrix))
        return cls(reduced, vectors, vectors.conj().T)


def _sandwich(left: NDArray[Any] | None, tables: NDArray[Any], right: NDArray[Any] | None) -> Any:
    tables = tables if left is None else left @ tables
    return tables if right is None else tables @ right.T


def _back_substitute(delta: FloatArray, t: NDArray[Any], u: NDArray[Any], b: NDArray[Any]) -> Any:
    """Solve (I − λT) X − (γI + ρT) X Uᵀ = B column by column, for upper triangular U."""
    dest, origin, both = delta
    columns = np.array(b.T, dtype=np.complex128, order="C")
    for j in reversed(range(len(u))):
        known = u[j, j + 1 :] @ columns[j + 1 :]
        shift, slope = 1 - origin * u[j, j], dest + both * u[j, j]
        if t.ndim == 1:
            columns[j] = (columns[j] + (origin + both * t) * known) / (shift - slope * t)
        else:
            system = -slope * t
            system.flat[:: len(t) + 1] += shift
            columns[j] = linalg.blas.ztrsv(system, columns[j] + origin * known + both * (t @ known))
    return columns.T


def schur_solve(delta: FloatArray, left: SchurForm, right: SchurForm, b: FloatArray) -> FloatArray:
    """Solve X − λ L X − γ X Rᵀ − ρ L X Rᵀ = B directly, after Bartels and Stewart (1972)."""
    t, u = left.reduced, right.reduced
    x = _sandwich(left.inverse, b, right.inverse)
    if t.ndim == u.ndim == 1:
        x = x / ((1 - delta[0] * t)[:, None] - np.outer(delta[1] + delta[2] * t, u))
    elif u.ndim == 1:
        x = _back_substitute(delta[[1, 0, 2]], u, t, x.T).T
    else:
        x = _back_substitute(delta, t, u, x)
    return np.ascontiguousarray(_sandwich(left.vectors, x, right.vectors).real)


@dataclass(frozen=True, eq=False)
class BasisMoments:
    """Of each B_p, its diagonal, row and column sums; of each pair, tr(B_p B_q), tr(B_pᵀ B_q)."""

    diagonals: FloatArray
    row_sums: FloatArray
    column_sums: FloatArray
    cross: FloatArray
    gram: FloatArray

    def demeaned(self) -> "BasisMoments":
        """The same for J B_p, where J = I − 11ᵀ/n."""
        means = self.column_sums / self.column_sums.shape[1]
        totals, mixed = means.sum(axis=1), means @ self.row_sums.T
        return BasisMoments(
            self.diagonals - means,
            self.row_sums - totals[:, None],
            np.zeros_like(means),
            self.cross - mixed - mixed.T + np.outer(totals, totals),
            self.gram - means @ self.column_sums.T,
        )


class Basis(ABC):
    """Matrices whose span holds, or approximates, the functions of W.

    Attributes
    ----------
    identity : the coefficients of I.
    form : the Schur form of multiplication by W, as it acts on coefficients.
    leak : the size of what that multiplication sends from the last member out of the span.
    """

    identity: FloatArray
    form: SchurForm
    leak: float

    @abstractmethod
    def multiply(self, coefficients: FloatArray) -> FloatArray:
        """The coefficients of W f from those of f, which run down the columns."""

    @abstractmethod
    def columns(self, places: IntArray) -> FloatArray:
        """B_p[i, places[t]] at [p, i, t]."""

    @property
    @abstractmethod
    def traces(self) -> FloatArray:
        """tr(B_p)."""

    @property
    @abstractmethod
    def row_sums(self) -> FloatArray:
        """B_p 1."""

    @property
    @abstractmethod
    def moments(self) -> BasisMoments:
        """Everything that traces of products need."""


class SpectralBasis(Basis):
    """The projectors B_p = U[:, p] U⁻¹[p, :] of W = U diag(w) U⁻¹, all real."""

    def __init__(self, diagonalized: SchurForm) -> None:
        assert diagonalized.vectors is not None and diagonalized.inverse is not None
        self._vectors, self._inverse = diagonalized.vectors, diagonalized.inverse
        self.form, self.leak = SchurForm(diagonalized.reduced), 0.0
        self.identity = np.ones(len(self._vectors))

    def multiply(self, coefficients: FloatArray) -> FloatArray:
        return self.form.reduced[:, None] * coefficients

    def columns(self, places: IntArray) -> FloatArray:
        return self._vectors.T[:, :, None] * self._inverse[:, None, places]

    @property
    def traces(self) -> FloatArray:
        return self.identity

    @property
    def row_sums(self) -> FloatArray:
        return self._vectors.T * self._inverse.sum(axis=1)[:, None]

    @cached_property
    def moments(self) -> BasisMoments:
        u, inverse = self._vectors, self._inverse
        column_sums = u.sum(axis=0)[:, None] * inverse
        gram = (u.T @ u) * (inverse @ inverse.T)
        return BasisMoments(u.T * inverse, self.row_sums, column_sums, np.eye(len(u)), gram)


def _boundary(corners: NDArray[Any], count: int) -> NDArray[Any]:
    """About `count` points on the upper half of a hull's outline, crowded toward its corners."""
    outline = np.concatenate([corners[:1].real, corners, corners[-1:].real])
    length = np.abs(np.diff(outline)).sum()
    points = [corners]
    for start, end in pairwise(outline):
        if start != end:
            angles = np.linspace(0, np.pi, 2 + int(count * abs(end - start) / length))
            points.append(start + (end - start) * (1 - np.cos(angles)) / 2)
    return np.concatenate(points).astype(np.complex128)


def _chebyshev_recurrence(low: float, high: float, size: int) -> FloatArray:
    """The recurrence of the orthonormal Chebyshev polynomials on an interval."""
    size = size if high > low else 1
    steps = np.full(size, (high - low) / 4)
    steps[0] *= np.sqrt(2)
    square = np.diag(steps, -1) + np.diag(steps, 1) + (high + low) / 2 * np.eye(size + 1)
    return square[:, :size]


def _arnoldi(
    multiply: Callable[[FloatArray], FloatArray], start: FloatArray, size: int
) -> tuple[FloatArray, FloatArray]:
    """Up to `size` orthonormal Krylov vectors, and their recurrence with one row more."""
    members, recurrence = np.empty((size + 1, len(start))), np.zeros((size + 1, size))
    members[0] = start / np.linalg.norm(start)
    for p in range(size):
        new, earlier = multiply(members[p]), members[: p + 1]
        for _ in range(2):
            overlap = earlier @ new
            new -= overlap @ earlier
            recurrence[: p + 1, p] += overlap
        length = np.linalg.norm(new)
        if length <= 1e-14 * np.abs(recurrence).max():
            return earlier, recurrence[: p + 2, : p + 1]
        recurrence[p + 1, p], members[p + 1] = length, new / length
    return members[:size], recurrence


def hull_recurrence(matrix: Matrix, corners: NDArray[Any], size: int) -> FloatArray:
    """The recurrence of polynomials that are orthonormal on the hull and on W together.

    The hull keeps the recurrence stable around isolated eigenvalues. W itself, on a few random
    vectors, accounts for the growth that the spectrum of a far from normal matrix does not show.
    """
    points = _boundary(corners, 4 * size)
    probes = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
    split = 2 * len(points)

    def multiply(member: FloatArray) -> FloatArray:
        on_hull = (points * member[:split].view(np.complex128)).view(np.float64)
        return np.append(on_hull, matrix @ member[split:].reshape(probes.shape))

    ones = np.full(len(points), len(points) ** -0.5, dtype=np.complex128).view(np.float64)
    return _arnoldi(multiply, np.append(ones, probes / np.linalg.norm(probes)), size)[1]


class _RecurrentBasis(Basis):
    """Members B₀ = I, B₁, … with W B_p = Σ H[q, p] B_q."""

    def __init__(self, recurrence: FloatArray) -> None:
        self._recurrence, self.leak = recurrence[:-1], float(recurrence[-1, -1])
        self.form = SchurForm.of(self._recurrence)
        self.identity = np.eye(len(self._recurrence))[0]

    def multiply(self, coefficients: FloatArray) -> FloatArray:
        return self._recurrence @ coefficients


class StoredBasis(_RecurrentBasis):
    """Orthogonal polynomials in a small W, held whole.

    They adapt to each eigenvalue, so about n of them suffice even at the edge of the space.
    """

    def __init__(self, matrix: Matrix, size: int) -> None:
        n = matrix.shape[0]
        members, recurrence = _arnoldi(
            lambda member: (matrix @ member.reshape(n, n)).ravel(), np.eye(n).ravel(), size
        )
        super().__init__(recurrence)
        self._members = members.reshape(-1, n, n) * np.sqrt(n)

    def columns(self, places: IntArray) -> FloatArray:
        return self._members[:, :, places]

    @property
    def traces(self) -> FloatArray:
        return self._members.trace(axis1=1, axis2=2)

    @property
    def row_sums(self) -> FloatArray:
        return self._members.sum(axis=2)

    @cached_property
    def moments(self) -> BasisMoments:
        b = self._members
        cross, gram = np.tensordot(b, b, ((1, 2), (2, 1))), b.shape[1] * np.eye(len(b))
        return BasisMoments(np.einsum("pii->pi", b), self.row_sums, b.sum(axis=1), cross, gram)


class PolynomialBasis(_RecurrentBasis):
    """Polynomials in a large W, made from their recurrence a few columns at a time."""

    def __init__(self, matrix: Matrix, eigenvalues: NDArray[Any], recurrence: FloatArray) -> None:
        super().__init__(recurrence)
        self._matrix, self._eigenvalues = matrix, eigenvalues

    def _evaluate(self, multiply: Callable[[Any], Any], start: NDArray[Any]) -> NDArray[Any]:
        """Every polynomial of the operator `multiply`, applied to `start`."""
        h = self._recurrence
        members = np.empty((len(h), start.size), dtype=start.dtype)
        members[0] = start.ravel()
        for p in range(len(h) - 1):
            first = int(np.argmax(h[:, p] != 0))
            members[p + 1] = multiply(members[p].reshape(start.shape)).ravel()
            members[p + 1] -= h[first : p + 1, p] @ members[first : p + 1]
            members[p + 1] /= h[p + 1, p]
        return members.reshape(len(h), *start.shape)

    def columns(self, places: IntArray) -> FloatArray:
        units = np.zeros((self._matrix.shape[0], len(places)))
        units[places, np.arange(len(places))] = 1
        return self._evaluate(self._matrix.dot, units)

    @cached_property
    def _on_spectrum(self) -> NDArray[Any]:
        return self._evaluate(self._eigenvalues.__mul__, np.ones_like(self._eigenvalues))

    @property
    def traces(self) -> FloatArray:
        return self._on_spectrum.sum(axis=1).real

    @cached_property
    def row_sums(self) -> FloatArray:
        return self._evaluate(self._matrix.dot, np.ones(self._matrix.shape[0]))

    @cached_property
    def moments(self) -> BasisMoments:
        size, n = self.row_sums.shape
        diagonals, gram = np.empty((size, n)), np.zeros((size, size))
        width = max(_BLOCK // (size * n), 128 if isinstance(self._matrix, np.ndarray) else 8)
        for first in range(0, n, width):
            places = np.arange(first, min(first + width, n))
            block = self.columns(places)
            diagonals[:, places] = block[:, places, places - first]
            flat = block.reshape(size, -1)
            gram += flat @ flat.T
        column_sums = self._evaluate(self._matrix.T.dot, np.ones(n))
        cross = (self._on_spectrum @ self._on_spectrum.T).real
        return BasisMoments(diagonals, self.row_sums, column_sums, cross, gram)


class ChebyshevBasis(PolynomialBasis):
    """Polynomials in a W that is similar to a symmetric matrix.

    Their moments come from its eigenvectors, which `diagonalize` finds when they are first needed,
    at a cost that does not grow with the degree.
    """

    def __init__(
        self,
        matrix: Matrix,
        eigenvalues: FloatArray,
        size: int,
        diagonalize: Callable[[], SchurForm],
    ) -> None:
        recurrence = _chebyshev_recurrence(eigenvalues.min(), eigenvalues.max(), size)
        super().__init__(matrix, eigenvalues, recurrence)
        self._diagonalize = diagonalize

    @cached_property
    def moments(self) -> BasisMoments:
        form = self._diagonalize()
        values = self._evaluate(form.reduced.__mul__, np.ones_like(form.reduced))
        spectral = SpectralBasis(form).moments
        return BasisMoments(
            values @ spectral.diagonals,
            self.row_sums,
            values @ spectral.column_sums,
            values @ values.T,
            values @ spectral.gram @ values.T,
        )
