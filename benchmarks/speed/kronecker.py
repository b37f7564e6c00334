"""The flow kernels, beside the NumPy and SciPy expressions that they replace."""

import numpy as np

from benchmarks.harness import Case, Side
from spcore import Weights
from spcore.linalg import KroneckerFilter, solve_censored

DELTA = np.array([0.4, 0.3, 0.2])
TOLERANCE = 1e-10


def problem(n):
    """Eight nearest neighbours among random points, in no spatial order, and a random table."""
    rng = np.random.default_rng(n)
    return Weights.knn(rng.random((n, 2)), 8).standardize("row").sparse, rng.normal(size=(n, n))


def scipy_product(w, y):
    """The shortest form: two sparse products, not the three of the model's equation."""
    dest = w @ y
    return DELTA[0] * dest + (DELTA[1] * y + DELTA[2] * dest) @ w.T


def product_ours(n):
    w, y = problem(n)
    kronecker = KroneckerFilter(w)
    return lambda: kronecker.product(DELTA, y)


def product_scipy(n):
    w, y = problem(n)
    return lambda: scipy_product(w, y)


def censored_ours(n):
    w, offset = problem(n)
    return lambda: solve_censored(KroneckerFilter(w), DELTA, offset, tol=TOLERANCE).values


def censored_scipy(n):
    w, offset = problem(n)
    rate = DELTA.sum()

    def iterate():
        y, bound = np.maximum(offset, 0), np.inf
        while bound > TOLERANCE * y.max():
            previous, y = y, np.maximum(scipy_product(w, y) + offset, 0)
            bound = rate / (1 - rate) * np.abs(y - previous).max()
        return y

    return iterate


def logdet_ours(n):
    kronecker = KroneckerFilter(problem(n)[0])
    kronecker.logdet(DELTA)
    return lambda: kronecker.logdet(DELTA)


def logdet_numpy(n):
    w = np.linalg.eigvals(problem(n)[0].toarray())
    return lambda: np.log(
        np.abs((1 - DELTA[0] * w)[:, None] - np.outer(DELTA[1] + DELTA[2] * w, w))
    ).sum()


def sample(table):
    return {"cells": table[::7, ::11]}


def share_of_copy(ours, machine):
    """The least traffic possible is to read the table once and write it once."""
    return {"share of copy bandwidth": f"{16 * 2000**2 / ours.seconds / machine.copy_rate:.0%}"}


CASES = [
    Case(
        "kronecker-product",
        "Kronecker product, 2,000 places, 8 neighbours",
        ours=Side("spcore", product_ours, 2000, values=sample),
        peer=Side("SciPy sparse expression", product_scipy, 2000, values=sample),
        tolerance=1e-13,
        two_threads=True,
        smaller=Side("632 places", product_ours, 632, values=sample),
        figures=share_of_copy,
        quick=True,
    ),
    Case(
        "kronecker-censored",
        "Tobit solver, 1,000 places, contraction rate 0.9",
        ours=Side("spcore", censored_ours, 1000, values=sample),
        peer=Side("NumPy/SciPy fixed-point loop", censored_scipy, 1000, values=sample),
        tolerance=1e-8,
        two_threads=True,
        smaller=Side("316 places", censored_ours, 316, values=sample),
        quick=True,
        headline=True,
        note="Both stop on the same contraction bound, a relative error of 1e-10.",
    ),
    Case(
        "kronecker-logdet",
        "Flow log-determinant, 2,000 places, complex spectrum",
        ours=Side("spcore", logdet_ours, 2000, values=lambda found: {"value": found.value}),
        peer=Side("NumPy", logdet_numpy, 2000, values=lambda value: {"value": value}),
        tolerance=1e-10,
        two_threads=True,
        note="Given the eigenvalues. Ours includes the gradient and Hessian; NumPy's does not.",
    ),
]
