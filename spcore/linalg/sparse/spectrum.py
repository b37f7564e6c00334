"""The extreme real eigenvalues of a sparse matrix, and the traces of its powers."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from spcore._typing import FloatArray
from spcore.exceptions import ConvergenceError, FactorizationError
from spcore.linalg.probes import random_signs
from spcore.linalg.sparse.analysis import Analysis
from spcore.linalg.sparse.dense import to_dense

_DENSE_SYMMETRIC = 600
_DENSE_GENERAL = 400
_POWERS = 24


def _start_vector(n: int) -> FloatArray:
    return np.random.default_rng(0).standard_normal(n)


def _largest_real(eigenvalues: np.ndarray, radius: float) -> float:
    real = eigenvalues.real[np.abs(eigenvalues.imag) <= 1e-7 * radius]
    return float(real.max(initial=0.0))


def _largest_symmetric(analysis: Analysis, values: FloatArray, radius: float) -> float:
    """Lanczos on (σI − A)⁻¹, from a shift σ that Cholesky certifies to lie above the spectrum.

    Plain Lanczos would need thousands of steps at the crowded edge of a lattice's spectrum.
    """
    n, start = analysis.n, _start_vector(analysis.n)
    rough = sparse_linalg.eigsh(analysis.matrix(values), 1, which="LA", tol=1e-2, v0=start)[0][0]
    margin = 4e-3 * radius
    while True:
        shift = min(rough + margin, radius * (1 + 1e-9))
        shifted = -values
        shifted[analysis.diagonal] += shift
        try:
            factor = analysis.cholesky(shifted)
            break
        except FactorizationError:
            margin *= 4
    resolvent = sparse_linalg.LinearOperator((n, n), factor.solve, dtype=np.float64)
    top = sparse_linalg.eigsh(resolvent, 1, which="LA", tol=1e-8, v0=start)[0][0]
    return float(shift - 1 / top)


def _largest_general(analysis: Analysis, values: FloatArray, radius: float) -> float:
    """Arnoldi on (σI − A)⁻¹, σ beyond the spectrum: the nearest real eigenvalue is the largest."""
    n, shift = analysis.n, radius * (1 + 1e-6)
    shifted = -values
    shifted[analysis.diagonal] += shift
    resolvent = sparse_linalg.LinearOperator((n, n), analysis.lu(shifted).solve, dtype=np.float64)
    for count in (4, 16, 64):
        try:
            found = sparse_linalg.eigs(
                resolvent,
                count,
                ncv=max(40, 3 * count),
                tol=1e-10,
                v0=_start_vector(n),
                maxiter=300,
                return_eigenvectors=False,
            )
        except sparse_linalg.ArpackNoConvergence:
            continue
        eigenvalues = shift - 1 / found
        if (largest := _largest_real(eigenvalues, radius)) > 0:
            return largest
        if count == 64:
            # No real eigenvalue lies nearer than these, which bounds the largest from above.
            return max(0.0, float(shift - np.abs(shift - eigenvalues).max()))
    raise ConvergenceError("The extreme real eigenvalue of the weights could not be found.")


def largest_real_eigenvalue(analysis: Analysis, values: FloatArray, *, symmetric: bool) -> float:
    """The largest real eigenvalue of the matrix with these values; 0 if none is positive."""
    sums = analysis.row_sums(np.abs(values))
    radius = float(sums.max())
    if radius == 0:
        return 0.0
    if analysis.n <= (_DENSE_SYMMETRIC if symmetric else _DENSE_GENERAL) or (
        analysis.backend == "dense"
    ):
        solver = np.linalg.eigvalsh if symmetric else np.linalg.eigvals
        largest = _largest_real(solver(to_dense(analysis, values)), radius)
    else:
        largest = (_largest_symmetric if symmetric else _largest_general)(analysis, values, radius)
    return largest if largest > 1e-12 * radius else 0.0


def power_traces(matrix: sparse.csr_array, radius: float) -> FloatArray:
    """tr((A / radius)ᵖ) for p = 1, 2, …: exact for small matrices, else from fixed probes."""
    n = matrix.shape[0]
    probes: np.ndarray
    if n <= 100:
        probes, weight, operator = np.eye(n), 1.0, matrix.toarray() / radius
    else:
        count = int(np.clip(100_000 // n, 1, 24))
        probes = random_signs(0, (n, count))
        probes, weight, operator = probes.squeeze(), 1 / count, matrix / radius
    traces, power = np.empty(_POWERS), probes
    for p in range(_POWERS):
        power = operator @ power
        traces[p] = weight * np.einsum("i,i", probes.ravel(), power.ravel())
    return traces
