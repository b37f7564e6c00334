"""Formulas with instruments, and the tests of their strength and validity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from spcore._data import add_durbin, build_design
from spcore.exceptions import InputError
from spcore.inference.instruments import (
    first_stage,
    overidentification_test,
    weak_instrument_notices,
)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 5)), columns=["x", "q1", "q2", "q3", "e"])
    frame["g"] = rng.choice(list("abc"), 300)
    frame["z"] = frame.q1 + frame.q2 + frame.e * np.exp(frame.x / 2)
    frame["twin"] = frame.q1 + frame.q2 + rng.normal(size=300)
    frame["y"] = frame.x + frame.z + frame.e
    return frame


def test_the_brackets_give_endogenous_columns_and_instruments(data):
    formula = "y ~ [z + z:x ~ q1 + q1:x + C(g) + x] + x"
    design = build_design(formula, data, instruments=True)
    found = design.instruments
    assert design.names == ("Intercept", "x", "z", "z:x")
    assert (found.endogenous, found.names) == ((2, 3), ("q1", "C(g)[T.b]", "C(g)[T.c]", "q1:x"))
    assert_allclose(found.values[:, -1], data.q1 * data.x)
    assert_allclose(design.new_x(data[["x", "z"]]), design.x)
    w = sp.Weights.lattice(15, 20).standardize("row").sparse
    lagged = add_durbin(design, w, ["x", "z"]).instruments
    assert lagged.endogenous == (2, 3, 5)
    assert_allclose(lagged.values[:, lagged.names.index("W:q1")], w @ data.q1)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ [z ~ q1]", ("Intercept", "z")),
        ("y ~ 0 + [z ~ q1]", ("z",)),
        ("y ~ x + [z ~ q1] - 1", ("x", "z")),
        ("y ~ . + [z ~ q1]", ("Intercept", "x", "z")),
    ],
)
def test_the_rest_of_the_formula_reads_as_usual(data, formula, names):
    assert build_design(formula, data[["y", "x", "z", "q1"]], instruments=True).names == names


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("z + [z ~ q1]", "only before"),
        ("I(z**2) + [z ~ q1]", "belongs before"),
        ("x:z + [z ~ q1]", "belongs before"),
        ("x * [z ~ q1]", "one pair"),
        ("[z ~ q1] + [twin ~ q2]", "one pair"),
        ("x + [z ~ x]", "excluded"),
        ("x + [z ~ 1]", "both sides"),
        ("x + [z ~ y]", "response cannot"),
        ("x + (z ~ q1)", r"\[z ~ q\]"),
    ],
)
def test_doubtful_brackets_are_refused(data, right, message):
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {right}", data, instruments=True)


def test_a_model_that_cannot_instrument_says_which_can(data):
    w = sp.Weights.lattice(15, 20)
    with pytest.raises(InputError, match="use SARAR"):
        sp.Probit("I(y > 0) ~ x + [z ~ q1]", data, lag=w)


def test_strength_and_validity_match_linearmodels(data):
    iv = pytest.importorskip("linearmodels.iv")
    x, q = data[["x"]].assign(one=1.0), data[["q1", "q2", "q3"]]
    peer = iv.IV2SLS(data.y, x, data[["z"]], q).fit(cov_type="robust")
    table = first_stage(data[["z"]].to_numpy(), x.to_numpy(), q.to_numpy(), ["z"])
    theirs = peer.first_stage.diagnostics.loc["z"]
    assert_allclose(table.loc["z", "partial_r2"], theirs["partial.rsquared"])
    assert_allclose(table.loc["z", ["f", "conditional_f"]], theirs["f.stat"] / 3 * 295 / 300)
    test = overidentification_test(np.c_[x, data.z], np.c_[x, q], peer.resids.to_numpy())
    assert_allclose(test.statistic, iv.IVGMM(data.y, x, data[["z"]], q).fit().j_stat.stat)
    assert test.df == 2
    assert not weak_instrument_notices(table)


def test_the_conditional_f_sees_regressors_that_move_together(data):
    columns = (data[names].to_numpy() for names in (["z", "twin"], ["x"], ["q1", "q2", "q3"]))
    table = first_stage(*columns, ["z", "twin"])
    assert (table.f > 50).all()
    assert (table.conditional_f < 5).all()
    assert weak_instrument_notices(table)[0].flag == "weak_instruments"
