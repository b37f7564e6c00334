"""Whole probit fits: building the model, matching, estimation and standard errors."""

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from benchmarks.harness import Case, Side, data_folder
from benchmarks.replication.effects_design import TERMS, TRUTH, design
from spcore import Probit, Weights
from spcore.linalg import factorize


def simulate(n):
    """The latent response, regressors and weights of a lag model with 10 nearest neighbours."""
    rng = np.random.default_rng(0)
    w = Weights.knn(rng.random((n, 2)), 10).standardize()
    x = np.column_stack([np.ones(n), rng.uniform(-1, 1, n), rng.normal(size=n)])
    shocks = x @ [0, 1, -0.5] + rng.normal(size=n)
    return factorize(eye_array(n) - 0.5 * w.sparse).solve(shocks), x, w


def probit(n):
    latent, x, w = simulate(n)
    return lambda: Probit.from_arrays(latent > 0, x, lag=w).fit(progress=False)


def katrina(cov_type):
    firms = pd.read_csv(data_folder() / "katrina" / "katrina.csv").drop_duplicates(["long", "lat"])
    w = Weights.knn(firms[["long", "lat"]], 11, metric="euclidean").standardize()
    formula = f"y1 ~ {' + '.join(firms.columns[3:11])}"
    return lambda: Probit(formula, firms, lag=w).fit(cov_type=cov_type, progress=False)


def whole_fit(n):
    """A fit by formula, with a square, an interaction with a category and a Durbin term."""
    data, spatial = design(n)
    data["y"] = Probit(f"~ {TERMS}", data, **spatial).simulate(TRUTH, rng=1)
    return lambda: Probit(f"y ~ {TERMS}", data, **spatial).fit(progress=False)


def marginal_effects(n):
    return whole_fit(n)().marginal_effects


def numbers(fit):
    return {"estimates": fit.params.to_numpy(), "std_errors": np.sqrt(np.diag(fit.covariance))}


def side(label, setup, argument, **options):
    return Side(label, setup, argument, values=numbers, **options)


CASES = [
    Case(
        "probit",
        "Probit, 10 nearest neighbours, n = 10,000",
        ours=side("spcore", probit, 10_000),
        peer=side("spcore 0.1", probit, 10_000, release=True),
        tolerance=1e-5,
        floor=1e-3,
        smaller=side("n = 1,000", probit, 1000),
        headline=True,
    ),
    Case(
        "probit-large",
        "Probit, 10 nearest neighbours, n = 100,000",
        ours=side("spcore", probit, 100_000),
        peer=side("spcore 0.1", probit, 100_000, release=True),
        tolerance=1e-5,
        floor=1e-3,
        smaller=side("n = 10,000", probit, 10_000),
        two_threads=True,
    ),
    Case(
        "probit-marginal-effects",
        "Marginal effects of a probit, 6 nearest neighbours, n = 100,000",
        ours=Side("spcore", marginal_effects, 100_000, values=lambda t: t["estimate"].to_numpy()),
        yardstick=side("the fit", whole_fit, 100_000),
    ),
    *(
        Case(
            f"probit-{kind}-bootstrap",
            f"Probit on Katrina, 1,000 refits of the {kind} bootstrap",
            ours=side("spcore", katrina, f"{kind}_bootstrap"),
            yardstick=side("one default fit", katrina, "sandwich"),
            quick=kind == "latent",
        )
        for kind in ("latent", "pair")
    ),
]
