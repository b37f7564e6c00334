import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from reference import probit as reference
from spcore import Probit, Weights
from spcore.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    ParameterSpaceError,
)
from spcore.inference.pairwise.options import read_starts
from spcore.probit.interpolation import InterpolatedMoments


@pytest.mark.parametrize("pairs", ["matched", "consecutive"])
@pytest.mark.filterwarnings("ignore:The data hardly tell")
def test_estimate_is_the_maximum_of_the_papers_likelihood(sample, kind, pairs):
    model = sample.model(kind, pairs=pairs)
    fit = model.fit(draws=2)
    theta, free = sample.theta(fit.params)
    arguments = (sample.y, sample.x, *sample.dense(), sample.positions(model))
    assert fit.converged and fit.nobs == 241
    assert fit.loglik == pytest.approx(reference.loglik(theta, *arguments), abs=1e-9)
    assert model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-10)
    score = reference.derivative(lambda t: reference.loglik(t, *arguments), theta)
    assert_allclose(score[free], 0, atol=2e-5)


def test_dense_weights_and_durbin_terms_agree_with_a_general_optimiser(make_sample):
    sample = make_sample(90, seed=3)
    w = Weights.inverse_distance(sample.data[["east", "north"]]).standardize("spectral")
    d = sample.dense()[0]
    model = Probit.from_arrays(sample.y, sample.x, lag=w, durbin=["x2"], durbin_weights=d)
    fit = model.fit(draws=2)
    assert fit.names == ("x1", "x2", "x3", "W:x2", "lag")
    x = np.column_stack([sample.x, d @ sample.x[:, 1]])
    arguments = (sample.y, x, w.sparse.toarray(), 0 * d, model.pairs.to_numpy())
    bounds = [(None, None)] * 4 + [(-1, 0.95)]
    best = minimize(
        lambda t: -reference.loglik(np.append(t, 0), *arguments), np.zeros(5), bounds=bounds
    )
    assert_allclose(fit.estimates, best.x, atol=1e-3)
    assert fit.loglik >= -best.fun - 1e-9


def test_derivatives_match_finite_differences(sample, kind):
    likelihood = sample.model(kind)._problem.likelihood
    signs, size = likelihood.signs(sample.y), likelihood.field.size
    theta = np.array([0.1, -0.6, 0.9, 0.55, -0.35])[: 3 + size]
    interpolated = InterpolatedMoments(likelihood, np.full(size, 0.3))

    def exact(t):
        return likelihood.evaluate(likelihood.moments(t[3:], slopes=True), t[:3], signs)

    def smooth(t):
        return likelihood.evaluate(interpolated(t[3:]), t[:3], signs)

    for at in (exact, smooth):
        expected = reference.derivative(lambda t, at=at: at(t).value, theta)
        assert_allclose(at(theta).gradient, expected, rtol=1e-7, atol=1e-6)
    curvature = reference.derivative(lambda t: smooth(t).gradient, theta)
    assert_allclose(smooth(theta).hessian, curvature, rtol=1e-6, atol=1e-6)
    curvature = reference.derivative(lambda t: exact(t).gradient, theta)
    assert_allclose(exact(theta).hessian[:3], curvature[:3], rtol=1e-6, atol=1e-6)


def test_one_wild_outlier_leaves_the_gradient_exact(sample):
    data = sample.data.copy()
    data.loc[data["y"].idxmin(), "a"] = 60.0
    likelihood = sample.model(data=data)._problem.likelihood
    signs = likelihood.signs(sample.model(data=data)._problem.y)
    theta = likelihood.from_user @ [0.2, 1, -0.7, 0.45]

    def at(t):
        return likelihood.evaluate(likelihood.moments(t[3:], slopes=True), t[:3], signs)

    assert at(theta).value < -1000
    assert_allclose(
        at(theta).gradient, reference.derivative(lambda t: at(t).value, theta), rtol=1e-6
    )


def test_the_search_goes_beyond_minus_one(make_sample):
    fit = make_sample(601, theta=(0, 2, -1.5, -1.3, 0)).model().fit(draws=100)
    assert fit.params["lag"] < -1.05
    assert abs(fit.params["lag"] + 1.3) < 3 * fit.std_errors["lag"]
    assert not fit.flags


def test_scale_of_the_weights_only_rescales_the_coefficient(sample):
    fit = sample.model().fit(draws=50)
    binary = Probit("y ~ a + b", sample.data, lag=sample.lag.standardize("binary"), unit="id")
    assert_allclose(
        binary.fit(draws=50).tidy().iloc[:, :2] * np.c_[[1, 1, 1, 4]],
        fit.tidy().iloc[:, :2],
        rtol=1e-6,
    )


