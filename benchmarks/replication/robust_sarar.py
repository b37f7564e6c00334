"""The coverage of SARAR's intervals and the rates of its flags, on Boston's tracts and US counties.

python -m benchmarks.replication.robust_sarar [--draws N] [--seed N]

It needs SPCORE_DATA. Innovations are centred χ²(4) unless a row says otherwise.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.harness import data_folder
from benchmarks.replication.effects_design import report
from spcore import SARAR, Weights, monte_carlo

LAG, ERROR = 0.4, 0.3
PLACES = ["utm_x", "utm_y"]
TOWNS = {"cov_type": "cluster", "cluster": "TOWNNO"}
HAC = {"cov_type": "hac", "coords": PLACES}
CELLS = {}


@cache
def boston(n=506):
    """The n tracts nearest the centre, with real regressors, and their weights."""
    data = pd.read_csv(data_folder() / "boston" / "tracts.csv", index_col="id")
    data = data.nsmallest(n, "DIS").sort_index()
    real = {"x": np.log(data.LSTAT), "rooms": data.RM, "crime": data.CRIM}
    data = data.assign(**{name: (v - v.mean()) / v.std() for name, v in real.items()})
    if n < 506:
        return data, Weights.knn(data[PLACES], 5, ids=data.index).symmetrize().standardize("row")
    links = Weights.read(data_folder() / "boston" / "links.csv")
    return data, links.subset(data.index).standardize("row")


@cache
def inverse(n, coefficient):
    return np.linalg.inv(np.eye(n) - coefficient * boston(n)[1].sparse.toarray())


@cache
def unequal_spread():
    """Standard deviations that rise with x and fall with the number of neighbours."""
    data, w = boston()
    spread = np.exp(0.3 * data.x.to_numpy()) / np.sqrt(np.diff(w.sparse.indptr))
    return spread / np.sqrt(np.mean(spread**2))


def skewed(rng, size):
    return (rng.chisquare(4, size) - 4) / np.sqrt(8)


def response(mean, innovations, error=0.0, lag=LAG):
    n = len(mean)
    return inverse(n, lag) @ (np.asarray(mean) + inverse(n, error) @ innovations)


def covered(result, slope="x", z=None, **truth):
    """Whether the intervals hold a slope of one, its impacts, and the spatial coefficients."""
    z = inverse(result.nobs, LAG) if z is None else z
    direct, total = z.trace() / len(z), 1 / (1 - LAG)
    table = pd.concat([result.tidy().rename({slope: "slope"}), result.impacts().loc[slope]])
    truth |= {"slope": 1, "lag": LAG, "direct": direct, "indirect": total - direct, "total": total}
    return {k: table.conf_low[k] <= value <= table.conf_high[k] for k, value in truth.items()}


def instrumented(method, error, rng):
    data, w = boston()
    v, q = unequal_spread() * skewed(rng, 506), rng.normal(size=(506, 2))
    z = 0.5 * q.sum(axis=1) + 0.7 * v + 0.7 * rng.normal(size=506)
    data = data.assign(z=z, q1=q[:, 0], q2=q[:, 1], y=response(data.x + z, v, error))
    result = SARAR("y ~ x + [z ~ q1 + q2]", data, lag=w, error=w if error else None).fit(method)
    return covered(result, "z", **({"error": error} if error else {})) | {
        "flag": "weak_instruments" in result.flags,
        "J rejects": result.overidentification.p_value < 0.05,
    }


def absorbed(method, error, rng):
    data, w = boston()
    v = skewed(rng, 506) * (1 if method == "ml" else unequal_spread())
    effects = data.groupby("TOWNNO").x.transform("mean") + rng.normal(size=92)[data.TOWNNO]
    data = data.assign(y=response(data.x - data.rooms + effects, v, error))
    model = SARAR("y ~ x + rooms", data, lag=w, error=w if error else None, absorb="TOWNNO")
    return covered(model.fit(method), **({"error": error} if error else {}))


@cache
def smoother():
    """Turns independent draws into ones that are correlated up to 2 km apart."""
    points = boston()[0][PLACES].to_numpy()
    near = np.linalg.norm(points[:, None] - points, axis=2) < 1
    return near / np.sqrt(near.sum(axis=1, keepdims=True))


def dependent(source, options, rng):
    data, w = boston()
    shared = skewed(rng, 92)[data.TOWNNO] if source == "town" else smoother() @ skewed(rng, 506)
    v = unequal_spread() * (shared + skewed(rng, 506)) / np.sqrt(2)
    data = data.assign(y=response(data.x - data.rooms, v))
    return covered(SARAR("y ~ x + rooms", data, lag=w).fit("gs2sls", **options))


@cache
def counties():
    """The US counties' places and weights, a smooth regressor, and sums over 50 km."""
    table = pd.read_csv(data_folder() / "us_county_migration" / "counties.csv")
    places, options = table[["lon", "lat"]], {"metric": "great_circle"}
    w = Weights.knn(places, 6, **options).standardize("row")
    near = Weights.distance_band(places, 50, **options).sparse + sparse.eye_array(w.n)
    blur = sparse.diags_array(near.sum(axis=1) ** -0.5) @ near
    rng = np.random.default_rng(0)
    x = (blur @ rng.normal(size=(w.n, 2)) + rng.normal(size=(w.n, 2))) / np.sqrt(2)
    return places.assign(x=x[:, 0], rooms=x[:, 1]), w, blur


