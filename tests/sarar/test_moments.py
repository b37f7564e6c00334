import numpy as np
import pytest
from numpy.testing import assert_allclose

from reference import sarar as reference
from spcore import SARAR
from spcore.exceptions import BoundaryWarning, InputError, ParameterSpaceError
from spcore.sarar.criterion import PolynomialMoments
from spcore.sarar.moments import initial_gmm


@pytest.mark.parametrize("name", ["same", "different", "two each"])
def test_gs2sls_matches_the_dense_steps(sample, name):
    case = sample(name)
    result = case.model.fit("gs2sls")
    estimates, covariance = reference.gs2sls(*case.arrays)
    assert_allclose(result.estimates, estimates, atol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", ["lag", "two errors", "same similar", "two each"])
def test_best_gmm_matches_the_dense_moments(sample, name, route):
    case = sample(name)
    model = case.model
    result = model.fit("gmm")
    initial = initial_gmm(model._problem, model._options("gmm", None, None, None, 100))
    estimates, covariance = reference.best_gmm(*case.arrays, initial)
    assert_allclose(result.estimates, estimates, atol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-5, atol=1e-9)
    test = result.overidentification
    assert (test.df if test else 0) == model.order[0]


def test_gmm_on_shared_weights_starts_from_indirect_inference(sample):
    model = sample("same similar").model
    initial = initial_gmm(model._problem, model._options("gmm", None, None, None, 100))
    assert_allclose(initial, model.fit("ii").estimates, atol=1e-5)


def test_moments_have_the_right_derivatives():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(30, 12))
    images = [rng.normal(size=(30, 30)) @ columns for _ in range(2)]
    moments, theta = (
        PolynomialMoments.build(columns, rng.normal(size=(30, 2)), images, 2),
        rng.normal(size=5),
    )
    _, first, second = moments.expand(theta)
    assert_allclose(first, reference.jacobian(lambda t: moments.expand(t)[0], theta), atol=1e-5)
    slopes = reference.jacobian(lambda t: moments.expand(t)[1].ravel(), theta)
    assert_allclose(second.reshape(-1, 5), slopes, atol=1e-5)


def test_gs2sls_needs_a_regressor_that_varies_and_gmm_does_not(sample):
    case = sample("lag", k=1)
    with pytest.raises(InputError, match="instruments"):
        case.model.fit("gs2sls")
    assert case.model.fit("gmm").params["lag[1]"] == pytest.approx(0.4, abs=0.2)


def test_an_estimate_outside_the_parameter_space_is_flagged(sample):
    _, x, lag, _ = sample("lag").arrays
    y = np.linalg.solve(np.eye(120) - 1.3 * lag[0], x @ [1, 5, 5] + np.sin(np.arange(120)))
    with pytest.warns(BoundaryWarning, match="outside"):
        result = SARAR.from_arrays(y, x, lag=lag).fit("gs2sls")
    with pytest.raises(ParameterSpaceError):
        result.predict()
