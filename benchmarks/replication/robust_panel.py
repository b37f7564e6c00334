"""The coverage of a panel's 95% intervals under real variances and serial correlation.

python -m benchmarks.replication.robust_panel [--draws 500] [--designs NAME ...] [--alarms]

It needs SPCORE_DATA. The errors are χ²(6), with each unit's spread and the serial correlation of
Cigar's or Produc's two-way residuals. `--alarms` counts the flags where the assumptions hold.
"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import data_folder
from benchmarks.replication.random_panel import persistent, skewed
from spcore import Panel, Weights, monte_carlo

SLOPE, LAG, ERROR = 1.0, 0.4, 0.4
FORMULAS = {
    "cigar": "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
    "produc": "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
}
FLAGS = {"serial_correlation", "unequal_variances"}


class Design(NamedTuple):
    """`ordered` gives the largest variances to the units with the fewest neighbours.

    With `endogenous`, a first regressor has a correlation of about 0.4 with the innovations, and
    a persistent instrument.
    """

    places: str
    pattern: str
    gaps: float = 0.0
    error: bool = False
    changing: bool = False
    ordered: bool = False
    endogenous: bool = False


DESIGNS = {
    "states": Design("states", "cigar"),
    "states-error-gaps": Design("states", "cigar", 0.1, error=True),
    "metros": Design("metros", "cigar", ordered=True),
    "metros-gaps": Design("metros", "produc", 0.1, ordered=True),
    "metros-error": Design("metros", "produc", error=True),
    "metros-changing": Design("metros", "produc", 0.1, changing=True, ordered=True),
    "metros-changing-error": Design("metros", "cigar", 0.1, error=True, changing=True),
    "states-endogenous": Design("states", "cigar", 0.1, endogenous=True),
    "metros-endogenous": Design("metros", "produc", 0.1, ordered=True, endogenous=True),
}


def residual_pattern(name):
    """Each state's standard deviation, scaled to a mean square of one, and the autocorrelation."""
    data = pd.read_csv(data_folder() / name / f"{name}.csv")
    model = Panel(FORMULAS[name], data, unit="state", time="year")
    data["v"] = model.fit(cov_type="none").residuals()
    v = data.pivot(index="state", columns="year", values="v").to_numpy()
    return v.std(axis=1) / v.std(), np.vdot(v[:, 1:], v[:, :-1]) / np.vdot(v, v)


def states():
    """Contiguity, and the log real price of cigarettes in the last 12 years."""
    folder = data_folder() / "cigar"
    data, links = pd.read_csv(folder / "cigar.csv"), pd.read_csv(folder / "contiguity.csv")
    x = data.assign(x=np.log(data.price / data.cpi)).pivot(
        index="state", columns="year", values="x"
    )
    links = links.pivot(index="from", columns="to", values="weight").fillna(0)
    return links.to_numpy(), x.to_numpy()[:, -12:]


def metros():
    """The areas of the Southeast within 100 miles of another, and log income in 6 years."""
    folder = data_folder() / "us_house_prices"
    areas, data = pd.read_csv(folder / "msa.csv"), pd.read_csv(folder / "panel.csv")
    ids = areas.msacode[areas.region_name == "Southeast"]
    links = pd.read_csv(folder / "w100.csv").pivot(index="from", columns="to", values="weight")
    links = links.reindex(index=ids, columns=ids).notna()
    ids = links.index[links.any(axis=1)]
    x = np.log(data.pivot(index="msacode", columns="quarter", values="pipc"))
    return links.loc[ids, ids].to_numpy(float), x.loc[ids].to_numpy()[:, -24::4]


def networks(links, periods, changing, rng):
    """The weights of each period. Changing ones lose a random third of their links each time."""
    found = []
    for _ in range(periods):
        kept = np.triu(rng.random(links.shape) > changing / 3)
        w = links * (kept | kept.T)
        w = np.where(w.any(axis=1, keepdims=True), w, links)
        found.append(w / w.sum(axis=1, keepdims=True))
    return np.array(found)


def gap_mask(shape, share, rng):
    """Missing cells at random, with at least three responses left to each unit."""
    missing = rng.random(shape) < share
    missing[(~missing).sum(axis=1) < 3] = False
    return missing


