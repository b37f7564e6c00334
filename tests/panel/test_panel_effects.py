"""Marginal effects against differences of dense predictions, and the rows that they average."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, expm

import spcore as sp
from spcore.exceptions import DataWarning, InputError

SPLINE = "bs(s, knots=[0.5], degree=2, lower_bound=-1, upper_bound=2)"
FORMULA = f"y ~ x1 + I(x1**2) + np.log(z) + {SPLINE} + g + x1:g + flag + flag:z"
DURBIN = ["x1", "I(x1**2)", "np.log(z)", "flag"]
CHANGES = {
    "x1": ("x1", None),
    "z": ("z", None),
    "s": ("s", None),
    "g[T.b]": ("g", ("a", "b")),
    "g[T.c]": ("g", ("a", "c")),
    "flag": ("flag", (False, True)),
}


def columns(table):
    """The formula's regressors, by name."""
    x, z, flag = table.x1.to_numpy(), table.z.to_numpy(), table.flag.to_numpy(float)
    basis = BSpline.design_matrix(table.s, [-1, -1, -1, 0.5, 2, 2, 2], 2).toarray()
    found = {"x1": x, "I(x1**2)": x**2, "np.log(z)": np.log(z), "flag": flag, "flag:z": flag * z}
    found |= {f"bs[{j}]": basis[:, j] for j in (1, 2, 3)}
    for level in "bc":
        found[f"g[T.{level}]"] = dummy = (table.g == level).to_numpy(float)
        found[f"x1:g[T.{level}]"] = x * dummy
    return found


class Dense:
    """A model's mean, less the fixed effects, on the rows of its table."""

    def __init__(self, panel, table, names, exponential):
        self.exponential = exponential
        self.names = [
            f"bs{name[-3:]}" if name.startswith("bs(") else name.replace(" ", "") for name in names
        ]
        unit, period = np.divmod(table.index.to_numpy(), panel.y.shape[1])
        stacked = np.ix_(*[period * len(panel.y) + unit] * 2)
        self.lags = [block_diag(*w)[stacked] for w in panel.w]
        self.durbin = block_diag(*panel.m[0])[stacked]

    def inverse(self, theta):
        lags = [value for name, value in zip(self.names, theta, strict=True) if name[:3] == "lag"]
        total = sum((c * w for c, w in zip(lags, self.lags, strict=True)), 0 * self.durbin)
        return expm(-total) if self.exponential else np.linalg.inv(np.eye(len(total)) - total)

    def change(self, table, variable, levels):
        """The change in each regressor when the variable changes in every row."""
        step = 1 if levels else 2e-5
        ends = levels or (table[variable] - step / 2, table[variable] + step / 2)
        low, high = (columns(table.assign(**{variable: end})) for end in ends)
        return {name: (high[name] - low[name]) / step for name in low}

    def responses(self, theta, inverse, change):
        """Entry (i, j) is the change in row i's prediction when row j alone changes."""
        params = dict(zip(self.names, theta, strict=True))
        own = sum(params[name] * values for name, values in change.items())
        lagged = sum(params.get(f"W:{name}", 0) * values for name, values in change.items())
        return inverse * own + inverse @ self.durbin * lagged


def with_variables(frame):
    rng = np.random.default_rng(0)
    return frame.assign(
        z=rng.uniform(1, 3, len(frame)),
        s=rng.random(len(frame)),
        g=rng.choice(list("abc"), len(frame)),
        flag=rng.random(len(frame)) < 0.4,
    )


def with_errors(function, result):
    """A function of the parameters, and its standard errors by central differences."""
    steps = 1e-5 * np.eye(len(result.names))
    slopes = np.array(
        [function(result.estimates + h) - function(result.estimates - h) for h in steps]
    )
    variances = np.einsum("a...,ab,b...->...", slopes, result.covariance, slopes) / 4e-10
    return function(result.estimates), np.sqrt(variances)


