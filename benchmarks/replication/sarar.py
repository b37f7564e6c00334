"""Bao's Table 1 at n = 200, and the size and power of the Moran-type test.

python -m benchmarks.replication.sarar [--draws 1000] [--jobs 1] [--only table|moran]
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from spcore import SARAR, Weights, monte_carlo

N = 200
BETA = [0.2, 0.1, -0.3]
NAMES = ["λ₁", "λ₂", "ρ₁", "ρ₂"]
METHODS = ["gmm", "gs2sls", "ii"]
DESIGNS = {
    1: [0.15, 0.1, 0.5, 0.4],
    2: [0.5, 0.4, 0.15, 0.1],
    3: [0.15, 0.1, 0.05, 0.02],
    4: [0.5, 0.4, 0.3, 0.2],
}
# Table 1, n = 200: for each coefficient the bias, RMSE and size (%) of each of METHODS.
PAPER = {
    1: [
        [0.007, 0.123, 7.2, 1.021, 1.219, 16.8, -0.005, 0.092, 6.8],
        [-0.005, 0.145, 6.3, 0.148, 1.426, 3.5, -0.003, 0.099, 4.8],
        [0.011, 0.068, 8.8, -0.070, 0.120, 25.0, 0.005, 0.055, 7.2],
        [-0.021, 0.077, 9.3, -0.056, 0.112, 18.6, -0.011, 0.059, 6.5],
    ],
    2: [
        [-0.027, 0.255, 7.5, 0.857, 1.015, 18.8, -0.051, 0.169, 5.8],
        [-0.120, 0.294, 8.5, 0.156, 1.333, 2.4, -0.033, 0.193, 3.4],
        [-0.002, 0.097, 9.7, -0.023, 0.087, 6.5, -0.002, 0.075, 9.6],
        [-0.025, 0.121, 9.0, -0.021, 0.087, 8.8, -0.009, 0.074, 7.6],
    ],
    3: [
        [-0.001, 0.309, 9.9, 1.141, 1.382, 16.9, -0.019, 0.213, 7.8],
        [-0.062, 0.327, 7.9, -0.075, 1.403, 2.7, -0.017, 0.230, 5.4],
        [-0.004, 0.091, 8.0, -0.017, 0.091, 5.0, -0.004, 0.072, 6.9],
        [-0.023, 0.116, 8.9, -0.010, 0.088, 8.7, -0.007, 0.073, 7.8],
    ],
    4: [
        [-0.023, 0.241, 9.4, 0.815, 0.995, 19.0, -0.044, 0.154, 6.0],
        [-0.093, 0.266, 7.1, 0.138, 1.366, 3.8, -0.031, 0.179, 3.3],
        [-0.003, 0.075, 6.9, -0.044, 0.093, 12.7, -0.000, 0.065, 8.5],
        [-0.032, 0.109, 7.1, -0.029, 0.091, 9.1, -0.012, 0.071, 8.8],
    ],
}


def steps_apart(distance):
    """Row-standardised weights on the units that lie `distance` away along a line."""
    return Weights(np.eye(N, k=distance) + np.eye(N, k=-distance)).standardize("row")


def fixed_design(rng):
    """The regressors, the four matrices and the innovations' scales of section 4."""
    places = rng.uniform(0, N, N)
    gaps = np.abs(places - places[:, None])
    decay = np.exp(-gaps) * (gaps < np.log(N)) - np.eye(N)
    links = np.triu(rng.uniform(size=(N, N)) < 0.1, 1)
    lag = [Weights(decay / decay.sum(axis=1).max()), Weights(links | links.T).standardize("row")]
    x = np.column_stack([np.ones(N), rng.uniform(size=(N, 2))])
    return x, lag, [steps_apart(1), steps_apart(2)], rng.chisquare(5, N)


def draw_response(x, lag, error, scales, gamma, rng):
    s, r = (
        np.eye(N) - sum(c * w.sparse.toarray() for c, w in zip(values, weights, strict=True))
        for values, weights in ((gamma[: len(lag)], lag), (gamma[len(lag) :], error))
    )
    return np.linalg.solve(s, x @ BETA + np.linalg.solve(r, scales * rng.standard_t(5, N)))


def table_draw(design, gamma, rng):
    """Errors and standard errors of the spatial coefficients; NaN where a fit has no solution."""
    x, lag, error, _ = design
    model = SARAR.from_arrays(draw_response(*design, gamma, rng), x, lag=lag, error=error)
    out = np.full((len(METHODS), 2, 4), np.nan)
    for row, method in zip(out, METHODS, strict=True):
        fit = model.fit(method)
        # Two-stage least squares has no parameter space to respect; the other two do.
        if fit.converged and (method == "gs2sls" or "boundary" not in fit.flags):
            row[:] = fit.estimates[3:] - gamma, fit.std_errors.to_numpy()[3:]
    return out


def table_one(design, draws, jobs):
    values = {
        number: monte_carlo(
            partial(table_draw, design, gamma), draws, rng=number, n_jobs=jobs
        ).values
        for number, gamma in DESIGNS.items()
    }
    for m, method in enumerate(METHODS):
        rows, failures = [], []
        for number, gamma in DESIGNS.items():
            kept = values[number][np.isfinite(values[number][:, m]).all(axis=(1, 2)), m]
            failures.append(draws - len(kept))
            errors, std_errors = kept[:, 0], kept[:, 1]
            bias, rmse = errors.mean(axis=0), np.sqrt((errors**2).mean(axis=0))
            size = 100 * (np.abs(errors) > 1.96 * std_errors).mean(axis=0)
            for j, name in enumerate(NAMES):
                paper = PAPER[number][j][3 * m : 3 * m + 3]
                rows.append(
                    [
                        number,
                        f"{name} = {gamma[j]}",
                        f"{bias[j]:.3f} ({paper[0]:.3f})",
                        f"{rmse[j]:.3f} ({paper[1]:.3f})",
                        f"{size[j]:.1f} ({paper[2]:.1f})",
                    ]
                )
        print(f"\n{method}: ours (paper). Without a solution, by design: {failures} of {draws}\n")
        show(pd.DataFrame(rows, columns=["Design", "Coefficient", "Bias", "RMSE", "Size, %"]))


def moran_draw(design, omitted, rng):
    """The test's p-value when the errors also depend on units three steps away, by `omitted`."""
    x, lag, error, scales = design
    far = steps_apart(3)
    y = draw_response(x, lag, [*error, far], scales, [0.5, 0.4, 0.15, 0.1, omitted], rng)
    fit = SARAR.from_arrays(y, x, lag=lag, error=error).fit("ii")
    return fit.moran_test(far).p_value if fit.converged else None


def moran_table(design, draws, jobs):
    rows = []
    for omitted in (0.0, 0.1, 0.2, 0.3):
        p = monte_carlo(partial(moran_draw, design, omitted), draws, rng=5, n_jobs=jobs).values
        rows.append([omitted, len(p), *(f"{100 * (p < a).mean():.1f}" for a in (0.01, 0.05, 0.1))])
    print("\nMoran-type test: rejections, %\n")
    show(pd.DataFrame(rows, columns=["Omitted ρ₃", "Draws", "At 1%", "At 5%", "At 10%"]))


def show(table):
    for row in (table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", choices=["table", "moran"])
    arguments = parser.parse_args()
    design = fixed_design(np.random.default_rng(0))
    if arguments.only != "moran":
        table_one(design, arguments.draws, arguments.jobs)
    if arguments.only != "table":
        moran_table(design, arguments.draws, arguments.jobs)


if __name__ == "__main__":
    main()
