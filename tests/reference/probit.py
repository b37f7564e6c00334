"""Billé and Leorato (2020) with dense inverses and no care for speed.

θ = (β, ρ, λ) always holds both coefficients; a matrix that the model lacks is all zero.
"""

from itertools import product

import numpy as np
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(80)


def density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def reduced_form(theta, x, w, m):
    """A⁻¹, the mean of y* and the loading A⁻¹B⁻¹ of the shocks: equation (2)."""
    identity = np.eye(len(x))
    inverse = np.linalg.inv(identity - theta[-2] * w)
    return inverse, inverse @ x @ theta[:-2], inverse @ np.linalg.inv(identity - theta[-1] * m)


def log_probabilities(theta, x, w, m, pairs):
    """log p_g(d₁, d₂) by the integral (7), as (2, 2, G), and log P(y = d) by unit, as (2, n)."""
    _, mean, loading = reduced_form(theta, x, w, m)
    sigma = loading @ loading.T
    sd = np.sqrt(sigma.diagonal())
    i, j = np.transpose(pairs)
    slope = sigma[i, j] / sigma[i, i]
    rest = np.sqrt(sigma[j, j] - slope * sigma[i, j])
    table = np.empty((2, 2, len(i)))
    for first, second in product((0, 1), repeat=2):
        near, far = -mean[i], (2 * first - 1) * (np.abs(mean[i]) + 9 * sd[i])
        u = (near + far) / 2 + (far - near) / 2 * _NODES[:, None]
        integrand = (
            density(u / sd[i]) / sd[i] * ndtr((2 * second - 1) * (mean[j] + slope * u) / rest)
        )
        table[first, second] = np.abs(far - near) / 2 * (_WEIGHTS @ integrand)
    return np.log(table), np.log([ndtr(-mean / sd), ndtr(mean / sd)])


def contributions(tables, y, pairs):
    """The entries of `log_probabilities`, or of their derivatives, that a response selects."""
    i, j = np.transpose(pairs)
    alone = np.setdiff1d(np.arange(len(y)), pairs)
    return np.concatenate([tables[0][y[i], y[j], np.arange(len(i))], tables[1][y[alone], alone]])


def loglik(theta, y, x, w, m, pairs):
    """Equation (8), summed; a unit in no pair adds its own log-probability."""
    return contributions(log_probabilities(theta, x, w, m, pairs), y, pairs).sum()


def derivative(function, theta, step=1e-5):
    """Central differences, along a new last axis."""
    steps = step * np.eye(len(theta))
    return np.stack([(function(theta + s) - function(theta - s)) / (2 * step) for s in steps], -1)


def score_tables(theta, x, w, m, pairs):
    """Equation (9) for every outcome."""
    count = 4 * len(pairs)
    flat = derivative(lambda t: np.concatenate(log_probabilities(t, x, w, m, pairs), None), theta)
    return flat[:count].reshape(2, 2, len(pairs), -1), flat[count:].reshape(2, len(x), -1)


def information(theta, x, w, m, pairs):
    """The last term of (16), which is also the expected negative Hessian."""
    logs, scores = log_probabilities(theta, x, w, m, pairs), score_tables(theta, x, w, m, pairs)
    alone = np.setdiff1d(np.arange(len(x)), pairs)
    paired = np.einsum("abg,abgp,abgq->pq", np.exp(logs[0]), scores[0], scores[0])
    lone = scores[1][:, alone]
    return paired + np.einsum("ag,agp,agq->pq", np.exp(logs[1][:, alone]), lone, lone)


def score_variance(theta, x, w, m, pairs, draws, rng):
    """Equation (16) by plain simulation of the score."""
    _, mean, loading = reduced_form(theta, x, w, m)
    tables = score_tables(theta, x, w, m, pairs)
    responses = (mean + rng.standard_normal((draws, len(x))) @ loading.T > 0).astype(int)
    scores = np.array([contributions(tables, y, pairs).sum(axis=0) for y in responses])
    return scores.T @ scores / draws


def conley(theta, y, x, w, m, pairs, coords, cutoff):
    """Equation (17) with a Bartlett kernel along each of two axes."""
    scores = contributions(score_tables(theta, x, w, m, pairs), y, pairs)
    alone = np.setdiff1d(np.arange(len(y)), pairs)
    places = np.vstack([coords[pairs].mean(axis=1), coords[alone]])
    kernel = np.maximum(1 - np.abs(places[:, None] - places) / cutoff, 0).prod(axis=-1)
    return scores.T @ kernel @ scores


def divergence(rho, lam, w, m, pairs, reverse=False):
    """KL(fπ ‖ f) for the latent field, equation (E.1); or KL(f ‖ fπ)."""
    loading = reduced_form(np.array([rho, lam]), np.empty((len(w), 0)), w, m)[2]
    sigma, keep = loading @ loading.T, np.eye(len(w))
    for i, j in pairs:
        keep[i, j] = keep[j, i] = 1
    ratio = (
        np.linalg.solve(sigma * keep, sigma) if reverse else np.linalg.solve(sigma, sigma * keep)
    )
    return (np.trace(ratio) - len(w) - np.linalg.slogdet(ratio)[1]) / 2


def effect_matrix(theta, x, w, m, change):
    """Equation (20), where a unit rise in the regressor moves Xβ by the columns of `change`."""
    inverse, mean, loading = reduced_form(theta, x, w, m)
    sd = np.linalg.norm(loading, axis=1)
    return (density(mean / sd) / sd)[:, None] * (inverse @ change)
