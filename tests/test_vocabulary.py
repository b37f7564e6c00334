"""Walks the table in docs/vocabulary.md: each call means the same in every class that has it."""

import re
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from setups import FLOWS, MODELS, Setup, make_setup

from spcore.exceptions import InputError

CLASSES = (*MODELS, "SARAR ML", "Tobit latent")
PAGE = (Path(__file__).parents[1] / "docs" / "vocabulary.md").read_text("utf-8")
TABLE = {
    call: (
        CLASSES if classes == "all" else classes.split(", "),
        dict(re.findall(r'(\w+): `(".*?")`', others)),
    )
    for call, classes, others in re.findall(r"^\| `(.*?)` \| .*? \| (.*?) \|(.*)\|$", PAGE, re.M)
}


class LatentSetup(Setup):
    def model(self, *arguments):
        return super().model(*arguments, form="latent")


@dataclass
class Fitted:
    setup: Setup
    model: object
    result: object

    @property
    def lag(self):
        return "lag_dest" if self.setup.name in FLOWS else "lag"

    def run(self, call):
        """The value of a call as the page writes it."""
        if call.startswith("model.fit(") and self.result.method == "ml" and "method" not in call:
            call = call.replace("fit(", 'fit("ml", ')
        if self.setup.name == "HSAR" and "profile" in call:
            call = call.replace("])", "], unit=0)")
        if self.setup.name == "FlowTobit" and "predict" in call:
            call = call.replace(")", ", rng=0)")
        if self.setup.name == "OrderedProbit" and re.search("impacts|effects", call):
            call = call.replace(")", ", grade=2)")
        names = {
            "Model": lambda formula, data: self.setup.model(self.setup.matrix, data, formula),
            "data": self.setup.data.drop(columns="y"),
            "options": {},
            "model": self.model,
            "result": self.result,
            "name": self.lag,
            "point": {name: 0.1 for name in self.result.names if name.startswith("lag")},
        }
        return eval(call, names)


@cache
def fitted(name):
    setup = make_setup(name.split()[0])
    if name == "Tobit latent":
        setup = LatentSetup(**vars(setup))
    model = setup.model(setup.matrix)
    return Fitted(setup, model, model.fit("ml") if name == "SARAR ML" else model.fit())


def only_simulates(fit, model):
    params = fit.result.params.to_dict() | ({"sigma2": 1.0} if fit.result.method == "ii" else {})
    pd.testing.assert_series_equal(
        model.simulate(params, rng=1), fit.model.simulate(params, rng=1), check_names=False
    )
    with pytest.raises(InputError, match="can only simulate"):
        model.fit()


def same_estimates(fit, result):
    assert_allclose(result.estimates, fit.result.estimates, atol=1e-5)


def covariance(name, fit, result):
    assert result.cov_type == name
    assert_allclose(result.estimates, fit.result.estimates)
    if name == "none":
        assert np.isnan(result.covariance).all()
        assert "not computed" in result.summary()
    else:
        # The errors are normal with one variance, so all covariances estimate the same thing.
        assert_allclose(result.std_errors, fit.result.std_errors, rtol=0.35)


def reduced(fit, values):
    assert_allclose(values, fit.run("result.predict(None)"))


def trend(fit, values):
    moved = fit.result.predict(fit.setup.data.assign(x=fit.setup.data.x + 1), kind="trend")
    assert_allclose((moved - values).mean(), fit.result.params["x"])


def structural(fit, values):
    setup, params = fit.setup, fit.result.params
    lags = params[fit.lag] * setup.matrix @ setup.y
    if setup.name == "HSAR":
        lags = fit.result.unit_params[["lag"]].to_numpy() * (setup.matrix @ setup.y)
    if setup.name in FLOWS:
        across = setup.y @ setup.matrix.T
        lags += params["lag_origin"] * across + params["lag_both"] * setup.matrix @ across
    assert_allclose(values - fit.result.predict(kind="trend"), lags.ravel(), atol=1e-10)


