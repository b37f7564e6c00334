"""The cross-section on which the marginal effects of SARAR and Probit are studied and timed."""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from spcore import Weights, monte_carlo

TERMS = "x + I(x**2) + z * g"
DURBIN = ["x"]
TRUTH = {
    "Intercept": 0.2,
    "x": 0.7,
    "I(x ** 2)": -0.2,
    "z": -0.4,
    "g[T.b]": 0.4,
    "g[T.c]": -0.3,
    "z:g[T.b]": 0.3,
    "z:g[T.c]": -0.2,
    "W:x": 0.3,
    "lag": 0.4,
}


def design(n, neighbours=6):
    """Regressors at random points, and the weights of a model with a lag and a Durbin term."""
    rng = np.random.default_rng(0)
    w = Weights.knn(rng.random((n, 2)), neighbours).standardize("row")
    columns = {"x": rng.normal(0.5, 1, n), "z": rng.normal(size=n), "g": rng.choice([*"abc"], n)}
    return pd.DataFrame(columns), {"lag": w, "durbin": DURBIN}


def at_truth(result, truth):
    """The result with the true parameters for its estimates, so that its effects are true."""
    return replace(result, estimates=np.array([truth[name] for name in result.names]))


def covers(result, truth):
    """Whether each 95% interval of `marginal_effects` holds its true value."""
    table = result.marginal_effects()
    return (table["conf_low"] <= truth) & (truth <= table["conf_high"])


def coverage(task, draws, rng):
    """The mean of what `task` returns, by variable and effect, and the draws that gave a value."""
    runs = monte_carlo(task, draws, rng=rng)
    index = pd.MultiIndex.from_tuples(runs.names, names=["variable", "effect"])
    return pd.DataFrame({"coverage": runs.values.mean(axis=0), "draws": len(runs)}, index=index)


def report(study):
    """Run a study from the command line."""
    parser = argparse.ArgumentParser(description=study.__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(study(options.draws, options.seed).round(3).to_string())
