"""The spatial HAC variance of given scores, beside the neighbour search that it needs."""

import numpy as np
from scipy.spatial import KDTree

from benchmarks.harness import Case, Side
from spcore._data import UnitRows
from spcore._threads import thread_count
from spcore.inference import read_dependence

NEIGHBOURS, PARAMETERS, BLOCK = 100, 10, 10_000


def points(n):
    return np.random.default_rng(0).random((n, 2))


def reach(n, by):
    """The number of neighbours, or the cutoff that holds as many."""
    return {by: NEIGHBOURS if by == "neighbours" else np.sqrt(NEIGHBOURS / (np.pi * n))}


def hac(n, by):
    coords, rows = points(n), UnitRows.of_arrays(n, None)
    rng = np.random.default_rng(1)
    basis, residuals = np.linalg.qr(rng.normal(size=(n, PARAMETERS)))[0], rng.normal(size=n)

    def run():
        kernel = read_dependence("hac", rows, coords=coords, **reach(n, by))
        return kernel.variance(basis * kernel.left_out(basis, residuals)[:, None]).matrix

    return run


def search(n):
    """In blocks in the tree's own order, which is its fastest, and keeping nothing."""
    coords = points(n)

    def run():
        tree = KDTree(coords, balanced_tree=False)
        for block in np.array_split(tree.indices, n // BLOCK):
            distances, _ = tree.query(coords[block], NEIGHBOURS + 1, workers=thread_count())
        return distances.max()

    return run


CASES = [
    Case(
        f"hac-{by}",
        f"HAC variance with its leverage correction, n = 1,000,000, {title}",
        ours=Side("spcore", hac, 1_000_000, by),
        yardstick=Side("the neighbour search", search, 1_000_000),
    )
    for by, title in [("neighbours", "100 neighbours"), ("cutoff", "a cutoff that holds 100")]
]
