"""The bivariate normal beside the formula in Owen's T function."""

import numpy as np
from scipy.special import ndtr, owens_t

from benchmarks.harness import Case, Side
from spcore.special import bvn_cdf


def arguments(size):
    rng = np.random.default_rng(0)
    return *rng.normal(size=(2, size)), rng.uniform(-0.7, 0.7, size)


def ours(size):
    h, k, r = arguments(size)
    return lambda: bvn_cdf(h, k, r)


def owen(size):
    h, k, r = arguments(size)

    def run():
        s = np.sqrt(1 - r * r)
        wedges = owens_t(h, (k - r * h) / (h * s)) + owens_t(k, (h - r * k) / (k * s))
        return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - wedges

    return run


CASES = [
    Case(
        "bvn",
        "Bivariate normal, 1,000,000 points",
        ours=Side("spcore", ours, 1_000_000),
        peer=Side("SciPy, Owen's T", owen, 1_000_000),
        tolerance=1e-15,
        two_threads=True,
        smaller=Side("100,000 points", ours, 100_000),
        quick=True,
        headline=True,
    )
]
