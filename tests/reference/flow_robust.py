"""The flow models' robust equations and corrections, with every N × N matrix written out.

Conventions are those of `reference.flow`. `expand` maps the free lags to all three.
"""

import numpy as np
from scipy.optimize import root
from scipy.stats import norm

from reference.flow import cell_derivatives, dummies, lag_matrices, solve_tobit, spatial_filter


def derivative(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T


class Recentred:
    """The linear model's scores, less each cell's own share, or less the `pooled` share."""

    def __init__(self, y, x, w, v, present, effects, expand=np.asarray, pooled=False):
        self.lags, self.y, self.x = lag_matrices(w, v, present), y[present], x[present]
        d = dummies(present) if effects else np.empty((len(self.y), 0))
        self.q, self.k = np.eye(len(d)) - d @ np.linalg.pinv(d), x.shape[-1]
        self.expand, self.pooled = expand, pooled

    def parts(self, params):
        free, kept = params[self.k : -1], np.diag(self.q)
        s, to_free = spatial_filter(self.lags, self.expand(free)), derivative(self.expand, free)
        g = np.tensordot(to_free.T, [a @ np.linalg.inv(s) for a in self.lags], 1)
        own = np.array([np.diag(self.q @ one) / kept for one in g])
        taken = np.outer(own @ kept / kept.sum(), kept**0) if self.pooled else own
        return s @ self.y, self.q @ (s @ self.y - self.x @ params[: self.k]), g, own, taken

    def equations(self, params):
        filtered, e, g, _, taken = self.parts(params)
        lags = g @ filtered @ e - taken @ e**2
        return np.r_[self.x.T @ e, lags, e @ e - params[-1] * np.trace(self.q)]

    def solve(self, start):
        return root(self.equations, start, tol=1e-8).x

    def covariance(self, params, leverage=True, related=None):
        """With `related`, a matrix of the cells whose errors may be correlated, in plain form."""
        (filtered, e, g, own, taken), q, lags = self.parts(params), self.q, slice(self.k, -1)
        means = q @ np.column_stack([self.x, *(g @ (filtered - e))])
        seen = q @ np.column_stack([self.x, *(g @ filtered)])
        left = np.diag(q - means @ np.linalg.solve(seen.T @ seen, means.T))
        errors = e / left if leverage and related is None else e
        spread = e**2 - params[-1] * np.diag(q)
        scores = np.column_stack([means * e[:, None], spread])
        scores[:, lags] += ((own - taken) * spread).T
        if related is None:
            variance = scores.T @ scores
            variance[:-1, :-1] = means.T * errors**2 @ means
        else:
            variance = scores.T @ related @ scores
        forms = [q @ (one - np.diag(share)) @ q for one, share in zip(g, own, strict=True)]
        sums = np.array([(p + p.T) @ e * errors for p in forms])
        variance[lags, lags] += sums @ sums.T / 2
        bread = np.linalg.inv(derivative(self.equations, params))
        return bread @ variance @ bread.T


def tobit_cells(fit, y, x, w, v, effects):
    """z, its columns with the dummies first, and the cells' two derivatives, at a dense fit."""
    d = dummies(np.ones(y.shape, bool)) if effects else np.empty((y.size, 0))
    flows = y.ravel()
    own = np.column_stack([x.reshape(y.size, -1), *[a @ flows for a in lag_matrices(w, v)]])
    z = (flows - own @ fit.params[:-1] - fit.effects) / np.sqrt(fit.params[-1])
    _, first, second, _ = cell_derivatives(z, flows > 0)
    return z, d, own, first, -second


def leverage_correction(fit, y, x, w, v):
    """The two-way Tobit's estimates and covariance, corrected by the effects' leverage."""
    z, d, own, _, h = tobit_cells(fit, y, x, w, v, True)
    positive, lags, sigma2 = y.ravel() > 0, lag_matrices(w, v), fit.params[-1]
    hat = d @ np.linalg.solve((d.T * h) @ d, d.T)
    inverse, inner = np.zeros(hat.shape), np.ix_(positive, positive)
    inverse[inner] = np.linalg.inv(spatial_filter(lags, fit.params[-4:-1])[inner])
    used, count = np.diag(hat)[positive].sum() + len(fit.params) - 1, positive.sum()
    factor = count / (count - used)
    shortfall = [np.trace((h[:, None] * a) @ inverse @ hat) for a in lags]
    columns = np.column_stack([own[:, : len(fit.params) - 1] / np.sqrt(sigma2), z / (2 * sigma2)])
    columns -= hat @ (h[:, None] * columns)
    # Cox and Snell's E[ℓ′ℓ″] + E[ℓ‴]/2 in the cell's index, for each unit of Φ(z).
    below, mills, above = (norm.pdf(z + t) / norm.cdf(z + t) for t in (-1e-4, 0, 1e-4))
    terms = (mills * (1 - h) + (above - 2 * mills + below) / 2e-8) * ~positive * np.diag(hat)
    scores = columns.T @ terms
    scores[-4:] += np.r_[shortfall, used / (2 * sigma2)]
    params = fit.params + factor * fit.cov @ scores
    scale = np.r_[np.ones(len(params) - 1), params[-1] / sigma2]
    return params, factor * fit.cov * np.outer(scale, scale)


def tobit_clustered(fit, y, x, w, v, effects, related):
    """The sandwich of the cells' scores at the lags' means, plus the rest of the information."""
    z, d, own, first, h = tobit_cells(fit, y, x, w, v, effects)
    sigma2, delta, lags = fit.params[-1], fit.params[-4:-1], lag_matrices(w, v)
    sigma, positive = np.sqrt(sigma2), y.ravel() > 0
    index = own[:, :-3] @ fit.params[:-4] + fit.effects
    calm = solve_tobit(index, delta, w, v)
    t = (calm - spatial_filter(lags, delta) @ calm + index) / sigma
    mean = sigma * (t * norm.cdf(t) + norm.pdf(t))
    # Minus the slopes of z, with the effects held fixed in units of σ.
    columns = np.column_stack([own[:, :-3], *[a @ mean for a in lags], z / (2 * sigma)]) / sigma
    columns -= d @ np.linalg.solve((d.T * h) @ d, (d.T * h) @ columns)
    scores = -first[:, None] * columns
    scores[:, -1] -= positive / (2 * sigma2)
    explained = (columns.T * h) @ columns
    explained[-1, -1] += positive.sum() / (4 * sigma2**2)
    variance = scores.T @ related @ scores + np.linalg.inv(fit.cov) - explained
    return fit.cov @ variance @ fit.cov
