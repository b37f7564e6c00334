"""The sparse engine: numeric Cholesky beside CHOLMOD, and the selected inverse."""

import ctypes
import ctypes.util
import timeit

import numpy as np
from scipy import sparse

from benchmarks.harness import Case, Side
from spcore import Weights
from spcore.linalg import analyze


def definite_matrix(kind, n):
    """D − A/2 for the links A of a queen lattice, or of ten nearest neighbours made mutual."""
    if kind == "queen":
        side = round(n**0.5)
        links = Weights.lattice(side, side, kind="queen").sparse
    else:
        links = Weights.knn(np.random.default_rng(0).random((n, 2)), 10).sparse
        links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links / 2)


def our_cholesky(kind, n):
    matrix = definite_matrix(kind, n)
    analysis = analyze(matrix)
    values, flops = analysis.values(matrix), analysis.flops
    return lambda: {"logdet": analysis.cholesky(values).logdet, "flops": flops}


def cholmod_cholesky(kind, n):
    from sksparse import cholmod

    matrix = sparse.csc_matrix(definite_matrix(kind, n))
    factor = cholmod.analyze(matrix, mode="supernodal")

    def refactor():
        factor.cholesky_inplace(matrix)
        return factor

    # CHOLMOD may start four OpenMP threads whatever the limit, which can cost it dearly on fewer
    # cores. It gets whichever is faster: those threads or none.
    if library := ctypes.util.find_library("gomp"):
        allow_threads = ctypes.CDLL(library).omp_set_max_active_levels
        refactor()
        seconds = []
        for allowed in (0, 1):
            allow_threads(allowed)
            seconds.append(timeit.timeit(refactor, number=1))
        allow_threads(int(np.argmin(seconds)))
    return refactor


def our_inverse(kind, n):
    matrix = definite_matrix(kind, n)
    # `inverse` keeps its result, so the uncached method behind it is timed.
    return analyze(matrix).cholesky(matrix).decomposition.invert


def dgemm_share(ours, machine):
    rate = float(ours.values["flops"]) / ours.seconds
    return {"share of the dgemm rate": f"{rate / machine.dgemm_rate:.0%}"}


PATTERNS = {"queen": "queen lattice", "nearest": "10 nearest neighbours"}

CASES = [
    Case(
        f"cholesky-{kind}-{n}",
        f"Numeric Cholesky, {label}, n = {n:,}",
        ours=Side("spcore", our_cholesky, kind, n),
        peer=Side("CHOLMOD", cholmod_cholesky, kind, n, values=lambda f: {"logdet": f.logdet()}),
        tolerance=1e-10,
        two_threads=True,
        smaller=Side(f"n = {n // 10:,}", our_cholesky, kind, n // 10),
        figures=dgemm_share,
        quick=n == 10**5,
        headline=(kind, n) == ("queen", 10**5),
    )
    for n in (10**5, 10**6)
    for kind, label in PATTERNS.items()
] + [
    Case(
        f"selected-inverse-{n}",
        f"Selected inverse, queen lattice, n = {n:,}",
        ours=Side("spcore", our_inverse, "queen", n, values=lambda z: {"sum": z.sum()}),
        yardstick=Side("our Cholesky", our_cholesky, "queen", n),
        two_threads=True,
        quick=n == 10**5,
    )
    for n in (10**5, 10**6)
]
