from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from spcore import SARAR, Weights, plots
from spcore.exceptions import InputError
from spcore.inference import coefficient_table

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

# As mathematics this label would not parse, and a legend drops names that start with _.
AWKWARD = r"_$\cost_$"
PAIRS = pd.DataFrame(
    {"origin": list("babc"), "destination": list("abba"), "flow": [1.0, 2.0, 0.0, 4.0]},
    index=[7, 5, 3, 1],
)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).draw_without_rendering()
    finally:
        pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    rng, w = np.random.default_rng(0), Weights.lattice(10, 10).standardize("row")
    x = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    y = np.linalg.solve(np.eye(100) - 0.4 * w.sparse, x @ [1, 1, -1] + rng.normal(size=100))
    return SARAR.from_arrays(y, x, lag=w, names=["Intercept", "a", AWKWARD]).fit(method="ml")


def whiskers(collection):
    return np.array([segment[:, 0] for segment in collection.get_segments()])


def legend(ax):
    return [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()]


def test_coefficients(result):
    other = replace(result, names=("Intercept", "b", AWKWARD, "lag", "sigma2"))
    ax = plots.coefficients({AWKWARD: result, "other": other}, terms=["lag", "a"], level=0.9)
    np.testing.assert_allclose(whiskers(ax.collections[0]), result.conf_int(0.9).loc[["lag", "a"]])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [result.params["lag"], np.nan])
    assert legend(ax) == [AWKWARD, "other"]
    assert len(plots.coefficients(result).get_yticks()) == 3


def test_impacts(result):
    ax = pyplot.subplots()[1]
    assert plots.impacts(result, ax=ax) is ax
    total = result.impacts().xs("total", level="effect")
    assert legend(ax) == ["direct", "indirect", "total"]
    np.testing.assert_allclose(whiskers(ax.collections[2]), total[["conf_low", "conf_high"]])


def test_horizons():
    levels = {"term": ["a", AWKWARD], "effect": ["direct", "total"], "horizon": range(3)}
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    table = coefficient_table(index, np.arange(12.0), np.ones(12))
    ax = plots.horizons(table, term=AWKWARD)
    assert legend(ax) == ["direct", "total"]
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[0, 9], [1, 10], [2, 11]])
    assert legend(plots.horizons(table))[0] == "a, direct"


def test_profile_peaks_at_the_estimate(result):
    values = result.params["lag"] + np.linspace(-0.2, 0.2, 5)
    curve, _, cutoff = plots.profile(result, "lag", values).lines
    assert np.argmax(curve.get_ydata()) == 2
    assert curve.get_ydata()[2] - cutoff.get_ydata()[0] == pytest.approx(1.959964**2 / 2)


@pytest.mark.parametrize("value", ["flow", PAIRS.flow[::-1], PAIRS.flow.to_numpy()])
def test_flows_put_destinations_in_rows(value):
    ax = plots.flows(PAIRS, value, order=list("cba"), log=True)
    cells = ax.images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(cells, [[np.nan, 0, 2], [4, 1, np.nan]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]


def test_signed_values_are_centred_on_zero():
    assert plots.flows(np.array([[-1.0, 3], [0, 1]])).images[0].get_clim() == (-3, 3)


def test_a_map_matches_values_to_places_by_id():
    places = pd.DataFrame({"lon": [0.0, 1, 2], "lat": [59.0, 60, 61]}, index=list("abc"))
    ax = plots.unit_map(pd.Series({"c": 3.0, "a": 1.0}, name=AWKWARD), places)
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), [1, np.nan, 3])
    assert ax.get_aspect() == pytest.approx(2)


def test_a_map_of_polygons():
    geopandas = pytest.importorskip("geopandas")
    discs = geopandas.GeoSeries.from_xy([0, 1, 2], [0, 0, 0], index=list("abc")).buffer(0.4)
    fills = plots.unit_map(pd.Series({"c": 3.0, "a": 1.0}), discs).collections[0].get_facecolor()
    viridis = matplotlib.colormaps["viridis"]
    np.testing.assert_allclose(fills, [viridis(0.0), (0.75, 0.75, 0.75, 1), viridis(1.0)])


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda r: plots.coefficients(r, terms=["nope"]), "nope"),
        (lambda r: plots.flows(PAIRS), "long table"),
        (lambda r: plots.flows(PAIRS, [1, 2]), "4 rows"),
        (lambda r: plots.flows(pd.concat([PAIRS, PAIRS]), "flow"), "more than once"),
        (lambda r: plots.flows(np.zeros((2, 2)), log=True), "no positive"),
        (lambda r: plots.unit_map([1, 2], np.zeros((3, 2))), "3 places"),
        (lambda r: plots.unit_map([1, 2], np.zeros((2, 3))), "two columns"),
        (lambda r: plots.unit_map(pd.Series({"z": 1}), PAIRS[["flow", "flow"]]), "'z'"),
    ],
)
def test_bad_input(result, draw, words):
    with pytest.raises(InputError, match=words):
        draw(result)
