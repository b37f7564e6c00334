from functools import cache

import numpy as np
import pandas as pd
import pytest
from limited_sample import (
    KINDS,
    assert_derivatives,
    assert_peak,
    assert_sandwich,
    dense_effects,
    errors_of,
    padded,
    sample,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

from reference import limited as reference
from spcore import SARAR, Tobit, Weights
from spcore.exceptions import (
    DataWarning,
    IdentificationWarning,
    InputError,
    ParameterSpaceError,
    SpcoreWarning,
)
from spcore.linalg import SpatialFilter
from spcore.tobit.equilibrium import CensoredLag

CASE, LIMIT, FORMS = sample(), 0.3, ("observed", "latent")


def response(form, case=CASE):
    if form == "latent":
        return case.latent.clip(LIMIT)
    return reference.equilibrium(0.45, case.dense[0], case.forcing, LIMIT)


def model(form, kind="lag", case=CASE, y=None, **options):
    y = response(form, case) if y is None else y
    return case.model(Tobit, y, kind, **{"form": form, "censor_at": LIMIT} | options)


@cache
def fit(form, kind="lag"):
    return model(form, kind).fit()


def observed_loglik(params):
    return reference.observed_loglik(params, response("observed"), CASE.x(), CASE.dense, LIMIT)


def test_the_observed_form_has_the_dense_peak_and_hessian():
    result = fit("observed")
    assert_peak(result, observed_loglik)
    params, free = padded(result)
    hessian = reference.slopes(
        lambda p: reference.slopes(observed_loglik, p, free, 1e-4), params, free, 1e-4
    )
    assert_allclose(result.covariance, np.linalg.inv(-hessian), rtol=1e-4, atol=1e-7)
    assert_allclose(result.profile("lag", result.params["lag"]), result.loglik)
    assert_allclose(result.aic, 12 - 2 * result.loglik)


@pytest.mark.parametrize("kind", KINDS)
def test_the_latent_form_has_the_dense_peak(kind):
    result, y = fit("latent", kind), response("latent")
    pairs = CASE.positions(result.model)
    assert_peak(result, lambda p: reference.latent_loglik(p, y, CASE.x(), CASE.dense, pairs, LIMIT))
    assert_allclose(result.profile(None, result.estimates[4]), result.loglik, rtol=1e-9)
    assert result.aic is None


def test_pairwise_derivatives_are_finite_differences():
    problem = fit("latent", "lag+error")._problem
    theta = problem.pairwise.internal(np.array([0.1, 1, -0.5, 0.2, 0.3, -0.4, 1.3]))
    assert_derivatives(problem.pairwise, problem.response, theta)


def test_the_sandwich_is_that_of_simulated_scores():
    result = fit("latent", "lag+error")
    problem = result._problem

    def respond(rng):
        y = problem.draw(result.estimates, rng)
        return problem.pairwise.response(y, y > LIMIT)

    assert_sandwich(result, respond, problem.pairwise)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "conley", "coords": sample(901).data[["east", "north"]]},
        {"cov_type": "cluster", "cluster": np.arange(901) % 300},
        {"cov_type": "hac", "coords": ["east", "north"], "neighbours": 4},
    ],
)
@pytest.mark.filterwarnings("ignore:The pairwise likelihood is itself")
def test_other_covariances_agree_where_the_model_holds(options):
    large = model("latent", case=sample(901))
    assert_allclose(large.fit(draws=200, **options).std_errors, large.fit().std_errors, rtol=0.25)


