"""The tests of a panel's specification."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spcore as sp
from reference.panel_random import Model, derivatives
from spcore.exceptions import InputError, SpcoreWarning
from spcore.hsar import cd_test

NONE = {"lag": None, "error": None}
KINDS = ["lag", "error", "robust_lag", "robust_error"]


def quiet(model, *method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpcoreWarning)
        return model.fit(*method, **options)


def score_statistics(scores, information, lag):
    """The four tests, for a lag at position `lag` and an error after it."""

    def statistic(tested, left_out):
        rest = [j for j in range(len(scores)) if j not in (tested, left_out)]
        slopes = np.linalg.solve(information[np.ix_(rest, rest)], information[rest, tested])
        variance = information[tested, tested] - slopes @ information[rest, tested]
        return (scores[tested] - slopes @ scores[rest]) ** 2 / variance

    pairs = (lag, lag + 1), (lag + 1, lag), (lag, None), (lag + 1, None)
    return [statistic(*pair) for pair in pairs]


@pytest.mark.parametrize(
    ("name", "effects", "expected"),
    [
        ("cigar", None, [66.46567, 153.0401, 58.26362, 144.8380]),
        ("cigar", "unit", [136.4292, 255.7150, 29.51271, 148.7985]),
        ("cigar", "twoway", [46.90052, 54.65481, 1.156332, 8.910619]),
        ("produc", "unit", [163.6954, 223.8684, 34.74950, 94.92254]),
    ],
)
def test_textbook_lm_tests_agree_with_splm(real_panel, real_weights, name, effects, expected):
    """The figures are those of slmtest in splm 1.6-5."""
    fit = quiet(real_panel(name, effects=effects), cov_type="none")
    table = fit.lm_tests(real_weights(name), small_sample=False)
    assert_allclose(table.statistic[KINDS], expected, rtol=2e-6)


@pytest.mark.parametrize("effects", ["random", None])
def test_lm_tests_are_the_score_tests_of_the_dense_likelihood(make_panel, effects):
    panel = make_panel(n=16, periods=4, effects="unit", standardized=False)
    fit = quiet(panel.model(effects=effects, **NONE), tol=1e-9)
    dense = Model(panel.y, np.insert(panel.x, 0, 1, axis=2), panel.w, panel.w, bool(effects))
    theta = np.insert(fit.estimates, [3, 3], 0)
    expected = score_statistics(derivatives(dense.loglik, theta), dense.score_variance(theta), 3)
    table = fit.lm_tests(panel.lag)
    assert_allclose(table.statistic[KINDS], expected, rtol=1e-5)
    assert table.statistic["both"] == pytest.approx(expected[0] + expected[3], rel=1e-5)


@pytest.mark.parametrize("effects", ["unit", "time", "twoway"])
def test_lm_tests_allow_for_fixed_effects_and_gaps(make_panel, effects):
    panel = make_panel(n=16, periods=4, effects=effects, changing=False)
    table = quiet(panel.model(**NONE)).lm_tests(panel.lag)
    # The likelihood of the observed responses' contrasts, at zero.
    seen, w = ~np.isnan(panel.y.ravel()), np.kron(panel.w[0][0], np.eye(4))
    dummies = {"unit": np.kron(np.eye(16), np.ones((4, 1))), "time": np.tile(np.eye(4), (16, 1))}
    dummies = np.hstack([d for kind, d in dummies.items() if effects in (kind, "twoway")])
    basis = linalg.null_space(dummies[seen].T).T @ np.eye(64)[seen]
    x, y = panel.x.reshape(64, 2), basis @ np.nan_to_num(panel.y.ravel())
    beta = np.linalg.lstsq(basis @ x, y)[0]
    e, form = y - basis @ x @ beta, basis @ (w + w.T) @ basis.T / 2
    sigma2, shift = e @ e / len(e), basis @ w @ x @ beta
    linear, forms = np.column_stack([basis @ x, shift, 0 * e, 0 * e]), [form, form, np.eye(len(e))]
    scores, information = linear.T @ e / sigma2, linear.T @ linear / sigma2
    scores[2:] += [e @ one @ e / sigma2 - one.trace() for one in forms]
    information[2:, 2:] += 2 * np.einsum("pij,qij->pq", forms, forms)
    assert_allclose(table.statistic[KINDS], score_statistics(scores, information, 2), rtol=1e-7)


def test_the_weights_of_a_test_meet_the_units_by_id(make_panel):
    panel = make_panel(changing=False)
    table = quiet(panel.model(**NONE)).lm_tests(panel.lag)
    wide = pd.DataFrame(panel.y, index=panel.ids)
    assert_allclose(quiet(panel.array_model(**NONE)).lm_tests(panel.w[0][0]), table)
    assert_allclose(quiet(panel.array_model(wide, **NONE)).lm_tests(panel.lag), table)
    with pytest.raises(InputError, match="weights"):
        quiet(panel.model(**NONE)).lm_tests(sp.Weights.lattice(2, 3))
    alone = quiet(panel.model(formula="y ~ 1", **NONE)).lm_tests(panel.lag).statistic
    assert alone.isna().tolist() == [False, False, True, True, True]


@pytest.mark.parametrize("effects", ["twoway", "random"])
def test_clustered_lm_tests_allow_for_serial_correlation(effects):
    rng, w = np.random.default_rng(0), sp.Weights.lattice(7, 7).standardize("row")
    x, e = rng.normal(size=(2, 49, 12)).cumsum(axis=2)
    model = sp.Panel.from_arrays(x + e, x, effects=effects)
    plain, clustered = (quiet(model, cov_type=kind).lm_tests(w) for kind in ("none", "cluster"))
    assert (plain.statistic > 2 * clustered.statistic).all() and clustered.p_value.min() > 0.01


@pytest.mark.parametrize(("role", "expected"), [("lag", 83.0793), ("error", 30.6007)])
def test_the_classical_hausman_test_agrees_with_splm(real_panel, role, expected):
    """The figures are those of sphtest, whose random-effects covariance takes the lag as known."""
    fixed = quiet(real_panel("produc", role, effects="unit"), "qml", cov_type="expected")
    random = quiet(real_panel("produc", role, effects="random"), cov_type="expected")
    gap = fixed.estimates[:4] - random.estimates[1:5]
    known = np.linalg.inv(np.linalg.inv(random.covariance)[:5, :5])
    spreads = (fixed.covariance[:4, :4] - one[1:5, 1:5] for one in (known, random.covariance))
    theirs, ours = (gap @ np.linalg.solve(spread, gap) for spread in spreads)
    assert abs(theirs) == pytest.approx(expected, rel=1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The difference of the two covariances")
        assert random.hausman_test(fixed) == fixed.hausman_test(random)
        assert random.hausman_test(fixed).statistic == pytest.approx(ours)


@pytest.mark.parametrize("effects", ["random", "random+time"])
def test_the_regression_form_tests_the_units_means(make_panel, effects):
    panel = make_panel(n=40, changing=False)
    means = panel.frame.groupby("unit")[["x1", "x2"]].transform("mean").add_prefix("mean_")
    frame, formula = panel.frame.join(means), "y ~ x1 + x2 + mean_x1 + mean_x2"
    wider = quiet(panel.model(frame, formula, effects=effects), cov_type="cluster")
    test = quiet(panel.model(effects=effects), cov_type="cluster").hausman_test()
    # Three regressors vary between the 40 units.
    expected = wider.wald_test(["mean_x1", "mean_x2"]).statistic * 37 / 39
    assert test.statistic == pytest.approx(expected, rel=1e-3)
    frame["y"] += 3 * frame.mean_x1
    assert quiet(panel.model(frame, effects=effects)).hausman_test().p_value < 1e-4


def test_without_spatial_terms_the_regression_form_is_nearly_an_exact_f(make_panel):
    panel = make_panel(missing=0, lags=0, errors=0, effects="unit")
    test = quiet(panel.model(effects="random")).hausman_test()
    fixed = quiet(panel.model(), cov_type="normal")
    x, y = np.insert(panel.x.mean(axis=1), 0, 1, axis=1), panel.y.mean(axis=1)
    between, squares = np.linalg.lstsq(x, y)[:2]
    spread = (squares / 21 * np.linalg.inv(x.T @ x))[1:, 1:] + fixed.covariance[:2, :2]
    gap = between[1:] - fixed.estimates[:2]
    assert (test.df, test.df_denominator) == (2, 21)
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(spread, gap) / 2, rel=0.02)


@pytest.mark.parametrize(
    ("effects", "tested", "larger", "smaller"),
    [
        ("unit", None, "C(unit)", "1"),
        ("twoway", None, "C(unit) + C(year)", "1"),
        ("twoway", "time", "C(unit) + C(year)", "C(unit)"),
    ],
)
def test_the_f_test_of_effects_is_that_of_least_squares(
    make_panel, effects, tested, larger, smaller
):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    panel = make_panel(lags=0, errors=0)
    fits = [ols(f"y ~ x1 + x2 + {terms}", panel.frame).fit() for terms in (larger, smaller)]
    test = quiet(panel.model(effects=effects)).effects_test(tested)
    assert_allclose([test.statistic, test.p_value, test.df], fits[0].compare_f_test(fits[1]))


def test_effects_against_none_with_spatial_terms(make_panel):
    panel = make_panel(effects="unit", changing=False)
    random, pooled = (quiet(panel.model(effects=kind)) for kind in ("random", None))
    ratio = 2 * (random.loglik - pooled.loglik)
    for test in (random.effects_test(), pooled.effects_test(), random.lr_test(pooled)):
        assert test.statistic == pytest.approx(ratio, abs=1e-5)
        assert test.p_value == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-4)
    fixed = quiet(panel.model(), "qml")
    test = fixed.effects_test()
    gain = np.log1p(test.statistic * test.df / test.df_denominator) * fixed.nobs
    assert test.df == 23 and gain == pytest.approx(fixed.lr_test(pooled).statistic, abs=1e-5)
    v = np.nan_to_num(quiet(panel.array_model(effects=None)).residuals())
    sums = np.array([sum(a * b for a, b in combinations(row, 2)) for row in v])
    robust = quiet(panel.model(), cov_type="cluster").effects_test()
    assert robust.statistic == pytest.approx(sums.sum() / np.linalg.norm(sums), rel=1e-3)


def test_default_fits_are_compared_by_the_likelihood_of_their_contrasts(make_panel):
    panel = make_panel(n=16, periods=4, effects="unit", changing=False)
    larger, smaller = quiet(panel.model()), quiet(panel.model(formula="y ~ x1", **NONE))
    dense = Model(panel.y, panel.x, panel.w, panel.m, random=False)
    basis = linalg.null_space(np.tile(np.eye(16), (4, 1))[dense.seen].T).T

    def loglik(theta):
        mean, covariance = basis @ dense.mean(theta), basis @ dense.covariance(theta) @ basis.T
        return stats.multivariate_normal.logpdf(basis @ dense.response, mean, covariance)

    ratio = 2 * (loglik(larger.estimates) - loglik(np.insert(smaller.estimates, [1, 1, 1], 0)))
    test = larger.lr_test(smaller)
    assert test.df == 3 and test.statistic == pytest.approx(ratio, rel=1e-8)


@pytest.mark.parametrize("effects", ["twoway", "random", "time", None])
def test_the_serial_test_finds_correlation_and_not_the_effects(effects):
    rng, shape = np.random.default_rng(2), (400, 4)
    x, e = rng.normal(size=(2, *shape)) * rng.lognormal(size=(400, 1))
    y = x + (effects in ("twoway", "random")) * rng.normal(size=(400, 1))
    y[rng.random(shape) < 0.15] = np.nan
    fits = (
        quiet(sp.Panel.from_arrays(y + u, x, effects=effects), cov_type="none")
        for u in (e, e.cumsum(axis=1))
    )
    clean, correlated = (fit.serial_test().p_value for fit in fits)
    assert clean > 0.02 and correlated < 1e-6


def test_cd_with_gaps_sums_the_correlations_of_pairs(make_panel):
    panel = make_panel(periods=7, effects="unit", missing=0.3, changing=False)
    fit = quiet(panel.array_model())
    v = pd.DataFrame(fit.residuals().T)
    terms = v.corr(min_periods=3) * np.sqrt(v.notna().T.astype(float) @ v.notna().astype(float))
    terms = terms.to_numpy()[np.triu_indices(24, 1)]
    terms = terms[~np.isnan(terms)]
    plain = terms.sum() / np.sqrt(len(terms))
    assert len(terms) < 276 and cd_test(v.T).statistic == pytest.approx(plain)
    assert fit.cd_test(small_sample=False).statistic == pytest.approx(plain)
    assert fit.cd_test().statistic == pytest.approx(terms.sum() / np.linalg.norm(terms))


def test_time_effects_do_not_make_the_cd_test_reject_but_a_factor_does():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 40, 60))
    factor = np.outer(rng.normal(size=40), rng.normal(size=60))
    clean, shared = (quiet(sp.Panel.from_arrays(x + e + f, x)) for f in (0, factor))
    assert clean.cd_test(small_sample=False).statistic < -5
    assert abs(clean.cd_test().statistic) < 3 and shared.cd_test().p_value < 1e-6
    periods = np.dstack([x, np.broadcast_to(np.eye(60), (40, 60, 60))])
    by_hand = quiet(sp.Panel.from_arrays(x + e, periods, effects="random"), cov_type="none")
    assert by_hand.cd_test().name == "Weighted CD test"


def test_absorbed_effects_complete_the_trend(make_panel):
    panel = make_panel(changing=False)
    frame = panel.frame.assign(group=np.random.default_rng(0).choice(list("abcd"), 120))
    fit = quiet(panel.model(frame, absorb="group"))
    trend = frame[["x1", "x2"]] @ fit.params[["x1", "x2"]]
    trend += frame.unit.map(fit.unit_effects.estimate) + frame.year.map(fit.time_effects.estimate)
    assert_allclose(
        trend + frame.group.map(fit.absorbed_effects["group"]), fit.predict(kind="trend")
    )
    assert quiet(panel.model()).absorbed_effects is None


def test_tests_that_do_not_apply_say_what_does(make_panel):
    panel = make_panel(changing=False)
    fixed, random = quiet(panel.model()), quiet(panel.model(effects="random"))
    unit, robust = quiet(panel.model(effects="unit")), quiet(panel.model(), "robust")
    for call, message in [
        (lambda: fixed.lm_tests(panel.lag), "without lag= and error="),
        (lambda: quiet(panel.model(**NONE)).lm_tests(panel.lag, small_sample=False), "balanced"),
        (fixed.hausman_test, 'effects="random"'),
        (lambda: random.hausman_test(fixed), "goes with"),
        (lambda: random.hausman_test(robust), "on the random fit alone"),
        (lambda: unit.lr_test(random), "hausman_test"),
        (lambda: fixed.lr_test(unit), "effects_test"),
        (lambda: robust.lr_test(fixed), "wald_test"),
        (lambda: quiet(panel.model(time_lags=1), cov_type="none").lr_test(fixed), "time lags"),
        (lambda: unit.effects_test("time"), "Fit a model with time effects"),
        (lambda: unit.serial_test(5), "5 apart"),
        (quiet(panel.model(ma=1)).serial_test, "ma="),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def lattice_panel(effects, shift=0.0, lag=True, **options):
    rng, w = np.random.default_rng(0), sp.Weights.knn(np.random.default_rng(1).random((40, 2)), 4)
    w, x = w.standardize("row"), rng.normal(size=(40, 6))
    y = sp.Panel.from_arrays(x, x, lag=w, effects="random").simulate(
        [0, 0.1, 0.3, 0.01, 0.01], rng=2
    )
    y[::7, 2] = np.nan
    model = sp.Panel.from_arrays(y + shift, x, lag=w if lag else None, effects=effects)
    return quiet(model, **options), w


@pytest.mark.parametrize("effects", [None, "random", "random+time", "twoway"])
def test_the_level_of_the_response_changes_no_error_and_no_test(effects):
    def numbers(shift):
        fit = lattice_panel(effects, shift, cov_type="cluster")[0]
        plain, w = lattice_panel(effects, shift, lag=False)
        hausman = [fit.hausman_test().statistic] if "random" in str(effects) else []
        return [*fit.std_errors[["x1", "lag"]], *plain.lm_tests(w).statistic, *hausman]

    assert_allclose(numbers(3000.0), numbers(0.0), rtol=1e-3)
