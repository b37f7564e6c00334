"""The heterogeneous panel, from a table to sandwich standard errors, beside hetsar."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.harness import Case, Side, data_folder
from spcore import HSAR, Weights
from spcore.exceptions import BoundaryWarning
from spcore.linalg import factorize


def simulate(n, periods):
    """Random points with six nearest neighbours, two regressors, and the paper's coefficients."""
    rng = np.random.default_rng(n)
    w = Weights.knn(rng.random((n, 2)), 6).standardize("row")
    x = rng.normal(size=(2, n, periods))
    errors = np.sqrt(rng.chisquare(2, (n, 1)) / 4 + 0.5) * rng.normal(size=(n, periods))
    inputs = rng.normal(1, 1, (n, 1)) + (rng.random((2, n, 1)) * x).sum(axis=0) + errors
    psi = sparse.diags_array(rng.uniform(0, 0.8, n))
    y = factorize(sparse.eye_array(n) - psi @ w.sparse).solve(inputs)
    unit, time = np.indices((n, periods)).reshape(2, -1)
    columns = {"unit": unit, "time": time, "y": y.ravel(), "x1": x[0].ravel(), "x2": x[1].ravel()}
    return pd.DataFrame(columns), w


def house_prices():
    """The linked metropolitan areas, with the two time lags as columns that both programs use."""
    folder = data_folder() / "us_house_prices"
    w = Weights.from_edges(pd.read_csv(folder / "w75_approx.csv"))
    data = pd.read_csv(folder / "defactored_w75_approx.csv")
    data = data[data["msacode"].isin(w.ids)].sort_values(["msacode", "quarter"])
    prices = data["hp"].to_numpy().reshape(w.n, -1)
    data = data[data["quarter"] != data["quarter"].min()]
    data = data.assign(own=prices[:, :-1].ravel(), near=(w.sparse @ prices[:, :-1]).ravel())
    return data.rename(columns={"msacode": "unit", "quarter": "time", "hp": "y"}), w


def _regressors(data):
    return [name for name in data if name not in ("unit", "time", "y")]


def fit_ours(source, *size, unit_errors=True):
    data, w = source(*size)
    formula = "y ~ " + " + ".join(_regressors(data))
    warnings.simplefilter("ignore", BoundaryWarning)
    return lambda: HSAR(formula, data, unit="unit", time="time", lag=w).fit(
        unit_errors=unit_errors, progress=False
    )


def _curved_model(n, periods):
    data, w = simulate(n, periods)
    warnings.simplefilter("ignore", BoundaryWarning)
    formula = "y ~ x1 + I(x1**2) + x2 + x1:x2"
    return lambda: HSAR(formula, data, unit="unit", time="time", lag=w, durbin=["x1"])


def fit_curved(*size):
    model = _curved_model(*size)
    return lambda: model().fit(progress=False).loglik


def marginal_effects(*size, draws):
    fit = _curved_model(*size)().fit(progress=False)
    return lambda: fit.marginal_effects(draws=draws, jackknife=False)["estimate"].to_numpy()


def impacts_by_horizon(n, periods, *, draws):
    """Each call has a fresh copy of the fit, so that it pays for whatever a result would keep."""
    data, w = simulate(n, periods)
    warnings.simplefilter("ignore", BoundaryWarning)
    model = partial(HSAR, "y ~ x1 + x2", unit="unit", time="time", lag=w, time_lags=1)
    lag = np.random.default_rng(1).uniform(0.1, 0.7, n)
    truth = {"Intercept": 1, "x1": 1, "x2": 0.5, "lag": lag, "time_lag": (1 - lag) / 2, "sigma2": 1}
    fit = model(data.assign(y=model(data).simulate(truth, rng=2))).fit(progress=False)
    return lambda: replace(fit).impacts(8, draws=draws, progress=False)["estimate"].to_numpy()


def fit_hetsar(source, *size):
    from hetsar import Hetsar

    data, w = source(*size)
    dense = w.sparse.toarray()
    return lambda: Hetsar().fit(data, "y", _regressors(data), "unit", "time", dense)


def our_values(fit):
    if not fit.converged:
        raise RuntimeError("The fit did not converge.")
    return {"lag": fit.unit_params["lag"].to_numpy(), "loglik": fit.loglik}


