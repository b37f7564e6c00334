"""Billé and Leorato's Tables A.3, A.6 and A.7, and the coverage of each covariance option.

    python -m benchmarks.replication.probit [a3 a6 a7 coverage] [--draws N] [--jobs N]

Table A.3 and the coverage at n = 658 use the Katrina locations, from SPCORE_DATA.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.harness import MissingPeerError, data_folder
from spcore import Probit, Weights, monte_carlo

BETA = [0.0, 1.0, -0.5]
NAMES = ["b0", "b1", "b2"]
BOOTSTRAP_REFITS = 100

# The paper's mean, median and standard deviation of each estimate.
TABLE_A3 = {
    0.4: [
        (0.000, -0.001, 0.049),
        (1.016, 1.013, 0.104),
        (-0.509, -0.508, 0.066),
        (0.360, 0.396, 0.178),
    ],
    0.8: [
        (0.002, 0.002, 0.041),
        (1.028, 1.023, 0.145),
        (-0.516, -0.515, 0.090),
        (0.730, 0.736, 0.059),
    ],
}
TABLE_A3_ERRORS = {0.4: [0.041, 0.105, 0.063, 0.102], 0.8: [0.040, 0.149, 0.087, 0.046]}
TABLE_A6 = {
    ("spectral", None): [
        (0.004, -0.003, 0.076),
        (1.091, 1.044, 0.181),
        (-0.497, -0.496, 0.054),
        (0.433, 0.591, 0.528),
    ],
    ("spectral", 0.2): [
        (0.004, -0.003, 0.061),
        (1.088, 1.071, 0.140),
        (-0.499, -0.497, 0.054),
        (0.397, 0.505, 0.339),
    ],
    ("spectral", 0.6): [
        (0.004, -0.003, 0.059),
        (1.088, 1.065, 0.139),
        (-0.498, -0.497, 0.054),
        (0.401, 0.504, 0.338),
    ],
    ("row", None): [
        (0.006, -0.003, 0.083),
        (1.129, 1.051, 0.241),
        (-0.500, -0.498, 0.055),
        (0.483, 0.711, 0.558),
    ],
    ("row", 0.2): [
        (0.005, -0.002, 0.073),
        (1.119, 1.082, 0.196),
        (-0.499, -0.499, 0.054),
        (0.468, 0.561, 0.459),
    ],
    ("row", 0.6): [
        (0.005, -0.002, 0.074),
        (1.119, 1.082, 0.198),
        (-0.499, -0.499, 0.054),
        (0.469, 0.568, 0.463),
    ],
}
TABLE_A7 = {
    0.8: [
        (0.006, -0.001, 0.178),
        (0.983, 0.992, 0.198),
        (-0.488, -0.484, 0.106),
        (0.527, 0.611, 0.323),
        (0.658, 0.717, 0.246),
    ],
    0.6: [
        (0.010, -0.002, 0.115),
        (1.008, 1.001, 0.144),
        (-0.498, -0.484, 0.085),
        (0.542, 0.583, 0.255),
        (0.531, 0.561, 0.220),
    ],
    0.4: [
        (0.005, 0.002, 0.071),
        (1.014, 1.010, 0.123),
        (-0.501, -0.489, 0.074),
        (0.557, 0.589, 0.192),
        (0.355, 0.376, 0.224),
    ],
    0.2: [
        (0.003, 0.000, 0.052),
        (1.019, 1.008, 0.112),
        (-0.501, -0.497, 0.062),
        (0.564, 0.592, 0.150),
        (0.165, 0.162, 0.233),
    ],
}


def regressors(n):
    rng = np.random.default_rng(2020)
    return np.column_stack([np.ones(n), rng.uniform(-1, 1, n), rng.normal(size=n)])


def locations(n):
    """The Katrina firms for n = 658, and otherwise a square grid."""
    if n == 658:
        firms = pd.read_csv(data_folder() / "katrina" / "katrina.csv")
        return firms[["long", "lat"]].drop_duplicates().to_numpy()
    side = round(n**0.5)
    return np.indices((side, side), dtype=float).reshape(2, -1).T


def nearest(n):
    return Weights.knn(locations(n), 11).standardize()


def design(lag, y=None, **options):
    y = np.zeros(lag.n) if y is None else y
    return Probit.from_arrays(y, regressors(lag.n), lag=lag, names=NAMES, **options)


def show(title, table):
    print(f"\n**{title}**\n")
    cells = table.reset_index().map(lambda v: f"{v:.3f}" if isinstance(v, float) else str(v))
    for row in [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]:
        print(f"| {' | '.join(row)} |", flush=True)


def beside_paper(model, truth, paper, draws, jobs):
    """Our mean, median and standard deviation, each followed by the paper's."""
    runs = model.simulate_estimates(truth, draws, rng=1, n_jobs=jobs)
    ours = runs.to_frame().agg(["mean", "median", "std"]).T
    table = pd.DataFrame({"true": truth}, index=ours.index.rename("parameter"))
    for name, theirs in zip(["mean", "median", "sd"], np.transpose(paper), strict=True):
        table[name] = ours[name.replace("sd", "std")]
        table[f"paper's {name}"] = theirs
    edge = runs.flags.get("boundary", 0)
    return table, f"{len(runs):,} draws, {runs.failed} failed, {edge} on the boundary"


