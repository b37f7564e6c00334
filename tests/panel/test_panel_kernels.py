"""The panel's compiled products against plain matrix algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from spcore.panel.regression import PanelRegression
from spcore.panel.serial import invertible


@pytest.mark.parametrize("ma", [0, 2])
def test_gram_matrix_is_that_of_the_dummies(make_panel, ma):
    problem = make_panel(0, ma=ma).model()._problem
    point = PanelRegression(problem, np.array([0.4, -0.3, 0.5, 0.2][: 2 + ma]), True)
    a, b = (
        np.eye(120) - f.coefficients * f.process.matrices[0].toarray()
        for f in (point.lag, point.error)
    )
    z = b @ np.hstack([a[:, problem.dummies.missing], problem.effects.dummies.toarray()])
    gram = z.T @ block_diag(*[point.serial.precision] * 24) @ z
    assert_allclose(point.projection.factor.solve(gram), np.eye(len(gram)), atol=1e-10)


def test_the_invertible_moving_average_has_the_same_autocorrelations():
    for coefficients in np.random.default_rng(0).normal(0, 1.5, (20, 3)):
        before, after = np.r_[1, coefficients], np.r_[1, invertible(coefficients)]
        assert np.abs(np.roots(after)).max() <= 1
        assert_allclose(*(np.correlate(c, c, "full") / (c @ c) for c in (before, after)))
