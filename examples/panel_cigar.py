"""Cigarette demand in 46 US states (Baltagi and Levin, 1992), with responses removed at random.

The complete panel gives the answer to aim at. The M-estimator keeps every state in the network;
deletion takes a state out of it in the years when its sales are missing.

    SPCORE_DATA=/path/to/data python examples/panel_cigar.py
"""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp

# Deletion leaves some states without neighbours, and the level of the response would then leak into
# their spatial lag. Centring it gives deletion a fair chance, and does not change the M-estimator.
FORMULA = "log_sales ~ np.log(price / cpi) + np.log(ndi / cpi)"
SHARE_MISSING = 0.3
DRAWS = 10


def fit(data, w, **options):
    model = sp.Panel(FORMULA, data, unit="state", time="year", lag=w, effects="unit", **options)
    return model.fit()


def with_gaps(data, w, rng):
    """Both estimates after hiding some sales."""
    hidden = rng.random(len(data)) < SHARE_MISSING
    modelled = fit(data.assign(log_sales=data["log_sales"].mask(hidden)), w)
    deleted = fit(data[~hidden], w, absent="rescale")
    return np.array([modelled.estimates, deleted.estimates])


def main(folder):
    data = pd.read_csv(folder / "cigar.csv")
    data["log_sales"] = np.log(data["sales"]) - np.log(data["sales"]).mean()
    w = sp.Weights.from_edges(pd.read_csv(folder / "contiguity.csv")).standardize("row")
    complete = fit(data, w)
    print(complete.summary())

    estimates = sp.monte_carlo(partial(with_gaps, data, w), DRAWS, rng=0).values
    table = pd.DataFrame({"complete": complete.params})
    for name, values in zip(("M-estimator", "deletion"), estimates.swapaxes(0, 1), strict=True):
        table[name] = values.mean(axis=0)
        table[f"{name}, spread"] = values.std(axis=0, ddof=1)
    print(f"\nWith {SHARE_MISSING:.0%} of sales hidden, over {DRAWS} choices of them")
    print(table.round(4).to_string())


if __name__ == "__main__":
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds cigar.")
    main(Path(os.environ["SPCORE_DATA"]) / "cigar")
