"""Coverage of the flow models' 95% intervals under real errors, and their flags' false alarms.

    SPCORE_DATA=/path/to/data python -m benchmarks.replication.robust_flow [--draws 500] [part ...]

The places are the 48 contiguous states, and the 99 counties of Iowa with their five nearest
neighbours made mutual; the Tobit also has 50 of those. The regressors are log(1 + km) and an
independent normal x. Skewed errors are a centred gamma of shape 2. Tables are printed as Markdown.
"""

import argparse
import os
import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import spcore as sp
from benchmarks.replication.effects_design import at_truth
from spcore.linalg import KroneckerFilter, solve_censored

LAGS = np.array([0.15, 0.2, 0.1])
TERMS = ["km", "x", "λ", "γ", "ρ", "σ²"]
FLAGS = ["unequal_variances", "place_effects", "diagonal_misfit"]
TRUE_IMPACTS = {}


@dataclass(frozen=True)
class Geography:
    """Weights, the two regressors, and fixed effects with unit variance on each side."""

    name: str
    weights: sp.Weights
    x: np.ndarray
    effects: np.ndarray
    coords: np.ndarray

    @classmethod
    def of(cls, name, weights, lon, lat):
        coords = np.column_stack([lon, lat])
        lon, lat, rng = np.radians(lon), np.radians(lat), np.random.default_rng(0)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        km = 2 * 6371 * np.arcsin(np.linalg.norm(points[:, None] - points, axis=2) / 2)
        x = np.dstack([np.log1p(km), rng.normal(size=km.shape)])
        effects = rng.normal(size=(len(km), 1)) + rng.normal(size=len(km))
        return cls(name, weights, x, effects, coords)

    def model(self, y, kind=sp.Flow, effects="twoway", **options):
        x = self.x if effects else np.dstack([self.x, np.ones(y.shape)])
        return kind.from_arrays(y, x, weights=self.weights, effects=effects, **options)


@dataclass(frozen=True)
class Design:
    """The errors' `spread`, x's `slope`, and a regressor whose slope is `varying` at both ends.

    Places within `reach` km of a third share some of that variation.
    """

    name: str
    spread: np.ndarray
    slope: float = 0.5
    varying: int | None = None
    effects: str | None = "twoway"
    lags: str | list = "all"
    reach: float = 0.0
    diagonal: bool = True


def states(folder):
    """The states, and the residuals of their migration in 2011."""
    folder = folder / "us_state_migration"
    w = sp.Weights.from_edges(pd.read_csv(folder / "contiguity48.csv")).standardize("row")
    centres = pd.read_csv(folder / "states.csv", index_col="state").loc[w.ids]
    places = Geography.of("48 states", w, *centres[["centroid_lon", "centroid_lat"]].to_numpy().T)
    flows = pd.read_csv(folder / "flows_2011.csv")
    y = flows.pivot(index="destination", columns="origin", values="flow").loc[w.ids, w.ids]
    model = sp.Flow.from_arrays(
        np.log1p(y.to_numpy()), places.x[..., 0], weights=w, effects="twoway"
    )
    residuals = sp.monte_carlo(lambda _: model.fit("robust").residuals(), 1, progress=False)
    return places, residuals.values[0]


def counties(folder, state, count):
    table = pd.read_csv(folder / "us_county_migration" / "counties.csv")
    points = table[table["state"] == state][["lon", "lat"]].to_numpy()[:count]
    w = sp.Weights.knn(points, 5, metric="great_circle").symmetrize().standardize("row")
    return Geography.of(f"{count} counties", w, *points.T)


def variance_patterns(residuals, places):
    """Standard deviations: the states' by destination, origin and diagonal, or pair by pair.

    Each county takes the variances of a state that is drawn once.
    """
    n, squares = places.weights.n, residuals**2 / np.mean(residuals**2)
    source = np.arange(n) if n == 48 else np.random.default_rng(1).permutation(n) % 48
    smooth = np.outer(squares.mean(axis=1), squares.mean(axis=0))[np.ix_(source, source)]
    np.fill_diagonal(smooth, squares.diagonal().mean())
    cells = squares[np.ix_(source, source)]
    return np.sqrt(smooth / smooth.mean()), np.sqrt(cells / cells.mean())


def skewed(rng, shape):
    return (rng.gamma(2.0, size=shape) - 2) / np.sqrt(2)