def coverage(design, draws, seed):
    """The bias and coverage of the default and robust fits, or of "gs2sls"; effects are two-way.

    The default, whose failure needs fewer draws to show, gets the first fifth of them.
    """
    rng = np.random.default_rng(seed)
    links, x = states() if design.places == "states" else metros()
    (n, periods), (spread, serial) = x.shape, residual_pattern(design.pattern)
    within = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True) + x.mean()
    x = (x - x.mean()) / within.std()
    if len(spread) != n:
        spread = rng.permutation(np.quantile(spread, np.linspace(0, 1, n)))
    if design.ordered:
        spread[np.argsort(-links.sum(axis=1), kind="stable")] = np.sort(spread)
    w = networks(links, periods, design.changing, rng)
    weights = dict(enumerate(map(Weights, w))) if design.changing else Weights(w[0])
    lag, error = (np.linalg.inv(np.eye(n) - c * w) for c in (LAG, ERROR * design.error))
    trend = SLOPE * (x - x.mean(axis=1, keepdims=True)) + rng.normal(size=periods)
    trend += 2 * rng.normal(size=(n, 1))
    missing = gap_mask(x.shape, design.gaps, rng)
    direct, total = SLOPE * np.einsum("tii", lag).mean() / n, SLOPE / (1 - LAG)
    truth = pd.Series({"x1": SLOPE, "lag": LAG} | ({"error": ERROR} if design.error else {}))
    if design.endogenous:
        truth["x2"] = SLOPE
    names = list(truth.index)
    truth = pd.concat(
        [truth, pd.Series({"direct": direct, "indirect": total - direct, "total": total})]
    )

    def outcome(rng, method):
        e = spread[:, None] * persistent(skewed(rng, x.shape), serial)
        right, columns, given = trend + np.einsum("tij,jt->it", error, e), x, {}
        if design.endogenous:
            q, noise = (persistent(rng.normal(size=x.shape), serial) for _ in range(2))
            z = q + 0.6 * e + noise
            right, columns = right + SLOPE * z, np.dstack([z, x])
            given = {"endogenous": [0], "instruments": q}
        y = np.where(missing, np.nan, np.einsum("tij,jt->it", lag, right))
        errors = weights if design.error else None
        model = Panel.from_arrays(y, columns, lag=weights, error=errors, **given)
        fit = model.fit(method, tol=0.01, draws=28)
        table = pd.concat([fit.tidy().loc[names], fit.impacts().loc["x1"]])
        covered = (table.conf_low <= truth) & (truth <= table.conf_high)
        return np.array([table.estimate - truth, covered], dtype=float)

    rows, notes = {}, [f"n = {n}, T = {periods}, autocorrelation {serial:.2f}"]
    counts = {"gs2sls": draws} if design.endogenous else {"m": max(draws // 5, 1), "robust": draws}
    for method, count in counts.items():
        found = monte_carlo(partial(outcome, method=method), count, rng=seed, progress=False)
        misses, covered = found.values.swapaxes(0, 1)
        rows[method, "bias"], rows[method, "spread"] = misses.mean(axis=0), misses.std(axis=0)
        rows[method, "coverage"] = covered.mean(axis=0)
        notes.append(f"{method}: {len(found)} draws, flags {dict(found.flags)}")
    return pd.DataFrame(rows, truth.index).T, "\n".join(notes)


def alarms(draws, seed):
    """The share of default fits with either flag, where the errors meet the assumptions."""
    laws = {
        "normal": lambda rng, shape: rng.normal(size=shape),
        "t(3)": lambda rng, shape: rng.standard_t(3, shape),
        "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    }
    w, table = Weights(states()[0]).standardize("row"), {}
    inverse = np.linalg.inv(np.eye(w.n) - LAG * w.sparse.toarray())
    for periods, gaps, ma in [(2, 0, 0), (4, 0, 0), (6, 0.2, 0), (20, 0, 0), (8, 0.1, 1)]:
        for name, law in laws.items():

            def flagged(rng, shape=(w.n, periods), gaps=gaps, ma=ma, law=law):
                x, e = rng.normal(size=shape), law(rng, (shape[0], shape[1] + 1))
                y = inverse @ (x + e[:, 1:] + 0.5 * ma * e[:, :-1])
                y[gap_mask(shape, gaps, rng)] = np.nan
                fit = Panel.from_arrays(y, x, lag=w, ma=ma).fit(tol=0.1, draws=1)
                return [flag in fit.flags for flag in sorted(FLAGS)]

            found = monte_carlo(flagged, draws, rng=seed + periods, progress=False).values
            table[periods, gaps, ma, name] = [*found.mean(axis=0), found.any(axis=1).mean()]
    table = pd.DataFrame(table, [*sorted(FLAGS), "either"]).T
    return table.rename_axis(["T", "gaps", "ma", "errors"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--alarms", action="store_true")
    arguments = parser.parse_args()
    if arguments.alarms:
        print(alarms(arguments.draws, 0).round(3))
    else:
        for name in arguments.designs:
            table, description = coverage(DESIGNS[name], arguments.draws, 0)
            print(f"{name}: {description}\n{table.round(3)}\n", flush=True)
