"""The coverage of the ordered probit and the Tobits, and what errors of other kinds do to it.

python -m benchmarks.replication.limited [--errors KIND] [--models NAME ...] [--draws N] [--seed N]
    [--no-durbin]
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.replication.effects_design import at_truth
from spcore import OrderedProbit, Tobit, Weights, monte_carlo
from spcore.linalg import SpatialFilter
from spcore.tobit.equilibrium import CensoredLag

UNITS = 1000
SLOPES = {"Intercept": -0.1, "x": 0.8, "g[T.b]": 0.5, "W:x": 0.3, "lag": 0.4}
MODELS = {
    "ordered": {"cut[2]": 0.8, "cut[3]": 1.7},
    "latent": {"sigma2": 1.0},
    "observed": {"sigma2": 1.0},
    "ordered+error": {"error": 0.3, "cut[2]": 0.8, "cut[3]": 1.7},
    "latent+error": {"error": 0.3, "sigma2": 1.0},
}
# Each has mean zero, and a variance that averages one.
ERRORS = {
    "normal": lambda rng, x: rng.normal(size=UNITS),
    "skewed": lambda rng, x: (rng.chisquare(4, UNITS) - 4) / np.sqrt(8),
    "unequal": lambda rng, x: rng.normal(size=UNITS) * np.exp(0.3 * x - 0.09),
}
FLAGS = ("skewed_errors", "unequal_variances")


def study(name, errors, draws, seed, durbin=True):
    """Bias in standard errors, coverage of 95% intervals, and the share of fits with each flag."""
    rng = np.random.default_rng(0)
    points, x, g = rng.random((UNITS, 2)), rng.normal(size=UNITS), rng.choice([*"ab"], UNITS)
    w, m = (Weights.knn(points, k).standardize("row") for k in (6, 3))
    form, truth, lag = name.partition("+")[0], SLOPES | MODELS[name], SpatialFilter(w.sparse)
    columns = [np.ones(UNITS), x, g == "b", durbin * w.sparse @ x]
    trend = np.column_stack(columns) @ [*SLOPES.values()][:4]
    spread, error = lag.factor(truth["lag"]), SpatialFilter(m.sparse).factor(truth.get("error", 0))
    options = {"lag": w, "error": m if "error" in truth else None, "durbin": ["x"]}
    if not durbin:
        del options["durbin"], truth["W:x"]

    def model(rng):
        forcing = trend + error.solve(ERRORS[errors](rng, x))
        if form == "observed":
            y = CensoredLag(lag, truth["lag"], 0.0)(forcing)
        elif form == "latent":
            y = spread.solve(forcing).clip(0)
        else:
            y = np.searchsorted([0, truth["cut[2]"], truth["cut[3]"]], spread.solve(forcing))
        data = pd.DataFrame({"y": y, "x": x, "g": g})
        if form == "ordered":
            return OrderedProbit("y ~ x + g", data, **options)
        return Tobit("y ~ x + g", data, form=form, **options)

    def table(result, **simulation):
        if errors != "normal":
            return result.tidy()
        effects = result.marginal_effects(**(simulation if form == "observed" else {}))
        labels = [" ".join(map(str, key)) for key in effects.index]
        return pd.concat([result.tidy(), effects.set_axis(labels)])

    first = model(rng)
    if form != "observed":
        options["pairs"] = first.pairs  # They depend on the weights alone.
    true = table(at_truth(first.fit(cov_type="none"), truth), draws=400, progress=False)["estimate"]

    def task(rng):
        result = model(rng).fit(draws=200, rng=rng, progress=False)
        found = table(result, draws=8, rng=rng, progress=False)
        return np.array([found["estimate"] - true, found["std_error"]])

    runs = monte_carlo(task, draws, rng=seed, progress=False)
    misses, spreads = runs.values.swapaxes(0, 1)
    columns = {
        "bias / s.e.": misses.mean(axis=0) / spreads.mean(axis=0),
        "coverage": (np.abs(misses) < 1.959964 * spreads).mean(axis=0),
    }
    flags = {flag: count / len(runs) for flag, count in runs.flags.items()}
    return pd.DataFrame(columns, true.index), dict.fromkeys(FLAGS, 0.0) | flags, len(runs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=study.__doc__)
    parser.add_argument("--errors", choices=ERRORS, default="normal")
    parser.add_argument("--models", choices=MODELS, nargs="+", default=list(MODELS)[:3])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-durbin", dest="durbin", action="store_false")
    given = parser.parse_args()
    for name in given.models:
        results, flags, count = study(name, given.errors, given.draws, given.seed, given.durbin)
        print(f"\n{name}, {given.errors} errors, {count} draws; flags {flags}")
        print(results.round(3).to_string(), flush=True)
