"""Poisson pseudo-likelihood for log E y = offset + (I − Σ δₐAₐ)⁻¹Xβ, with dense matrices.

Fixed effects are columns of X like any other, and every derivative is a central difference.
"""

import numpy as np


def differences(function, point, step=1e-5):
    """The derivatives of a function, along a new last axis."""
    moves = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in moves], -1) / (2 * step)


def flow_lags(w, v, present):
    """The three lag matrices among the cells present of a [destination, origin] table."""
    kept = np.ix_(present.ravel(), present.ravel())
    whole = np.kron(w, np.eye(len(v))), np.kron(np.eye(len(w)), v), np.kron(w, v)
    return [matrix[kept] for matrix in whole]


def dummies(*labels):
    """Linearly independent dummies for some sets of labels."""
    columns = np.empty((len(labels[0]), 0))
    for column in (np.asarray(one) == level for one in labels for level in np.unique(one)):
        if np.linalg.matrix_rank(wider := np.column_stack([columns, column])) > columns.shape[1]:
            columns = wider
    return columns


class Dense:
    """The parameters are (β, the free lags, the effects). `expand` gives a lag for each matrix."""

    def __init__(self, y, x, matrices, effects=None, offset=0.0, count=None, expand=np.asarray):
        self.y, self.x, self.matrices, self.offset, self.expand = y, x, matrices, offset, expand
        self.effects = np.empty((len(y), 0)) if effects is None else effects
        self.k = x.shape[1]
        self.size = self.k + (len(matrices) if count is None else count)
        self._inverses = {}

    def inverse(self, params):
        lags = tuple(self.expand(params[self.k : self.size]))
        if lags not in self._inverses:
            lagged = sum(d * a for d, a in zip(lags, self.matrices, strict=True))
            self._inverses[lags] = np.linalg.inv(np.eye(len(self.y)) - lagged)
        return self._inverses[lags]

    def log_mean(self, params, x=None):
        trend = (self.x if x is None else x) @ params[: self.k] + self.effects @ params[self.size :]
        return self.offset + self.inverse(params) @ trend

    def fit(self, lags):
        """Gauss-Newton steps from these lags and a regression of the log response."""
        params = np.concatenate([np.zeros(self.k), lags, np.zeros(self.effects.shape[1])])
        design = self.inverse(params) @ np.hstack([self.x, self.effects])
        start = np.linalg.lstsq(design, np.log(self.y + 0.5) - self.offset, rcond=None)[0]
        params = np.concatenate([start[: self.k], lags, start[self.k :]])
        for _ in range(200):
            mu, slopes = np.exp(self.log_mean(params)), differences(self.log_mean, params)
            step = np.linalg.solve(slopes.T * mu @ slopes, slopes.T @ (self.y - mu))
            params = params + step / max(1, 3 * np.abs(step).max())
            if np.abs(step).max() < 1e-9:
                return params
        raise RuntimeError("The reference did not converge.")

    def covariance(self, params, kernel=None, leverage=False):
        """The sandwich of all parameters, in which `kernel` weights the products of scores."""
        mu, slopes = np.exp(self.log_mean(params)), differences(self.log_mean, params)
        bread, residuals = np.linalg.inv(slopes.T * mu @ slopes), self.y - mu
        if leverage:
            residuals = residuals / (1 - mu * np.diag(slopes @ bread @ slopes.T))
        scores = slopes * residuals[:, None]
        return bread @ scores.T @ (scores if kernel is None else kernel @ scores) @ bread

    def slope_effects(self, params, x, change, scale):
        """Each row's derivative in the regressors' own `change`, and in everyone's."""
        moves = self.inverse(params) * (change @ params[: self.k])
        mu = np.exp(self.log_mean(params, x)) if scale == "mean" else 1.0
        return np.array([mu * np.diag(moves), mu * moves.sum(axis=1)])

    def switch_effects(self, params, x, low, high):
        """The same for a discrete change from the regressors `low` to `high`, on the mean."""
        own, base = np.diag(self.inverse(params)), self.log_mean(params, x)
        alone = [np.exp(base + own * ((one - x) @ params[: self.k])) for one in (low, high)]
        together = [np.exp(self.log_mean(params, one)) for one in (low, high)]
        return np.array([alone[1] - alone[0], together[1] - together[0]])


def with_errors(function, params, covariance):
    """A function's values, and their standard errors by the delta method."""
    gradient = differences(function, params)
    return function(params), np.sqrt((gradient @ covariance * gradient).sum(axis=-1))


def split(by_row, groups):
    """Direct, indirect and total means for each sorted group, from each row's own and total."""
    means = [by_row[:, groups == one].mean(axis=1) for one in np.unique(groups)]
    return np.array([[direct, total - direct, total] for direct, total in means]).ravel()
