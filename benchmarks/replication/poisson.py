"""Coverage of 95% intervals in the Poisson models, for coefficients and for impacts.

Responses have the model's mean and one of three laws: Poisson; counts with a gamma multiplier of
variance 1/2; and amounts that are the mean times such a multiplier. Under "correlated", units in
one of 100 squares, or flows from one origin, share a random slope, and the errors are clustered.
Under "two-way" the slope has a part for each of 40 strips in either direction, or for each origin
and destination. Under "fading" it is a moving average within 0.05, and HAC errors reach to 0.15.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from spcore import FlowPoisson, Poisson, Weights, monte_carlo
from spcore.linalg import KroneckerFilter
from spcore.linalg.projection import indicators

CELLS = [
    ("Poisson", "plain", "poisson"),
    ("Poisson", "plain", "overdispersed"),
    ("Poisson", "plain", "amounts"),
    ("Poisson", "plain", "correlated"),
    ("Poisson", "effects", "overdispersed"),
    ("FlowPoisson", "plain", "overdispersed"),
    ("FlowPoisson", "effects", "poisson"),
    ("FlowPoisson", "effects", "overdispersed"),
    ("FlowPoisson", "effects", "amounts"),
    ("FlowPoisson", "effects", "correlated"),
    ("FlowPoisson", "no diagonal", "overdispersed"),
    ("Poisson", "plain", "fading"),
    ("Poisson", "plain", "two-way"),
    ("FlowPoisson", "effects", "two-way"),
]


def clustered(cluster, *ways):
    """Which shocks each row shares, and the options of a fit that allows for that."""
    members = [indicators(way.ravel(), way.max() + 1) for way in ways]
    return sparse.hstack(members, format="csr"), {"cov_type": "cluster", "cluster": cluster}


def cross_section(kind, n=1000):
    """A function from responses to models, the true means and parameters, x and what is shared."""
    rng = np.random.default_rng(0)
    points, x, people = rng.random((n, 2)), rng.normal(size=(n, 2)), rng.uniform(1, 4, n)
    w = Weights.knn(points, 6).standardize("row")
    squares, regions = ((side * points).astype(int) @ [side, 1] for side in (10, 5))
    trend, truth, options = 0.3 + x @ [0.5, -0.3], [0.5, -0.3, 0.4], {}
    if kind == "effects":
        trend, options = trend + 0.3 * rng.normal(size=25)[regions], {"absorb": regions}
    means = people * np.exp(np.linalg.solve(np.eye(n) - 0.4 * w.sparse.toarray(), trend))
    design = x if options else np.column_stack([x, np.ones(n)])
    model = partial(Poisson.from_arrays, x=design, lag=w, exposure=people, **options)
    strips, near = [*(40 * points).astype(int).T], 1.0 * (cdist(points, points) < 0.05)
    shared = {
        "correlated": clustered(squares, squares),
        "two-way": clustered(strips, *strips),
        "fading": (sparse.csr_array(near), {"cov_type": "hac", "coords": points, "cutoff": 0.15}),
    }
    return model, means, truth, x[:, 0], shared


def flows(kind, n=40):
    rng = np.random.default_rng(0)
    points, x = rng.random((n, 2)), rng.normal(size=(n, n))
    w = Weights.knn(points, 4).standardize("row")
    km = np.log(0.1 + np.linalg.norm(points[:, None] - points, axis=2))
    present = ~np.eye(n, dtype=bool) if kind == "no diagonal" else np.ones((n, n), dtype=bool)
    trend, design, options = 0.5 + 0.5 * x - 0.5 * km, [x, km], {"effects": "twoway"}
    if kind == "plain":
        design, options = [*design, np.ones((n, n))], {}
    else:
        trend = trend + 0.3 * (rng.normal(size=(n, 1)) + rng.normal(size=n))
    lags = [0.25, 0.2, -0.1]
    means = np.exp(KroneckerFilter(w.sparse).restrict(present).solve(lags, trend))
    options |= {"x": np.dstack(design), "weights": w, "present": present}
    model = partial(FlowPoisson.from_arrays, **options)
    ends = np.indices((n, n))
    shared = {"correlated": clustered("origin", ends[1]), "two-way": clustered(None, *ends)}
    return model, means, [0.5, -0.5, *lags], x, shared


def respond(law, means, x, shocks, rng):
    if shocks is not None:
        slopes = 0.15 * (shocks @ rng.normal(size=shocks.shape[1])) / np.sqrt(shocks.sum(axis=1))
        means = means * np.exp(slopes.reshape(x.shape) * x - (0.15 * x) ** 2 / 2)
    elif law != "poisson":
        means = means * rng.gamma(2, 0.5, means.shape)
    return means if law == "amounts" else rng.poisson(means)


def intervals(result):
    """The slopes and lags, and the first regressor's impacts on each scale."""
    tables = {scale: result.impacts(scale=scale).loc["x1"] for scale in ("mean", "log")}
    return pd.concat({"parameter": result.tidy().drop("x3", errors="ignore")} | tables)


def covered(model, draw, options, truth, rng):
    table = intervals(model(draw(rng)).fit(**options))
    return truth.between(table.conf_low, table.conf_high).to_numpy(float)


def coverage(family, kind, law, draws, rng, **options):
    """The share of intervals that cover. The truth is the fit to the means themselves."""
    make = cross_section if family == "Poisson" else flows
    model, means, params, x, shared = make(kind)
    truth = intervals(model(means).fit()).estimate
    np.testing.assert_allclose(truth["parameter"], params, atol=1e-6)
    shocks, errors = shared.get(law, (None, {}))
    task = partial(covered, model, partial(respond, law, means, x, shocks), options | errors, truth)
    found = monte_carlo(task, draws, rng=rng, progress=False)
    return pd.Series([*found.values.mean(axis=0), len(found)], [*truth.index, ("draws", "")])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plain", action="store_true", help="use small_sample=False")
    parser.add_argument("cells", type=int, nargs="*", default=range(len(CELLS)))
    given = parser.parse_args()
    for cell in (CELLS[number] for number in given.cells):
        shares = coverage(*cell, given.draws, given.seed, small_sample=not given.plain)
        print(*cell, {" ".join(key): round(share, 3) for key, share in shares.items()}, flush=True)
