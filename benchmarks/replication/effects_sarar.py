"""The coverage of SARAR's intervals for marginal effects and for each unit's impacts.

python -m benchmarks.replication.effects_sarar [--draws N] [--seed N]
"""

import warnings

import pandas as pd
from scipy.special import ndtri

from benchmarks.replication.effects_design import (
    TERMS,
    TRUTH,
    at_truth,
    coverage,
    covers,
    design,
    report,
)
from spcore import SARAR
from spcore.exceptions import DataWarning

UNITS = 500


def study(draws, rng):
    """The share of 95% intervals that cover: "ml" with one variance, "ii" with unequal ones."""
    return pd.concat({method: _study(method, draws, rng) for method in ("ml", "ii")}, axis=1)


def _study(method, draws, rng):
    """The rows "x, by unit" average the coverage of `unit_impacts` over the units."""
    data, spatial = design(UNITS)
    population = SARAR(f"~ {TERMS}", data, **spatial)
    variances = 1.0 if method == "ml" else (1 + data["z"] ** 2) / 2

    def fit(rng):
        sample = data.assign(y=population.simulate(TRUTH, variances=variances, rng=rng))
        return SARAR(f"y ~ {TERMS}", sample, **spatial).fit(method)

    true = at_truth(fit(0), TRUTH | {"sigma2": 1.0})
    truth = true.marginal_effects()["estimate"]
    with warnings.catch_warnings():
        # The term x is wanted here, though the variable also enters as a square.
        warnings.simplefilter("ignore", DataWarning)
        unit_truth = true.unit_impacts()["x"]

    def task(rng):
        result = fit(rng)
        misses = (result.unit_impacts()["x"] - unit_truth).abs()
        inside = misses <= ndtri(0.975) * result.unit_impacts(std_errors=True)["x"]
        return pd.concat([1.0 * covers(result, truth), pd.concat({"x, by unit": inside.mean()})])

    return coverage(task, draws, rng)


if __name__ == "__main__":
    report(study)
