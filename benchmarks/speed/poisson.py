"""Whole Poisson fits from tables, with robust standard errors."""

import numpy as np
import pandas as pd

from benchmarks.harness import Case, MissingPeerError, Side, data_folder
from benchmarks.speed import probit
from spcore import FlowPoisson, Poisson, Weights
from spcore.linalg import KroneckerFilter


def gravity_table(n):
    """Overdispersed counts for all pairs of n places, and the places' weights."""
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    w = Weights.knn(points, 6).standardize("row")
    km = np.log(0.02 + np.hypot(*(c[:, None] - c for c in points.T)))
    treaty = 1.0 * (rng.random((n, n)) < 0.2)
    trend = 0.4 * treaty - 0.6 * km + 0.5 * (rng.normal(size=(n, 1)) + rng.normal(size=n))
    means = np.exp(KroneckerFilter(w.sparse).solve([0.25, 0.2, -0.1], trend))
    y = rng.poisson(means * rng.gamma(2, 0.5, (n, n)))
    destination, origin = np.indices((n, n))
    columns = {"origin": origin, "destination": destination, "y": y, "km": km, "treaty": treaty}
    return pd.DataFrame({name: table.ravel() for name, table in columns.items()}), w


def gravity(n, small_sample=True, **options):
    flows, w = gravity_table(n)
    return lambda: FlowPoisson(
        "y ~ km + treaty", flows, weights=w, effects="twoway", **options
    ).fit(small_sample=small_sample)


def fepois(n):
    try:
        import pyfixest
    except ImportError:
        raise MissingPeerError("pyfixest is not installed") from None
    flows, formula = gravity_table(n)[0], "y ~ km + treaty | origin + destination"

    def fit():
        found = pyfixest.fepois(
            formula, flows, vcov="hetero", ssc=pyfixest.ssc(k_adj=False, G_adj=False)
        )
        return {"estimates": found.coef(), "std_errors": found.se()}

    return fit


def counties():
    folder, text = data_folder() / "us_county_migration", ("fips", "origin", "destination")
    places, flows = (
        pd.read_csv(folder / name, dtype=dict.fromkeys(text, str))
        for name in ("counties.csv", "flows_2018_2019.csv")
    )
    places = places.set_index("fips")
    w = Weights.knn(places[["lon", "lat"]], 6, ids=places.index, metric="great_circle")
    options = {"places": places, "weights": w.standardize("row"), "absent": "zero"}
    formula = "returns ~ np.log1p(great_circle(lon, lat)) + intra()"
    return lambda: FlowPoisson(formula, flows, effects="twoway", **options).fit()


def counts(n):
    latent, x, w = probit.simulate(n)
    y = np.random.default_rng(1).poisson(np.exp(latent / 2))
    return lambda: Poisson.from_arrays(y, x, lag=w).fit()


def estimates(fit):
    assert fit.converged and np.isfinite(fit.std_errors).all()
    return {"estimates": fit.estimates, "std_errors": fit.std_errors}


FEPOIS = Side("pyfixest's fepois, no lags", fepois, 1000)
CASES = [
    Case(
        "poisson-flow-no-lags",
        "Poisson flows with effects and no lags, 1,000 places",
        ours=Side("spcore", gravity, 1000, lags=[], small_sample=False, values=estimates),
        peer=FEPOIS,
        tolerance={"estimates": 1e-6, "std_errors": 1e-4},
        note="Both sides give the plain sandwich.",
        floor=1e-6,
    ),
    Case(
        "poisson-flow",
        "Poisson flows with effects and three lags, 1,000 places",
        ours=Side("spcore", gravity, 1000, values=estimates),
        yardstick=FEPOIS,
    ),
    Case(
        "poisson-flow-no-diagonal",
        "Poisson flows with effects and three lags, 1,000 places without their own flows",
        ours=Side("spcore", gravity, 1000, diagonal=False, values=estimates),
        yardstick=FEPOIS,
    ),
    Case(
        "poisson-flow-counties",
        "Poisson flows with effects and three lags, all 9.85 million pairs of US counties",
        ours=Side("spcore", counties, values=estimates),
    ),
    Case(
        "poisson-large",
        "Poisson, 10 nearest neighbours, n = 100,000",
        ours=Side("spcore", counts, 100_000, values=estimates),
        yardstick=probit.side("Probit", probit.probit, 100_000),
    ),
]
