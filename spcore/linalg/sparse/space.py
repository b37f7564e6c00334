"""The parameter space of S = I − Σ δₖWₖ, which its extreme real eigenvalues bound."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg.eigenvalues import (
    balanced,
    bracketed_radius,
    cyclic_parts,
    spectral_radius,
    without_empty_rows,
)
from spcore.linalg.sparse.analysis import Analysis
from spcore.linalg.sparse.dense import to_dense

EDGE = 1e-12
"""Coefficients this close to an edge, relatively, count as on it."""

_DENSE_SYMMETRIC = 600
_DENSE_GENERAL = 400


def filter_values(analysis: Analysis, delta: FloatArray, matrices: FloatArray) -> FloatArray:
    """I − Σ δₖWₖ on the pattern, from one row of values for each matrix."""
    values = -delta[0] * matrices[0]
    for coefficient, matrix in zip(delta[1:], matrices[1:], strict=True):
        values -= coefficient * matrix
    values[analysis.diagonal] += 1
    return values


class ParameterSpace:
    """The δ at which Σ δₖWₖ has no real eigenvalue of one or more.

    `values` holds the Wₖ on the pattern, and `working` matrices similar to them, which are
    symmetric if `symmetric` is true.
    """

    def __init__(
        self, analysis: Analysis, values: FloatArray, working: FloatArray, *, symmetric: bool
    ) -> None:
        self._analysis, self._values, self._working = analysis, values, working
        self._symmetric = symmetric
        self._edges: dict[tuple[int, float], float] = {}
        self.norms = np.array([analysis.row_sums(np.abs(matrix)).max() for matrix in values])

    def edge(self, k: int, sign: float) -> float:
        """How far δₖ can go in the direction `sign`, with the others at zero."""
        if (k, sign) not in self._edges:
            an, values, norm = self._analysis, sign * self._values[k], self.norms[k]
            sums = an.row_sums(values)
            linked = sums != 0
            # Equal row sums are the Perron root, provided no link leads to an empty row.
            if (
                values.min() >= 0
                and (sums[linked] >= norm * (1 - EDGE)).all()
                and (linked.all() or not values[~linked[an.indices]].any())
            ):
                largest = norm
            else:
                solver = _largest_symmetric if self._symmetric else _largest_general
                largest = solver(an, sign * self._working[k])
            edge = 1 / largest if largest > 0 else np.inf
            self._edges[k, sign] = 1.0 if abs(edge - 1) < EDGE else float(edge)
        return self._edges[k, sign]

    def contains(self, delta: FloatArray) -> bool:
        """Whether δ lies inside, by the cheapest test that settles it."""
        if not np.isfinite(delta).all():
            return False
        if np.abs(delta) @ self.norms < 1 - EDGE:
            return True
        an = self._analysis
        active = np.flatnonzero(delta)
        k, sign = int(active[0]), float(np.sign(delta[active[0]]))
        if len(active) == 1 and (sign > 0 or (k, sign) in self._edges):
            return abs(delta[k]) < self.edge(k, sign) * (1 - EDGE)
        # A positive definite symmetric part is sufficient, and for symmetric weights necessary.
        values = filter_values(an, delta * (1 + EDGE), self._working)
        try:
            an.cholesky((values + values[an.mirror]) / 2)
        except FactorizationError:
            if self._symmetric:
                return False
            if len(active) == 1:
                return abs(delta[k]) < self.edge(k, sign) * (1 - EDGE)
            return _largest_general(an, delta @ self._values) < 1 - EDGE
        return True


def _start_vector(n: int) -> FloatArray:
    return np.random.default_rng(0).standard_normal(n)


def _shifted(analysis: Analysis, values: FloatArray, shift: float) -> FloatArray:
    shifted = -values
    shifted[analysis.diagonal] += shift
    return shifted


def _largest_real(eigenvalues: NDArray[Any], norm: float) -> float:
    largest = float(eigenvalues.real[np.abs(eigenvalues.imag) <= 1e-7 * norm].max(initial=0.0))
    return largest if largest > 1e-12 * norm else 0.0


def _largest_symmetric(analysis: Analysis, values: FloatArray) -> float:
    """The largest eigenvalue of a symmetric matrix; 0 if none is positive.

    Lanczos works on (σI − A)⁻¹, from a shift σ that Cholesky certifies to lie above the spectrum.
    On A itself it would need thousands of steps at the crowded edge of a lattice's spectrum.
    """
    n, norm = analysis.n, float(analysis.row_sums(np.abs(values)).max())
    if norm == 0:
        return 0.0
    if n <= _DENSE_SYMMETRIC or analysis.backend == "dense":
        return _largest_real(np.linalg.eigvalsh(to_dense(analysis, values)), norm)
    start, margin = _start_vector(n), 4e-3 * norm
    rough = sparse_linalg.eigsh(analysis.matrix(values), 1, which="LA", tol=1e-2, v0=start)[0][0]
    while True:
        shift = min(rough + margin, norm * (1 + 1e-9))
        try:
            factor = analysis.cholesky(_shifted(analysis, values, shift))
            break
        except FactorizationError:
            margin *= 4
    resolvent = sparse_linalg.LinearOperator((n, n), factor.solve, dtype=np.float64)
    top = sparse_linalg.eigsh(resolvent, 1, which="LA", tol=1e-8, v0=start)[0]
    return _largest_real(shift - 1 / top, norm)


def _largest_general(analysis: Analysis, values: FloatArray) -> float:
    """The largest real eigenvalue; 0 if none is positive, and a bound if rounding hides it."""
    [cyclic] = cyclic_parts([analysis.matrix(values)])
    if not cyclic.nnz:
        return 0.0
    largest = _confirmed_largest(analysis, cyclic)
    if (
        largest is None
        and cyclic.data.min() < 0
        and (scaled := balanced([cyclic])[0]) is not cyclic
    ):
        largest = _confirmed_largest(analysis, scaled)
    # The radius of |A| bounds every eigenvalue, and is the answer itself if no entry is negative.
    return bracketed_radius(abs(without_empty_rows(cyclic))) if largest is None else largest


def _confirmed_largest(analysis: Analysis, cyclic: sparse.csr_array) -> float | None:
    """A solver's largest real eigenvalue, or None unless inverse iteration bears it out."""
    values, core = analysis.values(cyclic), without_empty_rows(cyclic)
    norm = float(analysis.row_sums(np.abs(values)).max())
    if core.shape[0] <= _DENSE_GENERAL or analysis.backend == "dense":
        eigenvalues, unseen = np.linalg.eigvals(core.toarray()), 0.0
    elif found := _rightmost(analysis, values, norm):
        eigenvalues, unseen = found
    else:
        return None
    largest = _largest_real(eigenvalues, norm)
    # Rounding may also split a defective real eigenvalue into complex ones close to the axis.
    beyond = eigenvalues[(eigenvalues.real > largest + 1e-3 * norm) & (eigenvalues.imag > 0)]
    for point in beyond.real[beyond.imag < 1e-2 * norm]:
        if _nearest_distance(analysis, values, point, steps=1) < 1e-10 * norm:
            return None
    if largest == 0:
        if values.min() >= 0:
            return None
        return min(unseen, spectral_radius(abs(cyclic))) if unseen else 0.0
    step = 1e-7 * largest
    distance = _nearest_distance(analysis, values, largest + step, steps=4)
    return largest if abs(distance - step) < step / 2 else None


