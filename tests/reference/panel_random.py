"""Random-effects and pooled spatial panels, from the dense covariance of the observed responses.

Cells run period by period. y = A⁻¹(Xβ + Dα + Pμ + B⁻¹Υe), where P repeats the unit effects over
the periods, and holds B⁻¹ as well if they are filtered. θ = (β, α, λ, ρ, τ, σ²_μ, σ²).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats


def derivatives(function, theta, step=1e-5):
    """Central differences, with θ's axis first."""
    shifts = step * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in shifts])


@dataclass
class Model:
    """`lags` and `errors` hold, for each coefficient, a list with a matrix for each period."""

    y: np.ndarray
    x: np.ndarray
    lags: list
    errors: list
    random: bool = True
    filtered: bool = False
    ma: int = 0
    weights: np.ndarray | None = None
    exponential: bool = False

    def __post_init__(self):
        self.n, self.periods, self.k = self.x.shape
        self.seen = ~np.isnan(self.y.T.ravel())
        self.response = self.y.T.ravel()[self.seen]
        self.design = self.x.transpose(1, 0, 2).reshape(-1, self.k)

    def filter(self, networks, coefficients):
        total = np.zeros((self.y.size,) * 2)
        for network, value in zip(networks, coefficients, strict=True):
            total += value * linalg.block_diag(*network)
        return linalg.expm(total) if self.exponential else np.eye(self.y.size) - total

    def pieces(self, theta):
        """y's mean, and its loadings on the standardised innovations and effects, for all cells."""
        sizes = np.cumsum([self.k, len(self.lags), len(self.errors), self.ma])
        beta, lag, error, ma, variances = np.split(theta, sizes)
        a = np.linalg.inv(self.filter(self.lags, lag))
        b = np.linalg.inv(self.filter(self.errors, error))
        shape = self.periods, self.periods + self.ma
        serial = sum(c * np.eye(*shape, self.ma - j) for j, c in enumerate([1, *ma]))
        innovations = np.kron(serial, np.eye(self.n))
        if self.weights is not None:
            innovations /= np.sqrt(self.weights.T.ravel())
        effects = np.kron(np.ones((self.periods, 1)), np.eye(self.n))
        effects = (b @ effects if self.filtered else effects) * np.sqrt(variances[0] * self.random)
        return a @ self.design @ beta, a @ b @ innovations * np.sqrt(variances[-1]), a @ effects

    def mean(self, theta):
        return self.pieces(theta)[0][self.seen]

    def loadings(self, theta):
        return np.hstack(self.pieces(theta)[1:])[self.seen]

    def covariance(self, theta):
        loadings = self.loadings(theta)
        return loadings @ loadings.T

    def loglik(self, theta):
        return stats.multivariate_normal.logpdf(
            self.response, self.mean(theta), self.covariance(theta)
        )

    def contrast_loglik(self, theta):
        """The likelihood of the contrasts between responses of one period."""
        periods = np.kron(np.eye(self.periods), np.ones((self.n, 1)))[self.seen]
        basis = linalg.null_space(periods.T)
        return stats.multivariate_normal.logpdf(
            basis.T @ self.response,
            basis.T @ self.mean(theta),
            basis.T @ self.covariance(theta) @ basis,
        )

    def forms(self, theta):
        """The scores as aᵀe + eᵀΦe − tr Φ, in the standardised innovations and effects e."""
        loadings = self.loadings(theta)
        pull = np.linalg.solve(loadings @ loadings.T, loadings)
        slopes = derivatives(self.covariance, theta)
        return derivatives(self.mean, theta) @ pull, pull.T @ slopes @ pull / 2

    def score_variance(self, theta, skewness=(0, 0), kurtosis=(0, 0)):
        """The shapes are those of the innovations and of the effects."""
        linear, forms = self.forms(theta)
        counts = [linear.shape[1] - self.n, self.n]
        diagonals = np.einsum("pii->pi", forms)
        mixed = linear * np.repeat(skewness, counts) @ diagonals.T
        fourth = diagonals * np.repeat(kurtosis, counts) @ diagonals.T
        return (
            linear @ linear.T
            + 2 * np.einsum("pij,qij->pq", forms, forms)
            + mixed
            + mixed.T
            + fourth
        )

    def shapes(self, theta):
        """The skewness and kurtosis of each kind that match the moments of e's prediction."""
        loadings = self.loadings(theta)
        inverse = np.linalg.pinv(loadings)
        q, r = inverse @ loadings, inverse @ (self.response - self.mean(theta))
        effect = np.arange(len(q)) >= len(q) - self.n
        kinds = np.array([~effect, effect], dtype=float)[: 1 + self.random]
        skewness = np.linalg.solve(kinds @ q**3 @ kinds.T, kinds @ r**3)
        kurtosis = np.linalg.solve(kinds @ q**4 @ kinds.T, kinds @ (r**4 - 3 * q.diagonal() ** 2))
        kurtosis = np.maximum(np.resize(kurtosis, 2), -2)
        return np.clip(np.resize(skewness, 2), *np.outer([-1, 1], np.sqrt(kurtosis + 2))), kurtosis

    def predictions(self, theta):
        """The conditional means and variances of the missing responses and then the effects."""
        mean, *parts = self.pieces(theta)
        loadings = np.hstack(parts)
        effects = np.eye(loadings.shape[1])[-self.n :] * np.sqrt(theta[-2] * self.random)
        targets, seen = np.vstack([loadings[~self.seen], effects]), loadings[self.seen]
        gain = targets @ np.linalg.pinv(seen)
        centre = np.r_[mean[~self.seen], np.zeros(self.n)]
        left = targets - gain @ seen
        return centre + gain @ (self.response - mean[self.seen]), (left**2).sum(axis=1)
