"""The coverage of the ordered probit and the Tobits, and what errors of other kinds do to it.

python -m benchmarks.replication.limited [--errors KIND] [--models NAME ...] [--draws N] [--seed N]
    [--no-durbin] [--grid]

Models with an error process climb from zero, unless --grid asks for the default search.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.replication.effects_design import at_truth
from spcore import OrderedProbit, Probit, Tobit, Weights, monte_carlo
from spcore.linalg import SpatialFilter
from spcore.tobit.equilibrium import CensoredLag

UNITS, CRITICAL = 1000, 1.959964
SLOPES = {"Intercept": -0.1, "x": 0.8, "g[T.b]": 0.5, "W:x": 0.3, "lag": 0.4}
MODELS = {
    "ordered": {"cut[2]": 0.8, "cut[3]": 1.7},
    "latent": {"sigma2": 1.0},
    "observed": {"sigma2": 1.0},
    "ordered+error": {"error": 0.3, "cut[2]": 0.8, "cut[3]": 1.7},
    "latent+error": {"error": 0.3, "sigma2": 1.0},
    "probit+error": {"error": 0.3},
}
# Each has mean zero, and a variance that averages one.
ERRORS = {
    "normal": lambda rng, x: rng.normal(size=UNITS),
    "skewed": lambda rng, x: (rng.chisquare(4, UNITS) - 4) / np.sqrt(8),
    "unequal": lambda rng, x: rng.normal(size=UNITS) * np.exp(0.3 * x - 0.09),
}
FLAGS = ("skewed_errors", "unequal_variances", "weak_identification")


def study(name, errors, draws, seed, durbin=True, grid=False):
    """Bias in standard errors, coverage of 95% intervals, and the share of fits with each flag.

    "symmetric" is the coverage of an estimate ± 1.96 errors. `spatial_intervals` span the values
    that a test accepts, so "inverted" is the share of fits in which it accepts the truth.
    """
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
        elif form == "probit":
            y = spread.solve(forcing) > 0
        else:
            y = np.searchsorted([0, truth["cut[2]"], truth["cut[3]"]], spread.solve(forcing))
        data = pd.DataFrame({"y": y, "x": x, "g": g})
        if form in ("ordered", "probit"):
            return (Probit if form == "probit" else OrderedProbit)("y ~ x + g", data, **options)
        return Tobit("y ~ x + g", data, form=form, **options)

    def table(result, **simulation):
        if errors != "normal":
            return result.tidy()
        effects = result.marginal_effects(**(simulation if form == "observed" else {}))
        labels = [" ".join(map(str, key)) for key in effects.index]
        return pd.concat([result.tidy(), effects.set_axis(labels)])

    first, spatial = model(rng), ["lag", "error"] * ("error" in truth)
    search = {"tol": 1e-3, "starts": [[0.0, 0.0]] if spatial and not grid else None}
    if form != "observed":
        options["pairs"] = first.pairs  # They depend on the weights alone.
    true = table(at_truth(first.fit(cov_type="none"), truth), draws=400, progress=False)["estimate"]

    def task(rng):
        result = model(rng).fit(draws=200, rng=rng, progress=False, **search)
        found = table(result, draws=8, rng=rng, progress=False)
        accepted = pd.Series(np.nan, true.index)
        for axis, key in enumerate(spatial):
            accepted[key] = float(result._ratio(axis, truth[key], None)[0] < CRITICAL)
        covered = true.between(found["conf_low"], found["conf_high"])
        return np.array([found["estimate"] - true, found["std_error"], covered, accepted])

    runs = monte_carlo(task, draws, rng=seed, progress=False)
    misses, spreads, covered, accepted = runs.values.swapaxes(0, 1)
    columns = {
        "bias / s.e.": misses.mean(axis=0) / spreads.mean(axis=0),
        "coverage": covered.mean(axis=0),
        "symmetric": (np.abs(misses) < CRITICAL * spreads).mean(axis=0),
        "inverted": accepted.mean(axis=0),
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
    parser.add_argument("--grid", action="store_true")
    given = parser.parse_args()
    for name in given.models:
        results, flags, count = study(
            name, given.errors, given.draws, given.seed, given.durbin, given.grid
        )
        print(f"\n{name}, {given.errors} errors, {count} draws; flags {flags}")
        print(results.round(3).to_string(), flush=True)