@pytest.mark.parametrize(
    ("design", "absent", "at", "by"),
    [
        ({"changing": False, "standardized": False}, False, None, None),
        ({}, True, {"x1": 0.5, "g": "c"}, "year"),
        ({"changing": False, "lags": 2}, True, "mean", "g"),
        ({"lags": 0}, True, None, "flag"),
        ({"form": "exponential", "lags": 2}, True, {"flag": True}, "g"),
        ({"form": "exponential", "changing": False}, False, None, "year"),
    ],
)
def test_effects_are_differences_of_dense_predictions(make_panel, design, absent, at, by):
    panel = make_panel(1, n=20, periods=4, missing=0.1, effects="unit", **design)
    table = with_variables(panel.frame.drop([1, 6, 40] if absent else []))
    options = {"durbin": DURBIN, "durbin_weights": panel.error, "error": None, "absent": "unlink"}
    result = panel.model(table, FORMULA, **options).fit()
    dense = Dense(panel, table, result.names, "form" in design)
    held = table[["x1", "z", "s"]].mean().to_dict() if at == "mean" else at or {}
    changes = [dense.change(table.assign(**held), *change) for change in CHANGES.values()]
    labels = np.zeros(len(table)) if by is None else table[by].to_numpy()
    members = labels == np.unique(labels)[:, None]

    def effects(theta):
        inverse = dense.inverse(theta)
        matrices = np.array([dense.responses(theta, inverse, change) for change in changes])
        own, everyone = matrices.diagonal(axis1=1, axis2=2), matrices.sum(axis=2)
        by_row = np.stack([own, everyone - own, everyone], axis=1).reshape(-1, len(table))
        return (members @ by_row.T / members.sum(axis=1, keepdims=True)).ravel()

    found = result.marginal_effects(["x1", "z", "s", "g", "flag"], at, by)
    values, errors = with_errors(effects, result)
    assert found.index.unique("variable").tolist() == list(CHANGES)
    assert_allclose(found.estimate, values, atol=1e-7)
    assert_allclose(found.std_error, errors, rtol=1e-5, atol=1e-9)
    if by:
        assert found.index.unique(by).tolist() == np.unique(labels).tolist()
    with pytest.warns(DataWarning, match="several terms"):
        result.impacts()


@pytest.mark.parametrize("form", ["autoregressive", "exponential"])
def test_unit_impacts_have_the_errors_of_dense_ones(make_panel, form):
    panel = make_panel(2, periods=4, changing=False, missing=0.1, form=form)
    table = panel.frame.drop([1, 6])
    options = {"durbin": True, "durbin_weights": panel.error, "error": None, "absent": "unlink"}
    result = panel.model(table, "y ~ x1", **options).fit()
    dense = Dense(panel, table, result.names, form == "exponential")
    members = table.unit.to_numpy(str) == panel.ids[:, None]

    def impacts(theta):
        matrix = dense.responses(theta, dense.inverse(theta), {"x1": np.ones(len(table))})
        own = matrix.diagonal()
        by_row = np.transpose([own, matrix.sum(axis=1) - own, matrix.sum(axis=0) - own])
        return members @ by_row / members.sum(axis=1, keepdims=True)

    values, errors = with_errors(impacts, result)
    assert_allclose(result.unit_impacts().loc[panel.ids], values, atol=1e-10)
    assert_allclose(result.unit_impacts(std_errors=True).loc[panel.ids], errors, atol=1e-8)


def test_the_total_effect_moves_predictions_when_only_the_durbin_weights_change(make_panel):
    panel = make_panel(3)
    options = {"lag": panel.lag[2000], "durbin": True, "durbin_weights": panel.error, "error": None}
    result = panel.model(formula="y ~ x1 * x2", **options).fit()
    change = result.predict(panel.frame.assign(x1=panel.frame.x1 + 1)) - result.predict()
    found = result.marginal_effects("x1", by="unit").estimate.xs("total", level="effect")
    assert_allclose(found, change.groupby(panel.frame.unit).mean())


@pytest.fixture(scope="module")
def unbalanced(make_panel):
    """One panel, without its first unit and two more cells, as a long table and as wide ones."""
    panel = make_panel(4, changing=False, standardized=False, errors=0, missing=0.05)
    table = panel.frame.drop([0, 1, 2, 3, 4, 7, 31])
    rng = np.random.default_rng(0)
    units, years = rng.permutation(panel.ids), [2003, 2000, 2004, 2001, 2002]

    def widen(values):
        wide = table.assign(value=values).pivot(index="unit", columns="year", values="value")
        return wide.reindex(index=units, columns=years)

    options = {"lag": panel.lag, "absent": "unlink", "durbin": True}
    present = widen(1.0).notna()
    wide = sp.Panel.from_arrays(widen(table.y), widen(table.x1), present=present, **options)
    return panel, table, widen, panel.model(table, "y ~ x1", **options).fit(), wide.fit()


def test_groups_may_be_given_by_row_by_cell_or_by_unit(unbalanced):
    panel, table, widen, long, wide = unbalanced
    region = pd.Series(np.arange(24) % 3, panel.ids)
    by_row = table.unit.map(region).rename(None)
    expected = long.marginal_effects(by=by_row.to_numpy())
    assert expected.estimate.nunique() == 9
    by_unit = [region.iloc[::-1], region.iloc[1:], region.to_dict()]
    for by in (by_row.sort_index(), region[long.unit_effects.index].to_numpy(), *by_unit):
        assert_frame_equal(long.marginal_effects(by=by), expected)
    cells = widen(by_row)
    flat = cells.to_numpy()[cells.notna()]
    positions = region[cells.index].to_numpy()
    for by in (cells.iloc[::-1, ::-1], cells.to_numpy(), flat, positions, *by_unit):
        assert_allclose(wide.marginal_effects(by=by), expected, atol=1e-5)
    for result in (long, wide):
        with pytest.raises(InputError, match="each of the 113 rows or of the 24 units"):
            result.marginal_effects(by=[0, 1])
    with pytest.raises(InputError, match="no group"):
        wide.marginal_effects(by=cells.where(cells > 0))
    with pytest.raises(InputError, match="no column 'region'"):
        wide.marginal_effects(by="region")