@cache
def county_inverse():
    return np.linalg.inv(np.eye(counties()[1].n) - LAG * counties()[1].sparse.toarray())


def among_counties(options, rng):
    data, w, blur = counties()
    v = np.exp(0.3 * data.x) * (blur @ skewed(rng, w.n) + skewed(rng, w.n)) / np.sqrt(2)
    data = data.assign(y=county_inverse() @ (data.x - data.rooms + v).to_numpy())
    result = SARAR("y ~ x + rooms", data, lag=w).fit("gs2sls", **options)
    return covered(result, z=county_inverse())


def twins(slope, rng, n=90):
    data, w = boston(n)
    data = data.assign(y=response(slope * (data.x - data.rooms), skewed(rng, n), -0.2, 0.6))
    return SARAR("y ~ x + rooms", data, lag=w, error=w)


def weak(method, rng):
    """The usual intervals, and then those of `spatial_intervals`. A fit without a root misses."""
    result, row = twins(0.1, rng).fit(method), {}
    tables = {"": result.conf_int()}
    tables[", tested"] = result.spatial_intervals() if result.converged else tables[""] * np.nan
    for kind, table in tables.items():
        for name, value in {"lag": 0.6, "error": -0.2}.items():
            row[name + kind] = table.conf_low[name] <= value <= table.conf_high[name]
    return row | ({"flag": "weak_identification" in result.flags} if method == "ii" else {})


def strong(rng):
    return {"flag": "weak_identification" in twins(1, rng).fit().flags}


def variances(n, draw, rng):
    data, w = boston(n)
    data = data.assign(y=response(data.x, draw(rng, n)))
    result = SARAR("y ~ x + rooms + crime + CHAS", data, lag=w).fit("ml", cov_type="none")
    return {"flag": "unequal_variances" in result.flags}


for method, error in [("gs2sls", ERROR), ("gmm", 0)]:
    CELLS["instruments", method + ", error" * bool(error)] = partial(instrumented, method, error)
for method, error in [("ii", 0), ("ml", 0), ("gs2sls", 0), ("gmm", 0), ("ii", ERROR)]:
    CELLS["absorb", method + ", error" * bool(error)] = partial(absorbed, method, error)
for source, label, options in [
    ("town", "robust", {}),
    ("town", "cluster", TOWNS),
    ("town", "cluster, Stata's factor", TOWNS | {"leverage": False}),
    ("distance", "robust", {}),
    ("distance", "hac, uniform", HAC | {"cutoff": 2, "kernel": "uniform"}),
    ("distance", "hac, triangular", HAC | {"cutoff": 4}),
]:
    CELLS[f"shocks by {source}", label] = partial(dependent, source, options)
for label, options in [
    ("robust", {}),
    ("hac, triangular", HAC | {"coords": ["lon", "lat"], "metric": "great_circle", "cutoff": 250}),
]:
    CELLS["shocks among counties", label] = partial(among_counties, options)
for method in ("ii", "ml"):
    CELLS["weak W = M", method] = partial(weak, method)
CELLS["strong W = M", "ii"] = strong
for n, label, draw in [
    (506, "normal", lambda rng, n: rng.normal(size=n)),
    (506, "lognormal", lambda rng, n: rng.lognormal(size=n) - np.exp(0.5)),
    (100, "lognormal", lambda rng, n: rng.lognormal(size=n) - np.exp(0.5)),
    (506, "unequal", lambda rng, n: unequal_spread() * skewed(rng, n)),
]:
    CELLS["ml's variances", f"{label}, n = {n}"] = partial(variances, n, draw)


def study(draws, rng):
    """The share of 95% intervals that cover, and of fits that raise the row's flag."""
    rows = {}
    for label, task in CELLS.items():
        runs = monte_carlo(task, draws, rng=rng, progress=False)
        shares = dict(zip(runs.names, runs.values.mean(axis=0), strict=True))
        rows[label] = shares | {"draws": len(runs)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    report(study)