@dataclass(frozen=True)
class Fits:
    """One simulated response: its estimates, then its standard errors under each option."""

    model: Probit
    lag: Weights
    truth: list
    cov_types: tuple
    coords: np.ndarray | None = None

    def __call__(self, rng):
        model = design(self.lag, self.model.simulate(self.truth, rng=rng), pairs=self.model.pairs)
        rows, start = [], None
        for cov_type in self.cov_types:
            options = {"coords": self.coords} if cov_type == "conley" else {"rng": rng}
            if cov_type.endswith("bootstrap"):
                options["draws"] = BOOTSTRAP_REFITS
            fit = model.fit(cov_type=cov_type, starts=start, progress=False, **options)
            rows.append(fit.std_errors)
            start = fit.params["lag"]
        return np.array([fit.params, *rows])


def table_a3(options):
    lag, draws = nearest(658), options.draws or 1000
    model = design(lag, pairs="consecutive")
    for rho, paper in TABLE_A3.items():
        truth = [*BETA, rho]
        table, counts = beside_paper(model, truth, paper, draws, options.jobs)
        task = Fits(model, lag, truth, ("sandwich",))
        fits = monte_carlo(task, max(draws // 10, 2), rng=2, n_jobs=options.jobs)
        table["mean s.e."] = fits.values[:, 1].mean(axis=0)
        table["paper's s.e."] = TABLE_A3_ERRORS[rho]
        show(f"lag {rho}: {counts}", table)


def table_a6(options):
    points = np.random.default_rng(1).uniform([0, -70], [50, 20], (900, 2))
    for (scaling, guess), paper in TABLE_A6.items():
        lag = Weights.inverse_distance(points).standardize(scaling)
        model = design(lag, pairs="matched" if guess else "consecutive", match_at=guess)
        table, counts = beside_paper(
            model, [*BETA, 0.6], paper, options.draws or 1000, options.jobs
        )
        pairs = f"{len(model.pairs)} pairs matched at {guess}" if guess else "consecutive pairs"
        show(f"{scaling} scaling, {pairs}: {counts}", table)


def table_a7(options):
    queen = Weights.lattice(30, 30, "queen").standardize()
    model = design(nearest(900), error=queen, pairs="consecutive")
    for error, paper in TABLE_A7.items():
        truth = [*BETA, 0.6, error]
        table, counts = beside_paper(model, truth, paper, options.draws or 200, options.jobs)
        show(f"error {error}: {counts}", table)


def coverage(options):
    """The share of 95% intervals that hold the truth, with the default matched pairs."""
    plans = [
        (("sandwich", "conley"), options.draws or 1000),
        (("pair_bootstrap", "latent_bootstrap"), options.bootstrap_draws),
    ]
    for n in options.sizes:
        lag = nearest(n)
        model = design(lag)
        for rho in options.lags:
            truth, rows = [*BETA, rho], {}
            for cov_types, draws in plans:
                task = Fits(model, lag, truth, cov_types, locations(n))
                runs = monte_carlo(task, draws, rng=3, n_jobs=options.jobs)
                covered = np.abs(runs.values[:, :1] - truth) <= 1.959964 * runs.values[:, 1:]
                for cov_type, shares in zip(cov_types, covered.mean(axis=0), strict=True):
                    rows[cov_type] = dict(zip(model.names, shares, strict=True), draws=len(runs))
            table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("cov_type")
            show(f"n = {n:,}, lag {rho}", table)


PARTS = {"a3": table_a3, "a6": table_a6, "a7": table_a7, "coverage": coverage}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--draws", type=int, help="samples; by default the paper's count")
    parser.add_argument("--bootstrap-draws", type=int, default=1000, help="samples to bootstrap")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2500, 658], help="for coverage")
    parser.add_argument("--lags", type=float, nargs="+", default=[0.4, 0.8], help="for coverage")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for name in options.parts or PARTS:
        print(f"\n## {name}")
        try:
            PARTS[name](options)
        except MissingPeerError as error:
            print(f"The rest needs the Katrina data: {error}.")


if __name__ == "__main__":
    main()
