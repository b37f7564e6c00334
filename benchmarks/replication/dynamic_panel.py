"""The bias of dynamic panels' estimates, and the coverage of their 95% intervals.

python -m benchmarks.replication.dynamic_panel [--draws 500] [--designs NAME ...]

It needs SPCORE_DATA for its two maps. The model has two-way effects, a lag, a time lag, a
space-time lag and a Durbin term. The regressor is persistent and correlated with the unit effects,
and the series start ten periods before the data. Gaps fall at random, anew in each draw.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.replication.robust_panel import metros, states
from spcore import Panel, Weights, monte_carlo

TRUTH = {"x1": 1.0, "W:x1": 0.3, "lag": 0.4, "time_lag": 0.5, "space_time_lag": -0.2}
ERROR, BURN_IN = 0.3, 10


class Design(NamedTuple):
    """`first` is the share of gaps in the period that serves only as a lag.

    `unequal` makes the errors χ²(6), and their spread inverse to the root of the number of
    neighbours; the fit is then the robust one.
    """

    places: str
    periods: int
    gaps: float = 0.0
    first: float = 0.0
    error: bool = False
    unequal: bool = False
    durbin: bool = True


DESIGNS = {
    "5": Design("metros", 5),
    "5-gaps": Design("metros", 5, 0.2),
    "10": Design("states", 10),
    "10-gaps": Design("states", 10, 0.2),
    "30": Design("states", 30),
    "30-gaps": Design("states", 30, 0.2),
    "5-first": Design("metros", 5, 0.2, 0.2),
    "10-error": Design("states", 10, 0.2, error=True),
    "5-robust": Design("metros", 5, unequal=True),
    "5-robust-gaps": Design("metros", 5, 0.2, unequal=True),
    "10-error-plain": Design("states", 10, 0.2, error=True, durbin=False),
}


def true_values(w, design):
    """The parameters, and the long-run impacts."""
    own, spill, lag, past, spatial = TRUTH.values()
    eye, spill = np.eye(len(w)), spill * design.durbin
    effects = np.linalg.solve((1 - past) * eye - (lag + spatial) * w, own * eye + spill * w)
    direct, total = effects.diagonal().mean(), effects.sum(axis=1).mean()
    impacts = {"direct": direct, "indirect": total - direct, "total": total}
    values = pd.Series(TRUTH | ({"error": ERROR} if design.error else {}) | impacts)
    return values if design.durbin else values.drop("W:x1")


def study(design, draws, seed):
    """The bias in standard errors and the coverage, with the flags that the fits raised."""
    links = (states if design.places == "states" else metros)()[0]
    w = links / links.sum(axis=1, keepdims=True)
    weights, truth = Weights(w), true_values(w, design)
    shape = len(w), BURN_IN + 1 + design.periods
    lag, error = (
        np.linalg.inv(np.eye(len(w)) - c * w) for c in (TRUTH["lag"], ERROR * design.error)
    )
    past = TRUTH["time_lag"] * np.eye(len(w)) + TRUTH["space_time_lag"] * w
    spread = links.sum(axis=1, keepdims=True) ** -0.5
    spread /= np.sqrt(np.mean(spread**2))
    shares = np.r_[design.first, np.full(design.periods, design.gaps)]
    options = {"lag": weights, "error": weights if design.error else None, "durbin": design.durbin}

    def outcome(rng):
        effects, x, e = rng.normal(size=(len(w), 1)), rng.normal(size=shape), rng.normal(size=shape)
        for t in range(1, shape[1]):
            x[:, t] += 0.5 * x[:, t - 1]
        if design.unequal:
            e = spread * (rng.chisquare(6, shape) - 6) / np.sqrt(12)
        x += effects
        y = (
            TRUTH["x1"] * x
            + truth.get("W:x1", 0) * w @ x
            + effects
            + rng.normal(size=shape[1])
            + error @ e
        )
        for t in range(1, shape[1]):
            y[:, t] = lag @ (y[:, t] + past @ y[:, t - 1])
        y, x = y[:, BURN_IN:], x[:, BURN_IN:]
        y[rng.random(y.shape) < shares] = np.nan
        model = Panel.from_arrays(y, x, time_lags=1, space_time_lags=1, **options)
        fit = model.fit("robust" if design.unequal else "m", tol=0.01, draws=21, progress=False)
        if not fit.converged or "unstable" in fit.flags:
            return None
        table = pd.concat([fit.tidy(), fit.impacts(long_run=True).loc["x1"]]).loc[truth.index]
        covered = (table.conf_low <= truth) & (truth <= table.conf_high)
        return np.array([table.estimate - truth, table.std_error, covered], dtype=float)

    found = monte_carlo(outcome, draws, rng=seed, progress=False)
    misses, errors, covered = found.values.swapaxes(0, 1)
    rows = {
        "bias / standard error": misses.mean(axis=0) / errors.mean(axis=0),
        "median bias / standard error": np.median(misses, axis=0) / np.median(errors, axis=0),
        "spread": misses.std(axis=0),
        "standard error": errors.mean(axis=0),
        "coverage": covered.mean(axis=0),
    }
    notes = f"n = {len(w)}, {len(found)} of {draws} draws stable roots, flags {dict(found.flags)}"
    return pd.DataFrame(rows, truth.index).T, notes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    arguments = parser.parse_args()
    for name in arguments.designs:
        table, description = study(DESIGNS[name], arguments.draws, list(DESIGNS).index(name))
        print(f"{name}: {description}\n{table.round(3).to_string()}\n", flush=True)
