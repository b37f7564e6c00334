"""The coverage of 95% intervals for marginal effects in a panel with missing responses.

python -m benchmarks.replication.effects_panel [--draws 500]
"""

import argparse

import numpy as np
import pandas as pd

from spcore import Panel, Weights, monte_carlo

UNITS, PERIODS = 100, 5
FORMULA = "y ~ x + I(x**2) + g + x:g + z"
X, SQUARE, LEVEL, INTERACTION, Z, DURBIN, LAG = 1.0, -0.3, 0.5, 0.4, 0.8, -0.5, 0.4


def true_effects(inverse, w, x, b):
    """Direct, indirect and total effects from the dense multiplier. x and b are (n, T)."""
    shifts = {
        "x": (inverse, X + 2 * SQUARE * x + INTERACTION * b),
        "g[T.b]": (inverse, LEVEL + INTERACTION * x),
        "z": (inverse @ (Z * np.eye(UNITS) + DURBIN * w), np.ones(x.shape)),
    }
    effects = {}
    for name, (matrix, shift) in shifts.items():
        direct, total = (matrix.diagonal()[:, None] * shift).mean(), (matrix @ shift).mean()
        effects |= {(name, "direct"): direct, (name, "indirect"): total - direct}
        effects[name, "total"] = total
    return pd.Series(effects).rename_axis(["variable", "effect"])


def study(draws, rng):
    """Coverage by variable and effect, with two-way effects, skewed errors and 10% missing."""
    rng, shape = np.random.default_rng(rng), (UNITS, PERIODS)
    weights = Weights.knn(rng.random((UNITS, 2)), 4).standardize("row")
    w = weights.sparse.toarray()
    inverse = np.linalg.inv(np.eye(UNITS) - LAG * w)
    x, z, b = rng.normal(0.5, 1, shape), rng.normal(size=shape), rng.random(shape) < 0.5
    trend = X * x + SQUARE * x**2 + (LEVEL + INTERACTION * x) * b + Z * z + DURBIN * w @ z
    trend += x.mean(axis=1, keepdims=True) + rng.normal(size=PERIODS)
    missing = (np.arange(UNITS)[:, None] + np.arange(PERIODS)) % 10 == 0
    unit, time = np.indices(shape)
    cells = {"unit": unit, "time": time, "x": x, "z": z, "g": np.where(b, "b", "a")}
    data = pd.DataFrame({name: values.ravel() for name, values in cells.items()})
    truth = true_effects(inverse, w, x, b)

    def covered(rng):
        y = inverse @ (trend + (rng.chisquare(6, shape) - 6) / np.sqrt(12))
        table = data.assign(y=np.where(missing, np.nan, y).ravel())
        model = Panel(FORMULA, table, unit="unit", time="time", lag=weights, durbin=["z"])
        found = model.fit(tol=1e-3, progress=False).marginal_effects().loc[truth.index]
        return ((found.conf_low <= truth) & (truth <= found.conf_high)).to_numpy()

    hits = monte_carlo(covered, draws, rng=rng, progress=False)
    return pd.DataFrame({"truth": truth, "coverage": hits.values.mean(axis=0), "draws": len(hits)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    print(study(parser.parse_args().draws, 0).round(3))
