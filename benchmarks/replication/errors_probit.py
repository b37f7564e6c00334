"""The coverage of the probit's clustered and HAC intervals, at the Katrina firms' locations.

    python -m benchmarks.replication.errors_probit [--draws N]

Districts are compact groups of firms, and trades are scattered ones. Where firms share a shock, a
fifth of each innovation's variance and half of a regressor's belong to the trade or district.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from benchmarks.replication.probit import locations
from spcore import Probit, Weights, monte_carlo

TRUTH = pd.Series({"Intercept": 0.0, "x": 0.7, "shared": 0.5, "lag": 0.4})
# The covariances that are tried, by the groups that share a shock.
COMPARED = {
    None: ["district", "trade", "hac"],
    "trade": ["sandwich", "trade"],
    "district": ["sandwich", "district", "hac"],
}


def draw(data, w, inverse, pairs, shock, rng):
    n, groups = len(data), data[shock or "district"].to_numpy()
    shared = (rng.normal(size=n) + rng.normal(size=n)[groups]) / 2**0.5
    share = 0.2 if shock else 0.0
    errors = (1 - share) ** 0.5 * rng.normal(size=n) + share**0.5 * rng.normal(size=n)[groups]
    data = data.assign(x=rng.normal(size=n), shared=shared)
    y = inverse @ (TRUTH["x"] * data.x + TRUTH["shared"] * shared + errors) > 0
    model = Probit("y ~ x + shared", data.assign(y=y), lag=w, pairs=pairs)
    hac = {"cov_type": "hac", "coords": ["east", "north"], "neighbours": 40}
    kinds = {name: {"cov_type": "cluster", "cluster": name} for name in ("district", "trade")}
    kinds = {"sandwich": {}, **kinds, "hac": hac}
    found, start = {}, 0.4
    for name in COMPARED[shock]:
        fit = model.fit(**kinds[name], draws=160, starts=start, rng=rng)
        low, high = fit.conf_int().to_numpy().T
        found |= {(name, term): hit for term, hit in TRUTH.between(low, high).items()}
        start = fit.params["lag"]
    return found | {("bias", term): miss for term, miss in (fit.params - TRUTH).items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    draws, rng = parser.parse_args().draws, np.random.default_rng(0)
    places = locations(658) * [np.cos(np.radians(30)), 1]
    data = pd.DataFrame(places, columns=["east", "north"])
    data["district"] = kmeans2(places, 60, minit="points", seed=0)[1]
    data["trade"] = rng.integers(50, size=len(data))
    w = Weights.knn(places, 11).standardize("row")
    inverse = np.linalg.inv(np.eye(w.n) - TRUTH["lag"] * w.sparse.toarray())
    pairs = Probit("~ east", data, lag=w, pairs="correlated").pairs
    for seed, shock in enumerate(COMPARED):
        task = partial(draw, data, w, inverse, pairs, shock)
        runs = monte_carlo(task, draws, rng=seed, progress=False)
        table = pd.Series(runs.values.mean(axis=0), pd.MultiIndex.from_tuples(runs.names))
        print(f"\nShock shared by: {shock}. {runs}, {runs.flags}")
        print(table.unstack().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
