"""Jeong, Lin and Lee's flow models with every N × N matrix written out.

Tables are ``[destination, origin]`` and are stacked row by row. Both weights are in row
convention, so the paper's M is ``v.T``. Parameters are ordered (β, λ, γ, ρ, σ²).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm


@dataclass
class Fit:
    params: np.ndarray
    corrected: np.ndarray
    cov: np.ndarray
    loglik: float
    effects: np.ndarray
    corrected_cov: np.ndarray | None = None


def lag_matrices(w, v, present=None):
    full = [np.kron(w, np.eye(len(v))), np.kron(np.eye(len(w)), v), np.kron(w, v)]
    if present is None:
        return full
    keep = present.ravel()
    return [a[np.ix_(keep, keep)] for a in full]


def spatial_filter(lags, delta):
    return np.eye(len(lags[0])) - sum(d * a for d, a in zip(delta, lags, strict=True))


def dummies(present):
    """Dummies for the destinations that have pairs, then for the origins less the last."""
    rows, cols = np.nonzero(present)
    return 1.0 * np.hstack(
        [rows[:, None] == np.unique(rows), cols[:, None] == np.unique(cols)[:-1]]
    )


def fit_linear(y, x, w, v, *, present=None, effects=False):
    """Equation 5 or its concentrated form, with the sandwich of Theorem 4.2 or section 4.2.1."""
    present = np.ones(y.shape, bool) if present is None else present
    lags = lag_matrices(w, v, present)
    y, x = y[present], x[present]
    size, k = x.shape
    d = dummies(present) if effects else np.empty((size, 0))
    q = np.eye(size) - d @ np.linalg.pinv(d)
    wide = np.hstack([x, d])

    def concentrated(delta):
        s = spatial_filter(lags, delta)
        coef = np.linalg.lstsq(wide, s @ y, rcond=None)[0]
        e = s @ y - wide @ coef
        loglik = -size / 2 * (np.log(2 * np.pi * e @ e / size) + 1) + np.linalg.slogdet(s)[1]
        inverse = np.linalg.inv(s)
        score = [(a @ y) @ e * size / (e @ e) - np.sum(a * inverse.T) for a in lags]
        return loglik, np.array(score), coef, e

    delta = (
        minimize(
            lambda delta: tuple(-part / size for part in concentrated(delta / 10)[:2]),
            np.zeros(3),
            jac=True,
            method="BFGS",
            options={"gtol": 1e-6},
        ).x
        / 10
    )
    for _ in range(3):
        slope = [
            (concentrated(delta + h)[1] - concentrated(delta - h)[1]) / 2e-6
            for h in 1e-6 * np.eye(3)
        ]
        delta = delta - np.linalg.solve(slope, concentrated(delta)[1])
    loglik, _, coef, e = concentrated(delta)
    s2 = e @ e / size
    g = [a @ np.linalg.inv(spatial_filter(lags, delta)) for a in lags]
    params = np.r_[coef[:k], delta, s2]

    columns = q @ np.column_stack([x, *[a @ y for a in lags], e / s2])
    observed = columns.T @ columns / s2
    observed[k:-1, k:-1] += [[np.trace(a @ b) for b in g] for a in g]
    observed[-1, -1] -= size / (2 * s2**2)
    bias = np.r_[np.zeros(k), [np.trace(a - q @ a) for a in g], (size - np.trace(q)) / (2 * s2)]
    corrected = params + np.linalg.solve(observed, bias)

    information, _, scores = linear_moments(params, y, x, lags, q)
    cov = np.linalg.solve(information, np.linalg.solve(information, scores).T)
    _, normal, scores = linear_moments(corrected, y, x, lags, q)
    corrected_cov = np.linalg.solve(normal, np.linalg.solve(normal, scores).T)
    return Fit(params, corrected, cov, loglik, d @ coef[k:], corrected_cov)


def linear_moments(params, y, x, lags, q):
    """Σ, then Ω under normality, then Ω with the residuals' skewness and kurtosis."""
    (size, k), s2 = x.shape, params[-1]
    s = spatial_filter(lags, params[k:-1])
    g = [a @ np.linalg.inv(s) for a in lags]
    e = q @ (s @ y - x @ params[:k])
    mean = s @ y - e

    # Each score is a'ε + ε'Pε less a constant.
    linear = q @ np.column_stack([x, *[a @ mean for a in g], np.zeros(size)]) / s2
    quadratic = [0 * q] * k + [a.T @ q / s2 for a in g] + [q / (2 * s2**2)]
    diagonal = np.column_stack([np.diag(p) for p in quadratic])
    traces = np.array([[np.sum(p * (r + r.T)) for r in quadratic] for p in quadratic])
    normal = s2 * linear.T @ linear + s2**2 * traces
    unit = e / np.sqrt(np.mean(e**2))
    scores = normal + (np.mean(unit**4) - 3) * s2**2 * diagonal.T @ diagonal
    scores += np.mean(unit**3) * s2**1.5 * (linear.T @ diagonal + diagonal.T @ linear)

    information = s2 * linear.T @ linear
    for a in range(3):
        for b in range(3):
            information[k + a, k + b] += np.trace(g[a].T @ q @ g[b]) + np.trace(g[a] @ g[b])
        information[k + a, -1] = information[-1, k + a] = np.trace(q @ g[a]) / s2
    information[-1, -1] = (np.trace(q) - size / 2) / s2**2
    return information, normal, scores