def covered(table, truth):
    return ((table["conf_low"] < truth) & (truth < table["conf_high"])).to_numpy()


def true_impacts(places, design, result, truth):
    key = places.name, design.name
    if key not in TRUE_IMPACTS:
        known = at_truth(result, defaultdict(float, truth))
        TRUE_IMPACTS[key] = known.impacts().loc["x1", "estimate"].to_numpy()
    return TRUE_IMPACTS[key]


def linear_draw(places, design, fits, rng):
    """For each fit, whether the slopes, lags, σ² and km's three impacts are covered."""
    flows, spread = KroneckerFilter(places.weights.sparse), design.spread
    delta, slopes = LAGS * (design.lags != []), [-1.0, design.slope]
    present = design.diagonal | ~np.eye(len(spread), dtype=bool)
    errors, sigma2 = spread * skewed(rng, spread.shape), np.mean(spread[present] ** 2)
    if design.varying is not None:
        column = places.x[..., design.varying]
        near = places.x[..., 0] <= np.log1p(design.reach)
        into, out_of = 0.3 * rng.normal(size=(2, len(column))) @ near / np.sqrt(near.sum(axis=0))
        errors += (column - column.mean()) / column.std() * (into[:, None] + out_of)
        sigma2 += 2 * 0.3**2
    index = places.x @ slopes + places.effects * bool(design.effects) + errors
    y = (flows if design.diagonal else flows.restrict(present)).solve(delta, index)
    names = ["x1", "x2", "lag_dest", "lag_origin", "lag_both", "sigma2"]
    truth = pd.Series([*slopes, *delta, sigma2], names)
    model, rows = places.model(y, effects=design.effects, lags=design.lags, present=present), []
    for fit in fits.values():
        result = model.fit(tol=1e-3, **fit)
        table, impacts = result.tidy().reindex(names), np.full(3, np.nan)
        own = np.where(table["estimate"].isna(), np.nan, covered(table, truth))
        if delta.any():
            impacts = covered(
                result.impacts().loc["x1"], true_impacts(places, design, result, truth)
            )
        rows.append([*own, *impacts, "unequal_variances" in result.flags])
    return np.array(rows)


def tobit_draw(places, index, truth, corrections, rng):
    errors = rng.normal(size=index.shape)
    y = solve_censored(KroneckerFilter(places.weights.sparse), LAGS, index + errors).values
    model, rows = places.model(y, sp.FlowTobit), []
    for correction in corrections.values():
        result = model.fit(bias_correction=correction, tol=1e-3)
        alarm = bool(result.flags & set(FLAGS))
        rows.append([*covered(result.tidy(), truth), result.n_censored / result.nobs, alarm])
    return np.array(rows)


def alarm_draw(places, kind, effects, errors, rng):
    flows, shape = KroneckerFilter(places.weights.sparse), places.effects.shape
    index = places.x @ [-1.0, 0.5] + places.effects * bool(effects) + errors(rng, shape)
    level = places.x[..., 0].mean() - 0.5
    tobit = kind is sp.FlowTobit
    y = solve_censored(flows, LAGS, index + level).values if tobit else flows.solve(LAGS, index)
    raised = places.model(y, kind, effects).fit(cov_type="none", tol=1e-3).flags
    return np.array([*(flag in raised for flag in FLAGS), bool(raised & set(FLAGS))])


def header(title, *columns):
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def show(labels, values, digits=1):
    cells = ("" if np.isnan(value) else f"{100 * value:.{digits}f}" for value in values)
    print(f"| {' | '.join([*labels, *cells])} |", flush=True)


def run(task, options, seed):
    draws = sp.monte_carlo(task, options.draws, rng=seed, n_jobs=options.jobs, progress=False)
    if draws.failed:
        print(f"{draws.failed} draws failed: {draws.errors}", file=sys.stderr)
    return draws.values.mean(axis=0)


def linear_table(title, cells, fits, options):
    header(title, "Places", "Design", "Fit", *TERMS, "direct", "indirect", "total", "flagged")
    for seed, (places, design) in enumerate(cells):
        means = run(partial(linear_draw, places, design, fits), options, seed)
        for name, row in zip(fits, means, strict=True):
            show([places.name, design.name, name], row)