def response_less(kind, fit, values):
    y, censored = fit.setup.data.y, "Tobit" in fit.setup.name
    gap = values - (y - fit.result.predict(kind=kind))
    if censored and kind == "reduced":
        assert gap.std() < 0.1  # both sides are simulated
    else:
        assert_allclose(gap[y > 0] if censored else gap, 0, atol=1e-10)


def innovation(fit, values):
    assert_allclose(values, fit.result.residuals())
    assert_allclose(values, fit.result.residuals("structural"), atol=1e-10)


def impacts(fit, table):
    pd.testing.assert_frame_equal(table, fit.run("result.impacts(level=0.9)"))
    assert (table.conf_low > fit.run("result.impacts(0.95)").conf_low).all()


def unit_errors(fit, table):
    assert table.columns.equals(fit.run("result.unit_impacts(std_errors=False)").columns)
    average = fit.run("result.impacts(0.95)").std_error["x", "direct"]
    assert average * (1 - 1e-9) <= table["x", "direct"].mean() < 2 * average


def marginal_effects(fit, table):
    assert table.index.names == ["variable", "effect"]
    pd.testing.assert_frame_equal(
        table, fit.run("result.impacts(0.9)"), check_names=False, rtol=1e-6
    )


def profile(fit, curve):
    assert curve.index.name == fit.lag
    assert np.isfinite(curve[0.1])
    assert np.isnan(curve[99.0])


def wald(fit, test):
    assert_allclose(test.statistic, fit.result.wald_test("x").statistic / 4)


MEANINGS = {
    'Model("~ x", data, **options)': only_simulates,
    "model.fit(result.method)": same_estimates,
    "model.fit(starts=3)": same_estimates,
    "model.fit(starts=[point])": same_estimates,
    "model.fit(exact=True)": same_estimates,
    **{
        f'model.fit(cov_type="{name}")': partial(covariance, name)
        for name in ("expected", "observed", "normal", "sandwich", "robust", "none")
    },
    'result.predict(kind="reduced")': reduced,
    'result.predict(kind="trend")': trend,
    'result.predict(kind="structural")': structural,
    'result.residuals("reduced")': partial(response_less, "reduced"),
    'result.residuals("structural")': partial(response_less, "structural"),
    'result.residuals("innovation")': innovation,
    "result.impacts(0.9)": impacts,
    "result.unit_impacts(std_errors=True)": unit_errors,
    'result.marginal_effects("x", level=0.9)': marginal_effects,
    "result.profile(name, [0.1, 99.0])": profile,
    'result.wald_test("x**2 = 0")': wald,
}


def respelled(call, spelling):
    return re.sub(r'".*"', spelling, call)


def test_every_row_has_a_check():
    assert list(TABLE) == list(MEANINGS)
    assert all(set(classes) <= set(CLASSES) for classes, _ in TABLE.values())


@pytest.mark.filterwarnings("ignore:.*is itself inconsistent")
@pytest.mark.parametrize("call", TABLE)
@pytest.mark.parametrize("name", CLASSES)
def test_a_call_has_its_meaning_or_is_refused(name, call):
    fit = fitted(name)
    spellings = [
        respelled(row, others[name]) for row, (_, others) in TABLE.items() if name in others
    ]
    if name in TABLE[call][0]:
        MEANINGS[call](fit, fit.run(call))
    elif call not in spellings:
        with pytest.raises((InputError, TypeError)):
            fit.run(call)


@pytest.mark.parametrize(
    ("name", "call"), [(name, call) for call, (_, others) in TABLE.items() for name in others]
)
def test_other_spellings_give_the_same(name, call):
    fit = fitted(name)
    shared, other = fit.run(call), fit.run(respelled(call, TABLE[call][1][name]))
    if "cov_type" in call:
        shared, other = (r.unit_std_errors if name == "HSAR" else r.cov for r in (shared, other))
    assert_allclose(other, shared)