def cell_derivatives(z, positive):
    """A cell's log-likelihood, apart from constants, and its three derivatives in z."""
    mills = np.exp(norm.logpdf(z) - norm.logcdf(z))
    second = -mills * (z + mills)
    third = -second * (z + mills) - mills * (1 + second)
    return (
        np.where(positive, -(z**2) / 2, norm.logcdf(z)),
        np.where(positive, -z, mills),
        np.where(positive, -1.0, second),
        np.where(positive, 0.0, third),
    )


def tobit_loglik(params, y, x, w, v, *, floor=0.0, present=None):
    """The log-likelihood of section 3; effects enter as columns of x."""
    present = np.ones(y.shape, bool) if present is None else present
    s = spatial_filter(lag_matrices(w, v, present), params[-4:-1])
    y, x = y[present], x[present]
    positive = y > floor
    z = (s @ y - x @ params[:-4]) / np.sqrt(params[-1])
    jacobian = np.linalg.slogdet(s[np.ix_(positive, positive)])[1]
    constant = positive.sum() / 2 * np.log(2 * np.pi * params[-1])
    return cell_derivatives(z, positive)[0].sum() - constant + jacobian


def fit_tobit(y, x, w, v, *, floor=0.0, present=None, effects=False, order=1):
    """Newton's method on all parameters, the effects as dummy variables."""
    present = np.ones(y.shape, bool) if present is None else present
    lags = lag_matrices(w, v, present)
    y, x = y[present], x[present]
    positive = y > floor
    inner = [a[np.ix_(positive, positive)] for a in lags]
    d = dummies(present) if effects else np.empty((len(y), 0))
    wide = np.column_stack([d, x, *[a @ y for a in lags]])

    def cells(theta):
        z = (y - wide @ theta[:-1]) / np.sqrt(theta[-1])
        return z, *cell_derivatives(z, positive)

    def loglik(theta):
        if theta[-1] <= 0:
            return -np.inf
        jacobian = np.linalg.slogdet(spatial_filter(inner, theta[-4:-1]))[1]
        return cells(theta)[1].sum() - positive.sum() / 2 * np.log(2 * np.pi * theta[-1]) + jacobian

    def derivatives(theta):
        s2 = theta[-1]
        z, _, l1, l2, _ = cells(theta)
        inverse = np.linalg.inv(spatial_filter(inner, theta[-4:-1]))
        g = [a @ inverse for a in inner]
        score = np.r_[-wide.T @ l1 / np.sqrt(s2), -np.sum(l1 * z + positive) / (2 * s2)]
        score[-4:-1] -= [np.trace(a) for a in g]
        hessian = np.zeros((len(theta), len(theta)))
        hessian[:-1, :-1] = (wide.T * l2) @ wide / s2
        hessian[-1, :-1] = hessian[:-1, -1] = wide.T @ (l2 * z + l1) / (2 * s2**1.5)
        hessian[-1, -1] = np.sum(l2 * z**2 + 3 * l1 * z + 2 * positive) / (4 * s2**2)
        hessian[-4:-1, -4:-1] -= [[np.sum(a * b.T) for b in g] for a in g]
        return score, hessian

    start = np.linalg.lstsq(wide[:, :-3], y, rcond=None)[0]
    theta = np.r_[start, 0, 0, 0, np.mean((y - wide[:, :-3] @ start) ** 2)]
    value = loglik(theta)
    for _ in range(100):
        score, hessian = derivatives(theta)
        roots, vectors = np.linalg.eigh(-hessian)
        step = vectors @ (vectors.T @ score / np.abs(roots))
        if step @ score < 1e-14:
            break
        while (trial := loglik(theta + step)) < value - 1e-9:
            step /= 2
        theta, value = theta + step, trial
    else:
        raise RuntimeError("the reference fit did not converge")

    own = slice(d.shape[1], None)
    cov = np.linalg.inv(-hessian)[own, own]
    bias = np.zeros(len(cov))
    if effects:
        bias = tobit_bias(cells(theta), theta[-1], wide[:, own], present, w, v, order)
    return Fit(theta[own], theta[own] - cov @ bias, cov, value, d @ theta[: d.shape[1]])


