from typing import ClassVar

import numpy as np
import pytest
from effect_checks import EffectChecks, sample
from numpy.testing import assert_allclose

from spcore import SARAR


class TestSARAR(EffectChecks):
    model = SARAR
    options: ClassVar = {"method": "ml"}
    response = staticmethod(np.asarray)


@pytest.mark.parametrize("method", ["ml", "ii"])
def test_unit_impacts_and_their_errors_with_two_lags(method):
    data, (w, m, d), weights = sample().data, sample().dense, sample().weights
    fit = SARAR(
        "y ~ a", data, unit="id", lag=weights[:2], durbin=True, durbin_weights=weights[2]
    ).fit(method)

    def dense(theta):
        identity = np.eye(len(w))
        full = np.linalg.solve(
            identity - theta[3] * w - theta[4] * m, theta[1] * identity + theta[2] * d
        )
        own = full.diagonal()
        return np.column_stack([own, full.sum(axis=1) - own, full.sum(axis=0) - own])

    steps = 1e-20j * np.eye(len(fit.names))
    gradients = np.stack([1e20 * dense(fit.estimates + step).imag for step in steps], axis=-1)
    errors = np.sqrt((gradients @ fit.covariance * gradients).sum(axis=-1))
    assert_allclose(fit.unit_impacts().loc[data["id"]], dense(fit.estimates), atol=1e-12)
    assert_allclose(fit.unit_impacts(std_errors=True).loc[data["id"]], errors, atol=1e-12)
