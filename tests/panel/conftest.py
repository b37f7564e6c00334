from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import spcore as sp
from reference import panel as reference
from reference import panel_dynamic


def _asymmetric(rng, n, standardized):
    w = np.zeros((n, n))
    for i in range(n):
        w[i, rng.choice(np.delete(np.arange(n), i), 3, replace=False)] = rng.uniform(0.2, 1, 3)
    return w / w.sum(axis=1, keepdims=True) if standardized else w / 2


def _make_panel(
    seed=0,
    n=24,
    periods=5,
    lags=1,
    errors=1,
    ma=0,
    changing=True,
    standardized=True,
    missing=0.25,
    effects="twoway",
    form="autoregressive",
):
    """A panel with skewed errors, as arrays, as a shuffled table and as the dense reference."""
    rng = np.random.default_rng(seed)

    def draw_weights():
        if changing:
            return [_asymmetric(rng, n, standardized) for _ in range(periods)]
        return [_asymmetric(rng, n, standardized)] * periods

    def spread(matrices, size, t):
        total = sum((size * w[t] / len(matrices) for w in matrices), np.zeros((n, n)))
        return expm(total) if form == "exponential" else np.linalg.inv(np.eye(n) - total)

    w, m = [draw_weights() for _ in range(lags)], [draw_weights() for _ in range(errors)]
    x = rng.normal(1, 1.5, (n, periods, 2))
    e = (rng.chisquare(4, (n, periods + ma)) - 4) / np.sqrt(8)
    v = sum(0.3**j * e[:, ma - j : ma - j + periods] for j in range(ma + 1))
    mean = x @ [1, -0.5] + (effects != "time") * rng.normal(size=(n, 1))
    mean += (effects != "unit") * rng.normal(size=periods)
    full = np.column_stack(
        [spread(w, 0.35, t) @ (mean[:, t] + spread(m, 0.25, t) @ v[:, t]) for t in range(periods)]
    )
    gaps = rng.random((n, periods)) < missing
    gaps[(~gaps).sum(axis=1) < 2] = False
    y = np.where(gaps, np.nan, full)

    ids = np.array([f"u{i}" for i in rng.permutation(n)])
    frame = pd.DataFrame(
        {
            "unit": np.repeat(ids, periods),
            "year": np.tile(2000 + np.arange(periods), n),
            "y": y.ravel(),
            "x1": x[..., 0].ravel(),
            "x2": x[..., 1].ravel(),
        }
    ).sample(frac=1, random_state=seed)

    def labelled(matrix):
        order = rng.permutation(n)
        return sp.Weights(matrix[order][:, order], ids[order])

    def argument(networks, convert, first):
        listed = [
            {first + t: convert(one) for t, one in enumerate(net)} if changing else convert(net[0])
            for net in networks
        ]
        return listed[0] if len(listed) == 1 else listed or None

    options = {"effects": effects, "ma": ma, "form": form}
    by_label = {"lag": argument(w, labelled, 2000), "error": argument(m, labelled, 2000)}
    by_position = {"lag": argument(w, np.asarray, 0), "error": argument(m, np.asarray, 0)}

    def model(data=frame, formula="y ~ x1 + x2", **changes):
        return sp.Panel(formula, data, unit="unit", time="year", **(options | by_label | changes))

    def array_model(y=y, x=x, **changes):
        return sp.Panel.from_arrays(y, x, **(options | by_position | changes))

    dense = reference.Model(y, x, w, m, effects, ma, form == "exponential")
    return SimpleNamespace(
        y=y,
        x=x,
        w=w,
        m=m,
        ids=ids,
        frame=frame,
        model=model,
        array_model=array_model,
        dense=dense,
        **by_label,
    )


