"""Table 2 of Jeong, Lin and Lee (2021): both flow models with two-way effects on 25 places.

    SPCORE_DATA=/path/to/data python -m benchmarks.replication.flow [--draws 1000] [--jobs 2]

The weights are a row-standardised 5 × 5 rook lattice, and the regressor is log(1 + km) between the
centroids of the first 25 contiguous states by name. The tables are printed as Markdown.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp

TERMS = ["λ", "γ", "ρ", "β", "σ²"]
PAPER_ORDER = [1, 2, 3, 0, 4]
TRUTH = {1: np.array([-0.15, 0.1, 0.1, 0.05, 0.8]), 2: np.array([-0.15, -0.1, -0.1, -0.05, 0.8])}
MEASURES = ["Bias", "Spread", "Coverage"]
# For each case and estimator: the paper's bias, standard deviation and coverage of λ, γ, ρ, β, σ².
PAPER = {
    (1, "Linear"): """-.0660 -.0664 .0071 .0009 -.0700
        .0515 .0491 .0880 .0244 .0456    .748 .762 .950 .942 .588""",
    (1, "Linear, corrected"): """-.0070 -.0072 -.0009 .0011 -.0148
        .0534 .0510 .0948 .0243 .0490    .932 .934 .936 .938 .866""",
    (1, "Tobit"): """-.0704 -.0706 .0066 .0009 -.0704
        .0553 .0528 .0956 .0245 .0481    .744 .756 .946 .944 .616""",
    (1, "Tobit, order 1"): """-.0118 -.0120 .0120 .0024 .0193
        .0543 .0519 .0936 .0246 .0546    .936 .952 .954 .934 .882""",
    (1, "Tobit, order 2"): """-.0204 -.0203 .0136 .0021 -.0027
        .0569 .0541 .1009 .0249 .0537    .904 .940 .934 .936 .884""",
    (2, "Linear"): """-.0554 -.0553 -.0054 .0022 -.0793
        .0499 .0482 .0851 .0242 .0456    .788 .796 .956 .934 .518""",
    (2, "Linear, corrected"): """-.0036 -.0033 .0026 .0013 -.0155
        .0522 .0505 .0924 .0243 .0495    .942 .924 .934 .934 .868""",
    (2, "Tobit"): """-.0691 -.0696 -.0056 .0023 -.0836
        .0619 .0601 .1060 .0245 .0521    .784 .804 .956 .938 .538""",
    (2, "Tobit, order 1"): """.0052 .0044 .0386 .0059 .0246
        .0623 .0604 .1066 .0247 .0609    .946 .946 .946 .924 .868""",
    (2, "Tobit, order 2"): """-.0135 -.0138 .0240 .0050 -.0029
        .0650 .0624 .1136 .0250 .0594    .928 .936 .942 .932 .872""",
}
PAPER_POSITIVE = {1: 0.9222, 2: 0.7936}


def log_distances(folder):
    states = pd.read_csv(folder / "us_state_migration" / "states.csv").query("contiguous48 == 1")
    lon, lat = np.radians(
        states.sort_values("name")[["centroid_lon", "centroid_lat"]][:25].values.T
    )
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return np.log1p(2 * 6371.0088 * np.arcsin(np.sqrt(haversine)))


def one_draw(x, weights, truth, rng):
    """Estimates and standard errors in the order of PAPER, and the share of positive flows."""
    effects = rng.normal(1.0, 0.01, len(x))

    def drawn(kind):
        build = partial(kind.from_arrays, x=x, weights=weights, effects="twoway")
        return build(build(np.zeros_like(x)).simulate(truth, effects=(effects, effects), rng=rng))

    linear, model = drawn(sp.Flow), drawn(sp.FlowTobit)
    plain, corrected = linear.fit(bias_correction=False), linear.fit()
    first, second = (model.fit(bias_correction="analytical", order=order) for order in (1, 2))
    estimates = [plain.params, corrected.params]
    estimates += [first.uncorrected_params, first.params, second.params]
    errors = [plain.std_errors, corrected.std_errors] + [first.std_errors] * 3
    return np.array([estimates, errors, np.full((5, 5), 1 - first.n_censored / first.nobs)])


def print_case(case, draws):
    estimates, errors, positive = np.moveaxis(draws.values, 1, 0)
    gaps = estimates - TRUTH[case]
    covered = (np.abs(gaps) < 1.959964 * errors).mean(axis=0)
    ours = np.stack([gaps.mean(axis=0), gaps.std(axis=0, ddof=1), covered], axis=1)[
        ..., PAPER_ORDER
    ]
    print(f"\n## Case {case}: (λ, γ, ρ, β, σ²) = {tuple(TRUTH[case][PAPER_ORDER].tolist())}\n")
    print(
        f"{len(draws):,} draws, {draws.failed} failed, {draws.flags.get('not_converged', 0)} not "
        f"converged. Positive Tobit flows: {positive.mean():.1%} ({PAPER_POSITIVE[case]:.1%}).\n"
    )
    print(f"| Estimator | | {' | '.join(TERMS)} |\n|---|---|{'--:|' * 5}")
    for name, rows in zip([name for number, name in PAPER if number == case], ours, strict=True):
        paper = np.array(PAPER[case, name].split(), dtype=float).reshape(3, 5)
        for measure, row, published in zip(MEASURES, rows, paper, strict=True):
            cells = (f"{a:.3f} ({b:.3f})" for a, b in zip(row, published, strict=True))
            print(f"| {name if measure == 'Bias' else ''} | {measure} | {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds us_state_migration.")
    x = log_distances(Path(os.environ["SPCORE_DATA"]))
    weights = sp.Weights.lattice(5, 5).standardize("row")
    for case, truth in TRUTH.items():
        task = partial(one_draw, x, weights, truth)
        print_case(case, sp.monte_carlo(task, options.draws, rng=case, n_jobs=options.jobs))


if __name__ == "__main__":
    main()