def with_errors(fit):
    errors = fit.unit_std_errors
    return our_values(fit) | {"errors": errors[["lag", *errors.columns.drop("lag")]].to_numpy()}


def hetsar_values(fit):
    return {
        "lag": fit.optim_output.x[: fit.N],
        "loglik": -fit.T * fit.optim_output.fun,
        "errors": np.sqrt(fit.df_est.filter(like="var_sandw_").to_numpy()),
    }


def same_maximum(ours, theirs):
    """hetsar stops short of the maximum, so ask for a higher likelihood at a nearby point.

    It also treats a coefficient on a bound as free, which moves the errors of the units nearby.
    """
    gain = float(np.squeeze(ours["loglik"] - theirs["loglik"]))
    gap = np.abs(ours["lag"] - theirs["lag"]).mean()
    error = np.nanmedian(np.abs(ours["errors"] / theirs["errors"] - 1), axis=0).max()
    text = (
        f"log-likelihood {gain:+.3g}; lags differ by {gap:.1g} on average, and the median "
        f"standard error by {error:.2%}"
    )
    return bool(gain > -1e-6 and gap < 0.01 and error < 0.02), text


def same_errors(ours, theirs):
    """Units on a bound have no errors, on both sides alike."""
    gap = np.nanmax(np.abs(ours["errors"] / theirs["errors"] - 1))
    alike = np.array_equal(np.isnan(ours["errors"]), np.isnan(theirs["errors"]))
    close = np.abs(ours["lag"] - theirs["lag"]).max() < 1e-6
    return bool(alike and close and gap < 1e-6), f"standard errors within {gap:.1g}"


def _ours(*args, label="spcore", **options):
    values = with_errors if options.get("unit_errors", True) else our_values
    return Side(label, fit_ours, *args, values=values, **options)


CASES = [
    Case(
        "hsar-338",
        "HSAR, N = 338, T = 160, two regressors",
        ours=_ours(simulate, 338, 160),
        peer=Side("hetsar", fit_hetsar, simulate, 338, 160, values=hetsar_values),
        agree=same_maximum,
        quick=True,
        headline=True,
    ),
    Case(
        "hsar-house-prices",
        "HSAR, US house prices, N = 336, T = 158, with time lags",
        ours=_ours(house_prices),
        peer=Side("hetsar", fit_hetsar, house_prices, values=hetsar_values),
        agree=same_maximum,
    ),
    Case(
        "hsar-3000",
        "HSAR, N = 3,000, T = 160",
        ours=_ours(simulate, 3000, 160),
        smaller=_ours(simulate, 300, 160, label="N = 300"),
        two_threads=True,
    ),
    Case(
        "hsar-30000",
        "HSAR, N = 30,000, T = 100, estimates and mean groups",
        ours=_ours(simulate, 30_000, 100, unit_errors=False),
        smaller=_ours(simulate, 3000, 100, label="N = 3,000", unit_errors=False),
    ),
    Case(
        "hsar-30000-errors",
        "HSAR, N = 30,000, T = 100, with every unit's standard errors",
        ours=_ours(simulate, 30_000, 100),
        peer=_ours(simulate, 30_000, 100, label="spcore 0.1", release=True),
        agree=same_errors,
    ),
    Case(
        "hsar-horizons",
        "HSAR, N = 3,000, T = 100, jackknifed impacts to horizon 8 with intervals",
        ours=Side("spcore", impacts_by_horizon, 3000, 100, draws=None),
        yardstick=Side("without intervals", impacts_by_horizon, 3000, 100, draws=0),
    ),
    Case(
        "hsar-marginal-effects",
        "HSAR, N = 1,000, T = 100, marginal effects without intervals",
        ours=Side("spcore", marginal_effects, 1000, 100, draws=0),
        yardstick=Side("the fit", fit_curved, 1000, 100),
    ),
    Case(
        "hsar-marginal-intervals",
        "HSAR, N = 1,000, T = 100, marginal effects with intervals",
        ours=Side("spcore", marginal_effects, 1000, 100, draws=None),
        yardstick=Side("the fit", fit_curved, 1000, 100),
    ),
]
