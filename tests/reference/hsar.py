"""Aquaro, Bailey and Pesaran (2020), written out with dense matrices and nothing concentrated.

A model is y (n, T), x (n, T, k) and a list of n × n matrices. Time lags are columns of x. A
parameter array has one row a unit: k slopes, one coefficient a matrix, and the variance.
"""

import numpy as np
from scipy import linalg, optimize


def split(theta, k):
    return theta[:, :k], theta[:, k:-1], theta[:, -1]


def spatial_filter(psi, weights):
    return np.eye(len(psi)) - sum(np.diag(psi[:, a]) @ w for a, w in enumerate(weights))


def errors(theta, y, x, weights):
    beta, psi, _ = split(theta, x.shape[2])
    return spatial_filter(psi, weights) @ y - np.einsum("itk,ik->it", x, beta)


def period_logliks(theta, y, x, weights):
    """The terms of equation (7). Complex parameters are allowed, for complex-step derivatives."""
    _, psi, sigma2 = split(theta, x.shape[2])
    e = errors(theta, y, x, weights)
    jacobian = np.log(np.linalg.det(spatial_filter(psi, weights)))
    return jacobian - 0.5 * (np.log(2 * np.pi * sigma2)[:, None] + e**2 / sigma2[:, None]).sum(0)


def loglik(theta, y, x, weights):
    return period_logliks(theta, y, x, weights).sum()


def period_scores(theta, y, x, weights):
    """Appendix C's first derivatives, of shape (n, parameters of a unit, T)."""
    _, psi, sigma2 = split(theta, x.shape[2])
    e = errors(theta, y, x, weights)
    inverse = np.linalg.inv(spatial_filter(psi, weights))
    u = e / sigma2[:, None]
    slopes = [x[:, :, j] * u for j in range(x.shape[2])]
    lags = [(w @ y) * u - np.diag(w @ inverse)[:, None] for w in weights]
    return np.stack([*slopes, *lags, (u**2 - 1 / sigma2[:, None]) / 2], axis=1)


def hessian(theta, y, x, weights):
    """Second derivatives of (7), by a complex step in the score."""
    columns = []
    for step in np.eye(theta.size):
        shifted = theta + 1e-30j * step.reshape(theta.shape)
        columns.append(period_scores(shifted, y, x, weights).sum(axis=2).imag.ravel() / 1e-30)
    return np.array(columns)


def fit(y, x, weights, bound=0.995):
    """Maximise (7) over every parameter at once, then polish the interior ones by Newton."""
    n, _, k = x.shape
    start = np.zeros((n, k + len(weights) + 1))
    start[:, -1] = y.var(axis=1)
    limits = ([(-np.inf, np.inf)] * k + [(-bound, bound)] * len(weights) + [(1e-2, np.inf)]) * n

    def objective(flat):
        theta = flat.reshape(start.shape)
        if np.linalg.det(spatial_filter(theta[:, k:-1], weights)) <= 0:
            return 1e6, np.zeros(flat.size)
        score = period_scores(theta, y, x, weights).mean(axis=2)
        return -period_logliks(theta, y, x, weights).mean(), -score.ravel()

    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 5000}
    flat = optimize.minimize(objective, start.ravel(), jac=True, bounds=limits, options=options).x
    free = (np.array(limits) != flat[:, None]).all(axis=1)
    for _ in range(2):
        theta = flat.reshape(start.shape)
        score = period_scores(theta, y, x, weights).sum(axis=2).ravel()
        curvature = hessian(theta, y, x, weights)[np.ix_(free, free)]
        flat[free] -= np.linalg.solve(curvature, score[free])
    return flat.reshape(start.shape)


def covariance(theta, y, x, weights, cov_type, free=None):
    """Equation (24) for all parameters, unit by unit; those not `free` are held fixed."""
    free = np.ones(theta.size, dtype=bool) if free is None else free.ravel()
    bread = np.zeros((theta.size, theta.size))
    bread[np.ix_(free, free)] = np.linalg.inv(-hessian(theta, y, x, weights)[np.ix_(free, free)])
    if cov_type == "hessian":
        return bread
    scores = period_scores(theta, y, x, weights).reshape(theta.size, -1)
    return bread @ scores @ scores.T @ bread


def kurtosis_std_errors(theta, y, x, w):
    """Equations (17) to (21) for one matrix, with sample moments for the Σᵢⱼ."""
    n, periods, k = x.shape
    beta, psi, sigma2 = split(theta, k)
    g = w @ np.linalg.inv(spatial_filter(psi, [w]))
    moments = np.einsum("rta,stb->rsab", x, x) / periods
    delta = np.einsum("is,ir,ra,rsab,sb->i", g, g, beta, moments, beta) / sigma2
    mixed = np.einsum("is,isab,sb->ia", g, moments, beta) / sigma2[:, None]
    gamma = np.mean(errors(theta, y, x, [w]) ** 4 / sigma2[:, None] ** 2) - 1

    def score_variance(gamma):
        lag = g * g.T + np.diag(np.diag(g @ np.diag(sigma2) @ g.T) / sigma2 + delta)
        lag += (gamma - 2) * np.diag(np.diag(g) ** 2)
        lag_slope = linalg.block_diag(*mixed)
        lag_variance = gamma / 2 * np.diag(np.diag(g) / sigma2)
        slope = linalg.block_diag(*(moments[i, i] / sigma2[i] for i in range(n)))
        zero = np.zeros((n * k, n))
        return np.block(
            [
                [lag, lag_slope, lag_variance],
                [lag_slope.T, slope, zero],
                [lag_variance, zero.T, gamma / 4 * np.diag(sigma2**-2)],
            ]
        )

    bread = np.linalg.inv(score_variance(2))
    se = np.sqrt(np.diag(bread @ score_variance(gamma) @ bread) / periods)
    return np.column_stack([se[n:-n].reshape(n, k), se[:n], se[-n:]])


def companion(s, lags):
    """Φ of (E.57) for S yₜ = Σ A_q yₜ₋q + …, in companion form when there are several lags."""
    n = len(s)
    phi = np.eye(n * len(lags), k=-n)
    phi[:n] = np.linalg.solve(s, np.hstack(lags))
    return phi


def partial_effects(s, lags, loading, horizon):
    """∂y_{t+h}/∂xₜ of (E.60), where x enters the equations as `loading` @ x."""
    n = len(s)
    power = np.linalg.matrix_power(companion(s, lags), horizon)[:n, :n]
    return power @ np.linalg.solve(s, loading)


def region_effects(effects, inside):
    """Equations (E.63) to (E.66) for the region whose units are marked by `inside`."""
    size, rest = inside.sum(), (~inside).sum()
    own = effects[np.ix_(inside, inside)]
    return {
        "direct": np.trace(own) / size,
        "within": (own.sum() - np.trace(own)) / (size * (size - 1)),
        "spill_in": effects[np.ix_(inside, ~inside)].sum() / (size * rest),
        "spill_out": effects[np.ix_(~inside, inside)].sum() / (size * rest),
    }


def cd_statistic(values):
    """Pesaran's CD from all pairwise correlations."""
    n, periods = values.shape
    pairs = np.corrcoef(values)[np.triu_indices(n, 1)]
    return np.sqrt(2 * periods / (n * (n - 1))) * pairs.sum()
