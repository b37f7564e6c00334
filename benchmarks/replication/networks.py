"""The stated error of simulated fits on a network, against the exact fit to the same data.

Each cell fits one sample exactly, and then with one seed after another. All figures are in exact
standard errors: the root mean square of the lag's miss and of its stated error, the largest miss,
the largest change in any standard error, and the first two again for a direct impact.

    python -m benchmarks.replication.networks [seeds] [units]
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.speed.awkward import attachment
from spcore import SARAR, Weights

# The weights, the lag as a share of its upper bound, the slope of x, and the method.
CELLS = [
    ("mutual", 0.5, 1.0, "ii"),
    ("mutual", 0.5, 1.0, "ml"),
    ("binary", 0.7, 1.0, "ii"),
    ("directed", 0.5, 1.0, "gmm"),
    ("mutual", 0.85, 1.0, "ml"),
]


def network(kind, n, rng):
    w = attachment(n)
    if kind == "directed":
        links = w.sparse
        links.data *= rng.random(links.nnz) < 0.7
        w = Weights(links)
    return w.standardize("spectral" if kind == "binary" else "row")


def cell(kind, lag, slope, method, seeds, n):
    rng = np.random.default_rng(0)
    w, data = network(kind, n, rng), pd.DataFrame({"x": rng.normal(size=n)})
    truth = {"Intercept": 1, "x": slope, "lag": lag, "sigma2": 1}
    data["y"] = SARAR("~ x", data, lag=w).simulate(truth, rng=rng)
    model = SARAR("y ~ x", data, lag=w)
    exact, rows = model.fit(method, exact=True), []
    known = model.fit("gs2sls", exact=True).impacts().iloc[0]
    for seed in range(seeds):
        fit = model.fit(method, exact=False, rng=seed)
        # Two-stage estimates use no probes, which leaves the impacts' own error.
        direct = model.fit("gs2sls", exact=False, rng=seed).impacts().iloc[0]
        rows.append(
            {
                "probes": fit.draws,
                "miss": (fit.params["lag"] - exact.params["lag"]) / exact.std_errors["lag"],
                "stated": fit.simulation_error,
                "std_error": (fit.std_errors / exact.std_errors - 1).abs().max(),
                "impact_miss": (direct["estimate"] - known["estimate"]) / known["std_error"],
                "impact_stated": direct["simulation_error"] / known["std_error"],
            }
        )
    table = pd.DataFrame(rows)
    found = np.sqrt((table**2).mean()).round(4).to_dict()
    largest = table[["miss", "std_error"]].abs().max().round(4).to_dict()
    return found | {"largest": largest["miss"], "std_error": largest["std_error"]}


def main(seeds=100, n=6000):
    for design in CELLS:
        print(design, cell(*design, seeds, n), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
