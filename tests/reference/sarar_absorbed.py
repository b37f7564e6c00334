"""SARAR's estimating equations with fixed effects, from dense matrices.

Observation weights enter as the covariance of the innovations, without rescaling any weights.
"""

import numpy as np


def annihilator(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns, rcond=1e-10)


def pieces(gamma, y, x, dummies, w, m, weights):
    """e, the lag of y, both operators and both annihilators, all on the scale of one variance."""
    n = len(y)
    s, r = np.eye(n) - gamma[0] * w, np.sqrt(weights)[:, None] * (np.eye(n) - gamma[1] * m)
    h, whole = annihilator(r @ dummies), annihilator(r @ np.c_[dummies, x])
    lag = r @ w @ np.linalg.inv(r @ s)
    error = np.sqrt(weights)[:, None] * m @ np.linalg.inv(r)
    return whole @ r @ s @ y, r @ w @ y, lag, error, h, whole


def adjusted_scores(gamma, *arrays):
    """The likelihood's scores less their means, times σ²; and σ²."""
    e, z, lag, error, h, _ = pieces(gamma, *arrays)
    sigma2 = e @ e / np.trace(h)
    scores = [z @ e - sigma2 * np.trace(h @ lag), e @ error @ e - sigma2 * np.trace(h @ error)]
    return np.array(scores), sigma2


def binding(gamma, *arrays):
    """The same with each variance estimated, by solving (H ∘ H)σ² = e²."""
    e, z, lag, error, h, whole = pieces(gamma, *arrays)
    variances = np.linalg.solve(h * h, e**2)
    means = np.diag(whole @ lag) @ variances, np.diag(h @ error @ h) @ variances
    return np.array([z @ e, e @ error @ e]) - means


def lm_statistics(y, x, dummies, w):
    """The LM tests for an error and a lag, each score less its mean."""
    h, whole = annihilator(dummies), annihilator(np.c_[dummies, x])
    e, a = whole @ y, (w + w.T) / 2
    sigma2 = e @ e / np.trace(h)
    form = h @ a @ h - h * np.trace(h @ a) / np.trace(h)
    trace, shift = 2 * np.sum(form**2), whole @ w @ (y - e)
    error = (e @ form @ e / sigma2) ** 2 / trace
    lag = (e @ w @ y / sigma2 - np.trace(h @ w)) ** 2 / (trace + shift @ shift / sigma2)
    return error, lag
