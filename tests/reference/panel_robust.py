"""The recentred scores of a panel, with dense matrices on the cells stacked period by period."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize


class Model:
    """Built on a `reference.panel.Model`, with autoregressive filters.

    `extra` holds further dummies, `weights` observation weights and `instruments` all instruments.
    """

    def __init__(self, base, extra=None, weights=None, instruments=None):
        self.base, self.instruments = base, instruments
        n, periods = base.y.shape
        self.unit = np.tile(np.arange(n), periods)[base.keep]
        self.period = np.repeat(np.arange(periods), n)[base.keep]
        self.same = self.unit[:, None] == self.unit
        self.d = base.D if extra is None else np.hstack([base.D, extra])
        self.roots = np.ones(len(self.unit)) if weights is None else np.sqrt(weights)
        self.y = np.nan_to_num(base.y.T.ravel()[base.keep])

    def pieces(self, delta):
        base, eye = self.base, np.eye(len(self.y))
        lags = len(base.W)
        a = eye - sum(c * w for c, w in zip(delta[:lags], base.W, strict=True))
        b = eye - sum(c * m for c, m in zip(delta[lags:], base.M, strict=True))
        b, gaps = self.roots[:, None] * b, eye[:, ~base.seen]
        z = b @ np.hstack([a @ gaps, self.d])
        fit = np.linalg.pinv(z, rcond=1e-11)
        p, to_gaps = eye - z @ fit, gaps @ fit[: gaps.shape[1]]
        x, y = p @ b @ base.X, b @ a @ self.y
        onto = eye
        if self.instruments is not None:
            basis = linalg.orth(p @ b @ self.instruments, 1e-9)
            onto = basis @ basis.T
        beta = np.linalg.solve(x.T @ onto @ x, x.T @ onto @ y)
        raw = y - b @ base.X @ beta
        v = p @ raw
        by_lag = [b @ w @ np.linalg.inv(b @ a) for w in base.W]
        by_error = [self.roots[:, None] * m @ np.linalg.inv(b) for m in base.M]
        forms = [p @ f @ (eye - b @ a @ to_gaps) for f in by_lag] + [p @ f @ p for f in by_error]
        d = [b @ w @ (self.y - to_gaps @ raw) for w in base.W] + [f @ v for f in by_error]
        levels = self.d @ fit[gaps.shape[1] :] @ raw
        levels -= (np.bincount(self.period, levels) / np.bincount(self.period))[self.period]
        sigma2 = v @ v / round(p.trace())
        levels /= 1 + np.mean((b @ levels) ** 2) / sigma2 / len(base.y)
        undo = np.linalg.inv(p * self.same + 1e-9 * eye)
        own = [undo @ (form * self.same) for form in forms]
        h = [p @ (one - k @ (v + b @ levels)) for one, k in zip(d, own, strict=True)]
        if self.instruments is not None:
            h[:lags] = [onto @ one for one in d[:lags]]
        return SimpleNamespace(
            p=p, x=x, v=v, h=np.array(h).T, beta=beta, sigma2=sigma2, forms=forms, own=own,
            operators=by_lag + by_error,
        )  # fmt: skip

    def scores(self, delta):
        at = self.pieces(delta)
        return at.v @ at.h

    def fit(self, start):
        found = optimize.root(self.scores, start, tol=1e-7)
        assert np.abs(found.fun).max() < 1e-4
        at = self.pieces(found.x)
        return np.r_[at.beta, found.x, at.sigma2]

    def covariance(self, delta):
        """The plain covariance of (β, δ) for independent units, without instruments."""
        at, steps = self.pieces(delta), 1e-4 * np.eye(len(delta))
        ends = [(self.pieces(delta + step), self.pieces(delta - step)) for step in steps]
        by_score = np.transpose([(a.v @ a.h - b.v @ b.h) / 2e-4 for a, b in ends])
        by_beta = np.transpose([(a.beta - b.beta) / 2e-4 for a, b in ends])
        masked = (self.unit[:, None] == np.unique(self.unit)) * at.v[:, None]
        plus = np.linalg.pinv(at.x)
        sums = masked.T @ np.hstack([plus.T, at.h - at.x @ plus @ at.h])
        tables = [masked.T @ at.p @ f @ at.p @ masked for f in at.operators]
        tables = [table - np.diag(table.diagonal()) for table in tables]
        sizes = [np.abs(w).sum() / w.any(axis=1).sum() for w in self.base.W + self.base.M]
        sizes = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(
            [[np.trace(a @ b) for a in tables] for b in tables] / sizes
        )
        k, variance = len(at.beta), sums.T @ sums
        variance[k:, k:] += (vectors * np.maximum(values, 0)) @ vectors.T * sizes
        move = -np.linalg.inv(by_score)
        bread = np.block([[np.eye(k), by_beta @ move], [np.zeros((len(delta), k)), move]])
        return bread @ variance @ bread.T
