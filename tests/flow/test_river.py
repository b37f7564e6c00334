"""Flows along a river, whose weights have no eigenvalue but zero and long-lived powers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spcore as sp

N = 60


@pytest.mark.parametrize("backflow", [0, 1e-4])
def test_impacts_and_traces_reach_the_whole_river(backflow):
    rng = np.random.default_rng(0)
    w = np.diag(rng.uniform(0.95, 1.05, N - 1), 1) + backflow * np.eye(N, k=-1)
    v = np.roll(np.eye(N), 1, axis=1)
    size, noise = rng.normal(size=N), rng.normal(0, 0.1, (N, N))
    y = np.linalg.solve(np.eye(N) - 0.95 * w, size[:, None] + noise)
    model = sp.Flow.from_arrays(
        y, weights=w, origin_weights=v, dest={"size": size}, lags=["lag_dest"]
    )
    fit = model.fit()
    slope, lag = fit.estimates[:2]
    inverse = np.linalg.inv(np.eye(N) - lag * w)
    total = fit.impacts().loc[("size", "total"), "estimate"]
    assert_allclose(total, slope * inverse.sum() / N, rtol=1e-9)
    traces = sp.linalg.KroneckerFilter(w, v).traces([lag, 0, 0])
    assert_allclose(traces.gram[0, 0], N * np.sum((w @ inverse) ** 2), rtol=1e-9)
