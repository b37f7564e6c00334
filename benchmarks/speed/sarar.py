"""Whole SARAR fits, standard errors included, beside spatialreg, spreg and the dense reference.

Each timed call starts from arrays and a weights matrix, so checks and symbolic analysis count.
"""

import contextlib
import io

import numpy as np
import pandas as pd

from benchmarks.harness import Case, Side, data_folder, spatialreg
from benchmarks.replication.effects_design import TERMS, TRUTH, design
from spcore import SARAR, Weights

SMALL_FITS = 100
# spatialreg differences the likelihood for its errors, where ours are the expected information's.
BESIDE_R = {"estimates": 1e-5, "std_errors": 0.05}


def simulate(kind, side, error=0.0, seed=0):
    """y, x and row-standardised weights on side² units, with a lag of 0.5."""
    rng = np.random.default_rng(seed)
    if kind == "queen":
        w = Weights.lattice(side, side, "queen").standardize("row")
    else:
        w = Weights.knn(rng.uniform(size=(side**2, 2)), 10).standardize("row")
    return (*draw(w, error, rng), w)


def draw(w, error, rng):
    # Summing the series spares the set-up a factorization, which would count towards peak memory.
    def unfilter(coefficient, b):
        out = b
        for _ in range(50 if coefficient else 0):
            out = b + coefficient * (matrix @ out)
        return out

    matrix = w.sparse
    x = np.column_stack([np.ones(w.n), rng.normal(size=(w.n, 2))])
    return unfilter(0.5, x @ [1.0, 1.0, -0.5] + unfilter(error, rng.normal(size=w.n))), x


def ours(kind, side, error=0.0, method="ml"):
    y, x, w = simulate(kind, side, error)
    return lambda: SARAR.from_arrays(y, x, lag=w, error=w if error else None).fit(method)


def absorbing(groups, error, method):
    """1,024 square blocks, or 1,000 categories scattered at random, on 224² units."""
    y, x, w = simulate("queen", 224, error)
    row, column = np.divmod(np.arange(w.n), 224)
    scattered = np.random.default_rng(0).integers(1000, size=w.n)
    labels = row // 7 * 32 + column // 7 if groups == "blocks" else scattered
    options = {"lag": w, "error": w if error else None, "absorb": labels}
    return lambda: SARAR.from_arrays(y, x[:, 1:], **options).fit(method)


def in_r(function, method, kind, side, error=0.0):
    return spatialreg(function, *simulate(kind, side, error), method=method)


def estimates(fit):
    return {"estimates": fit.params.drop("sigma2", errors="ignore").to_numpy()}


def with_errors(fit):
    return estimates(fit) | {"std_errors": np.sqrt(np.diag(fit.covariance))}


def as_in_r(fit):
    return {"estimates": fit.estimates[:-1], "std_errors": fit.std_errors.to_numpy()[:-1]}


def same_but_for_the_hessian(ours, theirs):
    gap = np.abs(ours["estimates"] / theirs["estimates"] - 1).max()
    slopes = np.abs(ours["std_errors"] / theirs["std_errors"] - 1)[1:3].max()
    return gap < 1e-5 and slopes < 0.01, f"{gap:.0e}, and the slopes' errors {slopes:.0e}"


def small_samples():
    rng = np.random.default_rng(0)
    w = Weights.lattice(5, 10, "queen").standardize("row")
    return w, [draw(w, 0.0, rng) for _ in range(SMALL_FITS)]


def small_ours():
    w, samples = small_samples()

    def run():
        fits = [SARAR.from_arrays(y, x, lag=w).fit("ml") for y, x in samples]
        return {
            "estimates": [fit.estimates[:-1] for fit in fits],
            "std_errors": [np.sqrt(fit.covariance.diagonal()[:-1]) for fit in fits],
        }

    return run


def small_spreg():
    import libpysal
    import spreg
    from scipy import sparse

    w, samples = small_samples()
    w = libpysal.weights.W.from_sparse(sparse.csr_matrix(w.sparse))

    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            fits = [
                spreg.ML_Lag(y[:, None], x[:, 1:], w, spat_impacts=None, spat_diag=False)
                for y, x in samples
            ]
        return {
            "estimates": [fit.betas.ravel() for fit in fits],
            "std_errors": [fit.std_err for fit in fits],
        }

    return run


def asheville():
    """Log prices, fifteen regressors, and the rings of neighbours (0, 20] and (20, 50]."""
    listings = pd.read_csv(data_folder() / "airbnb_asheville" / "listings_2020-10-24.csv").dropna()
    listings = listings[listings["price"] > 0]
    x = listings.loc[:, "superhost":].drop(columns=["wifi", "calculated_host_listings_count"])
    points = listings[["longitude", "latitude"]].to_numpy()
    rings = [
        Weights.knn(points, last, skip, metric="great_circle").standardize("row")
        for skip, last in [(0, 20), (20, 50)]
    ]
    return np.log(listings["price"].to_numpy()), np.c_[np.ones(len(x)), x.to_numpy()], rings


def rings_ours():
    y, x, rings = asheville()

    def run():
        fit = SARAR.from_arrays(y, x, lag=rings, error=rings).fit("ii")
        return {"estimates": fit.estimates, "std_errors": fit.std_errors.to_numpy()}

    return run


