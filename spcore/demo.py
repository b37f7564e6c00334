"""Fit five of the models and print their summaries: ``python -m spcore.demo``.

The real data come with libpysal, and nothing is downloaded. The flows are simulated.
"""

import json
import sys
import textwrap
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp
from spcore.exceptions import SpcoreWarning
from spcore.inference import Result

_BALTIMORE = "Real data: 211 Baltimore house sales in 1978 (Dubin 1992)."
_STATES = "Real data: income per head in 48 US states (Bureau of Economic Analysis)."


def _bundled(name: str) -> Path:
    """A file among libpysal's examples, found without the slow import of libpysal itself."""
    spec = find_spec("libpysal")
    if spec is None or spec.origin is None:
        sys.exit("The demo reads data that come with libpysal. Install it: pip install libpysal")
    return Path(spec.origin).parent / "examples" / name


def house_sales() -> tuple[pd.DataFrame, sp.Weights]:
    """Baltimore sales indexed by station, and row-standardised contiguity weights."""
    features = json.loads(_bundled("baltim/baltimore.geojson").read_text("utf-8"))["features"]
    sales = pd.DataFrame([feature["properties"] for feature in features]).rename(columns=str.lower)
    weights = sp.Weights.read(_bundled("baltim/baltim_q.gal")).standardize("row")
    return sales.astype({"station": int}).set_index("station"), weights


def state_incomes() -> tuple[pd.DataFrame, sp.Weights]:
    """Growth of income per head by state and year, 1930-2009, and contiguity weights.

    ``growth`` is in per cent, ``relative_growth`` is its gap from the year's mean, and
    ``initial`` is the logarithm of income in 1929.
    """
    wide = pd.read_csv(_bundled("us_income/usjoin.csv"), index_col="Name")
    logs = np.log(wide.drop(columns="STATE_FIPS")).rename(columns=int)
    growth = 100 * logs.diff(axis=1).iloc[:, 1:].rename_axis(index="state", columns="year")
    panel = growth.unstack().rename("growth").reset_index()
    panel["relative_growth"] = panel["growth"] - panel["year"].map(growth.mean())
    panel["initial"] = panel["state"].map(logs[1929])
    # The weights file numbers the states by their rows in the income table.
    contiguity = sp.Weights.read(_bundled("us_income/states48.gal")).subset(range(len(wide)))
    return panel, sp.Weights(contiguity.sparse, ids=wide.index).standardize("row")


def simulated_flows(side: int = 6, rng: int = 0) -> tuple[pd.DataFrame, sp.Weights]:
    """Flows, censored at zero, between the places of a square lattice, and its weights.

    The true coefficients are 1.5 (intercept), −1 (log_distance), 0.2, 0.3 and 0.1 (the
    destination, origin and joint lags), with an error variance of 1.
    """
    weights = sp.Weights.lattice(side, side).standardize("row")
    destination, origin = np.divmod(np.arange(side**4), side**2)
    distance = np.hypot(destination // side - origin // side, destination % side - origin % side)
    pairs = pd.DataFrame({"origin": origin, "destination": destination})
    pairs = pairs.assign(log_distance=np.log1p(distance), flow=1.0)
    model = sp.FlowTobit("flow ~ log_distance", pairs, weights=weights)
    return pairs.assign(flow=model.simulate([1.5, -1, 0.2, 0.3, 0.1, 1], rng=rng)), weights


def _fits() -> Iterator[tuple[str, Result]]:
    sales, neighbours = house_sales()
    formula = "np.log(price) ~ np.log(sqft) + np.log(lotsz) + nbath + age + citcou"
    yield (
        f"SARAR: house prices. {_BALTIMORE}",
        sp.SARAR(formula, sales, lag=neighbours, error=neighbours).fit(method="ii"),
    )
    yield (
        f"Probit: which houses have air conditioning? {_BALTIMORE}",
        sp.Probit("ac ~ age + np.log(sqft) + citcou", sales, lag=neighbours).fit(),
    )

    states, borders = state_incomes()
    early = states[states["year"] < 1960]
    gaps = early.assign(
        growth=early["growth"].mask(np.random.default_rng(0).random(len(early)) < 0.1)
    )
    yield (
        f"Panel: did poor states catch up by 1959? {_STATES} "
        "A tenth of the responses are hidden, to show a fit with gaps.",
        sp.Panel(
            "growth ~ initial", gaps, unit="state", time="year", lag=borders, effects="time"
        ).fit(),
    )
    yield (
        f"HSAR: growth with its own spatial lag in each state. {_STATES}",
        sp.HSAR(
            "relative_growth ~ 1", states, unit="state", time="year", lag=borders, time_lags=1
        ).fit(),
    )

    pairs, lattice = simulated_flows()
    yield (
        "FlowTobit: SIMULATED flows between 36 places. True values: Intercept 1.5, "
        "log_distance -1, lag_dest 0.2, lag_origin 0.3, lag_both 0.1, sigma2 1.",
        sp.FlowTobit("flow ~ log_distance", pairs, weights=lattice).fit(),
    )


def main() -> None:
    """Print each fit under a line that says where its data come from."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpcoreWarning)  # each summary prints its own
        for number, (heading, result) in enumerate(_fits(), 1):
            print(textwrap.fill(f"{number}. {heading}", 72), end="\n\n")
            print(result.summary(), end="\n\n\n")


if __name__ == "__main__":
    main()
