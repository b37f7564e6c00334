"""The coverage of HSAR's mean groups, effects and units' errors, and how often its flag is raised.

    python -m benchmarks.replication.errors_hsar [--draws N] [--maps states areas] [--cells 0 1 ...]

The maps, from SPCORE_DATA, are the 48 states with the variances of Produc's residuals, and 336
metropolitan areas with those of their house prices. Errors are χ²(2), and each draw has new
coefficients around `MEANS`. The true effects are those of the draw's own coefficients.
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.harness import data_folder
from spcore import HSAR, Weights, monte_carlo
from spcore.exceptions import InputError

MEANS = {"x2": 0.5, "lag": 0.4, "time_lag": 0.3}
BURN_IN = 30
HORIZONS = [0, 1, 4]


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
    return model, pd.DataFrame({"x2": slope, "lag": lag, "time_lag": own}, area.weights.ids)


def covers(label, table):
    names = table.index.intersection(list(MEANS))
    return {(label, n): table.conf_low[n] <= MEANS[n] <= table.conf_high[n] for n in names}


def true_effects(area, truth, horizon):
    """The direct, indirect and total effects at a horizon, or with None in the long run."""
    slope, lag, own = truth.to_numpy().T
    steady = 1 - own * (horizon is None)
    inverse = np.linalg.inv(np.diag(steady) - lag[:, None] * area.weights.sparse.toarray())
    effects = inverse * slope / len(truth)
    for _ in range(horizon or 0):
        effects = inverse @ (own[:, None] * effects)
    return np.array([effects.trace(), effects.sum() - effects.trace(), effects.sum()])


def effects_cover(label, fit, truths, **options):
    """A long run that is refused as unstable counts as a miss."""
    table = fit.impacts([h for h in truths if h is not None], **options).loc["x2"]
    found = {}
    for horizon, truth in truths.items():
        if horizon is not None:
            rows, when = table.xs(horizon, level="horizon"), f"horizon {horizon}"
        else:
            when = "long run"
            try:
                rows = fit.impacts(long_run=True, **options).loc["x2"]
            except InputError:
                rows = rows * np.nan
        inside = (rows.conf_low <= truth) & (truth <= rows.conf_high)
        found |= {(f"{label}, {when}", effect): value for effect, value in inside.items()}
    return found


def averages(area, periods, dynamic, rng):
    """Mean groups and effects by default, and under the other choice of each."""
    model, truth = simulate(area, rng, periods, dynamic=dynamic)
    fit = model.fit(unit_errors=False, progress=False)
    paper = fit.mean_group(exclude="on_bound", jackknife=False)
    found = covers("default", fit.tidy()) | covers("paper", paper)
    truths = {h: true_effects(area, truth, h) for h in ([*HORIZONS, None] if dynamic else [0])}
    found |= effects_cover("default", fit, truths)
    found |= effects_cover(f"jackknife={not dynamic}", fit, truths, jackknife=not dynamic)
    return found | {("default", "flagged"): "serial_correlation" in fit.flags}


def shared_coefficients(area, rng):
    model, found = simulate(area, rng, 50, shared=True)[0], {}
    hac = {"cov_type": "hac", "coords": area.places, "cutoff": 800, "metric": "great_circle"}
    for name, options in {
        "sandwich": {},
        "cluster": {"cov_type": "cluster", "cluster": area.states},
        "hac": hac,
        "hac, uniform to 500 km": hac | {"kernel": "uniform", "cutoff": 500},
    }.items():
        found |= covers(name, model.fit(unit_errors=False, **options).tidy())
    return found


def serial_errors(area, rng):
    """The units' own intervals, where they have any, and those of the effects."""
    (model, truth), found = simulate(area, rng, 100, serial=0.5), {}
    truths = {0: true_effects(area, truth, 0)}
    for name in ("sandwich", "driscoll_kraay"):
        fit = model.fit(cov_type=name)
        units = fit.unit_tidy().dropna()
        for term in ("x2", "lag"):
            table = units.xs(term, level="term")
            found[name, term] = (
                truth[term][table.index].between(table.conf_low, table.conf_high).mean()
            )
        found |= effects_cover(name, fit, truths)
        found[name, "flagged"] = "serial_correlation" in fit.flags
    return found


def cells(name):
    area = {"states": states, "areas": areas}[name]()
    yield "static, T = 25", partial(averages, area, 25, False)
    for periods in (50, 100):
        yield f"dynamic, T = {periods}", partial(averages, area, periods, True)
    if area.states is None:
        yield "units, errors AR(1) 0.5, T = 100", partial(serial_errors, area)
    else:
        yield "coefficients shared by state, T = 50", partial(shared_coefficients, area)
    yield "static, T = 50", partial(averages, area, 50, False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--maps", nargs="+", default=["states", "areas"])
    parser.add_argument("--cells", nargs="+", type=int, default=range(5))
    options = parser.parse_args()
    for name in options.maps:
        for seed, (title, task) in enumerate(cells(name)):
            if seed not in options.cells:
                continue
            runs = monte_carlo(task, options.draws, rng=seed, progress=False)
            table = pd.Series(runs.values.mean(axis=0), pd.MultiIndex.from_tuples(runs.names))
            print(f"\n{name}, {title}: {runs}, {runs.flags}")
            print(table.unstack().round(3).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