def rings_dense():
    from reference import sarar as reference

    y, x, rings = asheville()
    dense = [ring.sparse.toarray() for ring in rings]
    # The reference has no starting values of its own, so it is given a good start for free.
    start = SARAR.from_arrays(y, x, lag=rings, error=rings).fit("ml").estimates[-5:-1]

    def run():
        values, covariance = reference.indirect_inference(y, x, dense, dense, start)
        return {"estimates": values, "std_errors": np.sqrt(covariance.diagonal())}

    return run


def whole_fit(n):
    """A fit by formula, with a square, an interaction with a category and a Durbin term."""
    data, spatial = design(n)
    data["y"] = SARAR(f"~ {TERMS}", data, **spatial).simulate(TRUTH | {"sigma2": 1}, rng=1)
    return lambda: SARAR(f"y ~ {TERMS}", data, **spatial).fit("ml")


def marginal_effects(n):
    return whole_fit(n)().marginal_effects


LAG_10_000 = Side("n = 10,000", ours, "queen", 100, values=estimates)

CASES = [
    Case(
        "sarar-ml-lag-10k",
        "ML lag, queen lattice, n = 10,000",
        ours=Side("spcore", ours, "queen", 100, values=as_in_r),
        peer=Side("spatialreg, Matrix", in_r, "lagsarlm", "Matrix", "queen", 100),
        tolerance=BESIDE_R,
        floor=1e-6,
        quick=True,
    ),
    Case(
        "sarar-ml-lag",
        "ML lag, queen lattice, n = 100,000",
        ours=Side("spcore", ours, "queen", 316, values=as_in_r),
        peer=Side("spatialreg, Matrix", in_r, "lagsarlm", "Matrix", "queen", 316),
        tolerance=BESIDE_R,
        floor=1e-6,
        smaller=LAG_10_000,
        two_threads=True,
        headline=True,
    ),
    Case(
        "sarar-ml-lag-release",
        "ML lag, queen lattice, n = 100,000",
        ours=Side("spcore", ours, "queen", 316, values=with_errors),
        peer=Side("spcore 0.1", ours, "queen", 316, values=with_errors, release=True),
        tolerance=1e-9,
        floor=1e-3,
    ),
    Case(
        "sarar-ml-knn",
        "ML lag, 10 nearest neighbours, n = 10,000",
        ours=Side("spcore", ours, "knn", 100, values=as_in_r),
        peer=Side("spatialreg, LU", in_r, "lagsarlm", "LU", "knn", 100),
        tolerance=BESIDE_R,
        floor=1e-6,
    ),
    Case(
        "sarar-ml-both",
        "ML SARAR(1, 1), queen lattice, n = 10,000",
        ours=Side("spcore", ours, "queen", 100, 0.3, values=as_in_r),
        peer=Side("spatialreg, Matrix", in_r, "sacsarlm", "Matrix", "queen", 100, 0.3),
        agree=same_but_for_the_hessian,
        note="spatialreg's errors of the spatial coefficients come from a numerical Hessian. Here "
        "they are up to a fifth below the estimates' spread over simulations, which ours match.",
        headline=True,
    ),
    Case(
        "sarar-ml-million",
        "ML lag, queen lattice, n = 1,000,000",
        ours=Side("spcore", ours, "queen", 1000, values=estimates),
        yardstick=Side("spcore, n = 100,000", ours, "queen", 316, values=estimates),
    ),
    Case(
        "sarar-ii",
        "Indirect inference, SARAR(1, 1), queen lattice, n = 100,000",
        ours=Side("spcore", ours, "queen", 316, 0.3, "ii", values=estimates),
        yardstick=Side("spcore, ML", ours, "queen", 316, 0.3, values=estimates),
    ),
    Case(
        "sarar-ii-rings",
        "Indirect inference, SARAR(2, 2), Asheville rings",
        ours=Side("spcore", rings_ours),
        peer=Side("dense reference", rings_dense),
    ),
    Case(
        "sarar-marginal-effects",
        "Marginal effects after ML, 6 nearest neighbours, n = 100,000",
        ours=Side("spcore", marginal_effects, 100_000, values=lambda t: t["estimate"].to_numpy()),
        yardstick=Side("the fit", whole_fit, 100_000, values=estimates),
    ),
    Case(
        "sarar-ml-small",
        f"ML lag, n = 50, {SMALL_FITS} fits from arrays",
        ours=Side("spcore", small_ours),
        peer=Side("spreg", small_spreg),
        tolerance=1e-5,
        quick=True,
        note="spreg's impacts and spatial diagnostics are switched off.",
    ),
]
CASES += [
    Case(
        f"sarar-absorb-{method}-{groups}",
        f"{method.upper()}, SARAR(1, {int(error > 0)}), n = 50,000, 1,000 absorbed {groups}",
        ours=Side("spcore", absorbing, groups, error, method, values=estimates),
        yardstick=Side("without them", ours, "queen", 224, error, method, values=estimates),
    )
    for groups, error, method in [
        ("blocks", 0.0, "ml"),
        ("categories", 0.3, "ii"),
        ("categories", 0.3, "gs2sls"),
        ("categories", 0.3, "gmm"),
    ]
]
