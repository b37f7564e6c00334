"""Bao's workflow on Airbnb prices in Asheville: neighbour rings, order, Moran test, impacts.

    SPCORE_DATA=/path/to/data python examples/sarar_airbnb.py [--rings 5] [--date 2021-10-18]

The listings are from Inside Airbnb. Their dates are not those of the paper, so neither are the
figures. All 36 orders on five rings take a few minutes; ``--rings 2`` takes seconds.
"""

import argparse
import os
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import spcore as sp

RANKS = [0, 20, 50, 100, 200, 300]
CENTRE = {"latitude": 35.5951, "longitude": -82.5515}
FORMULA = (
    "np.log(price) ~ superhost + host_listings_count + entire_home + accommodates + bedrooms"
    " + bathrooms + miles_to_centre + free_parking_premises + ac + tv + breakfast"
    " + instant_bookable + minimum_nights + reviews_per_month + review_scores_rating"
)


def read_listings(folder: Path, date: str) -> pd.DataFrame:
    """Complete, priced listings with Wi-Fi, less shared rooms."""
    listings = pd.read_csv(folder / "airbnb_asheville" / f"listings_{date}.csv").dropna()
    listings = listings.query("price > 0 and wifi == 1 and room_type != 'Shared room'")
    north = listings["latitude"] - CENTRE["latitude"]
    east = (listings["longitude"] - CENTRE["longitude"]) * np.cos(np.radians(CENTRE["latitude"]))
    return listings.assign(
        entire_home=(listings["room_type"] == "Entire home/apt").astype(int),
        miles_to_centre=69.1 * np.hypot(north, east),
    )


def neighbour_rings(listings: pd.DataFrame) -> list[sp.Weights]:
    """Row-standardised weights on the neighbours ranked 1 to 20, 21 to 50, and so on."""
    points = listings[["longitude", "latitude"]]
    return [
        sp.Weights.knn(points, last, skip, ids=listings.index, metric="great_circle").standardize()
        for skip, last in pairwise(RANKS)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rings", type=int, default=5, choices=range(1, 6))
    parser.add_argument("--date", default="2020-10-24", choices=["2020-10-24", "2021-10-18"])
    arguments = parser.parse_args()
    if not os.environ.get("SPCORE_DATA"):
        sys.exit("Set SPCORE_DATA to the folder that holds airbnb_asheville.")
    listings = read_listings(Path(os.environ["SPCORE_DATA"]), arguments.date)
    rings = neighbour_rings(listings)
    candidates = rings[: arguments.rings]
    model = sp.SARAR(FORMULA, listings, lag=candidates, error=candidates)

    print("Least squares, tested on the nearest ring")
    least_squares = model.with_order(0, 0).fit()
    print(least_squares.morans_i(rings[0]), least_squares.lm_tests(rings[0]).round(3), sep="\n")

    print("\nThe ten best orders by RIC")
    table = model.select_order()
    print(table.nsmallest(10, "ric").round(4))
    p, q = table["ric"].idxmin()
    result = model.with_order(p, q).fit()
    print(f"\n{result.summary()}\n")

    for ring, (skip, last) in list(zip(rings, pairwise(RANKS), strict=True))[max(p, q) :]:
        print(f"Ring ({skip}, {last}]: {result.moran_test(ring)}")
    impacts = result.impacts(innovation=True)[["estimate", "std_error"]]
    print("\nImpacts", impacts.unstack("effect", sort=False).round(4).to_string(), sep="\n")


if __name__ == "__main__":
    main()
