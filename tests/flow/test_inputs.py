import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from spcore.exceptions import InputError, ParameterSpaceError, TooLargeError
from spcore.flow import akaike_weights, share_weights


def regressors(model):
    """Each column of the design as a table, read off the noiseless simulation."""
    k = len(model.names) - 4
    return {name: model.simulate(np.eye(k + 4)[j]) for j, name in enumerate(model.names[:k])}


def test_place_terms(case):
    formula = (
        "y ~ z + dest(np.exp(size)) + orig(size ** 2) + dest_lag(size) + orig_lag(size) + intra() "
        "+ intra(size) + intra_lag(size) + absdiff(size) + z:dest(size) "
        "+ I(dest(size) * orig(size))"
    )
    into, out_of = (
        case.size[case.destinations].to_numpy()[:, None],
        case.size[case.origins].to_numpy(),
    )
    same = np.equal.outer(case.destinations, case.origins)
    expected = {
        "Intercept": 1.0,
        "z": case.z,
        "absdiff(size)": abs(into - out_of),
        "I(dest(size) * orig(size))": into * out_of,
        "z:dest(size)": case.z * into,
        "dest(np.exp(size))": np.exp(into),
        "orig(size ** 2)": out_of**2,
        "dest_lag(size)": case.w @ into,
        "orig_lag(size)": case.v @ out_of,
        "intra()": same,
        "intra(size)": same * into,
        "intra_lag(size)": same * (case.w @ into),
    }
    model = case.model(formula)
    columns = regressors(model)
    assert list(columns) == list(expected)
    tables = [np.broadcast_to(table, case.y.shape) for table in expected.values()]
    assert_allclose([case.table(column) for column in columns.values()], tables, atol=1e-12)
    plain = sp.Flow.from_arrays(case.y, np.stack(tables, axis=-1), **case.weights).fit()
    assert_allclose(model.fit().tidy(), plain.tidy(), atol=1e-7)


def test_categories_distances_and_awkward_names(case):
    places = case.places.assign(
        region=lambda p: np.where(p["size"] > 0, "north", "south"),
        **{"lon deg": lambda p: 20 * p["size"], "lat": np.arange(13.0)},
    )
    scale = 2.0  # noqa: F841  (the formula reads it)
    model = sp.Flow(
        "y ~ dest(region) + I(dest(region) == orig(region)) + great_circle(`lon deg`, lat)"
        " + distance(lat, scale * size) + orig(`lon deg`)",
        case.frame,
        places=places.rename_axis("id").reset_index(),
        unit="id",
        **case.weights,
    )
    into, out_of = (
        places.loc[case.frame[end]].reset_index(drop=True) for end in ("destination", "origin")
    )
    a, b = np.radians(into["lat"]), np.radians(out_of["lat"])
    cosine = np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(
        np.radians(into["lon deg"] - out_of["lon deg"])
    )
    columns = regressors(model)
    assert_allclose(columns["dest(region)[T.south]"], into["region"] == "south", atol=1e-12)
    assert_allclose(
        columns["I(dest(region) == orig(region))"], into["region"] == out_of["region"], atol=1e-12
    )
    assert_allclose(
        columns["great_circle(`lon deg`, lat)"],
        6371.0088 * np.arccos(np.minimum(cosine, 1)),
        atol=1e-3,
    )
    gaps = np.hypot(into["lat"] - out_of["lat"], 2 * (into["size"] - out_of["size"]))
    assert_allclose(columns["distance(lat, scale * size)"], gaps, atol=1e-12)
    assert_allclose(columns["orig(`lon deg`)"], out_of["lon deg"], atol=1e-12)
    full = sp.Flow("y ~ 0 + dest(region) + orig(region)", case.frame, places=places, **case.weights)
    assert full.names[:3] == ("dest(region)[north]", "dest(region)[south]", "orig(region)[T.south]")


def test_arrays_and_tables_agree(case):
    into, out_of = case.size[case.destinations], case.size[case.origins]
    arrays = sp.Flow.from_arrays(
        case.y,
        case.x[..., :2],
        names=["Intercept", "z"],
        dest={"size": into},
        orig={"size": out_of},
        **case.weights,
    ).fit()
    table = case.model().fit()
    pd.testing.assert_frame_equal(arrays.impacts(), table.impacts(), atol=1e-7)
    moved = arrays.predict(
        2 * case.x[..., :2], places={"dest(size)": 2 * into, "orig(size)": 2 * out_of}
    )
    assert_allclose(moved, 2 * case.table(table.predict()), atol=1e-7)