def test_units_of_the_regressors_do_not_matter(sample):
    fit = sample.model().fit(draws=50)
    data = sample.data.assign(a=sample.data["a"] * 1e9, b=sample.data["b"] * 1e-9)
    scaled, units = sample.model(data=data).fit(draws=50), [1, 1e9, 1e-9, 1]
    assert_allclose(scaled.params * units, fit.params, rtol=1e-8)
    assert_allclose(scaled.std_errors * units, fit.std_errors, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The data hardly tell")
def test_profile_peaks_at_the_estimate(sample, kind):
    fit, name = sample.model(kind).fit(draws=2), kind.split("+")[-1]
    profile = fit.profile(name, fit.params[name] + np.array([-0.1, 0, 0.1]))
    assert profile.iloc[1] == pytest.approx(fit.loglik, abs=1e-7)
    assert profile.argmax() == 1
    assert fit.profile(name, [1.5]).isna().all()
    moved = fit.params.copy()
    moved[name] += 0.1
    assert profile.iloc[2] > fit.model.loglik(moved)


def test_default_profile_covers_the_estimate(sample):
    fit = sample.model().fit(draws=2)
    assert fit.profile().idxmax() == fit.params["lag"]


def test_the_higher_of_two_peaks_is_found_and_the_other_reported(make_sample):
    sample = make_sample(401, seed=0, theta=(0, 0.15, 0, 0.75, 0))
    model = Probit(
        "y ~ a", sample.data, lag=sample.lag, error=sample.lag, unit="id", pairs="correlated"
    )
    with pytest.warns(IdentificationWarning):
        fit = model.fit(draws=40)
        each = [model.fit(draws=40, starts=start) for start in [(0.7, 0), {"lag": 0, "error": 0.7}]]
    assert abs(each[0].params["lag"] - each[1].params["lag"]) > 0.3
    assert fit.loglik == pytest.approx(max(one.loglik for one in each), abs=1e-8)
    assert "multiple_solutions" in fit.flags


@pytest.mark.parametrize(
    ("kind", "starts", "points", "grid"),
    [
        ("lag", 2, [[0], [0.8]], True),
        ("lag", 0, [[0]], False),
        ("lag", -1, [[-1]], False),
        ("lag", [0.1, 0.2], [[0.1], [0.2]], False),
        ("lag+error", 0.3, [[0.3, 0.3]], False),
        ("lag+error", [0.1, 0.2], [[0.1, 0.2]], False),
        ("lag+error", [0.1, (0.2, 0.3)], [[0.1, 0.1], [0.2, 0.3]], False),
        ("lag+error", {"error": 0.1, "lag": 0.2}, [[0.2, 0.1]], False),
    ],
)
def test_a_count_of_starts_joins_the_grid_and_values_replace_it(sample, kind, starts, points, grid):
    model = sample.model(kind)
    found = read_starts(starts, model._parameters, model._problem.field)
    assert_allclose(found[0], points)
    assert found[1] is grid


@pytest.mark.parametrize("cov_type", ["sandwich", "none"])
def test_same_weights_warn_only_when_regressors_are_weak(make_sample, cov_type):
    def fit(theta):
        sample = make_sample(301, theta=theta)
        model = Probit("y ~ a + b", sample.data, lag=sample.lag, error=sample.lag, unit="id")
        return model.fit(cov_type=cov_type)

    assert "weak_identification" not in fit((0, 1.5, -1, 0.5, 0)).flags
    with pytest.warns(IdentificationWarning) as caught:
        assert "weak_identification" in fit((0, 0, 0, 0.5, 0)).flags
    assert any("same weights" in str(warning.message) for warning in caught)


def test_a_boundary_estimate_warns():
    rng = np.random.default_rng(0)
    couples = np.kron(np.eye(40), [[0, 1], [1, 0]])
    y, x = np.repeat(rng.integers(0, 2, 40), 2), np.ones(80)
    with pytest.warns(BoundaryWarning, match=r"error = 0.999 lies on the boundary"):
        fit = Probit.from_arrays(y, x, error=couples).fit()
    assert "boundary" in fit.flags and "boundary" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize("cov_type", ["sandwich", "latent_bootstrap"])
@pytest.mark.parametrize("complete", [False, True])
def test_separation_names_the_regressor(sample, kind, complete, cov_type):
    data = sample.data.copy()
    data["tell"] = data["y"] + 0.3 * data["east"] if complete else data["y"] * (data["east"] < 0.1)
    with pytest.warns(IdentificationWarning, match=r"Separation.* by 'tell'\."):
        fit = sample.model(kind, "y ~ a + b + tell", data).fit(cov_type=cov_type, draws=8)
    assert "separation" in fit.flags


def test_running_out_of_iterations_warns(sample):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not sample.model().fit(max_iter=1, draws=2).converged


def test_points_outside_the_space_are_refused(sample):
    model = sample.model("lag+error")
    for call in (model.loglik, model.simulate, model.simulate_estimates):
        with pytest.raises(ParameterSpaceError):
            call([0, 1, 1, 0.2, 1.01])
    with pytest.raises(ParameterSpaceError):
        model.fit(starts=[1.2, 0])


@pytest.fixture(scope="module")
def katrina(data_dir):
    data = pd.read_csv(data_dir / "katrina" / "katrina.csv").drop_duplicates(["long", "lat"])

    def model(response, neighbours):
        w = Weights.knn(data[["long", "lat"]], neighbours, metric="euclidean").standardize()
        formula = f"{response} ~ {' + '.join(data.columns[3:11])}"
        return Probit(formula, data, lag=w, pairs="consecutive")

    return model


def test_katrina(katrina):
    """Thirteen firms have tied neighbours, so the third digit depends on how ties are broken."""
    fit = katrina("y1", 11).fit()
    assert fit.nobs == 658
    assert fit.params["lag"] == pytest.approx(0.477, abs=0.005)
    assert fit.params["flood_depth"] == pytest.approx(-0.147, abs=0.002)
    assert fit.loglik == pytest.approx(-330.62, abs=0.05)
    assert_allclose(fit.std_errors[["Intercept", "lag"]], [2.85, 0.143], rtol=0.1)
    table_a8 = [-5.272, -0.136, 0.510, -0.340, -0.361, -0.453, 0.034, 0.560, 0.059, 0.515]
    assert fit.model.loglik(table_a8) == pytest.approx(-330.73, abs=0.05)
    assert katrina("y2", 15).fit().params["lag"] == pytest.approx(0.585, abs=0.005)
    assert katrina("y3", 15).fit().params["lag"] == pytest.approx(0.627, abs=0.005)
