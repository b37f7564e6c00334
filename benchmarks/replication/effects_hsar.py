"""The coverage of the intervals of HSAR's marginal effects.

Run ``python -m benchmarks.replication.effects_hsar``. The regressors and the units' coefficients
stay fixed, and each draw has new errors.
"""

import argparse

import numpy as np
import pandas as pd

from spcore import HSAR, Weights, monte_carlo

UNITS, PERIODS = 16, 200
FORMULA = "y ~ x + I(x**2) + g + x:g"


def study(draws, rng):
    """The true effects, and the bias and the coverage of 95% intervals, by variable and effect."""
    rng = np.random.default_rng(rng)
    w = Weights.knn(rng.random((UNITS, 2)), 3).standardize("row").sparse.toarray()
    x, b = rng.normal(0.5, 1, (UNITS, PERIODS)), rng.random((UNITS, PERIODS)) < 0.4
    slope, square, step, cross, durbin = rng.uniform(0.3, 0.8, (5, UNITS, 1))
    inverse = np.linalg.inv(np.eye(UNITS) - rng.uniform(0.1, 0.5, (UNITS, 1)) * w)
    mean = 1 + slope * x - square * x**2 + step * b + cross * x * b + durbin * (w @ x)

    truth = []
    for loading in (
        np.diag((slope - 2 * square * x + cross * b).mean(axis=1)) + durbin * w,
        np.diag((step + cross * x).mean(axis=1)),
    ):
        effects = inverse @ loading / UNITS
        truth += [effects.trace(), effects.sum() - effects.trace(), effects.sum()]

    unit, time = np.indices((UNITS, PERIODS)).reshape(2, -1)
    data = pd.DataFrame({"i": unit, "t": time, "x": x.ravel(), "g": np.where(b, "b", "a").ravel()})
    index = pd.MultiIndex.from_product(
        [["x", "g[T.b]"], ["direct", "indirect", "total"]], names=["variable", "effect"]
    )

    def draw(rng):
        y = inverse @ (mean + rng.normal(size=mean.shape))
        model = HSAR(FORMULA, data.assign(y=y.ravel()), unit="i", time="t", lag=w, durbin=["x"])
        table = model.fit().marginal_effects().loc[index]
        return [table.estimate - truth, (table.conf_low <= truth) & (table.conf_high >= truth)]

    bias, coverage = monte_carlo(draw, draws, rng=rng).values.mean(axis=0)
    return pd.DataFrame({"truth": truth, "bias": bias, "coverage": coverage}, index)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    print(study(parser.parse_args().draws, 0).round(3).to_string())