def _make_dynamic(
    n=24,
    periods=5,
    lags=1,
    errors=0,
    own=(1,),
    spatial=(1,),
    effects="twoway",
    standardized=True,
    missing=0.0,
    first_missing=0.0,
    extras=False,
    hide=None,
):
    """A dynamic panel whose `periods` follow a presample. `extras` adds absorb and obs_weights."""
    rng, first = np.random.default_rng(1), max(*own, *spatial, 1)
    w, m = ([_asymmetric(rng, n, standardized) for _ in range(k)] for k in (lags, errors))
    mean_w, mean_m = (sum(one, np.zeros((n, n))) / max(len(one), 1) for one in (w, m))
    x = rng.normal(1, 1.5, (n, 10 + first + periods, 2))
    e = (rng.chisquare(4, x.shape[:2]) - 4) / np.sqrt(8)
    full = x @ [1, -0.5] + np.linalg.solve(np.eye(n) - 0.25 * mean_m, e)
    full += (effects != "time") * rng.normal(size=(n, 1))
    full += (effects != "unit") * rng.normal(size=x.shape[1])
    for t in range(1, x.shape[1]):
        past = 0.5 * bool(own) * full[:, t - 1] - 0.2 * bool(spatial) * mean_w @ full[:, t - 1]
        full[:, t] = np.linalg.solve(np.eye(n) - 0.3 * mean_w, full[:, t] + past)
    full, x = full[:, 10:], x[:, 10:]
    gaps = rng.random(full.shape) < np.repeat([first_missing, missing], [first, periods])
    y = np.where(gaps, np.nan, full)
    if hide:
        hide(y)
    extra, weights = rng.integers(3, size=y.shape), rng.uniform(0.5, 2, y.shape)
    ids = np.array([f"u{i}" for i in rng.permutation(n)])
    columns = {"y": y, "x1": x[..., 0], "x2": x[..., 1], "group": extra, "people": weights}
    cells = pd.MultiIndex.from_product([ids, 2000 + np.arange(y.shape[1])], names=["unit", "year"])
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, cells)
    frame = frame.reset_index().sample(frac=1, random_state=0)

    def labelled(matrix):
        order = rng.permutation(n)
        return sp.Weights(matrix[order][:, order], ids[order])

    def argument(listed):
        return listed[0] if len(listed) == 1 else listed or None

    options = {"effects": effects, "time_lags": own, "space_time_lags": spatial}
    by_label = {"lag": argument([*map(labelled, w)]), "error": argument([*map(labelled, m)])}
    by_position = {"lag": argument(w), "error": argument(m)}
    if extras:
        by_label |= {"absorb": "group", "obs_weights": "people"}
        by_position |= {"absorb": extra, "obs_weights": weights}

    def model(data=frame, formula="y ~ x1 + x2", **changes):
        return sp.Panel(formula, data, unit="unit", time="year", **(options | by_label | changes))

    def array_model(y=y, x=x, **changes):
        return sp.Panel.from_arrays(y, x, **(options | by_position | changes))

    more = (extra, weights) if extras else ()
    dense = panel_dynamic.Model(y, x, w, m, own, spatial, effects, *more)
    arrays = {"y": y, "full": full, "x": x, "w": w, "m": m, "ids": ids, "extra": extra}
    return SimpleNamespace(
        frame=frame, model=model, array_model=array_model, dense=dense, **arrays, **by_label
    )


@pytest.fixture(scope="session")
def make_dynamic():
    return _make_dynamic


@pytest.fixture(scope="session")
def make_panel():
    return _make_panel


@pytest.fixture(scope="session")
def real_weights(data_dir):
    """The row-standardised contiguity of Cigar's or Produc's states."""

    def weights(name):
        links = pd.read_csv(
            data_dir / name / ("contiguity.csv" if name == "cigar" else "usaww.csv")
        )
        table = links.pivot(index="from", columns="to", values="weight").fillna(0)
        return sp.Weights(table.to_numpy(), table.index).standardize("row")

    return weights


@pytest.fixture(scope="session")
def real_panel(data_dir, real_weights):
    """Cigar or Produc, with the states' weights in each of the `roles` lag and error."""
    formulas = {
        "cigar": "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
        "produc": "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
    }

    def model(name, *roles, formula=None, **options):
        data = pd.read_csv(data_dir / name / f"{name}.csv")
        options |= dict.fromkeys(roles, real_weights(name))
        return sp.Panel(formula or formulas[name], data, unit="state", time="year", **options)

    return model
