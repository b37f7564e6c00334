"""House values in Boston's census tracts in 1970, which the census top-coded at $50,000.

The data are those of Harrison and Rubinfeld (1978), as corrected by Gilley and Pace (1996), read
from boston/ under SPCORE_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp

FORMULA = (
    "np.log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + np.log(DIS)"
    " + np.log(RAD) + TAX + PTRATIO + np.log(LSTAT)"
)


def main():
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds boston/tracts.csv.")
    folder = Path(os.environ["SPCORE_DATA"], "boston")
    tracts = pd.read_csv(folder / "tracts.csv")
    w = sp.Weights.from_edges(pd.read_csv(folder / "links.csv")).standardize("row")
    # The summary and the table below repeat what the fits warn of.
    warnings.filterwarnings("ignore", "A score test")

    # Buyers see the neighbours' true values and not the census's, so the lag is of the latent ones.
    options = {"lag": w, "unit": "id", "censor_at": np.log(50), "censored": "above"}
    latent = sp.Tobit(FORMULA, tracts, form="latent", **options).fit()
    print(latent.summary())

    print("\nEffects of crime and of rooms on the log of the value")
    kinds = {"as recorded": "observed", "true": "uncensored"}
    effects = {
        label: latent.marginal_effects(["CRIM", "RM"], kind=kind)[["estimate", "std_error"]]
        for label, kind in kinds.items()
    }
    print(pd.concat(effects, axis=1).round(4).to_string())

    fits = {
        "Latent": latent,
        "Observed": sp.Tobit(FORMULA, tracts, **options).fit(),
        "Censoring ignored": sp.SARAR(FORMULA, tracts, lag=w, unit="id").fit("ml"),
    }
    print(sp.compare(fits))


if __name__ == "__main__":
    main()
