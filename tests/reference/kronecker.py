"""The flow filter as the explicit matrix it stands for, and awkward weights to try it on.

Tables are flattened by rows, so the destination lag is W ⊗ I and the origin lag I ⊗ V.
"""

import numpy as np


def lag_matrices(w, v, mask=None):
    lags = np.array([np.kron(w, np.eye(len(v))), np.kron(np.eye(len(w)), v), np.kron(w, v)])
    return lags if mask is None else lags[:, mask.ravel()][:, :, mask.ravel()]


def filter_matrix(lags, delta):
    return np.eye(lags.shape[1]) - np.tensordot(delta, lags, 1)


def traces(lags, delta, projector=None):
    """tr(P_a), tr(P_a P_b), tr(P_a' P_b) and diag(P_a) for P_a = Q A_a S⁻¹."""
    p = lags @ np.linalg.inv(filter_matrix(lags, delta))
    p = p if projector is None else projector @ p
    return (
        np.einsum("aii->a", p),
        np.einsum("aij,bji->ab", p, p),
        np.einsum("aij,bij->ab", p, p),
        np.einsum("aii->ai", p),
    )


def logdet(lags, delta):
    first, cross, _, _ = traces(lags, delta)
    return np.linalg.slogdet(filter_matrix(lags, delta))[1], -first, -cross


def effects_projector(mask):
    """The projector off the destination and origin dummies of the cells in `mask`."""
    rows, columns = np.nonzero(mask)
    dummies = np.hstack([np.eye(mask.shape[0])[rows], np.eye(mask.shape[1])[columns]])
    return np.eye(len(rows)) - dummies @ np.linalg.pinv(dummies)


def censored(w, v, delta, offset, floor=0.0, mask=True, sweeps=3000):
    y = np.zeros(offset.shape)
    for _ in range(sweeps):
        lagged = delta[0] * w @ y + delta[1] * y @ v.T + delta[2] * w @ y @ v.T
        y = np.where(mask, np.maximum(floor, lagged + offset), 0.0)
    return y


def _standardized(matrix):
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)


def weights(kind, n, seed=0):
    """Weights of a named kind, with absolute row sums of at most one."""
    rng = np.random.default_rng([seed, n])
    points = rng.random((n, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(n, np.inf))
    nearest = 1.0 * (distances.argsort(axis=1).argsort(axis=1) < min(2 + n // 12, 6, n - 1))
    either = np.maximum(nearest, nearest.T)
    linked = np.arange(n) % 4 > 0
    signed = nearest * rng.normal(size=(n, n)) + np.diag(rng.normal(size=n))
    return {
        "contiguity": _standardized(either),
        "binary": either / max(either.sum(axis=1).max(), 1),
        "nearest": _standardized(nearest),
        "islands": _standardized(either * np.outer(linked, linked)),
        "distance": _standardized(1 / distances),
        "shares": _standardized(rng.random((n, n)) ** 4 * (1 - np.eye(n))),
        "cycle": np.roll(np.eye(n), 1, axis=1),
        "chain": np.eye(n, k=1),
        "signed": signed / np.abs(signed).sum(axis=1).max(),
        "empty": np.zeros((n, n)),
    }[kind]


PAIRS = [
    ("contiguity", "contiguity"),
    ("binary", "islands"),
    ("nearest", "nearest"),
    ("contiguity", "nearest"),
    ("shares", "contiguity"),
    ("nearest", "distance"),
    ("shares", "shares"),
    ("cycle", "chain"),
    ("chain", "binary"),
    ("signed", "signed"),
    ("empty", "nearest"),
]
