"""The coverage of HSAR's mean groups and of its units' errors, and how often its flag is raised.

    python -m benchmarks.replication.errors_hsar [--draws N] [--maps states areas]

The maps, from SPCORE_DATA, are the 48 states with the variances of Produc's residuals, and 336
metropolitan areas with those of their house prices. Errors are χ²(2), and each draw has new
coefficients around `MEANS`.
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.harness import data_folder
from spcore import HSAR, Weights, monte_carlo

MEANS = {"x2": 0.5, "lag": 0.4, "time_lag": 0.3}
BURN_IN = 30


@dataclass(frozen=True)
class Map:
    weights: Weights
    deviations: np.ndarray
    places: np.ndarray | None = None
    states: np.ndarray | None = None


def states():
    folder = data_folder() / "produc"
    w = Weights.from_edges(pd.read_csv(folder / "usaww.csv")).standardize("row")
    data = pd.read_csv(folder / "produc.csv", index_col="state")
    z = np.log(data[["gsp", "pcap", "pc", "emp"]])
    z -= z.groupby("state").transform("mean")
    x = z.drop(columns="gsp").to_numpy()
    residuals = z.gsp - x @ np.linalg.lstsq(x, z.gsp)[0]
    return Map(w, residuals.groupby("state").std()[w.ids].to_numpy())


def areas():
    folder = data_folder() / "us_house_prices"
    w = Weights.from_edges(pd.read_csv(folder / "w75_approx.csv"))
    prices = pd.read_csv(folder / "defactored_w75_approx.csv").groupby("msacode").hp
    table = pd.read_csv(folder / "msa.csv", index_col="msacode").loc[w.ids]
    state = table["name"].str.extract(r", (\w\w)")[0].to_numpy()
    return Map(w, prices.std()[w.ids].to_numpy(), table[["lon", "lat"]].to_numpy(), state)


def simulate(area, rng, periods, *, dynamic=False, serial=0.0, shared=False):
    """A model and its units' coefficients. Half of their variance may be `shared` by state."""
    n, w = area.weights.n, area.weights.sparse.toarray()
    spread = rng.uniform(-1, 1, (3, n))
    if shared:
        spread = (spread + rng.uniform(-1, 1, (3, n))[:, pd.factorize(area.states)[0]]) / 2**0.5
    slope, lag = 0.5 + 0.5 * spread[0], 0.4 + (0.3 if dynamic else 0.4) * spread[1]
    own = (0.3 + 0.15 * spread[2] - 0.4 * (lag - 0.4)) * dynamic
    shape = n, periods + BURN_IN
    x = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=shape))
    shocks = lfilter([(1 - serial**2) ** 0.5], [1, -serial], rng.chisquare(2, shape) / 2 - 1)
    scale = area.deviations / np.sqrt(np.mean(area.deviations**2))
    inverse = np.linalg.inv(np.eye(n) - lag[:, None] * w)
    y = inverse @ (rng.normal(1, 1, (n, 1)) + slope[:, None] * x + scale[:, None] * shocks)
    for t in range(1, shape[1]) if dynamic else ():
        y[:, t] += inverse @ (own * y[:, t - 1])
    kept = slice(BURN_IN - dynamic, None)
    design = np.stack([np.ones(shape), x], axis=2)[:, kept]
    model = HSAR.from_arrays(y[:, kept], design, lag=area.weights, time_lags=int(dynamic))
    return model, pd.DataFrame({"x2": slope, "lag": lag}, area.weights.ids)


def covers(label, table):
    names = table.index.intersection(list(MEANS))
    return {(label, n): table.conf_low[n] <= MEANS[n] <= table.conf_high[n] for n in names}


def mean_groups(area, periods, dynamic, rng):
    fit = simulate(area, rng, periods, dynamic=dynamic)[0].fit(unit_errors=False, progress=False)
    paper = fit.mean_group(exclude="on_bound", jackknife=False)
    flagged = {("default", "flagged"): "serial_correlation" in fit.flags}
    return covers("default", fit.tidy()) | covers("paper", paper) | flagged


def shared_coefficients(area, rng):
    model, found = simulate(area, rng, 50, shared=True)[0], {}
    hac = {"coords": area.places, "cutoff": 800, "metric": "great_circle"}
    for name, options in {"sandwich": {}, "cluster": {"cluster": area.states}, "hac": hac}.items():
        found |= covers(name, model.fit(cov_type=name, unit_errors=False, **options).tidy())
    return found


def serial_errors(area, rng):
    """The units' own intervals, where they have any, and that of the direct effect."""
    (model, truth), found = simulate(area, rng, 100, serial=0.5), {}
    inverse = np.linalg.inv(
        np.eye(len(truth)) - truth[["lag"]].values * area.weights.sparse.toarray()
    )
    direct = np.mean(inverse.diagonal() * truth.x2)
    for name in ("sandwich", "driscoll_kraay"):
        fit = model.fit(cov_type=name)
        units, effect = fit.unit_tidy().dropna(), fit.marginal_effects().loc["x2", "direct"]
        for term in truth:
            table = units.xs(term, level="term")
            found[name, term] = (
                truth[term][table.index].between(table.conf_low, table.conf_high).mean()
            )
        found[name, "direct"] = effect.conf_low <= direct <= effect.conf_high
        found[name, "flagged"] = "serial_correlation" in fit.flags
    return found


def cells(name):
    area = {"states": states, "areas": areas}[name]()
    yield "static, T = 25", partial(mean_groups, area, 25, False)
    for periods in (50, 100):
        yield f"dynamic, T = {periods}", partial(mean_groups, area, periods, True)
    if area.states is None:
        yield "units, errors AR(1) 0.5, T = 100", partial(serial_errors, area)
    else:
        yield "coefficients shared by state, T = 50", partial(shared_coefficients, area)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--maps", nargs="+", default=["states", "areas"])
    options = parser.parse_args()
    for name in options.maps:
        for seed, (title, task) in enumerate(cells(name)):
            runs = monte_carlo(task, options.draws, rng=seed, progress=False)
            table = pd.Series(runs.values.mean(axis=0), pd.MultiIndex.from_tuples(runs.names))
            print(f"\n{name}, {title}: {runs}, {runs.flags}")
            print(table.unstack().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
