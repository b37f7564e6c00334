"""Meng and Yang (2024) as printed, with dense matrices on the cells stacked period by period."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize


@dataclass
class Model:
    """y is (n, T) with NaN gaps and x is (n, T, k). Each lag or error is a list of T matrices.

    Cells that are not `present` are deleted from every matrix: the genuinely unbalanced panel.
    """

    y: np.ndarray
    x: np.ndarray
    lags: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    effects: str = "twoway"
    ma: int = 0
    exponential: bool = False
    present: np.ndarray | None = None

    def __post_init__(self):
        n, t = self.y.shape
        keep = np.ones(n * t, bool) if self.present is None else self.present.T.ravel()
        self.keep = keep
        stacked = self.y.T.ravel()[keep]
        self.seen = ~np.isnan(stacked)
        self.sy = stacked[self.seen]
        self.X = self.x.transpose(1, 0, 2).reshape(n * t, -1)[keep]
        self.W = [linalg.block_diag(*w)[keep][:, keep] for w in self.lags]
        self.M = [linalg.block_diag(*m)[keep][:, keep] for m in self.errors]
        units = np.kron(np.ones((t, 1)), np.eye(n))
        zero_sum = np.kron(np.vstack([-np.ones(t - 1), np.eye(t - 1)]), np.ones((n, 1)))
        periods = np.kron(np.eye(t), np.ones((n, 1)))
        dummies = {"unit": units, "time": periods, "twoway": np.hstack([units, zero_sum])}
        self.D = dummies[self.effects][keep]
        self.k, self.p = self.X.shape[1], len(self.W) + len(self.M) + self.ma
        self.evaluations = 0

    def _inverse_filter(self, coefficients, matrices):
        """The inverse of the filter, and its derivative in each coefficient."""
        size = len(self.X)
        total = sum(
            (c * w for c, w in zip(coefficients, matrices, strict=True)), np.zeros((size, size))
        )
        if self.exponential:
            return linalg.expm(-total), [linalg.expm_frechet(-total, -w)[1] for w in matrices]
        inverse = np.linalg.inv(np.eye(size) - total)
        return inverse, [inverse @ w @ inverse for w in matrices]

    def pieces(self, delta):
        """The matrices of (2.2) and (2.6)."""
        self.evaluations += 1
        n, t = self.y.shape
        lam, rho, tau = np.split(delta, np.cumsum([len(self.W), len(self.M)]))
        a_inv, a_slopes = self._inverse_filter(lam, self.W)
        b_inv, b_slopes = self._inverse_filter(rho, self.M)
        sa = a_inv[self.seen]
        root = sa @ b_inv
        slopes = [d[self.seen] @ b_inv for d in a_slopes] + [sa @ d for d in b_slopes]
        if self.ma:
            shifts = [
                np.kron(np.eye(t, t + self.ma, self.ma - j), np.eye(n))[self.keep]
                for j in range(self.ma + 1)
            ]
            upsilon = shifts[0] + sum(c * s for c, s in zip(tau, shifts[1:], strict=True))
            slopes = [s @ upsilon for s in slopes] + [root @ s for s in shifts[1:]]
            root = root @ upsilon
        values, vectors = np.linalg.eigh(root @ root.T)
        half = (vectors / np.sqrt(values)) @ vectors.T
        gamma, c = half @ root, half @ sa
        h = [half @ slope @ gamma.T for slope in slopes]
        d = c @ self.D
        d_plus = np.linalg.solve(d.T @ d, d.T)
        return SimpleNamespace(
            y=half @ self.sy,
            x=c @ self.X,
            d=d,
            d_plus=d_plus,
            q=np.eye(len(d)) - d @ d_plus,
            h=[one + one.T for one in h],
            j=[half @ slope[self.seen] for slope in a_slopes],
            half=half,
            gamma=gamma,
            a_inv=a_inv,
            logdet=np.log(values).sum(),
        )

    def count(self, adjusted):
        return len(self.sy) - adjusted * self.D.shape[1]

    def concentrate(self, delta, at, adjusted=True):
        """θ = (β, δ, σ²) with β and σ² from (2.8)."""
        beta = np.linalg.solve(at.x.T @ at.q @ at.x, at.x.T @ at.q @ at.y)
        v = at.q @ (at.y - at.x @ beta)
        return np.r_[beta, delta, v @ v / self.count(adjusted)]

    def scores(self, theta, at=None, adjusted=True):
        """(2.7) and (3.1), or (2.6) if not `adjusted`."""
        beta, sigma2 = theta[: self.k], theta[-1]
        at = at or self.pieces(theta[self.k : -1])
        v = at.q @ (at.y - at.x @ beta)
        mean = self.X @ beta + self.D @ at.d_plus @ (at.y - at.x @ beta)
        spatial = np.array(
            [
                v @ h @ v / (2 * sigma2) - ((h * at.q).sum() if adjusted else h.trace()) / 2
                for h in at.h
            ]
        )
        spatial[: len(at.j)] += [v @ j @ mean / sigma2 for j in at.j]
        variance = (v @ v - self.count(adjusted) * sigma2) / (2 * sigma2**2)
        return np.r_[at.x.T @ v / sigma2, spatial, variance]

    def concentrated_scores(self, delta, adjusted=True):
        """(2.9)."""
        at = self.pieces(delta)
        return self.scores(self.concentrate(delta, at, adjusted), at, adjusted)[self.k : -1]

    def fit(self, start=None, adjusted=True):
        start = np.zeros(self.p) if start is None else start
        found = optimize.root(self.concentrated_scores, start, args=(adjusted,), tol=1e-10)
        assert np.abs(found.fun).max() < 1e-6
        return self.concentrate(found.x, self.pieces(found.x), adjusted)

    def loglik(self, theta):
        """(2.5)."""
        at = self.pieces(theta[self.k : -1])
        v = at.q @ (at.y - at.x @ theta[: self.k])
        return -(len(v) * np.log(2 * np.pi * theta[-1]) + at.logdet + v @ v / theta[-1]) / 2

    def fixed_effects(self, theta):
        """(2.4)."""
        at = self.pieces(theta[self.k : -1])
        return at.d_plus @ (at.y - at.x @ theta[: self.k])

    def shape(self, theta, at):
        """Skewness (2.11) and excess kurtosis (2.12)."""
        q = at.half @ at.q @ at.gamma
        v = at.half @ at.q @ (at.y - at.x @ theta[: self.k]) / np.sqrt(theta[-1])
        fourth = (v**4).sum() - 3 * ((q**2).sum(axis=1) ** 2).sum()
        return (v**3).sum() / (q**3).sum(), fourth / (q**4).sum()

    def covariance(self, theta):
        """Corollaries 2.1 and 2.2, from the forms (2.10)."""
        k, sigma2, at = self.k, theta[-1], self.pieces(theta[self.k : -1])
        mean = self.X @ theta[:k] + self.D @ at.d_plus @ (at.y - at.x @ theta[:k])
        left = at.gamma.T @ at.q
        linear = np.zeros((len(left), len(theta)))
        linear[:, :k] = left @ at.x / sigma2
        inner = [h @ at.q for h in at.h] + [np.eye(len(at.q)) / sigma2]
        for i, j in enumerate(at.j):
            linear[:, k + i] = left @ j @ mean / sigma2
            inner[i] = inner[i] + 2 * j @ self.D @ at.d_plus
        forms = [left @ one @ at.gamma / (2 * sigma2) for one in inner]
        diagonals = np.zeros_like(linear)
        diagonals[:, k:] = np.transpose([form.diagonal() for form in forms])
        skewness, kurtosis = self.shape(theta, at)
        mixed = linear.T @ diagonals
        variance = sigma2 * linear.T @ linear + sigma2**1.5 * skewness * (mixed + mixed.T)
        variance += sigma2**2 * kurtosis * diagonals.T @ diagonals
        variance[k:, k:] += sigma2**2 * np.array(
            [[(a * (b + b.T)).sum() for a in forms] for b in forms]
        )
        moved = [at.q @ j @ self.D @ at.d_plus for j in at.j]
        for a, b in np.ndindex(len(moved), len(moved)):
            variance[k + a, k + b] -= (moved[a] * moved[b]).sum()
        jacobian = np.empty((len(theta), len(theta)))
        for i, step in enumerate(1e-5 * np.diag(np.r_[np.ones(len(theta) - 1), sigma2])):
            fixed = None if k <= i < len(theta) - 1 else at
            change = self.scores(theta + step, fixed) - self.scores(theta - step, fixed)
            jacobian[:, i] = change / (2 * step[i])
        bread = np.linalg.inv(jacobian)
        return bread @ variance @ bread.T
