from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from spcore import HSAR, Weights


@dataclass
class Sample:
    """Simulated arrays, and the same data as a shuffled table with text ids."""

    y: np.ndarray
    x: np.ndarray
    w: np.ndarray
    m: np.ndarray
    ids: np.ndarray
    data: pd.DataFrame

    def weights(self, matrix):
        order = np.random.default_rng(np.count_nonzero(matrix)).permutation(len(matrix))
        return Weights(matrix[np.ix_(order, order)], ids=self.ids[order])

    def model(self, formula="y ~ a + b", data=None, lag=None, **options):
        lag = self.w if lag is None else lag
        weights = [self.weights(w) for w in lag] if isinstance(lag, list) else self.weights(lag)
        data = self.data if data is None else data
        return HSAR(formula, data, unit="id", time="t", lag=weights, **options)

    def grid(self, values):
        table = self.data.assign(value=values).pivot(index="id", columns="t", values="value")
        return table.loc[self.ids].to_numpy()


def asymmetric_weights(rng, n, neighbours):
    w = np.zeros((n, n))
    for i in range(n):
        others = rng.choice(np.delete(np.arange(n), i), rng.integers(2, neighbours + 1), False)
        w[i, others] = rng.uniform(0.5, 1.5, len(others))
    return w / w.sum(axis=1, keepdims=True)


def make_sample(n=8, periods=120, seed=0, psi=None, w=None):
    rng = np.random.default_rng(seed)
    drawn, m = asymmetric_weights(rng, n, 3), asymmetric_weights(rng, n, 4)
    w = drawn if w is None else w
    psi = rng.uniform(-0.2, 0.5, n) if psi is None else psi
    x = np.concatenate([np.ones((n, periods, 1)), rng.normal(size=(n, periods, 2))], axis=2)
    errors = rng.uniform(0.5, 1, (n, 1)) * (rng.chisquare(4, (n, periods)) - 4) / 8**0.5
    inputs = np.einsum("itk,ik->it", x, rng.uniform(0.5, 1.5, (n, 3))) + errors
    inverse, y = np.linalg.inv(np.eye(n) - psi[:, None] * w), np.zeros((n, periods))
    for t in range(periods):
        y[:, t] = inverse @ (inputs[:, t] + 0.3 * y[:, t - 1] - 0.1 * w @ y[:, t - 1])
    ids = np.array([f"u{i}" for i in range(n)], dtype=object)
    unit, t = np.indices((n, periods)).reshape(2, -1)
    columns = {"y": y.ravel(), "a": x[..., 1].ravel(), "b": x[..., 2].ravel(), "zone": unit % 3}
    data = pd.DataFrame({"id": ids[unit], "t": t, **columns}).sample(frac=1, random_state=seed)
    return Sample(y, x, w, m, ids, data)


def pytest_collection_modifyitems(items):
    """The samples have time lags, which tests of static fits leave out on purpose."""
    for item in items:
        if {"sample", "new_sample"} & set(item.fixturenames) and item.path.parent.name == "hsar":
            item.add_marker(pytest.mark.filterwarnings("ignore:The residuals are correlated over"))


@pytest.fixture(scope="session")
def new_sample():
    return make_sample


@pytest.fixture(scope="session")
def sample():
    return make_sample()


@pytest.fixture(scope="session")
def dynamic(sample):
    """A fit with two own lags, a space-time lag and a Durbin term on other weights."""
    options = {"durbin": ["a"], "durbin_weights": sample.weights(sample.m)}
    return sample.model(time_lags=2, space_time_lags=1, **options).fit()


@pytest.fixture(scope="session")
def paper(dynamic):
    return dynamic.model.fit(mean_group="paper")
