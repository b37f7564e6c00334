"""Cigarette demand in 46 US states (Baltagi and Levin, 1992), from tests to the final table.

The LM tests find spatial dependence but cannot tell a lag from an error, and the Durbin model nests
both. Its residuals persist, as smoking does, so the last model is dynamic: a change in price has
one effect within the year and another in the long run. Lagged sales hold the states' effects, which
must then be fixed, whatever the static Hausman test says.

    SPCORE_DATA=/path/to/data python examples/panel_cigar.py
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp

FORMULA = "np.log(sales) ~ log_price + log_income"


def read(folder):
    data = pd.read_csv(folder / "cigar.csv")
    data["log_price"] = np.log(data["price"] / data["cpi"])
    data["log_income"] = np.log(data["ndi"] / data["cpi"])
    return data, sp.Weights.from_edges(pd.read_csv(folder / "contiguity.csv")).standardize("row")


def choose_a_model(panel, w):
    """Sales are persistent, so every test allows for any correlation within a state."""
    plain = panel().fit(cov_type="cluster")
    print("Without spatial terms, and with state and year effects")
    print(plain.lm_tests(w).round(3).to_string(), end="\n\n")

    random = panel(lag=w, durbin=True, effects="random+time").fit(cov_type="cluster")
    print("Random against fixed state effects", random.hausman_test(), sep="\n", end="\n\n")

    static = panel(lag=w, durbin=True).fit("robust")
    print("Does the Durbin model reduce to a lag model?")
    print(static.wald_test(["W:log_price", "W:log_income"]), end="\n\n")
    print("Is anything left over time?", static.serial_test(), sep="\n", end="\n\n")
    return static


def main(folder):
    # The fits that are only there for comparison would warn of their assumptions.
    warnings.simplefilter("ignore", sp.exceptions.SpcoreWarning)
    data, w = read(folder)
    panel = partial(sp.Panel, FORMULA, data, unit="state", time="year")
    static = choose_a_model(panel, w)

    model = panel(lag=w, durbin=True, time_lags=1, space_time_lags=1)
    final = model.fit("robust")
    fits = {
        "Static": static,
        "Lee and Yu": model.fit("qml", bias_correction=True),
        "Adjusted": model.fit(),
        "Robust": final,
    }
    print(final.summary(), final.stability(), sp.compare(fits), sep="\n\n", end="\n\n")

    impacts = {"Short run": final.impacts(), "Long run": final.impacts(long_run=True)}
    table = pd.concat(
        {name: one[["estimate", "std_error"]] for name, one in impacts.items()}, axis=1
    )
    print(table.round(3).to_string(), end="\n\n")
    path = final.impacts([0, 1, 5, 10, 20], cumulative=True).estimate["log_price"]
    print("The elasticity of sales, by the years for which a rise in price has lasted")
    print(path.unstack("horizon").round(3).to_string())


if __name__ == "__main__":
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds cigar.")
    main(Path(os.environ["SPCORE_DATA"]) / "cigar")
