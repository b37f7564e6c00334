"""The spectral radius of a weights matrix."""

import numpy as np
from scipy import sparse

from spcore.exceptions import ConvergenceError, InputError

_DENSE_LIMIT = 400


def spectral_radius(matrix: sparse.csr_array) -> float:
    """The largest modulus among the eigenvalues."""
    n = matrix.shape[0]
    sums = matrix @ np.ones(n)
    if (matrix.data > 0).all() and np.ptp(sums) <= 1e-14 * sums.max():
        radius = float(sums.max())
    elif n <= _DENSE_LIMIT:
        radius = float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    else:
        radius = _arnoldi_radius(matrix)
    if radius == 0:
        raise InputError("Every eigenvalue of the weights is zero, so there is none to divide by.")
    return radius


def _arnoldi_radius(matrix: sparse.csr_array) -> float:
    from scipy.sparse.linalg import ArpackError, eigs, eigsh

    # A non-negative matrix has its radius as the rightmost eigenvalue. Asking for that one avoids
    # the tie in modulus that bipartite graphs have.
    signed = bool((matrix.data < 0).any())
    symmetric = (matrix != matrix.T).nnz == 0
    solver, rightmost = (eigsh, "LA") if symmetric else (eigs, "LR")
    start = np.random.default_rng(0).uniform(0.9, 1.1, matrix.shape[0])
    try:
        values = solver(
            matrix,
            k=1,
            which="LM" if signed else rightmost,
            v0=start,
            ncv=40,
            tol=1e-10,
            return_eigenvectors=False,
        )
    except ArpackError as error:
        raise ConvergenceError(
            'The spectral radius of the weights was not found. Use standardize("minmax").'
        ) from error
    return float(np.abs(values).max())