def test_polars_input_and_untouched_data(case):
    polars = pytest.importorskip("polars")
    frame = case.frame
    before = frame.copy()
    result = case.model(frame=frame).fit()
    pd.testing.assert_frame_equal(frame, before)
    predicted = result.predict(places=case.places)
    frame.loc[:, "z"] = 0.0
    pd.testing.assert_series_equal(result.predict(places=case.places), predicted)
    other = case.model(frame=polars.DataFrame(before.to_dict("list"))).fit()
    assert_allclose(other.params, result.params)


@pytest.mark.parametrize("kind", [sp.Flow, sp.FlowTobit])
def test_absent_pairs_as_zeros(censored_case, kind):
    case, options = censored_case, {"censor_at": np.log(3)} if kind is sp.FlowTobit else {}
    formula = "np.log(y + 3) ~ absdiff(size) + dest(size)"
    full = case.model(formula, kind, **options).fit()
    short = case.model(formula, kind, case.frame.query("y > 0"), absent="zero", **options).fit()
    assert_allclose(short.params, full.params, atol=1e-9)
    by_pair = full.predict(kind="structural").set_axis(
        pd.MultiIndex.from_frame(case.frame[["origin", "destination"]])
    )
    assert_allclose(short.predict(kind="structural")[by_pair.index], by_pair, atol=1e-8)


def test_diagonal_outside_the_model(case):
    apart = case.frame.query("origin != destination")
    expected = case.model(frame=apart, absent="outside").fit()
    unusable = case.frame.assign(z=lambda f: f.z.where(f.origin != f.destination))
    for frame in (apart, unusable):
        result = case.model(frame=frame, diagonal=False).fit()
        assert_allclose(result.params, expected.params)
        assert result.residuals().index.equals(apart.index)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (
            "y ~ z",
            lambda f: pd.concat([f, f[:2]]),
            {},
            "duplicate rows for 2 .origin, destination. pairs",
        ),
        (
            "y ~ z",
            lambda f: f.replace({"origin": {f.origin.iloc[0]: "Mars"}}),
            {},
            "not in the origin weights: 'Mars'",
        ),
        ("y ~ z", lambda f: f[1:], {}, "no row for 1 .*absent='zero'"),
        ("y ~ z", lambda f: f.query("origin != destination"), {}, "diagonal=False"),
        ("y ~ z", lambda f: f[1:], {"absent": "zero"}, "no value of 'z'"),
        ("np.log(y ** 2) ~ 1", lambda f: f[1:], {"absent": "zero"}, "finite at zero"),
        ("y ~ z", None, {"kind": sp.FlowTobit}, "below the censoring point 0 for"),
        ("y ~ z", None, {"kind": sp.FlowTobit, "censor_at": np.nan}, "censor_at"),
        ("y ~ z + dest(size)", None, {"effects": "twoway"}, r"absorb 'dest\(size\)'"),
        ("y ~ I(dest(size) - orig(size))", None, {"effects": "twoway"}, "absorb"),
        ("y ~ z + I(z + dest(size))", None, {"effects": "twoway"}, "collinear after removing"),
        ("y ~ dest(size) + dest(2 * size)", None, {}, "collinear"),
        (
            "y ~ dest(np.log(size))",
            None,
            {},
            r"dest\(np.log\(size\)\).*NaN or infinite in \d rows: 'p",
        ),
        ("y ~ dest(area)", None, {}, "table of places.*'area'"),
        ("y ~ size", None, {}, r"write dest\(size\)"),
        ("y ~ distance(size)", None, {}, "2 arguments"),
        ("y ~ intra()", None, {"diagonal": False}, "all zero"),
        ("y ~ z", lambda f: f.assign(z=f.z.where(f.index > 0)), {}, "'z' is missing"),
        ("y ~ z", None, {"effects": "origin"}, "effects must be one of"),
        ("y ~ z", None, {"lags": ["rho"]}, "lags must be"),
        ("y ~ z", None, {"absent": "drop"}, "absent must be one of"),
        ("y ~ z", None, {"origin": "from"}, "'from'"),
        ("y ~ z", lambda f: f[:5], {"absent": "outside"}, "6 parameters but only 5 pairs"),
    ],
)
def test_bad_tables(case, formula, change, options, message):
    with pytest.raises(InputError, match=message):
        case.model(formula, frame=case.frame if change is None else change(case.frame), **options)


