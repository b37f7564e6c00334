"""The bias and coverage of random-effects fits, and their false alarms.

python -m benchmarks.replication.random_panel [--draws 500] [--designs NAME ...] [--alarms]

Units lie on a lattice, with a lag on its queen neighbours and an error process on its rook ones.
One regressor is persistent, and the other never changes. Innovations are χ²(6).
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

from spcore import Panel, Weights, monte_carlo

TRUTH = {"x1": 1.0, "x2": 0.5, "lag": 0.4, "error": 0.3, "sigma2_unit": 1.0, "sigma2": 1.0}
FLAGS = ("serial_correlation", "unequal_variances")


class Design(NamedTuple):
    """`serial` is the innovations' autocorrelation, with which the variances are not compared."""

    periods: int
    gaps: float = 0.0
    effects: str = "random"
    filtered: bool = False
    skewed_effects: bool = False
    serial: float = 0.0
    cov_type: str = "sandwich"
    side: int = 10


DESIGNS = {f"T{t}{'-gaps' * (g > 0)}": Design(t, g) for t in (5, 10, 30) for g in (0, 0.2)} | {
    "filtered-skewed": Design(5, 0.2, filtered=True, skewed_effects=True),
    "time": Design(30, effects="random+time", side=7),
    "cluster": Design(10, 0.2, serial=0.7, cov_type="cluster"),
    "driscoll-kraay": Design(30, serial=0.3, cov_type="driscoll_kraay", side=7),
}


def skewed(rng, shape):
    return (rng.chisquare(6, shape) - 6) / np.sqrt(12)


def persistent(e, serial):
    """A stationary autoregression along the periods, with the variance of `e`."""
    for t in range(1, e.shape[1]):
        e[:, t] = serial * e[:, t - 1] + np.sqrt(1 - serial**2) * e[:, t]
    return e


def coverage(design, draws, seed):
    """Each estimate's bias in standard errors, and the coverage of its 95% interval."""
    rng = np.random.default_rng(seed)
    w, m = (Weights.lattice(*[design.side] * 2, k).standardize("row") for k in ("queen", "rook"))
    shape = w.n, design.periods
    x = np.dstack(
        [persistent(rng.normal(size=shape), 0.7), np.tile(rng.normal(size=(w.n, 1)), shape[1])]
    )
    lag, error = (
        np.linalg.inv(np.eye(w.n) - TRUTH[name] * one.sparse.toarray())
        for name, one in (("lag", w), ("error", m))
    )
    trend = 1 + x @ [TRUTH["x1"], TRUTH["x2"]]
    trend += (design.effects == "random+time") * rng.normal(size=design.periods)
    missing = rng.random(shape) < design.gaps
    truth = pd.Series(({"Intercept": 1.0} if design.effects == "random" else {}) | TRUTH)
    names = [name for name in truth.index if not (design.serial and name.startswith("sigma2"))]
    direct, total = lag.trace() / w.n, 1 / (1 - TRUTH["lag"])
    impacts = TRUTH["x1"] * pd.Series(
        {"direct": direct, "indirect": total - direct, "total": total}
    )
    truth = pd.concat([truth[names], impacts])
    options = {"lag": w, "error": m, "effects": design.effects, "filter_effects": design.filtered}

    def outcome(rng):
        mu = skewed(rng, (w.n, 1)) if design.skewed_effects else rng.normal(size=(w.n, 1))
        v = persistent(skewed(rng, shape), design.serial)
        y = lag @ (trend + (error @ (mu + v) if design.filtered else mu + error @ v))
        model = Panel.from_arrays(np.where(missing, np.nan, y), x, **options)
        fit = model.fit(cov_type=design.cov_type, tol=0.02, draws=14, rng=rng)
        table = pd.concat([fit.tidy().loc[names], fit.impacts().loc["x1"]])
        covered = (table.conf_low <= truth) & (truth <= table.conf_high)
        return np.array([table.estimate - truth, table.std_error, covered], dtype=float)

    found = monte_carlo(outcome, draws, rng=seed, progress=False)
    miss, spread, covered = np.nanmean(found.values, axis=0)
    table = pd.DataFrame({"bias / s.e.": miss / spread, "coverage": covered}, truth.index).T
    return table, f"n = {w.n}, {len(found)} draws, flags {dict(found.flags)}"


def alarms(draws, seed):
    """The share of fits with either flag, where the model holds. Effects have the errors' law."""
    laws = {
        "normal": lambda rng, shape: rng.normal(size=shape),
        "t(3)": lambda rng, shape: rng.standard_t(3, shape),
        "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    }
    w, table = Weights.lattice(7, 7, "queen").standardize("row"), {}
    inverse = np.linalg.inv(np.eye(w.n) - 0.4 * w.sparse.toarray())
    cells = [(3, 0, 0.3, "lag"), (6, 0.2, 2, "error"), (20, 0.1, 1, "lag"), (6, 0.2, 0, "lag")]
    for periods, gaps, spread, role in cells:
        for name, law in laws.items():

            def flagged(rng, shape=(w.n, periods), gaps=gaps, spread=spread, role=role, law=law):
                x, e = rng.normal(size=shape), law(rng, shape)
                trend = x + spread * law(rng, (w.n, 1))
                y = inverse @ (trend + e) if role == "lag" else trend + inverse @ e
                y[rng.random(shape) < gaps] = np.nan
                model = Panel.from_arrays(y, x, effects="random" if spread else None, **{role: w})
                flags = model.fit(cov_type="observed", tol=0.1).flags
                return [flag in flags for flag in FLAGS]

            found = monte_carlo(flagged, draws, rng=seed + periods, progress=False).values
            table[periods, gaps, spread, name] = [*found.mean(axis=0), found.any(axis=1).mean()]
    table = pd.DataFrame(table, [*FLAGS, "either"]).T
    return table.rename_axis(["T", "gaps", "effects' spread", "errors"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--alarms", action="store_true")
    arguments = parser.parse_args()
    if arguments.alarms:
        print(alarms(arguments.draws, 0).round(3).to_string())
    else:
        for name in arguments.designs:
            table, description = coverage(DESIGNS[name], arguments.draws, 0)
            print(f"{name}: {description}\n{table.round(3).to_string()}\n", flush=True)
