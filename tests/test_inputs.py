"""Input as people have it, through every model's front door."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spcore as sp
from spcore.exceptions import DataWarning, InputError, TooLargeError

CROSS_SECTIONS, PANELS, FLOWS = ("SARAR", "Probit"), ("Panel", "HSAR"), ("Flow", "FlowTobit")
CROSS_SECTIONS, FLOWS = (*CROSS_SECTIONS, "Poisson"), (*FLOWS, "FlowPoisson")
CROSS_SECTIONS += ("OrderedProbit", "Tobit")
MODELS = CROSS_SECTIONS + PANELS + FLOWS


@dataclass(frozen=True)
class Case:
    """A model class with clean data: the arrays y and x, and the same as a long table."""

    name: str
    weights: sp.Weights
    y: np.ndarray
    x: np.ndarray
    table: pd.DataFrame

    @property
    def id_columns(self):
        return ["destination", "origin"] if self.name in FLOWS else ["id"]

    def model(self, formula="y ~ x + z", data=None, weights=None, **options):
        if self.name not in FLOWS:
            options |= {"unit": "id", "time": "year"} if self.name in PANELS else {"unit": "id"}
        data = self.table if data is None else data
        return getattr(sp, self.name)(formula, data, **self._weights(weights), **options)

    def fit(self, *args, **options):
        return self.model(*args, **options).fit()

    def from_arrays(self, y, x, weights=None):
        return getattr(sp, self.name).from_arrays(y, x, **self._weights(weights))

    def _weights(self, weights):
        key = "weights" if self.name in FLOWS else "lag"
        return {key: self.weights if weights is None else weights}

    def with_ids(self, convert):
        return self.table.assign(**{name: convert(self.table[name]) for name in self.id_columns})

    def with_entry(self, row, column, value):
        """The weights as a labelled table, with one entry changed."""
        ids = self.weights.ids
        table = pd.DataFrame(self.weights.sparse.toarray(), ids, ids)
        table.iloc[row, column] = value
        return table


@cache
def make_case(name):
    """Asymmetric weights on points that repeat, with values that are exact in single precision."""
    rng = np.random.default_rng(4)
    n, width = (260, 1) if name in CROSS_SECTIONS else (14, 14) if name in FLOWS else (12, 60)
    points = rng.random((n, 2))
    points[-2:] = points[:2]
    ids = 1001 + rng.permutation(n)
    weights = sp.Weights.knn(points, 4, ids=ids).standardize("row")
    x = np.stack([rng.normal(size=(n, width)), rng.integers(-2, 3, (n, width))], axis=-1)
    x = np.round(256 * x) / 256
    index = 0.3 + x @ [1, -0.4] + rng.normal(size=(n, width))
    y = np.round(256 * np.linalg.solve(np.eye(n) - 0.3 * weights.sparse.toarray(), index)) / 256
    y = {"Probit": 1.0 * (y > 0), "FlowTobit": y.clip(0)}.get(name, y)
    y = {"OrderedProbit": 1.0 * np.digitize(y, [0, 1]), "Tobit": y.clip(0)}.get(name, y)
    if "Poisson" in name:
        y = np.round(4 * np.exp(y / 2))
    if name in FLOWS:
        keys = {"destination": ids.repeat(n), "origin": np.tile(ids, n)}
    else:
        keys = {"id": ids.repeat(width), "year": np.tile(1950 + np.arange(width), n)}
    values = {"y": y.ravel(), "x": x[..., 0].ravel(), "z": x[..., 1].ravel().astype(int)}
    table = pd.DataFrame(keys | values | {"kind": rng.choice(list("abc"), y.size)})
    table = table.rename(index="row {}".format)
    return Case(name, weights, *((y[:, 0], x[:, 0]) if width == 1 else (y, x)), table)


@cache
def clean_fit(name):
    return make_case(name).fit()


@pytest.fixture(params=MODELS)
def case(request):
    return make_case(request.param)


def assert_same_fit(result, expected, tolerance=1e-6):
    """Estimates agree to a fraction `tolerance` of a standard error, and so do those errors."""
    assert result.converged
    errors = expected.std_errors.to_numpy()
    assert_allclose(result.estimates / errors, expected.estimates / errors, rtol=0, atol=tolerance)
    assert_allclose(result.std_errors, errors, rtol=tolerance)


def test_the_order_of_rows_and_of_weights_does_not_matter(case):
    data = case.table.sample(frac=1, random_state=0)
    result = case.fit(data=data, weights=case.weights.subset(sorted(case.weights.ids)))
    assert_same_fit(result, clean_fit(case.name), 1e-5)
    expected = clean_fit(case.name).predict().loc[data.index]
    if case.name != "FlowTobit":  # whose predictions are simulated in the order of the weights
        pd.testing.assert_series_equal(result.predict(), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [float, str, "category"])
def test_ids_may_be_spelled_differently_from_the_weights(case, dtype):
    data = case.with_ids(lambda ids: ids.astype(dtype))
    assert_same_fit(case.fit(data=data), clean_fit(case.name))


def test_ids_may_be_in_the_index(case):
    keys = [*case.id_columns, "year"] if case.name in PANELS else case.id_columns
    assert_same_fit(case.fit(data=case.table.set_index(keys)), clean_fit(case.name))


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (lambda ids: ids.map("{:05}".format), "leading zeros"),
        (lambda ids: ids.replace(1003, 77), "not in the .*weights: 77"),
        (lambda ids: ids.mask(ids.index == "row 5"), "missing in 1 row: 'row 5'"),
    ],
    ids=["leading_zeros", "unknown", "missing"],
)
def test_ids_that_do_not_match_are_named(case, convert, message):
    with pytest.raises(InputError, match=message):
        case.model(data=case.with_ids(convert))


def test_a_repeated_row_is_named(case):
    with pytest.raises(InputError, match=f"(repeat|duplicate).*{case.weights.ids[0]}"):
        case.model(data=pd.concat([case.table, case.table[:1]]))


def test_a_unit_without_rows_is_named(case):
    data = case.table[(case.table[case.id_columns] != 1003).all(axis=1)]
    with pytest.raises(InputError, match=r"no row.*1003"):
        case.model(data=data)


def test_an_empty_table_is_refused(case):
    with pytest.raises(InputError, match="no row"):
        case.model(data=case.table[:0])


@pytest.mark.filterwarnings("ignore::spcore.exceptions.DataWarning")
def test_islands_are_kept_and_reported(case):
    result = case.fit(weights=case.with_entry(3, slice(None), 0))
    assert result.converged
    assert np.isfinite(result.tidy()).all(axis=None)
    assert "1 island" in " ".join(result.summary().split())


def test_binary_weights_are_used_as_given_and_the_summary_says_so(case):
    result, expected = case.fit(weights=case.weights.standardize("binary")), clean_fit(case.name)
    assert "binary, not standardised" in " ".join(result.summary().split())
    lag = "lag_dest" if case.name in FLOWS else "lag"
    assert 4 * result.params[lag] == pytest.approx(expected.params[lag], abs=1e-5)


@pytest.mark.parametrize(("value", "message"), [(-0.5, "negative"), (np.nan, "NaN")])
def test_bad_weights_are_named(case, value, message):
    weights = case.with_entry(0, 1, value)
    with pytest.raises(InputError, match=f"{message}.*{case.weights.ids[0]}"):
        case.model(weights=weights)
    with pytest.raises(InputError, match=message):
        case.from_arrays(case.y, case.x, weights.to_numpy())


def test_a_non_zero_diagonal_is_named(case):
    # HSAR alone is defined for such weights.
    check, kind = (
        (pytest.warns, DataWarning) if case.name == "HSAR" else (pytest.raises, InputError)
    )
    with check(kind, match=f"diagonal.*{case.weights.ids[0]}"):
        case.model(weights=case.with_entry(0, 0, 0.5))


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("kind", ["W", "Graph"])
def test_libpysal_weights_give_the_same_fit_and_are_left_alone(case, kind):
    libpysal = pytest.importorskip("libpysal")
    source = libpysal.graph.Graph.from_sparse(case.weights.sparse, ids=case.weights.ids.tolist())
    source = source.to_W() if kind == "W" else source
    before = source.sparse.toarray()
    assert_same_fit(case.fit(weights=source), clean_fit(case.name), 1e-5)
    assert_array_equal(source.sparse.toarray(), before)


@pytest.mark.parametrize("kind", ["nullable", "arrow", "narrow", "polars", "geopandas"])
def test_every_kind_of_table_gives_the_same_fit(case, kind):
    data = {
        "nullable": lambda table: table.convert_dtypes(),
        "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        "narrow": lambda table: table.astype({"y": "float32", "x": "float32", "z": "int8"}),
        "polars": lambda table: pytest.importorskip("polars").from_pandas(table),
        "geopandas": lambda table: pytest.importorskip("geopandas").GeoDataFrame(
            table, geometry=[None] * len(table)
        ),
    }[kind](case.table)
    result = case.fit(data=data)
    assert_same_fit(result, clean_fit(case.name))
    assert_allclose(result.predict(data), clean_fit(case.name).predict(), atol=1e-8)


def test_arrays_and_sparse_matrices_of_any_layout_give_the_same_fit(case):
    matrix = case.weights.sparse
    expected = case.from_arrays(case.y, case.x, matrix).fit()
    y, x = case.y.astype(np.float32), np.asfortranarray(case.x.repeat(2, axis=0))[::2]
    y.flags.writeable = x.flags.writeable = False
    links = matrix.tocoo()
    ends = np.tile(links.row[::-1], 2), np.tile(links.col[::-1], 2)
    halves = sparse.coo_matrix((np.tile(links.data[::-1], 2) / 2, ends), shape=matrix.shape)
    assert_same_fit(case.from_arrays(y, x, halves).fit(), expected)
    assert halves.nnz == 2 * matrix.nnz
    whole = case.from_arrays(case.y, (256 * case.x).astype(np.int16), matrix.toarray()).fit()
    assert_allclose(whole.tidy().statistic, expected.tidy().statistic, atol=1e-5)


def test_arrays_that_do_not_fit_together_are_refused(case):
    with pytest.raises(InputError, match="shape"):
        case.from_arrays(case.y, case.x[1:])
    with pytest.raises(InputError, match="weights"):
        case.from_arrays(case.y[1:], case.x[1:])
    with pytest.raises(InputError, match="NaN or infinite"):
        case.from_arrays(case.y, np.where(case.x > 2, np.inf, case.x))


def test_collinear_columns_are_named(case):
    with pytest.raises(InputError, match=r"'both' is (a combination|collinear).*'x', 'z'"):
        case.fit("y ~ x + z + both", case.table.eval("both = 1e6 * x - 3e6 * z"))


@pytest.mark.parametrize("name", PANELS + FLOWS)
def test_a_column_that_the_effects_absorb_is_named(name):
    case = make_case(name)
    data = case.table.assign(size=np.sqrt(case.table[case.id_columns[0]]))
    options = {} if name == "HSAR" else {"effects": "twoway"}
    with pytest.raises(InputError, match="'size'"):
        case.fit("y ~ x + size", data, **options)


@pytest.mark.parametrize("name", CROSS_SECTIONS + PANELS)
def test_a_column_that_repeats_a_spatial_lag_is_named(name):
    case = make_case(name)
    data = case.table.assign(nearby=(case.weights.sparse @ case.x[..., 0]).ravel())
    with pytest.raises(InputError, match=r"'W:x'.*'nearby'"):
        case.fit("y ~ x + nearby", data, durbin=["x"])


def test_values_that_are_not_finite_are_named_with_their_rows(case):
    data = case.table.assign(size=np.where(case.table.index == "row 7", 0, np.exp(case.table.x)))
    row = rf"1 row: ('row 7'|\({case.weights.ids[0]}, 1957\))"
    with pytest.raises(InputError, match=rf"np\.log\(size\).*infinite in {row}"):
        case.model("y ~ np.log(size)", data)
    with pytest.raises(InputError, match=f"'x' is missing.*{row}"):
        case.model(data=data.assign(x=data.x.where(data["size"] > 0)))
    with pytest.raises(InputError, match=f"'y'.*{row}"):
        case.model(data=data.assign(y=data.y.where(data["size"] > 0, np.inf)))


def test_a_constant_response_is_refused(case):
    with pytest.raises(InputError, match=r"response|fit the flows exactly"):
        case.fit(data=case.table.assign(y=1.0))


def test_a_regressor_named_like_a_parameter_is_refused(case):
    name = "lag_dest" if case.name in FLOWS else "lag"
    with pytest.raises(InputError, match=repr(name)):
        case.fit(f"y ~ {name}", case.table.rename(columns={"x": name}))


def test_formulas_see_the_callers_functions_and_unseen_categories_are_named(case):
    result = case.fit("y ~ halve(x) + kind")
    with pytest.raises(InputError, match="did not see: 'd'"):
        result.predict(case.table.replace({"kind": {"c": "d"}}))


def halve(values):
    return values / 2


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_the_units_of_the_data_do_not_matter(case, unit):
    expected = clean_fit(case.name)
    response_unit = 1 if "Probit" in case.name else unit
    data = case.table.assign(x=case.table.x * unit, z=case.table.z / unit)
    for table, slope in ((data, 1 / unit), (data.assign(y=data.y * response_unit), None)):
        result = case.fit(data=table)
        assert result.converged
        if "Poisson" in case.name and slope is None:
            # The units of an exponential mean go into its intercept, which comes first.
            assert_allclose(result.tidy().statistic[1:], expected.tidy().statistic[1:], atol=1e-4)
            continue
        assert_allclose(result.tidy().statistic, expected.tidy().statistic, atol=1e-4)
        assert result.params["x"] == pytest.approx(
            expected.params["x"] * (slope or response_unit / unit), rel=1e-5, abs=0
        )


def test_a_model_neither_changes_nor_follows_the_callers_data(case):
    data, weights = case.table.copy(), case.with_entry(0, 0, 0)
    model = case.model(data=data, weights=weights)
    predicted = model.fit().predict()
    pd.testing.assert_frame_equal(data, case.table)
    pd.testing.assert_frame_equal(weights, case.with_entry(0, 0, 0))
    data.iloc[:, :-1] = weights.iloc[:] = 0
    assert_same_fit(model.fit(), clean_fit(case.name))
    pd.testing.assert_series_equal(model.fit().predict(), predicted)


def test_a_model_neither_changes_nor_follows_the_callers_arrays(case):
    y, x, matrix = case.y.copy(), case.x.copy(), case.weights.sparse
    model = case.from_arrays(y, x, matrix)
    first = model.fit()
    for given, original in ((y, case.y), (x, case.x), (matrix.data, case.weights.sparse.data)):
        assert_array_equal(given, original)
        given[:] = 0
    assert_array_equal(model.fit().estimates, first.estimates)


def test_models_pickle_before_and_after_a_fit(case):
    model = case.model("y ~ center(x) + np.abs(z) + C(kind)")
    result = pickle.loads(pickle.dumps(model)).fit()
    again = pickle.loads(pickle.dumps(result)).model.fit()
    assert_array_equal(again.estimates, model.fit().estimates)
    assert_allclose(again.predict(case.table), result.predict())


def test_a_job_beyond_memory_is_refused_with_its_need(case, monkeypatch):
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1e-6")
    with pytest.raises(TooLargeError, match=r"needs about .* GB"):
        case.from_arrays(case.y, case.x).fit()


def test_models_built_and_fitted_in_threads_agree_with_serial_ones():
    expected = [clean_fit(name) for name in 2 * MODELS]
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda name: make_case(name).fit(), 2 * MODELS)
        for result, serial in zip(results, expected, strict=True):
            assert_same_fit(result, serial, 1e-9)
