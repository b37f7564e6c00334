"""Panels with random effects, always with standard errors."""

import contextlib
import io

import numpy as np
from scipy import sparse

from benchmarks.harness import Case, Side
from spcore import Panel, Weights

PERIODS = 10
# spreg stops at about four digits, and its information matrix is approximate.
AGREEMENT = {"estimates": 2e-3, "errors": 2e-2}


def torus_panel(rows, cols, roles, missing=0.0):
    """Queen neighbours on a torus, as spreg's error model is exact only for symmetric weights."""
    rings = [sum(sparse.eye_array(n, k=k) for k in (1 - n, -1, 0, 1, n - 1)) for n in (rows, cols)]
    links = sparse.csr_array(sparse.kron(*rings) - sparse.eye_array(rows * cols))
    links.eliminate_zeros()
    rng, spatial = np.random.default_rng(0), dict.fromkeys(roles, Weights(links / 8))
    x = rng.normal(size=(rows * cols, PERIODS, 2))
    model = Panel.from_arrays(x[..., 0], x, effects="random", **spatial)
    y = model.simulate([1.0, 1.0, -0.5, *[0.4, 0.3][: len(roles)], 1.0, 1.0], rng=rng)
    y[rng.random(y.shape) < missing] = np.nan
    return y, x, spatial


def random_fit(rows, cols, roles, missing=0.0):
    y, x, spatial = torus_panel(rows, cols, roles, missing)
    return lambda: Panel.from_arrays(y, x, effects="random", **spatial).fit(progress=False)


def random_spreg(side, role):
    import libpysal
    import spreg

    y, x, spatial = torus_panel(side, side, [role])
    links = sparse.csr_matrix(spatial[role].sparse)
    weights = libpysal.weights.WSP(links).to_W(silence_warnings=True)
    y, x = y.T.reshape(-1, 1), x.swapaxes(0, 1).reshape(-1, 2)
    model = spreg.Panel_RE_Lag if role == "lag" else spreg.Panel_RE_Error

    def fit():
        with contextlib.redirect_stdout(io.StringIO()):
            found = model(y, x, weights)
        return {"estimates": found.betas.ravel()[:4], "errors": np.sqrt(found.vm.diagonal()[:3])}

    return fit


def ours(*args, label="spcore"):
    def values(fit):
        return {"estimates": fit.estimates[:4], "errors": fit.std_errors.to_numpy()[:3]}

    return Side(label, random_fit, *args, values=values)


CASES = [
    *(
        Case(
            f"panel-random-{role}{suffix}",
            f"Random effects, {role}, n = {side**2:,}, T = 10",
            ours=ours(side, side, [role]),
            peer=Side("spreg", random_spreg, side, role),
            tolerance=AGREEMENT,
            floor=1e-3,
            quick=(role, side) == ("lag", 30),
        )
        for role, side, suffix in [("lag", 30, "-small"), ("lag", 55, ""), ("error", 30, "-small")]
    ),
    Case(
        "panel-random-error",
        "Random effects, error, n = 3,025, T = 10",
        ours=ours(55, 55, ["error"]),
    ),
    Case(
        "panel-random-large",
        "Random effects, lag and error, 10% missing, n = 30,000, T = 10",
        ours=ours(150, 200, ["lag", "error"], 0.1),
        smaller=ours(55, 55, ["lag", "error"], 0.1, label="n = 3,025"),
    ),
]
