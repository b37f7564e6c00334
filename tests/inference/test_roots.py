import numpy as np
import pytest

from spcore.exceptions import ParameterSpaceError
from spcore.inference import find_root, numerical_jacobian


def equations(x):
    if x[0] <= 0:
        raise ParameterSpaceError("outside")
    return np.array([np.log(x[0]) + x[1] - 2, np.arctan(x[1] - 2) + 0.1 * (x[0] - 1)])


def slopes(x):
    return np.array([[1 / x[0], 1], [0.1, 1 / (1 + (x[1] - 2) ** 2)]])


@pytest.mark.parametrize("jacobian", [None, slopes, -np.eye(2)])
def test_finds_the_root_with_any_source_of_slopes(jacobian):
    root = find_root(equations, [3.0, 2.5], jacobian=jacobian)
    assert root.converged
    np.testing.assert_allclose(root.x, [1, 2], atol=1e-8)


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_minimum_of_the_residual_is_not_a_root(start):
    root = find_root(lambda x: x**2 + 0.01, [start])
    assert not root.converged
    assert root.notices[0].flag == "not_converged"


def test_numerical_jacobian():
    x = np.array([0.7, 1.1])
    np.testing.assert_allclose(numerical_jacobian(equations, x), slopes(x), rtol=1e-9)
    forward = numerical_jacobian(equations, x, value=equations(x))
    np.testing.assert_allclose(forward, slopes(x), rtol=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_numerical_jacobian_at_an_edge(side):
    found = numerical_jacobian(lambda x: np.where(side * x >= 0, np.exp(x), np.nan), [0.0])
    np.testing.assert_allclose(found, [[1]], rtol=1e-5)
