"""Munnell's (1990) state production function, with a spatial lag and a spatial error.

SPCORE_DATA=/path/to/data python examples/panel_produc.py
"""

import os
import sys
from pathlib import Path

import pandas as pd

import spcore as sp

FORMULA = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"


def main(folder):
    data = pd.read_csv(folder / "produc.csv")
    w = sp.Weights.from_edges(pd.read_csv(folder / "usaww.csv"))

    def fit(method="robust", **options):
        return sp.Panel(FORMULA, data, unit="state", time="year", **options).fit(method)

    # The default fit warns that these residuals are persistent and differ in variance.
    result = fit(lag=w, error=w)
    print(sp.compare({"default": fit("m", lag=w, error=w), "robust": result}))
    print(result.summary())
    print("\nImpacts")
    print(result.impacts()[["estimate", "std_error"]].round(4))
    print("\nState effects only")
    print(sp.compare({name: fit(effects="unit", **{name: w}) for name in ("lag", "error")}))


if __name__ == "__main__":
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds produc.")
    main(Path(os.environ["SPCORE_DATA"]) / "produc")
