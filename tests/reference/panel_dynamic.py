"""A dynamic spatial panel with missing responses, in dense matrices stacked period by period.

With Y the responses of all periods, the equations are A Y = Xβ + Dφ + B⁻¹ε, where A has a row for
each cell after the presample. Missing responses and effects are projected out.
"""

import numpy as np
from scipy import optimize


def stack(table):
    """An (n, T, …) table as one row for each cell, period by period."""
    return table.swapaxes(0, 1).reshape(-1, *table.shape[2:])


def projector(z):
    """I − ZZ⁺."""
    u, s, _ = np.linalg.svd(z, full_matrices=False)
    basis = u[:, s > 1e-9 * s.max()]
    return np.eye(len(z)) - basis @ basis.T


def differences(function, x, step=1e-5):
    shifts = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


class Model:
    """θ is β, the lags of `w`, the `own` and the `spatial` time lags, those of `m`, and σ²."""

    def __init__(self, y, x, w, m, own, spatial, effects, extra=None, weights=None):
        n, whole = y.shape
        self.first = first = max([*own, *spatial])
        self.n, self.periods, self.k = n, whole - first, x.shape[2]
        self.terms = [(0, one) for one in w] + [(q, np.eye(n)) for q in own]
        self.terms += [(q, one) for one in w for q in spatial]
        self.m, eye = m, np.eye(self.periods)
        self.select = np.kron(np.eye(self.periods, whole, first), np.eye(n))
        self.lags = [np.kron(np.eye(self.periods, whole, first - q), a) for q, a in self.terms]
        self.errors = [np.kron(eye, one) for one in m]
        self.y, self.x, self.missing = np.nan_to_num(stack(y)), stack(x[:, first:]), np.isnan(y)
        self.roots = np.ones(len(self.x)) if weights is None else np.sqrt(stack(weights[:, first:]))
        self.units = np.kron(np.ones((self.periods, 1)), np.eye(n))
        parts = [self.units] * (effects != "time")
        parts += [np.kron(eye, np.ones((n, 1)))] * (effects != "unit")
        if extra is not None:
            parts.append(stack(extra[:, first:])[:, None] == np.unique(extra))
        self.effects = np.hstack(parts)
        loose = self.missing.copy()
        for i in range(n):
            sound = False
            for t in range(first, whole):
                reached = any(loose[i, t - q] for q in own)
                sound |= not (reached or self.missing[i, t])
                loose[i, t] = self.missing[i, t] and reached
            if effects != "time" and not sound:
                loose[i] = self.missing[i]
        self.gaps = np.flatnonzero(stack(self.missing & ~loose))
        fixed = [a[:, stack(loose)] for a in (self.select, *self.lags)]
        self.dummies = np.hstack([self.effects, *fixed])

    def filters(self, delta):
        """A on all periods, A on the fitted ones, and the whitener."""
        lags, errors = np.split(delta, [len(self.lags)])
        a = self.select - sum(c * one for c, one in zip(lags, self.lags, strict=True))
        b = np.eye(len(a)) - sum(c * one for c, one in zip(errors, self.errors, strict=True))
        return a, a @ self.select.T, self.roots[:, None] * b

    def pieces(self, theta):
        """P, v, each coefficient's direction d, and the matrix Φ and vector a of its score."""
        beta, delta = theta[: self.k], theta[self.k : -1]
        a, square, b = self.filters(delta)
        z = b @ np.hstack([a[:, self.gaps], self.dummies])
        p, solver = projector(z), np.linalg.pinv(z, 1e-9)
        r = b @ (a @ self.y - self.x @ beta)
        v, y = p @ r, self.y.copy()
        y[self.gaps] -= (solver @ r)[: len(self.gaps)]
        to_y, to_u = self.select.T @ np.linalg.inv(b @ square), np.linalg.inv(b)
        # What the errors do to the completed response, and what is left of it without v.
        completed = to_y.copy()
        completed[self.gaps] -= solver[: len(self.gaps)]
        d = [b @ lag @ y for lag in self.lags]
        forms = [p @ b @ lag @ completed for lag in self.lags]
        means = [p @ b @ lag @ (y - to_y @ v) for lag in self.lags]
        operators = [b @ lag @ to_y for lag in self.lags]
        for one in self.errors:
            f = self.roots[:, None] * one @ to_u
            d.append(f @ v), forms.append(p @ f @ p), means.append(0 * v), operators.append(f)
        return p, v, p @ b @ self.x, d, forms, means, operators

    def scores(self, theta, robust=False):
        p, v, x, d, forms, *_ = self.pieces(theta)
        variances = np.full(len(v), theta[-1])
        if robust:
            freedom = self.units.T @ p.diagonal()
            variances = self.units @ (
                self.units.T @ v**2 / np.where(freedom > 1e-6, freedom, np.inf)
            )
        adjusted = [v @ one - variances @ f.diagonal() for one, f in zip(d, forms, strict=True)]
        return np.r_[x.T @ v, adjusted, v @ v - theta[-1] * np.trace(p)]

    def fit(self, start, robust=False):
        found = optimize.root(self.scores, start, args=(robust,), tol=1e-11)
        assert np.abs(found.fun).max() < 1e-6
        return found.x

    def covariance(self, theta):
        """The sandwich for any skewness and kurtosis, with those two."""
        p, v, x, _, forms, means, operators = self.pieces(theta)
        s2, e = theta[-1], v / np.sqrt(theta[-1])
        skewness = (e**3).sum() / (p**3).sum()
        kurtosis = ((e**4).sum() - 3 * (p.diagonal() ** 2).sum()) / (p**4).sum()
        zero = [0 * p] * self.k
        linear = np.column_stack([x, *means, 0 * v])
        diagonals = np.column_stack([f.diagonal() for f in (*zero, *forms, p)])
        # The fitted effects in `means` already carry the rest of the forms' variance.
        inner = [*zero, *(p @ f @ p for f in operators), p]
        traces = np.array([[np.sum(f * (g + g.T)) for g in inner] for f in inner])
        mixed = s2**1.5 * skewness * linear.T @ diagonals
        variance = s2 * linear.T @ linear + mixed + mixed.T
        variance += s2**2 * (traces + kurtosis * diagonals.T @ diagonals)
        bread = np.linalg.inv(differences(self.scores, theta))
        return bread @ variance @ bread.T, skewness, kurtosis

    def loglik(self, theta):
        """The Gaussian likelihood of the observed responses given the presample, at the best φ."""
        beta, sigma2 = theta[: self.k], theta[-1]
        a, square, b = self.filters(theta[self.k : -1])
        seen = ~stack(self.missing[:, self.first :])
        inverse, own = np.linalg.inv(square), self.select @ self.y
        loading = (inverse @ np.linalg.inv(b))[seen]
        root = np.linalg.cholesky(loading @ loading.T)
        rest = own - inverse @ (self.x @ beta + square @ own - a @ self.y)
        p = projector(np.linalg.solve(root, (inverse @ self.effects)[seen]))
        e = p @ np.linalg.solve(root, rest[seen])
        value = len(e) * np.log(2 * np.pi * sigma2) + e @ e / sigma2
        return -value / 2 - np.log(root.diagonal()).sum()

    def kriged(self, theta):
        """The best linear prediction of every fitted cell and its error's variance, at known θ."""
        a, square, b = self.filters(theta[self.k : -1])
        seen, inverse = ~stack(self.missing[:, self.first :]), np.linalg.inv(square)
        own = self.select @ self.y
        mean = inverse @ (self.x @ theta[: self.k] + square @ own - a @ self.y)
        loading, d = inverse @ np.linalg.inv(b), inverse @ self.effects
        omega = theta[-1] * loading @ loading.T
        precision = np.linalg.inv(omega[np.ix_(seen, seen)])
        spread = np.linalg.pinv(d[seen].T @ precision @ d[seen], 1e-11)
        mean = mean + d @ spread @ d[seen].T @ precision @ (own - mean)[seen]
        gain = omega[:, seen] @ precision
        left = d - gain @ d[seen]
        variance = omega - gain @ omega[seen] + left @ spread @ left.T
        return mean + gain @ (own - mean)[seen], variance.diagonal()

    def operators(self, theta):
        """The matrix on y for each order from zero."""
        found = np.zeros((self.first + 1, self.n, self.n))
        for value, (order, matrix) in zip(theta[self.k :], self.terms, strict=False):
            found[order] += value * matrix
        return found

    def responses(self, theta, steps):
        """∂yₜ₊ₕ/∂εₜ for each h below `steps`."""
        operators, found = self.operators(theta), []
        inverse = np.linalg.inv(np.eye(self.n) - operators[0])
        for h in range(steps):
            past = sum(operators[q] @ found[h - q] for q in range(1, min(h, self.first) + 1))
            found.append(inverse @ (past if h else np.eye(self.n)))
        return np.array(found)

    def spectral_radius(self, theta):
        operators = self.operators(theta)
        companion = np.eye(self.n * self.first, k=-self.n)
        companion[: self.n] = np.linalg.solve(
            np.eye(self.n) - operators[0], np.hstack(operators[1:])
        )
        return np.abs(np.linalg.eigvals(companion)).max()