def test_without_censoring_the_observed_form_is_the_linear_model():
    ours = model("observed", y=CASE.latent, censor_at=-50, durbin=True).fit()
    linear = CASE.model(SARAR, CASE.latent, durbin=True).fit("ml", cov_type="observed")
    assert ours.flags == {"nothing_censored"}
    assert_frame_equal(ours.tidy(), linear.tidy(), atol=1e-5)
    assert_allclose(ours.loglik, linear.loglik)
    assert_allclose(ours.predict(draws=4), linear.predict(), atol=1e-5)
    assert_allclose(ours.residuals(), linear.residuals(), atol=1e-5)
    expected = linear.marginal_effects()
    assert_frame_equal(ours.marginal_effects(kind="uncensored"), expected, atol=1e-5)
    assert_frame_equal(ours.marginal_effects(draws=4).iloc[:, :6], expected, atol=1e-5)
    errors = ours.unit_impacts(std_errors=True, draws=4)
    assert_frame_equal(errors, linear.unit_impacts(std_errors=True), atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_censoring_from_above_is_the_mirror_image_in_any_units(form):
    below, scale = fit(form), -1e6
    above = model(form, y=scale * response(form), censor_at=scale * LIMIT, censored="above").fit()
    factors = np.array([scale] * 4 + [1, scale**2])
    assert_allclose(above.estimates / factors, below.estimates, atol=1e-6)
    assert_allclose(above.std_errors / abs(factors), below.std_errors, rtol=1e-5)
    assert_allclose(above.predict() / scale, below.predict(), atol=1e-5)
    assert_allclose(above.predict(kind="probability"), below.predict(kind="probability"), atol=1e-5)
    assert_allclose(above.residuals() / scale, below.residuals(), atol=1e-5)
    effects = [one.marginal_effects(draws=4)[["estimate", "std_error"]] for one in (above, below)]
    assert_allclose(effects[0] / [scale, -scale], effects[1], atol=1e-5)
    assert above.simulate(rng=0).max() == scale * LIMIT


def test_latent_effects_are_differences_of_dense_means():
    case = sample(41)
    result = model("latent", "lag", case, durbin=True).fit()

    def mean(params, x):
        return reference.latent_mean(params, x, case.dense, LIMIT)

    def effects(params):
        return dense_effects(case, params, mean).ravel()

    table, params = result.marginal_effects(["a", "old"]), padded(result)[0]
    assert_allclose(result.predict(), mean(params, case.x(True)))
    assert_allclose(table["estimate"], effects(params), atol=1e-7)
    assert_allclose(table["std_error"], errors_of(result, effects), rtol=1e-4)


def test_observed_effects_are_differences_of_dense_equilibria():
    case = sample(41)
    result = model("observed", "lag", case, durbin=True).fit()
    shocks, w = np.random.default_rng(1).normal(size=(41, 150)), sparse.csr_array(case.dense[0])

    def mean(params, x):
        forcing = (x @ params[:6])[:, None] + np.sqrt(params[-1]) * np.hstack([shocks, -shocks])
        return reference.equilibrium(params[6], w, forcing, LIMIT, 10).mean(axis=1)

    def effects(params):
        return dense_effects(case, params, mean).ravel()

    table, params = result.marginal_effects(["a", "old"], draws=200), padded(result)[0]
    predicted = result.predict()
    gap = np.sqrt(np.mean((predicted - mean(params, case.x(True))) ** 2))
    assert gap < 2 * predicted.attrs["simulation_error"] < 0.06
    assert (table["simulation_error"] < 0.05 * table["std_error"]).all()
    assert_allclose((table["estimate"] - effects(params)) / table["std_error"], 0, atol=0.1)
    assert_allclose(table["std_error"], errors_of(result, effects, 0.03), rtol=0.04)


@pytest.mark.parametrize("form", FORMS)
def test_residuals_are_conditional_means_of_the_errors(form):
    result, y = fit(form), response(form)
    if form == "observed":
        centre, sd = result.predict(kind="structural"), np.sqrt(result.params["sigma2"])
        found = result.residuals() / sd
    else:
        centre, covariance, (sigma2,) = reference.moments(padded(result)[0], CASE.x(), CASE.dense)
        found, sd = result.residuals("generalized"), np.sqrt(sigma2 * covariance.diagonal())
    z = np.asarray((y - centre) / sd)
    expected = np.where(y > LIMIT, z, reference.stats.truncnorm.mean(-np.inf, z))
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("style", "lag"),
    [("row", 0.6), ("row", 0.9995), ("row", -1.3), ("binary", 0.12), ("knn", -1.2)],
)
def test_the_solver_finds_the_equilibrium_on_any_weights(style, lag):
    w = Weights.lattice(9, 9, "queen")
    w = {"row": w.standardize("row"), "binary": w, "knn": Weights(CASE.dense[0])}[style].sparse
    solve = CensoredLag(SpatialFilter(w), lag, -0.2)
    forcing = np.random.default_rng(0).normal(0.2, 1, (w.shape[0], 2))
    y = solve(forcing)
    assert_allclose(y, np.maximum(lag * w @ y + forcing, -0.2), rtol=0, atol=1e-10 * y.max())
    assert bool(solve.notices) == (style == "knn")