def test_a_series_of_groups_meets_plain_arrays_through_the_ids_of_the_weights(make_panel):
    panel = make_panel(5, changing=False, standardized=False, errors=0)
    result = panel.array_model(lag=sp.Weights(panel.w[0][0], panel.ids)).fit()
    region = pd.Series(np.arange(24) % 3, panel.ids)
    expected = result.marginal_effects("x2", by=region.to_numpy())
    assert_frame_equal(result.marginal_effects("x2", by=region.sort_index()), expected)
    assert_allclose(result.marginal_effects(at="mean"), result.impacts())


def test_outputs_and_plain_arrays_follow_the_axes_of_wide_tables(unbalanced):
    _, table, widen, long, wide = unbalanced
    y = widen(table.y)
    for ours, expected, labels in (
        (wide.unit_impacts(), long.unit_impacts(), y.index),
        (wide.unit_effects, long.unit_effects, y.index),
        (wide.time_effects, long.time_effects, y.columns),
    ):
        assert ours.index.tolist() == labels.tolist()
        assert_allclose(ours, expected.loc[labels], atol=1e-5)
    assert wide.unit_impacts().isna().all(axis=1).sum() == 1
    gaps = y.isna() & widen(1.0).notna()
    assert_allclose(wide.predict_missing().estimate, wide.predict(kind="completed")[gaps])

    effects = {
        name: getattr(wide, name).estimate.fillna(0) for name in ("unit_effects", "time_effects")
    }
    plain = {name: values.to_numpy() for name, values in effects.items()}
    for given in (effects, plain):
        mean = wide.model.simulate({**wide.params, "sigma2": 0}, **given, complete=True)
        assert_allclose(mean, wide.predict(), atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "effects", "constraint", "lost"),
    [
        ("y ~ x + x:region", "unit", None, "region"),
        ("y ~ x + x:area", "twoway", None, "area"),
        ("y ~ x + x:year", "time", None, "year"),
        ("y ~ x + x:age", "twoway", None, "age"),
        ("y ~ x + x:region", "unit", "orthogonal", "region"),
        ("y ~ x * region", "unit", "orthogonal", None),
        ("y ~ x + x:region", "time", None, None),
        ("y ~ x + x:age", "unit", None, None),
    ],
)
def test_a_variable_that_the_effects_absorb_warns(formula, effects, constraint, lost):
    rng = np.random.default_rng(3)
    unit, year = np.divmod(rng.permutation(120), 4)
    table = pd.DataFrame({"unit": unit, "year": year, "region": np.array(list("abc"))[unit % 3]})
    table = table.assign(area=np.sqrt(unit), age=unit % 7 + year, x=rng.normal(size=120))
    table["y"] = table.x + rng.normal(size=120)
    w = sp.Weights.knn(rng.random((30, 2)), 3, ids=range(30)).standardize("row")
    options = {"effects": effects, "constraint": constraint}
    result = sp.Panel(formula, table, lag=w, unit="unit", time="year", **options).fit()
    if lost is None:
        assert len(result.marginal_effects()) > 3
        return
    with pytest.warns(DataWarning, match=f"effects absorb what '{lost}' would"):
        everything = result.marginal_effects()
    assert_frame_equal(everything.iloc[:3], result.marginal_effects("x"))


@pytest.mark.parametrize("cls", [sp.Panel, sp.HSAR])
def test_a_series_meets_the_rows_by_the_columns_that_its_index_holds(cls):
    rng = np.random.default_rng(0)
    w = sp.Weights.lattice(3, 4, ids=list("abcdefghijkl")).standardize("row")
    table = pd.MultiIndex.from_product([range(30), w.ids], names=["t", "id"]).to_frame(index=False)
    table = table.assign(north=table.id < "e", x=rng.normal(size=360) + (table.id < "e"))
    table["y"] = table.x**2 + rng.normal(size=360)
    result = cls("y ~ x + I(x**2)", table, lag=w, unit="id", time="t").fit()
    options = {"draws": 0} if cls is sp.HSAR else {}
    expected = result.marginal_effects(by="north", **options)
    shuffled = table.sample(frac=1, random_state=0)
    cells, units = shuffled.set_index(["id", "t"]), shuffled.set_index("id")
    for keyed in (cells, cells.swaplevel(), cells.rename_axis([None, None])):
        found = result.marginal_effects(at={"x": keyed.x}, by=keyed.north, **options)
        assert_frame_equal(found, expected)
    for keyed in (units, units.rename_axis(None)):
        assert_frame_equal(result.marginal_effects(by=keyed.north, **options), expected)
        with pytest.raises(InputError, match="does not give each row one value"):
            result.marginal_effects(at={"x": keyed.x}, **options)
