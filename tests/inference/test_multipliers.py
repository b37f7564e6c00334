import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from spcore._data import Change, add_durbin, array_design
from spcore.inference import EFFECTS, UNIT_EFFECTS, LinearMultipliers, inverse_filter
from spcore.inference.impacts import Groups, effect_table, unit_table
from spcore.inference.latent import LatentMultipliers, Link
from spcore.linalg import SpatialFilter

N = 60
GROUPS = Groups(np.arange(N) % 4 - 1, pd.Index(["a", "b", "c"], name="zone"))
UNITS = Groups(np.arange(N), pd.RangeIndex(N))


def random_weights(rng, symmetric=False):
    w = (rng.random((N, N)) < 0.06) * rng.random((N, N)) * (1 - np.eye(N))
    if symmetric:
        w = w + w.T
        w /= np.maximum(w.sum(axis=1, keepdims=True), 1e-9)
    return sparse.csr_array(w / 2)


class ScaledExponential(Link):
    """F(η) = exp(η) times the last parameter."""

    def __init__(self, scale):
        self.scale = scale

    def mean(self, index):
        value = self.scale * np.exp(index[:, :1])
        result = np.hstack([value, value * index[:, 1:]])
        result[:, -1:] += value / self.scale
        return result

    slope = mean


class Case:
    """Two regressors, of which the second has two Durbin terms, and the same model held dense."""

    def __init__(self, p, symmetric, backend, latent):
        rng = np.random.default_rng(p)
        self.lags = [random_weights(rng, symmetric) for _ in range(p)]
        own = backend == "dense" or p != 1
        self.durbin = [random_weights(rng), random_weights(rng)] if own else self.lags * 2
        self.x = np.column_stack([np.ones(N), rng.normal(size=(N, 2))])
        self.design = add_durbin(array_design(np.arange(N), self.x), self.durbin, ["x3"])
        self.theta = np.r_[rng.normal(size=5) / 3, [0.5, -0.2][:p], 1.5]
        self.root = rng.normal(size=(self.theta.size,) * 2)
        self.delta, self.reference = rng.normal(size=(2, N, 2))
        self.delta[:, 0] = 2.0
        self.latent = latent
        filter = SpatialFilter(self.lags, backend=backend) if p else None
        self.inverse = inverse_filter(filter, N, self.durbin, self.theta, 5 + np.arange(p))

    def multipliers(self, groups, kinds):
        if not self.latent:
            return LinearMultipliers(self.inverse, self.design, self.theta, groups, kinds)
        link, x = ScaledExponential(self.theta[-1]), self.design.x
        return LatentMultipliers(self.inverse, link, self.design, x, self.theta, groups, kinds)

    def mean(self, t, x):
        s = np.eye(N) - sum(d * w.toarray() for d, w in zip(t[5:-1], self.lags, strict=True))
        spill = sum(d * (w @ x[:, 2]) for d, w in zip(t[3:5], self.durbin, strict=True))
        index = np.linalg.solve(s, x @ t[:3] + spill)
        return t[-1] * np.exp(index) if self.latent else index

    def moved(self, t, rows, base, step):
        """The change in every mean as `rows` go from `base` by `step`."""
        before, after = self.x.copy(), self.x.copy()
        before[rows, 1:], after[rows, 1:] = base[rows], (base + step)[rows]
        return self.mean(t, after) - self.mean(t, before)

    def derivatives(self, t):
        """∂meanᵢ/∂variableⱼ."""
        start, h = self.x[:, 1:] - 5e-5 * self.delta, 1e-4
        return np.column_stack([self.moved(t, [j], start, h * self.delta) / h for j in range(N)])

    def check(self, function, estimates, errors):
        steps = 1e-20j * np.eye(self.theta.size)
        jacobian = np.array([np.ravel(function(self.theta + e)).imag * 1e20 for e in steps])
        np.testing.assert_allclose(np.ravel(estimates), np.ravel(function(self.theta)), atol=1e-7)
        expected = np.linalg.norm(self.root.T @ jacobian, axis=0)
        np.testing.assert_allclose(np.ravel(errors), expected, rtol=1e-7, atol=1e-9)


@pytest.fixture(
    params=[
        (p, symmetric, backend, latent)
        for p, symmetric in [(0, False), (1, True), (2, False)]
        for backend, latent in [("dense", False), ("supernodal", False), ("supernodal", True)]
    ],
    ids=str,
)
def case(request):
    return Case(*request.param)


def by_group(direct, total):
    effects = np.column_stack([direct, total - direct, total])
    return [effects[GROUPS.codes == g].mean(axis=0) for g in range(3)]


@pytest.mark.parametrize("discrete", [False, True])
def test_group_averages_against_differences_of_dense_means(case, discrete):
    def dense(t):
        if not discrete:
            return by_group(case.derivatives(t).diagonal(), case.derivatives(t).sum(axis=1))
        direct = [case.moved(t, [i], case.reference, case.delta)[i] for i in range(N)]
        return by_group(np.array(direct), case.moved(t, slice(None), case.reference, case.delta))

    change = Change("v", "v", np.array([1, 2]), case.delta, case.reference if discrete else None)
    effect = case.multipliers(GROUPS, EFFECTS)(change)
    table = effect_table([effect], case.root @ case.root.T, GROUPS, 0.95, "variable")
    assert table.index.names == ["zone", "variable", "effect"]
    assert table.index[4] == ("b", "v", "indirect")
    case.check(dense, table.estimate, table.std_error)


def test_each_units_effects_against_differences_of_dense_means(case):
    def dense(t):
        full = case.derivatives(t)
        own = full.diagonal()
        return np.column_stack([own, full.sum(axis=1) - own, full.sum(axis=0) - own])

    effect = case.multipliers(UNITS, UNIT_EFFECTS)(
        Change("v", "v", np.array([1, 2]), case.delta, None)
    )
    case.check(
        dense, unit_table([effect], UNITS), unit_table([effect], UNITS, case.root @ case.root.T)
    )
