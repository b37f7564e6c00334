"""Declaring, measuring and reporting speed comparisons.

A module in ``benchmarks/speed`` defines set-up functions and a list ``CASES``::

    def fit_ours(side):
        y, x, w = simulate(side)                  # not timed; seeded, so both sides agree
        return lambda: SARAR.from_arrays(y, x, lag=w).fit(method="ml")        # timed

    def fit_r(side):
        return spatialreg("lagsarlm", *simulate(side), method="Matrix")

    CASES = [
        Case(
            "ml-lag",
            "ML lag, queen lattice, n = 100,000",
            ours=Side("spcore", fit_ours, 316, values=lambda fit: {"lag": fit.params["lag"]}),
            peer=Side("spatialreg", fit_r, 316),
            tolerance=1e-5,
            smaller=Side("n = 10,000", fit_ours, 100),
        )
    ]

Import peers inside their set-up functions: a failed import is reported as a missing peer.
"""

from benchmarks.harness.cases import Case, Measurement, MissingPeerError, Side, Timed
from benchmarks.harness.peers import data_folder, spatialreg

__all__ = ["Case", "Measurement", "MissingPeerError", "Side", "Timed", "data_folder", "spatialreg"]
