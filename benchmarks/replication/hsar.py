"""Table 1 and the N = 100 block of Table G3 of Aquaro, Bailey and Pesaran (2020).

Run ``python -m benchmarks.replication.hsar``. It prints Markdown, with the paper's figure in
brackets after each of ours.
"""

import argparse
from functools import partial

import numpy as np

from spcore import HSAR, Weights, monte_carlo

PERIODS = (25, 50, 100, 200)

# Table 1 sorts the units by ψ. Its β and ψ/0.8 are the first two of every three uniform numbers
# of the Mersenne Twister with its default seed, which reveals the units' order along the line.
ROWS = [3, 4, 2, 1, 0]
PSI = np.array([0.7246, 0.5059, 0.4375, 0.1261, 0.3883])
BETA = np.array([0.8147, 0.9134, 0.2785, 0.9649, 0.9572])

# Ten rows, ψ₁ … ψ₅ and β₁ … β₅ in the table's order, by T; all in units of 0.0001.
TABLE_1 = {
    "Bias": """-56 5 -23 10   -51 -58 -6 -3   -115 -22 34 -3   50 -40 -28 -10   -109 -31 -9 6
        125 69 24 -20   100 68 -22 -25   78 -12 -26 22   -20 72 12 0   104 108 81 3""",
    "RMSE": """1891 1230 851 592   2495 1687 1148 803   2436 1499 1041 743   1769 1221 820 571
        2089 1502 1071 721   2236 1472 1008 717   2674 1833 1272 892   2908 1806 1252 907
        2195 1461 1000 684   2842 1950 1341 911""",
    "Size": """1040 675 535 515   950 690 560 580   935 620 560 510   835 740 660 485
        660 670 645 530   900 645 525 530   930 725 625 570   960 710 515 585   865 630 565 485
        890 705 555 510""",
    "Power": """3410 4665 7060 9065   2515 3525 4900 7315   2245 3355 5115 7975
        3430 5025 7355 9345   2450 3610 5410 7975   2845 3825 5360 8075   2165 2885 4380 6535
        2585 3000 4565 6375   3055 3845 5715 8245   2005 2570 3700 6080""",
}
# Four rows, ψ and β under Gaussian and then under χ² errors, by T.
TABLE_G3 = {
    "Bias": "-70 -12 -7 -1   55 33 20 -1   -79 -10 -10 -5   47 28 14 1",
    "RMSE": "310 270 251 237   371 324 311 298   319 275 250 237   380 325 307 300",
    "Size": "200 325 335 350   485 475 580 520   225 320 350 375   515 495 525 540",
}


def published(text):
    return np.array(text.split(), dtype=float).reshape(-1, len(PERIODS)) / 1e4


class Design:
    """Equations (28) and (29) on a line, with two neighbours on each side."""

    def __init__(self, n):
        distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        self.weights = Weights((distance > 0) & (distance <= 2)).standardize("row")
        self.n, self.w = n, self.weights.sparse.toarray()
        mixing = np.linalg.inv(np.eye(n) - 0.5 * self.w)
        self.mixing = mixing * np.sqrt(n / (mixing**2).sum())

    def model(self, rng, periods, psi, beta, sigma2, gaussian=False):
        shape = (self.n, periods)
        x = self.mixing @ rng.normal(size=shape)
        shocks = rng.normal(size=shape) if gaussian else rng.chisquare(2, shape) / 2 - 1
        effects = rng.normal(1, 1, (self.n, 1))
        inputs = effects + beta[:, None] * x + np.sqrt(sigma2)[:, None] * shocks
        y = np.linalg.solve(np.eye(self.n) - psi[:, None] * self.w, inputs)
        return HSAR.from_arrays(y, np.stack([np.ones(shape), x], axis=2), lag=self.weights)


def calibrated_variances(design):
    """The σ², which the paper does not print, that give its RMSE of β at T = 200."""
    target, sigma2 = np.empty(5), np.ones(5)
    target[ROWS] = published(TABLE_1["RMSE"])[5:, -1]
    for _ in range(10):
        fit = design.model(np.random.default_rng(0), 40_000, PSI, BETA, sigma2).fit()
        # A regression with three coefficients has about T − 4 where the asymptotic formula has T.
        errors = fit.unit_std_errors["x2"].to_numpy() * np.sqrt(40_000 / 196)
        sigma2 *= (target / errors) ** 2
    return sigma2