def test_a_formula_without_a_response_cannot_be_fitted(case):
    model = case.model("~ z", sp.FlowTobit, censor_at=2.0)
    assert model.simulate([0, 1, 0.3, 0.2, -0.1, 1], rng=0).min() == 2.0
    for use in (model.fit, lambda: model.flows):
        with pytest.raises(InputError, match="no response"):
            use()


def test_bad_places_arrays_and_options(case, monkeypatch):
    with pytest.raises(InputError, match="needs places="):
        sp.Flow("y ~ dest(size)", case.frame, **case.weights)
    with pytest.raises(InputError, match="not in the index of places"):
        sp.Flow("y ~ dest(size)", case.frame, places=case.places[1:], **case.weights)
    with pytest.raises(InputError, match="a row per destination"):
        sp.Flow.from_arrays(case.y.T, **case.weights)
    with pytest.raises(InputError, match="y is NaN or infinite"):
        sp.Flow.from_arrays(np.where(case.y > 2, np.nan, case.y), **case.weights)
    with pytest.raises(InputError, match="fit the flows exactly"):
        sp.Flow.from_arrays(2 * case.z, case.z, **case.weights).fit()
    model = case.model()
    for option in (
        {"route": "fast"},
        {"cov_type": "hac"},
        {"bias_correction": "jackknife"},
        {"tol": 0},
    ):
        with pytest.raises(InputError, match=next(iter(option))):
            model.fit(**option)
    with pytest.raises(ParameterSpaceError, match="spectral radius"):
        model.simulate([0, 0, 0, 0, 0.9, 0.9, 0, 1])
    with pytest.raises(InputError, match="no row"):
        model.fit().predict(case.frame[1:])
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1e-6")
    with pytest.raises(TooLargeError, match="11 destinations"):
        case.model()


@pytest.mark.parametrize("kind", [sp.Flow, sp.FlowTobit])
def test_results_pickle(censored_case, kind):
    result = censored_case.model(
        "y ~ np.tanh(z) + intra(center(size)) + absdiff(size)", kind, effects="twoway"
    ).fit()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert copy.predict(censored_case.frame, kind="trend").equals(result.predict(kind="trend"))


def test_share_weights():
    flows = pd.DataFrame(
        {"origin": list("aabbcc"), "destination": list("bcabab"), "movers": [1, 3, 2, 99, 6, 4]}
    )
    into, out_of = share_weights(flows, "movers")
    assert list(into.ids) == list(out_of.ids) == ["a", "b", "c"]
    assert_allclose(into.sparse.toarray(), [[0, 0.25, 0.75], [0.2, 0, 0.8], [1, 0, 0]])
    assert_allclose(out_of.sparse.toarray(), [[0, 0.25, 0.75], [1, 0, 0], [0.6, 0.4, 0]])
    with pytest.raises(InputError, match="duplicate"):
        share_weights(pd.concat([flows, flows]), "movers")
    with pytest.raises(InputError, match="negative"):
        share_weights(flows.assign(movers=-1), "movers")


def test_akaike_weights_find_the_true_weights(make_case):
    case = make_case(20, 20)
    fits = {
        name: sp.Flow.from_arrays(case.y, case.x, weights=w, origin_weights=v).fit()
        for name, (w, v) in {"swapped": (case.v, case.w), "true": (case.w, case.v)}.items()
    }
    table = akaike_weights(fits)
    assert table["weight"]["true"] > 0.99
    assert np.log(table["weight"]).diff()["true"] == pytest.approx(
        fits["true"].loglik - fits["swapped"].loglik
    )
    with pytest.raises(InputError, match="same response"):
        akaike_weights([fits["true"], make_case().model().fit()])