def test_simulation_says_when_the_equilibrium_may_not_be_unique():
    params, simulate = dict(fit("observed").params), model("observed").simulate
    with pytest.warns(IdentificationWarning, match="may not be unique"):
        simulate(params | {"lag": -1.1}, rng=0)
    for change in ({"lag": 1.0}, {"sigma2": -1.0}):
        with pytest.raises(ParameterSpaceError):
            simulate(params | change)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_in_single_precision_is_recognised(sign):
    y, side = sign * response("observed").astype("f4"), "below" if sign > 0 else "above"
    result = model("observed", y=y, censor_at=sign * LIMIT, censored=side).fit()
    assert result.n_censored == fit("observed").n_censored > 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censor_at": 0.5}, "below the censoring point 0.5 for .* rows .*minimum is 0.3"),
        ({"censor_at": 2, "censored": "above"}, "above the censoring point 2"),
        ({"y": -response("observed"), "censor_at": -LIMIT}, 'censored="above"'),
        ({"censor_at": np.nan}, "finite number"),
        ({"censored": "left"}, "censored"),
        ({"kind": "lag+error"}, 'form="latent"'),
        ({"pairs": "matched"}, 'form="latent"'),
        ({"y": np.full(121, LIMIT)}, "Only 0 responses"),
        ({"y": CASE.latent > 0, "censor_at": 0}, "use Probit"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        model("observed", **options).fit()


@pytest.mark.parametrize("form", FORMS)
def test_a_category_that_is_always_censored_is_flagged(form):
    with pytest.warns(IdentificationWarning) as caught:
        model(form, y=np.where(CASE.data["old"], LIMIT, response(form))).fit()
    assert "by 'old" in str(caught[0].message)


@pytest.mark.parametrize("reference_level", [False, True])
def test_separation_in_the_observed_form_leaves_the_errors_of_the_other_rows(reference_level):
    gone = CASE.data["old"].to_numpy() != reference_level
    y = np.where(gone, LIMIT, response("observed"))
    with pytest.warns(IdentificationWarning, match="Separation"):
        result = model("observed", y=y).fit()
    unbounded = ["Intercept"] * reference_level + [result.names[3]]
    assert (result.flags, list(result.std_errors.pipe(lambda s: s.index[s.isna()]))) == (
        {"separation"},
        unbounded,
    )

    def limit(p):
        x = np.column_stack([~gone, CASE.x()[:, 1:3], gone])
        return reference.observed_loglik(np.r_[p[:3], -99, p[3], 0, p[4]], y, x, CASE.dense, LIMIT)

    point, free = result.estimates[[0, 1, 2, 4, 5]], np.arange(5)
    point[0] += reference_level * result.estimates[3]
    hessian = reference.slopes(lambda p: reference.slopes(limit, p, free, 1e-4), point, free, 1e-4)
    expected = np.sqrt(np.linalg.inv(-hessian).diagonal())
    assert_allclose(result.std_errors[["a", "b", "lag", "sigma2"]], expected[1:], rtol=1e-4)
    errors = result.marginal_effects(draws=4)["std_error"].unstack()
    assert errors.isna().sum(axis=1).to_dict() == {"a": 0, "b": 0, result.names[3]: 3}


def test_the_observed_form_points_to_the_latent_for_dependent_errors():
    with pytest.raises(InputError, match='form="latent" has it'):
        model("observed").fit(cov_type="cluster", cluster="old")


def test_spatial_intervals_of_the_observed_form_are_those_of_the_profile_likelihood():
    result = fit("observed")
    heights = result.profile("lag", result.spatial_intervals(0.9).loc["lag"])
    assert_allclose(2 * (result.loglik - heights), 2.7055, rtol=0.01)
    with pytest.raises(InputError, match="standard errors"):
        model("observed").fit(cov_type="none").spatial_intervals()


def test_intervals_of_effects_lean_as_the_dense_second_derivative_says():
    result = fit("latent")
    table, lag = result.marginal_effects("a", kind="uncensored"), result.names.index("lag")
    total, (beta, rho) = table.loc["a", "total"], result.params[["a", "lag"]]
    # The total is β m for the multiplier m = 1 / (1 − lag), whose second derivative is 2 dβ dm.
    change = np.diag([1, (1 - rho) ** -2])
    covariance = change @ result.covariance[np.ix_([1, lag], [1, lag])] @ change
    step = covariance @ [1 / (1 - rho), beta] / total.std_error
    bend = 2 * step.prod() / total.std_error
    ends = total.estimate + total.std_error * np.expm1(bend * np.array([-1.96, 1.96])) / bend
    assert abs(bend) > 0.02
    assert_allclose(total[["conf_low", "conf_high"]], ends, rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_response_far_from_zero_is_not_taken_for_separation(form):
    result = model(form, y=response(form) + 1e4, censor_at=LIMIT + 1e4).fit(cov_type="none")
    assert not result.flags
    assert_allclose(result.estimates[1:], fit(form).estimates[1:], atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_skewness_and_unequal_variances_are_flagged(form):
    case = sample(901)
    assert not model(form, case=case).fit(draws=80).flags
    faults = {
        "unequal_variances": case.shocks * np.exp(0.5 * case.data["a"].to_numpy()),
        "skewed_errors": np.random.default_rng(0).exponential(size=901) - 1,
    }
    for flag, shocks in faults.items():
        with pytest.warns(SpcoreWarning, match="score test"):
            result = model(form, case=type(case)(case.data, case.dense, shocks)).fit(draws=80)
        assert flag in result.flags


@pytest.mark.filterwarnings("ignore:A score test")
def test_boston_beside_the_posterior_of_spatialprobit(data_dir):
    tracts = pd.read_csv(data_dir / "boston" / "tracts.csv")
    w = Weights.from_edges(pd.read_csv(data_dir / "boston" / "links.csv")).standardize("row")
    terms = (
        "CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + np.log(DIS) + np.log(RAD) + TAX"
        " + PTRATIO + B + np.log(LSTAT)"
    )
    formula, names = f"np.log(50 / CMEDV) ~ {terms}", ["lag", "np.log(LSTAT)"]
    observed, latent = (Tobit(formula, tracts, lag=w, unit="id", form=f).fit() for f in FORMS)
    assert latent.n_censored == 16
    # One chain of R's spatialprobit, on the full likelihood. The two estimators need agree only
    # where the model holds: not on these data, but on responses drawn at the chain's means.
    means, spreads = np.array([0.532, 0.2187]), np.array([0.029, 0.0196])
    assert "unequal_variances" in latent.flags
    truth = {**observed.params, **dict(zip(names, means, strict=True))}
    found = []
    for seed in range(8):
        drawn = tracts.assign(y=latent.model.simulate(truth, rng=seed))
        model = Tobit(f"y ~ {terms}", drawn, lag=w, unit="id", form="latent")
        found.append(model.fit(cov_type="none").params[names])
    assert (abs(np.mean(found, axis=0) - means) < spreads).all()
    problem, dense = latent._problem, latent._problem.field.lag.matrices[0].toarray()
    arrays = problem.y, problem.x, (dense, dense), problem.pairing.pairs
    assert_allclose(latent.loglik, reference.latent_loglik(padded(latent)[0], *arrays, 0))


def test_a_heap_away_from_the_censoring_point_warns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=100)})
    table["y"] = np.minimum(10 + table.x + rng.normal(size=100), 11)
    with pytest.warns(DataWarning, match='pass censor_at=11.0 and censored="above"'):
        Tobit("y ~ x", table, lag=Weights.lattice(10, 10).standardize("row")).fit()


def test_a_point_whose_variances_rounding_ruins_counts_as_outside_the_space():
    rng = np.random.default_rng(0)
    points, x = rng.random((1000, 2)), rng.normal(size=1000)
    w, m = (Weights.knn(points, k).standardize("row") for k in (6, 3))
    y = (x + rng.normal(size=1000)).clip(0)
    model = Tobit.from_arrays(y, x, lag=w, error=m, form="latent")
    with pytest.raises(ParameterSpaceError, match="too near the edge"):
        model.loglik([1.0, 0.92225532, 0.999, 1.0])