def variances(folder, options):
    (us, residuals), iowa = states(folder), counties(folder, "IA", 99)
    by_place, by_pair = variance_patterns(residuals, us)
    cells = [
        (us, Design("by place", by_place)),
        (us, Design("by pair, x idle", by_pair, slope=0.0)),
        (us, Design("by place, no effects", by_place, effects=None)),
        (iowa, Design("by place", variance_patterns(residuals, iowa)[0])),
    ]
    fits = {"default": {}, "robust": {"method": "robust"}}
    linear_table("Unequal variances", cells, fits, options)


def clusters(folder, options):
    (us, residuals), iowa = states(folder), counties(folder, "IA", 99)
    by_place = variance_patterns(residuals, us)[0]
    cells = [
        (iowa, Design("slope of x", variance_patterns(residuals, iowa)[0], varying=1)),
        (us, Design("slope of km", by_place, varying=0)),
        (us, Design("slope of km, no lags", by_place, varying=0, lags=[])),
    ]
    fits = {"default": {}, "robust, cluster": {"method": "robust", "cov_type": "cluster"}}
    linear_table("Slopes that differ by origin and destination", cells, fits, options)


def no_diagonal(folder, options):
    (us, residuals), iowa = states(folder), counties(folder, "IA", 99)
    cells = [
        (places, Design("by place", variance_patterns(residuals, places)[0], diagonal=False))
        for places in (us, iowa)
    ]
    linear_table("No diagonal", cells, {"robust": {"method": "robust"}}, options)


def kernel(folder, options):
    texas = counties(folder, "TX", 254)
    spread = variance_patterns(states(folder)[1], texas)[0]
    reach = {"coords": texas.coords, "metric": "great_circle", "cutoff": 80, "kernel": "uniform"}
    fits = {"robust, hac": {"method": "robust", "cov_type": "hac", **reach}}
    cells = [(texas, Design("slope of x, by region", spread, varying=1, reach=40))]
    linear_table("Slopes that near places share", cells, fits, options)


def tobit(folder, options):
    designs = [(-1, 1, 0.9), (-1, 1, 0.95), (-3, 2, 0.9), (-3, 2, 0.95)]
    tobit_table(counties(folder, "IA", 50), designs, options)


def large_tobit(folder, options):
    tobit_table(counties(folder, "IA", 99), [(-1, 1, 0.9), (-3, 2, 0.95)], options)


def tobit_table(places, designs, options):
    flows = KroneckerFilter(places.weights.sparse)
    errors = np.random.default_rng(2).normal(size=places.effects.shape)
    header(f"Two-way Tobit, {places.name}", "Slopes", "Correction", *TERMS, "censored", "flagged")
    for seed, (*slopes, share) in enumerate(designs):
        index = places.x @ slopes + 0.7 * places.effects

        def excess(level, index=index, share=share):
            return np.mean(solve_censored(flows, LAGS, index + level + errors).values == 0) - share

        index = index + brentq(excess, -50, 50, xtol=1e-3)
        truth = np.array([*slopes, *LAGS, 1])
        corrections = {"default": True}
        if not seed and places.weights.n == 50:
            corrections["the paper's"] = "analytical"
        means = run(partial(tobit_draw, places, index, truth, corrections), options, seed)
        for name, row in zip(corrections, means, strict=True):
            show([f"{slopes[0]}, {slopes[1]}", name], row)


def normal(rng, shape):
    return rng.normal(size=shape)


def lognormal(rng, shape):
    return (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def alarms(folder, options):
    header("False alarms", "Places", "Model", "Effects", "Errors", *FLAGS, "any")
    laws = [(sp.Flow, skewed), (sp.Flow, lognormal), (sp.FlowTobit, normal)]
    seeds = iter(range(100))
    for places in (counties(folder, "IA", 16), states(folder)[0]):
        for kind, errors in laws:
            for effects in (None, "twoway"):
                means = run(
                    partial(alarm_draw, places, kind, effects, errors), options, next(seeds)
                )
                show([places.name, kind.__name__, effects or "none", errors.__name__], means)


def main():
    studies = variances, no_diagonal, clusters, kernel, tobit, large_tobit, alarms
    parts = {part.__name__: part for part in studies}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds the state and county migration.")
    for name in options.parts or parts:
        parts[name](Path(os.environ["SPCORE_DATA"]), options)


if __name__ == "__main__":
    main()
