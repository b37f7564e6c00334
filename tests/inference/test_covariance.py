import itertools

import numpy as np
import pytest

from spcore.inference import delta_method, form_covariance, invert_information, sandwich

NAMES = ["a", "b", "c"]
SCALE = np.array([1e9, 1.0, 1e-9])


def test_inverses_do_not_depend_on_units():
    rng = np.random.default_rng(0)
    x, jacobian = rng.normal(size=(20, 3)), rng.normal(size=(3, 3))
    scales = np.outer(SCALE, SCALE)
    inverse, notices = invert_information(x.T @ x * scales, NAMES)
    np.testing.assert_allclose(inverse * scales, np.linalg.inv(x.T @ x))
    robust, more = sandwich(jacobian * scales, x.T @ x * scales, NAMES)
    bread = np.linalg.inv(jacobian)
    np.testing.assert_allclose(robust * scales, bread @ x.T @ x @ bread.T)
    assert notices == more == ()


@pytest.mark.parametrize("invert", [invert_information, lambda h, names: sandwich(h, h, names)])
def test_a_singular_direction_blanks_only_its_parameters(invert):
    covariance, (notice,) = invert(np.array([[4.0, 0, 0], [0, 1, 1], [0, 1, 1]]), NAMES)
    np.testing.assert_allclose(covariance.diagonal(), [0.25, np.nan, np.nan])
    assert "singular" in notice.message
    assert "b, c" in notice.message
    np.testing.assert_allclose(delta_method(np.eye(3)[:2], covariance), [0.5, np.nan])


@pytest.mark.parametrize(
    ("corner", "words"), [(1 - 1e-12, "barely"), (2, "not positive"), (np.nan, "not finite")]
)
def test_trouble_is_named(corner, words):
    _, (notice,) = invert_information(np.array([[1, corner], [corner, 1.0]]), NAMES[:2])
    assert notice.flag == "weak_identification"
    assert words in notice.message


def test_form_covariance_against_every_outcome_of_skewed_errors():
    rng = np.random.default_rng(1)
    linear, quadratic = rng.normal(size=(4, 3)), rng.normal(size=(3, 4, 4))
    quadratic[0] = 0
    diagonals = np.einsum("kii->ik", quadratic[1:])
    support, chance = np.array([-1.0, 4.0]), np.array([0.8, 0.2])
    cases = np.array(list(itertools.product([0, 1], repeat=4)))
    v = support[cases]
    forms = v @ linear + np.einsum("si,kij,sj->sk", v, quadratic, v)
    found = form_covariance(
        linear.T @ linear,
        np.einsum("kij,lji->kl", quadratic, quadratic + quadratic.mT)[1:, 1:],
        linear.T @ diagonals,
        diagonals.T @ diagonals,
        sigma2=4.0,
        skewness=chance @ support**3 / 8,
        kurtosis=chance @ support**4 / 16 - 3,
    )
    np.testing.assert_allclose(found, np.cov(forms.T, aweights=chance[cases].prod(axis=1), ddof=0))
