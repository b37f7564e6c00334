"""The variance of a sum of scores that are correlated at short distances."""

import math

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import InputError

_BLOCK = 2048


def conley_variance(
    scores: FloatArray, centres: FloatArray, cutoff: float | None
) -> tuple[FloatArray, float]:
    """Σ K(g, h) s_g s_hᵀ, with K the product of a Bartlett kernel for each axis; and the cutoff.

    The product kernel is positive semi-definite for any locations.
    """
    from scipy.spatial import KDTree

    cutoff = cutoff or _default_cutoff(centres)
    points = centres / cutoff
    tree, total = KDTree(points), np.zeros((scores.shape[1],) * 2)
    for start in range(0, len(points), _BLOCK):
        block = tree.indices[start : start + _BLOCK]
        near = KDTree(points[block]).sparse_distance_matrix(tree, 1, np.inf, output_type="ndarray")
        kernel = (1 - np.abs(points[block[near["i"]]] - points[near["j"]])).prod(axis=1)
        weights = sparse.coo_array((kernel, (near["i"], near["j"])), (len(block), len(points)))
        total += scores[block].T @ (weights @ scores)
    return (total + total.T) / 2, cutoff


def _default_cutoff(centres: FloatArray) -> float:
    """The half-width of a square that typically holds 8 G^⅓ of the G centres.

    In units of the spacing it grows as G^⅙, the limit of the rate that consistency allows.
    """
    from scipy.spatial import KDTree

    count = min(math.ceil(8 * len(centres) ** (1 / 3)), (len(centres) + 1) // 2)
    sample = centres[:: max(1, len(centres) // 2000)]
    cutoff = float(np.median(KDTree(centres).query(sample, [count], p=np.inf)[0]))
    if cutoff == 0:
        raise InputError("Most units share their coordinates with many others: give cutoff=.")
    return cutoff
