"""The rules of formulas hold inside and around the calls that read the table of places."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from spcore.exceptions import InputError

N = 9
RNG = np.random.default_rng(4)
PLACES = pd.DataFrame(
    {
        "people": RNG.integers(10**7, 10**8, N),
        "med.v": RNG.uniform(1, 3, N),
        "port": np.arange(N) < 4,
    }
)
ORIGIN, DESTINATION = np.divmod(np.arange(N * N), N)
PAIRS = pd.DataFrame({"o": ORIGIN, "d": DESTINATION, "x": RNG.uniform(1, 2, N * N)})
PAIRS["y"] = PAIRS.x + RNG.normal(size=N * N)
PEOPLE, VALUE, PORT = PLACES.to_numpy(float).T


def fit(formula, pairs=PAIRS, places=PLACES):
    w = sp.Weights.lattice(3, 3).standardize("row")
    return sp.Flow(formula, pairs, origin="o", destination="d", weights=w, places=places).fit()


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("dest(people^3)", PEOPLE[DESTINATION] ** 3),
        ("I(dest(people)^2 * orig(people))", PEOPLE[DESTINATION] ** 2 * PEOPLE[ORIGIN]),
        ("I(dest(port) + orig(port))", PORT[DESTINATION] + PORT[ORIGIN]),
        ("orig(np.log(med.v))", np.log(VALUE[ORIGIN])),
        ("dest(med.v):x", VALUE[DESTINATION] * PAIRS.x),
        ("dest(people.rank())", PLACES.people.rank().to_numpy()[DESTINATION]),
        ("dest(VALUE)", VALUE[DESTINATION]),
        ("I(dest(port) * `dest(port)` * _place0_)", PORT[DESTINATION] * PAIRS.x**2),
    ],
)
def test_a_term_fits_as_its_column_does(text, column):
    pairs = PAIRS.assign(column=column, **{"dest(port)": PAIRS.x, "_place0_": PAIRS.x})
    result, expected = fit(f"y ~ {text}", pairs), fit("y ~ column", pairs)
    assert_allclose(result.params, expected.params, rtol=1e-5)
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.predict(places=PLACES[::-1]), expected.predict(), atol=1e-6)


def test_the_left_side_is_arithmetic():
    expected = fit("y ~ x", PAIRS.assign(y=PAIRS.y / PAIRS.x))
    assert_allclose(fit("y / x ~ x").params, expected.params)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("dest(people)^2", r"I\(dest\(people\) \*\* 2\)"),
        ("dest(people)/orig(people)", "for the ratio"),
        ("dest(people) - orig(people)", "removes a term"),
        ("dest(port) + `dest(port)`", "same name"),
        ("x + Intercept", "same name"),
    ],
)
def test_what_would_be_misread_is_refused(right, message):
    with pytest.raises(InputError, match=message):
        fit(f"y ~ {right}", PAIRS.assign(**{"dest(port)": PAIRS.x, "Intercept": PAIRS.x**2}))


def test_new_places_are_transformed_as_the_fitted_ones():
    changed = PLACES.assign(people=2.0 * PEOPLE, port=1 - PORT)
    centred = fit("y ~ dest(people - people.mean()) + orig(C(port))")
    plain = fit("y ~ dest(people) + orig(port)")
    assert_allclose(centred.predict(places=changed), plain.predict(places=changed), atol=1e-6)
    with pytest.raises(InputError, match="depends on other rows"):
        fit("y ~ dest(people.rank())").predict(places=changed)