def unit_draw(design, periods, sigma2, rng):
    fit = design.model(rng, periods, PSI, BETA, sigma2).fit()
    tables = (fit.unit_params, fit.unit_std_errors)
    return np.array([table.to_numpy()[ROWS][:, [2, 1]].T.ravel() for table in tables])


def mean_group_draw(design, periods, sigma2, gaussian, rng):
    psi, beta = rng.uniform(0, 0.8, design.n), rng.random(design.n)
    fit = design.model(rng, periods, psi, beta, sigma2, gaussian).fit(
        mean_group="paper", unit_errors=False
    )
    values = fit.unit_params.to_numpy()[:, [2, 1]]
    # Equation (26) averages all units; the last two columns leave out those on a bound.
    estimates = [*values.mean(axis=0), *fit.estimates[[2, 1]]]
    errors = [*values.std(axis=0, ddof=1) / np.sqrt(design.n), *fit.std_errors.iloc[[2, 1]]]
    return np.array([estimates, errors])


def measures(values, truth):
    """A draw without a standard error, because the unit is on a bound, does not reject."""
    miss, errors = values[:, 0] - truth, values[:, 1]
    return {
        "Bias": miss.mean(axis=0),
        "RMSE": np.sqrt((miss**2).mean(axis=0)),
        "Size": (np.abs(miss) > 1.96 * errors).mean(axis=0),
        "Power": (np.abs(miss - 0.2) > 1.96 * errors).mean(axis=0),
    }


def print_table(title, labels, ours, theirs=None):
    print(f"\n| {title} | " + " | ".join(f"T = {t}" for t in PERIODS) + " |\n" + "|---" * 5 + "|")
    for i, label in enumerate(labels):
        cells = [f"{value:.4f}" for value in ours[i]]
        if theirs is not None:
            cells = [f"{cell} ({value:.4f})" for cell, value in zip(cells, theirs[i], strict=True)]
        print(f"| {label} | " + " | ".join(cells) + " |")


def table_1(run):
    design = Design(5)
    sigma2 = calibrated_variances(design)
    print(f"## Table 1\n\nσ² in the table's order: {sigma2[ROWS].round(3).tolist()}")
    truth = np.concatenate([PSI[ROWS], BETA[ROWS]])
    found = [measures(run(partial(unit_draw, design, t, sigma2), t), truth) for t in PERIODS]
    labels = [f"{'ψ' if i < 5 else 'β'} = {value}" for i, value in enumerate(truth)]
    for name, text in TABLE_1.items():
        print_table(name, labels, np.column_stack([f[name] for f in found]), published(text))


def table_g3(run):
    design = Design(100)
    sigma2 = np.random.default_rng(0).chisquare(2, design.n) / 4 + 0.5
    found = [
        [
            measures(
                run(partial(mean_group_draw, design, t, sigma2, normal), t + normal), [0.4, 0.5] * 2
            )
            for t in PERIODS
        ]
        for normal in (True, False)
    ]
    labels = [f"{name}, {law}" for law in ("Gaussian", "χ²") for name in "ψβ"]
    for heading, columns in (("Table G3, N = 100", [0, 1]), ("Without units on a bound", [2, 3])):
        print(f"\n## {heading}")
        for name, text in TABLE_G3.items():
            ours = np.vstack([np.column_stack([f[name][columns] for f in law]) for law in found])
            print_table(name, labels, ours, published(text) if columns[0] == 0 else None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    trouble = {"failed": 0, "not_converged": 0}

    def run(task, seed):
        draws = monte_carlo(task, options.draws, rng=seed, n_jobs=options.jobs)
        trouble["failed"] += draws.failed
        trouble["not_converged"] += draws.flags.get("not_converged", 0)
        return draws.values

    table_1(run)
    table_g3(run)
    print(f"\nDraws that failed: {trouble['failed']}; not converged: {trouble['not_converged']}.")


if __name__ == "__main__":
    main()
