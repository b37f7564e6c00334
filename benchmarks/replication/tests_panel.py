"""How often a panel's specification tests reject at 5%, when they should and when they should not.

python -m benchmarks.replication.tests_panel [--draws 500] [--tests NAME ...]

There are 49 units on a queen lattice and 6 periods, with 15% of the responses missing and a
persistent regressor. Clean errors are χ²(6). "unequal" ones have lognormal variances by unit, and
"realistic" ones also an autocorrelation of 0.7. Alternatives get a fifth of the draws.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.replication.random_panel import persistent, skewed
from spcore import Panel, Weights, monte_carlo

W = Weights.lattice(7, 7, "queen").standardize("row")
KINDS = ["lag", "error", "robust_lag", "robust_error"]
UNEQUAL, REALISTIC = {"spread": 0.4}, {"spread": 0.4, "serial": 0.7}


def draw(rng, periods=6, gaps=0.15, lag=0, error=0, spread=0, serial=0, mu=1, tied=0, factor=0):
    """y and x. `mu` scales the unit effects, `tied` ties them to x, and `factor` scales one."""
    shape, w = (W.n, periods), W.sparse.toarray()
    x = persistent(rng.normal(size=shape), 0.7)
    v = persistent(skewed(rng, shape), serial) * rng.lognormal(-(spread**2), spread, (W.n, 1))
    v += factor * np.outer(rng.normal(1, 2, W.n), rng.normal(size=periods))
    trend = x + mu * rng.normal(size=(W.n, 1)) + tied * x.mean(axis=1, keepdims=True)
    u = np.linalg.solve(np.eye(W.n) - error * w, v)
    y = np.linalg.solve(np.eye(W.n) - lag * w, 1 + trend + u)
    return np.where(rng.random(shape) < gaps, np.nan, y), x


def fit(data, effects, cov_type="none", **options):
    return Panel.from_arrays(*data, effects=effects, **options).fit(cov_type=cov_type, tol=0.01)


def lm(rng, effects, cov_type="none", small_sample=True, **design):
    result = fit(draw(rng, mu=effects is not None, **design), effects, cov_type)
    return result.lm_tests(W, small_sample=small_sample).p_value[KINDS]


def hausman(rng, cov_type="observed", **design):
    data = draw(rng, lag=0.3, **design)
    random = fit(data, "random", cov_type, lag=W)
    found = {"regression": random.hausman_test().p_value}
    if cov_type == "observed":
        fixed = Panel.from_arrays(*data, effects="unit", lag=W).fit(cov_type="expected", tol=0.01)
        found["classical"] = random.hausman_test(fixed).p_value
    return found


def effects(rng, kind, cov_type="none", mu=0, **design):
    result = fit(draw(rng, lag=0.3, mu=mu, **design), kind, cov_type, lag=W)
    return {"effects": result.effects_test().p_value}


def residuals(rng, effects, **design):
    result = fit(draw(rng, lag=0.3, **design), effects, lag=W)
    tests = result.serial_test(), result.cd_test(rng=rng), result.cd_test(small_sample=False)
    return dict(
        zip(["serial", "cd", "Pesaran's cd"], [test.p_value for test in tests], strict=True)
    )


def ratio(rng, **design):
    data = draw(rng, **design)
    return {"lr": fit(data, "twoway", lag=W).lr_test(fit(data, "twoway")).p_value}


# For each test its designs: those under the null, and those under an alternative.
STUDIES = {
    "lm": (
        {
            "pooled": partial(lm, effects=None),
            "two-way": partial(lm, effects="twoway"),
            "random": partial(lm, effects="random"),
            "two-way, balanced, textbook": partial(
                lm, effects="twoway", gaps=0, small_sample=False
            ),
            "two-way, realistic": partial(lm, effects="twoway", **REALISTIC),
            "two-way, realistic, cluster": partial(
                lm, effects="twoway", cov_type="cluster", **REALISTIC
            ),
            "random, realistic, cluster": partial(
                lm, effects="random", cov_type="cluster", **REALISTIC
            ),
        },
        {
            "two-way, lag 0.4": partial(lm, effects="twoway", lag=0.4),
            "two-way, error 0.4": partial(lm, effects="twoway", error=0.4),
            "two-way, lag 0.4, realistic, cluster": partial(
                lm, effects="twoway", cov_type="cluster", lag=0.4, **REALISTIC
            ),
        },
    ),
    "hausman": (
        {
            "clean": hausman,
            "realistic": partial(hausman, **REALISTIC),
            "realistic, cluster": partial(hausman, cov_type="cluster", **REALISTIC),
        },
        {
            "tied 0.7": partial(hausman, tied=0.7),
            "tied 0.7, realistic, cluster": partial(
                hausman, cov_type="cluster", tied=0.7, **REALISTIC
            ),
        },
    ),
    "effects": (
        {
            "unit": partial(effects, kind="unit"),
            "two-way": partial(effects, kind="twoway"),
            "random": partial(effects, kind="random"),
            "unit, unequal": partial(effects, kind="unit", **UNEQUAL),
            "unit, unequal, cluster": partial(effects, kind="unit", cov_type="cluster", **UNEQUAL),
        },
        {
            "unit, effects 0.5": partial(effects, kind="unit", mu=0.5),
            "random, effects 0.5": partial(effects, kind="random", mu=0.5),
            "unit, effects 0.5, unequal, cluster": partial(
                effects, kind="unit", cov_type="cluster", mu=0.5, **UNEQUAL
            ),
        },
    ),
    "residuals": (
        {
            "unit, unequal": partial(residuals, effects="unit", **UNEQUAL),
            "random": partial(residuals, effects="random"),
            "two-way, T = 20, unequal": partial(residuals, effects="twoway", periods=20, **UNEQUAL),
            "unit, T = 20, realistic": partial(residuals, effects="unit", periods=20, **REALISTIC),
            "two-way, T = 30, realistic": partial(
                residuals, effects="twoway", periods=30, **REALISTIC
            ),
        },
        {
            "unit, autocorrelation 0.3": partial(residuals, effects="unit", serial=0.3),
            "unit, factor": partial(residuals, effects="unit", factor=0.5),
            "two-way, T = 30, factor": partial(residuals, effects="twoway", periods=30, factor=1),
        },
    ),
    "lr": ({"two-way": ratio}, {"two-way, lag 0.4": partial(ratio, lag=0.4)}),
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--tests", nargs="*", choices=STUDIES, default=list(STUDIES))
    arguments = parser.parse_args()
    for name in arguments.tests:
        for designs, draws in zip(
            STUDIES[name], (arguments.draws, max(arguments.draws // 5, 1)), strict=True
        ):
            for label, task in designs.items():
                found = monte_carlo(task, draws, rng=0, progress=False)
                rates = pd.Series(100 * (found.values < 0.05).mean(axis=0), found.names)
                print(
                    f"{name}, {label} ({len(found)} draws): {rates.round(1).to_dict()}", flush=True
                )
