"""Dynamic panels beside the static fit of the same size, always with standard errors."""

import numpy as np

from benchmarks.harness import Case, Side
from benchmarks.speed.panel import PERIODS, balanced
from spcore import Panel, Weights


def dynamic(rows, cols, missing=0.0, method="m"):
    """The static cases' model with a time lag and a space-time lag. Gaps fall in any period."""
    rng = np.random.default_rng(0)
    w = Weights.lattice(rows, cols, "queen").standardize("row")
    x = rng.normal(size=(w.n, PERIODS + 1, 2))
    options = {"lag": w, "time_lags": 1, "space_time_lags": 1, "effects": "unit"}
    y = Panel.from_arrays(x[..., 0], x, **options).simulate(
        [1.0, -0.5, 0.4, 0.5, -0.2, 1.0], unit_effects=rng.normal(size=w.n), rng=rng
    )
    y[rng.random(y.shape) < missing] = np.nan
    return lambda: Panel.from_arrays(y, x, **options).fit(method, progress=False)


def side(label, setup, *args):
    return Side(label, setup, *args, values=lambda fit: {"estimates": fit.estimates})


CASES = [
    Case(
        "panel-dynamic",
        "Dynamic panel, balanced, n = 3,025, T = 10",
        ours=side("spcore", dynamic, 55, 55),
        yardstick=side("the static fit", balanced, 55),
    ),
    Case(
        "panel-dynamic-robust",
        "Robust dynamic panel, balanced, n = 3,025, T = 10",
        ours=side("spcore", dynamic, 55, 55, 0.0, "robust"),
        yardstick=side("the default fit", dynamic, 55, 55),
    ),
    Case(
        "panel-dynamic-large",
        "Dynamic panel, balanced, n = 30,000, T = 10",
        ours=side("spcore", dynamic, 150, 200),
        smaller=side("n = 3,025", dynamic, 55, 55),
    ),
    Case(
        "panel-dynamic-gaps",
        "Dynamic panel, 10% missing, n = 30,000, T = 10",
        ours=side("spcore", dynamic, 150, 200, 0.1),
        smaller=side("n = 3,025", dynamic, 55, 55, 0.1),
    ),
]