def tobit_bias(cells, s2, columns, present, w, v, order):
    """The expected profile score of section 4.3.1, in Fernández-Val and Weidner's form."""
    z, _, l1, l2, l3 = cells
    q, h, t = -l1 / s2**0.5, l2 / s2, -l3 / s2**1.5
    h_omega = np.column_stack([h[:, None] * columns, (l2 * z + l1) / (2 * s2**1.5)])
    t_omega = np.column_stack([t[:, None] * columns, -(l3 * z + 2 * l2) / (2 * s2**2)])
    d = dummies(present)
    xi = d @ np.linalg.solve((d.T * h) @ d, d.T @ h_omega)
    d1, d2 = h_omega - h[:, None] * xi, t_omega - t[:, None] * xi

    rows, cols = np.nonzero(present)
    bias = 0
    for group, member, links in ((cols, rows, w), (rows, cols, v)):
        near = np.linalg.matrix_power(np.eye(len(links)) + np.abs(links), order) > 0
        for place in np.unique(group):
            own = group == place
            smooth = near[np.ix_(member[own], member[own])] @ q[own]
            information = -h[own].sum()
            bias = bias + smooth @ d1[own] / information
            bias = bias + d2[own].sum(axis=0) * (smooth @ q[own]) / (2 * information**2)
    return bias


def solve_tobit(index, delta, w, v, *, floor=0.0):
    """The contraction mapping for Y = max(floor, AY + index)."""
    a = np.eye(index.size) - spatial_filter(lag_matrices(w, v), delta)
    y = np.zeros(index.size)
    for _ in range(10_000):
        y, previous = np.maximum(floor, a @ y + index.ravel()), y
        if np.abs(y - previous).max() < 1e-13:
            return y.reshape(index.shape)
    raise RuntimeError("the contraction mapping did not converge")


def place_impacts(change, delta, w, v, *, moving, destinations, origins):
    """Summed responses to ``change(place)``, a table, split by where they fall.

    Returns one row per place: origin, destination, within-place and network responses.
    """
    inverse = np.linalg.inv(spatial_filter(lag_matrices(w, v, moving), delta))
    rows = []
    for place in dict.fromkeys([*destinations, *origins]):
        response = np.zeros(moving.shape)
        response[moving] = inverse @ change(place)[moving]
        into = np.array([p == place for p in destinations])[:, None]
        out_of = np.array([p == place for p in origins])[None, :]
        parts = (out_of & ~into, into & ~out_of, into & out_of, ~into & ~out_of)
        rows.append([response[part].sum() for part in parts])
    return np.array(rows)
