"""Regressors and weights for the ordered and censored models: n is odd, W ≠ M, ids in no order."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from reference import limited as reference
from spcore import Weights

KINDS = ("lag", "error", "lag+error")


@dataclass(frozen=True)
class Sample:
    data: pd.DataFrame
    dense: tuple[np.ndarray, np.ndarray]
    shocks: np.ndarray

    def x(self, durbin=False, **changed):
        """The design of "a + b + old", with the Durbin terms of a and old under M if asked."""
        columns = {
            name: changed.get(name, self.data[name].to_numpy()) for name in ("a", "b", "old")
        }
        x = np.column_stack([np.ones(len(self.data)), *columns.values()])
        return np.hstack([x, self.dense[1] @ x[:, [1, 3]]]) if durbin else x

    @property
    def forcing(self):
        return self.x() @ [0.1, 1, -0.7, 0.6] + self.shocks

    @property
    def latent(self):
        return np.linalg.solve(np.eye(len(self.data)) - 0.45 * self.dense[0], self.forcing)

    def model(self, cls, y, kind="lag", durbin=False, formula="y ~ a + b + old", **options):
        ids = self.data["id"]
        lag, error = (Weights(one, ids=ids).subset(ids[::-1]) for one in self.dense)
        options |= {name: {"lag": lag, "error": error}[name] for name in kind.split("+")}
        if durbin:
            options |= {"durbin": ["a", "old"], "durbin_weights": error}
        return cls(formula, self.data.assign(y=y), unit="id", **options)

    def positions(self, model):
        ids = pd.Index(self.data["id"])
        return np.column_stack([ids.get_indexer(column) for _, column in model.pairs.items()])


@cache
def sample(n=121, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), 500 + rng.permutation(n), ["east", "north"])
    dense = [Weights.knn(data.to_numpy(), k).sparse.toarray() for k in (4, 6)]
    dense[1] *= rng.uniform(0.5, 1.5, (n, n))
    data = data.assign(a=rng.uniform(-1, 1, n), b=rng.normal(size=n), old=rng.random(n) < 0.5)
    data["id"] = [f"u{i:04d}" for i in rng.permutation(n)]
    return Sample(data, tuple(w / w.sum(axis=1, keepdims=True) for w in dense), rng.normal(size=n))


def padded(result):
    """The estimates with zero for an absent lag or error, and where the result's own stand."""
    names = list(result.names)
    k = min(names.index(name) for name in ("lag", "error") if name in names)
    order = pd.Index(dict.fromkeys([*names[:k], "lag", "error", *names[k:]]).keys())
    return result.params.reindex(order, fill_value=0).to_numpy(), order.get_indexer(names)


def assert_peak(result, loglik):
    """The result is where the dense `loglik` has its value and no slope."""
    params, free = padded(result)
    assert_allclose(result.loglik, loglik(params), rtol=1e-9)
    assert_allclose(reference.slopes(loglik, params, free) * result.std_errors, 0, atol=1e-5)
    params = 0.8 * params
    assert_allclose(result.model.loglik(params[free]), loglik(params), rtol=1e-9)


def assert_derivatives(likelihood, response, theta):
    """The gradient, and the Hessian with the term in the moments' second derivatives added."""
    k, everything = likelihood.k, np.arange(len(theta))

    def at(point):
        return likelihood.evaluate(likelihood.moments(point[k:], slopes=True), point[:k], response)

    def bent(point):
        slopes = likelihood.moments(point[k:], slopes=True).arguments(theta[:k])[1:]
        return np.tensordot(slopes, found.local, 2)

    found = at(theta)
    assert_allclose(
        found.gradient, reference.slopes(lambda t: at(t).value, theta, everything), 1e-6
    )
    hessian = reference.slopes(lambda t: at(t).gradient, theta, everything)
    hessian[k:, k:] -= reference.slopes(bent, theta, everything[k:])
    assert_allclose(found.hessian, hessian, rtol=1e-6, atol=1e-5)


def dense_effects(case, params, predict):
    """The effects of a and old on ``predict(params, x)``, as (variable, effect, ...)."""
    a, old = case.data["a"].to_numpy(), case.data["old"].to_numpy(float)
    slope = reference.effects(lambda v: predict(params, case.x(True, a=v)), a, a - 1e-4, a + 1e-4)
    step = reference.effects(lambda v: predict(params, case.x(True, old=v)), old, 0 * a, 0 * a + 1)
    return np.array([slope / 2e-4, step])


def errors_of(result, effects, step=1e-4):
    """The delta method's standard errors for the function `effects` of padded parameters."""
    gradient = reference.slopes(effects, *padded(result), step)
    return np.sqrt((gradient @ result.covariance * gradient).sum(axis=-1))


def assert_sandwich(result, respond, likelihood, draws=400):
    """The errors agree with the derivatives of the likelihood under simulated responses.

    ``respond(rng)`` draws a response in the form that the likelihood takes.
    """
    theta = likelihood.internal(result.estimates)
    beta, delta = np.split(theta, [likelihood.k])
    moments, rng = likelihood.moments(delta, slopes=True), np.random.default_rng(0)
    found = [likelihood.evaluate(moments, beta, respond(rng)) for _ in range(draws)]
    bread = likelihood.reported(theta)[1] @ np.linalg.inv(np.mean([at.hessian for at in found], 0))
    moves = np.array([at.gradient for at in found]) @ bread.T
    assert_allclose(result.std_errors, np.sqrt((moves**2).mean(axis=0)), rtol=0.12)
