"""Weights that send a spatial filter down each of its routes, as dense arrays."""

import numpy as np
from scipy import sparse


def standardised(w):
    return w / np.maximum(w.sum(axis=1, keepdims=True), 1e-300)


def attachment(n, seed=0, links=3):
    """Sparse links from each unit to earlier ones, chosen in proportion to their degrees."""
    rng = np.random.default_rng(seed)
    ends, rows, cols = [0], [], []
    for unit, draws in enumerate(rng.random((n - 1, links)), 1):
        chosen = sorted({ends[int(draw * len(ends))] for draw in draws})
        rows += [unit] * len(chosen)
        cols += chosen
        ends += chosen + [unit] * len(chosen)
    return sparse.csr_array((np.ones(len(rows)), (rows, cols)), (n, n))


def weights(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    if kind.endswith("distance"):
        points = rng.random((n, 2))
        w = 1 / (np.linalg.norm(points[:, None] - points, axis=2) + 0.02) * (1 - np.eye(n))
        if kind == "skewed distance":
            w *= rng.uniform(0.5, 1.5, (n, n))
        return w / w.sum(axis=1).mean() if kind == "raw distance" else standardised(w)
    if kind.endswith("groups"):
        # One large group, many small ones and a few islands, in no order.
        labels = rng.permutation(np.r_[[0] * (n // 3), rng.integers(1, n // 4, n - n // 3)])
        w = (labels[:, None] == labels) - np.eye(n)
        if kind == "scaled groups":
            roots = rng.uniform(0.5, 2, n)
            return standardised(w) * roots[:, None] / roots
        return w / (n // 3) if kind == "raw groups" else standardised(w)
    w = attachment(n, seed).toarray()
    if kind == "citations":
        return standardised(w)
    if kind == "directed network":
        return standardised((w + w.T) * rng.uniform(0.5, 1.5, (n, n)) * (rng.random((n, n)) < 0.7))
    return (w + w.T) / 12 if kind == "raw network" else standardised(w + w.T)