def _rightmost(
    analysis: Analysis, values: FloatArray, norm: float
) -> tuple[NDArray[Any], float] | None:
    """The eigenvalues nearest a shift beyond the spectrum, and a bound on the other real ones."""
    n, shift, found = analysis.n, norm * (1 + 1e-6), None
    solve = analysis.lu(_shifted(analysis, values, shift)).solve
    resolvent = sparse_linalg.LinearOperator((n, n), solve, dtype=np.float64)
    options = {"tol": 1e-10, "v0": _start_vector(n), "maxiter": 300, "return_eigenvectors": False}
    for count in (4, 16, 64):
        with suppress(sparse_linalg.ArpackError):
            near = shift - 1 / sparse_linalg.eigs(
                resolvent, count, ncv=max(40, 3 * count), **options
            )
            found = near, max(0.0, float(shift - np.abs(shift - near).max()))
            if _largest_real(near, norm) > 0:
                break
    return found


def _nearest_distance(analysis: Analysis, values: FloatArray, point: float, steps: int) -> float:
    """‖x‖ / ‖(σI − A)⁻¹x‖ after some steps of inverse iteration at σ = `point`.

    Beside a true eigenvalue it settles at once on the distance to it. Where a solver has reported
    an artefact of rounding it does not.
    """
    try:
        factor = analysis.lu(_shifted(analysis, values, point))
    except FactorizationError:
        return 0.0
    x = _start_vector(analysis.n)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            x = factor.solve(x / np.linalg.norm(x))
        return float(np.nan_to_num(1 / np.linalg.norm(x)))
