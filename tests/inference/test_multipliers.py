import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from spcore._data import add_durbin, array_design
from spcore.inference import (
    Multipliers,
    linear_impacts,
    linear_unit_impacts,
    spatial_multipliers,
    unit_multipliers,
)
from spcore.linalg import SpatialFilter

N = 60


def random_weights(rng, symmetric=False):
    w = (rng.random((N, N)) < 0.06) * rng.random((N, N)) * (1 - np.eye(N))
    if symmetric:
        w = w + w.T
        w /= np.maximum(w.sum(axis=1, keepdims=True), 1e-9)
    return sparse.csr_array(w / 2)


@pytest.mark.parametrize("backend", ["dense", "supernodal"])
@pytest.mark.parametrize(("p", "symmetric"), [(0, False), (1, True), (2, False)])
def test_against_the_dense_inverse(p, symmetric, backend):
    rng = np.random.default_rng(p)
    lags = [random_weights(rng, symmetric) for _ in range(p)]
    durbin = [random_weights(rng), random_weights(rng)] if backend == "dense" or not p else lags
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 2))])
    design = add_durbin(array_design(np.arange(N), x, ["one", "a", "b"]), durbin, ["b"])
    k = len(design.names)
    theta = np.r_[rng.normal(size=k), [0.5, -0.2][:p], 1.0]
    root = rng.normal(size=(theta.size, theta.size))

    def matrices(t):
        z = np.linalg.inv(np.eye(N) - sum(d * w for d, w in zip(t[k:-1], lags, strict=True)))
        spill = sum(d * w for d, w in zip(t[3:k], durbin, strict=True))
        return np.array([z * t[1], z @ (t[2] * np.eye(N) + spill)])

    def impacts(t):
        direct, total = np.einsum("tii->t", matrices(t)), matrices(t).sum(axis=(1, 2))
        return np.column_stack([direct, total - direct, total]).ravel() / N

    filter = SpatialFilter(lags, backend=backend) if p else None
    multipliers = spatial_multipliers(filter, theta[k:-1], durbin)
    table = linear_impacts(multipliers, design, theta, root @ root.T)
    jacobian = np.array([impacts(theta + 1e-20j * e).imag * 1e20 for e in np.eye(theta.size)])
    assert list(table.index.unique("term")) == ["a", "b"]
    np.testing.assert_allclose(table.estimate, impacts(theta), atol=1e-13)
    np.testing.assert_allclose(
        table.std_error, np.linalg.norm(root.T @ jacobian, axis=0), atol=1e-13
    )

    per_unit = unit_multipliers(filter, theta[k:-1], durbin, N)
    units = linear_unit_impacts(per_unit, design, theta, pd.RangeIndex(N))["b"]
    full = matrices(theta)[1]
    np.testing.assert_allclose(units.direct, full.diagonal())
    np.testing.assert_allclose(units.direct + units.spill_in, full.sum(axis=1))
    np.testing.assert_allclose(units.direct + units.spill_out, full.sum(axis=0), atol=1e-13)


def test_average_over_periods():
    parts = [Multipliers(np.full((1, 3), v), np.full((1, 3, 1), -v)) for v in (1.0, 5.0)]
    mean = Multipliers.average(parts, [3, 1])
    assert (mean.values == 2).all()
    assert (mean.gradients == -2).all()
