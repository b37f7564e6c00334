"""Dense transcriptions of the SARAR(p, q) estimators, for checking the fast ones.

Equation numbers are those of Bao, "Indirect Inference Estimation of Higher-order Spatial
Autoregressive Models". `lag` and `error` are lists of dense matrices, and `gamma` holds their
coefficients in that order. Parameter vectors list the regression coefficients first.
"""

from types import SimpleNamespace

import numpy as np
from scipy import optimize


def spatial_filter(coefficients, matrices, n):
    return np.eye(n) - sum(c * w for c, w in zip(coefficients, matrices, strict=True))


def filters(gamma, lag, error, n):
    p = len(lag)
    return spatial_filter(gamma[:p], lag, n), spatial_filter(gamma[p:], error, n)


def off_diagonal(a):
    return a - np.diag(np.diag(a))


def jacobian(function, at, step=1e-5):
    columns = [(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))]
    return np.array(columns).T


def notation(gamma, y, x, lag, error):
    """The matrices of section 2.1."""
    n = len(y)
    s, r = filters(gamma, lag, error, n)
    s_inv, r_inv = np.linalg.inv(s), np.linalg.inv(r)
    pinv = np.linalg.pinv(r @ x)
    h = np.eye(n) - r @ x @ pinv
    rg = [r @ w @ s_inv for w in lag]
    return SimpleNamespace(
        s=s,
        r=r,
        h=h,
        r_inv=r_inv,
        pinv=pinv,
        rg=rg,
        hg=[h @ a @ r_inv for a in rg],
        f=[m @ r_inv for m in error],
        beta=pinv @ (r @ (s @ y)),
        v=h @ (r @ (s @ y)),
    )


def binding(gamma, y, x, lag, error):
    """The sample binding functions (10), from the least-squares estimates (2) and (5)."""
    t = notation(gamma, y, x, lag, error)
    u = t.r_inv @ t.v
    values = []
    for value, w, hg in zip(gamma, lag, t.hg, strict=False):
        z = t.h @ (t.r @ (w @ y))
        ols = z @ (t.r @ ((t.s + value * w) @ y)) / (z @ z)
        values.append(ols - value - t.v**2 @ np.diag(hg) / (z @ z))
    for value, m, f in zip(gamma[len(lag) :], error, t.f, strict=True):
        z = m @ u
        ols = z @ ((t.r + value * m) @ u) / (z @ z)
        values.append(ols - value - t.v**2 @ np.diag(f) / (z @ z))
    return np.array(values)


def form_covariance(forms, linear, variances):
    """Covariance of a'v + v'Pv for matrices P with zero diagonals."""
    weight = np.outer(variances, variances)
    quadratic = [[np.sum(weight * a * (b + b.T)) for b in forms] for a in forms]
    return np.array(quadratic) + linear.T @ (variances[:, None] * linear)


def binding_expansion(gamma, y, x, lag, error):
    """Quadratic and linear parts of the scores s in Lemmas 1 and 2, and the Jacobian."""
    t = notation(gamma, y, x, lag, error)
    scales = [np.sum((t.h @ (t.r @ (w @ y))) ** 2) for w in lag]
    scales += [np.sum((f @ t.v) ** 2) for f in t.f]
    forms = [off_diagonal(a) / d for a, d in zip(t.hg + t.f, scales, strict=True)]
    means = np.zeros((len(y), len(gamma)))
    for i, rg in enumerate(t.rg):
        means[:, i] = rg @ (x @ t.beta)
    psi = jacobian(lambda g: binding(g, y, x, lag, error), gamma)
    return t, forms, t.h @ means / scales, means, psi


def indirect_inference(y, x, lag, error, start):
    """Estimates (10) and (12) with the covariance of Theorem 2."""
    root = optimize.root(binding, start, args=(y, x, lag, error), tol=1e-11)
    assert np.abs(root.fun).max() < 1e-9
    t, forms, linear, means, psi = binding_expansion(root.x, y, x, lag, error)
    k, m = x.shape[1], len(root.x)
    scores = form_covariance(
        [np.zeros_like(t.h)] * k + forms, np.hstack([t.pinv.T, linear]), t.v**2
    )
    inverse = np.linalg.inv(psi)
    loadings = np.block([[np.eye(k), t.pinv @ means @ inverse], [np.zeros((m, k)), -inverse]])
    return np.r_[t.beta, root.x], loadings @ scores @ loadings.T


def moran_statistic(gamma, y, x, lag, error, test):
    """Statistic (16) at the indirect-inference estimate, from the expansion (14)."""
    t, forms, linear, _, psi = binding_expansion(gamma, y, x, lag, error)
    a = (test + test.T) / 2
    sigma = np.diag(t.v**2)
    slopes = [np.trace(sigma @ a @ hg) for hg in t.hg]
    for m, f in zip(error, t.f, strict=True):
        tilt = m @ x @ t.pinv
        slopes.append(np.trace(sigma @ a @ (t.h @ f - tilt - tilt.T)))
    weights = np.r_[1, 2 * np.array(slopes) @ np.linalg.inv(psi)]
    joint = form_covariance([a, *forms], np.c_[np.zeros(len(y)), linear], t.v**2)
    return (t.v @ a @ t.v) ** 2 / (weights @ joint @ weights)


def loglik(theta, y, x, lag, error):
    """Gaussian log-likelihood at (beta, gamma, sigma2)."""
    n, k = x.shape
    s, r = filters(theta[k:-1], lag, error, n)
    v = r @ (s @ y - x @ theta[:k])
    logdet = np.linalg.slogdet(r @ s)[1]
    return logdet - n / 2 * np.log(2 * np.pi * theta[-1]) - v @ v / (2 * theta[-1])


def concentrate(gamma, y, x, lag, error):
    s, r = filters(gamma, lag, error, len(y))
    beta = np.linalg.pinv(r @ x) @ r @ s @ y
    return np.r_[beta, gamma, np.mean((r @ (s @ y - x @ beta)) ** 2)]


def maximum_likelihood(y, x, lag, error, start):
    def profile(gamma):
        return loglik(concentrate(gamma, y, x, lag, error), y, x, lag, error)

    options = {"xatol": 1e-4, "fatol": 1e-6}
    near = optimize.minimize(lambda g: -profile(g), start, method="Nelder-Mead", options=options)
    gamma = optimize.root(lambda g: jacobian(profile, g), near.x).x
    return concentrate(gamma, y, x, lag, error)


def expected_information(theta, x, lag, error):
    """Fisher information of a normal vector, from derivatives of its mean and covariance."""
    n, k = x.shape

    def mean(at):
        return np.linalg.solve(filters(at[k:-1], lag, error, n)[0], x @ at[:k])

    def covariance(at):
        s, r = filters(at[k:-1], lag, error, n)
        return at[-1] * np.linalg.inv(s.T @ r.T @ r @ s)

    precision = np.linalg.inv(covariance(theta))
    slopes = jacobian(mean, theta, 1e-6)
    changes = [precision @ c.reshape(n, n) for c in jacobian(
        lambda at: covariance(at).ravel(), theta, 1e-6
    ).T]  # fmt: skip
    traces = np.array([[np.sum(a * b.T) for b in changes] for a in changes])
    return slopes.T @ precision @ slopes + traces / 2


def instruments(x, lag):
    """Q of footnote 11; the first column of x is the constant."""
    varying = x[:, 1:]
    return np.hstack([x, *(w @ varying for w in lag), *(w @ w @ varying for w in lag)])


def minimize_moments(moments, covariance, start):
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return optimize.least_squares(
        lambda at: whiten @ moments(at), start, jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x


def gs2sls(y, x, lag, error):
    """The two-step estimator of Kelejian and Prucha (2010), with footnote 11's moments."""
    n, q = len(y), len(error)
    z = np.column_stack([x, *(w @ y for w in lag)])
    h = instruments(x, lag)
    project = h @ np.linalg.pinv(h)
    forms = error + [off_diagonal(error[j].T @ error[i]) for j in range(q) for i in range(j, q)]

    def two_stage(rho):
        r = spatial_filter(rho, error, n)
        return r, np.linalg.pinv(project @ r @ z)

    def moments(rho, u):
        v = spatial_filter(rho, error, n) @ u
        return np.array([v @ a @ v for a in forms])

    def joint_covariance(rho, u):
        r, influence = two_stage(rho)
        linear = [-influence.T @ (r @ z).T @ (a + a.T) @ r @ u for a in forms]
        zeros = [np.zeros((n, n))] * z.shape[1]
        return form_covariance(zeros + forms, np.column_stack([influence.T, *linear]), (r @ u) ** 2)

    k = z.shape[1]
    u = y - z @ two_stage(np.zeros(q))[1] @ y
    rho = minimize_moments(lambda at: moments(at, u), np.eye(len(forms)), np.zeros(q))
    r, influence = two_stage(rho)
    delta = influence @ r @ y
    u = y - z @ delta
    rho = minimize_moments(lambda at: moments(at, u), joint_covariance(rho, u)[k:, k:], rho)
    joint = joint_covariance(rho, u)
    slope = jacobian(lambda at: moments(at, u), rho)
    weighted = np.linalg.solve(joint[k:, k:], slope).T
    loadings = np.zeros((k + q, len(joint)))
    loadings[:k, :k] = np.eye(k)
    loadings[k:, k:] = -np.linalg.solve(weighted @ slope, weighted)
    return np.r_[delta, rho], loadings @ joint @ loadings.T


def best_gmm(y, x, lag, error, initial):
    """Optimally weighted GMM on the moments (19), with their matrices built at `initial`."""
    n, k = x.shape
    t = notation(initial[k:], y, x, lag, error)
    linear = np.column_stack([t.r @ x, *(rg @ x @ initial[:k] for rg in t.rg)])
    forms = [off_diagonal(a) for a in [rg @ t.r_inv for rg in t.rg] + t.f]

    def innovations(theta):
        s, r = filters(theta[k:], lag, error, n)
        return r @ (s @ y - x @ theta[:k])

    def moments(theta):
        v = innovations(theta)
        return np.r_[linear.T @ v, [v @ a @ v for a in forms]]

    omega = form_covariance(
        [np.zeros((n, n))] * linear.shape[1] + forms,
        np.c_[linear, np.zeros((n, len(forms)))],
        innovations(initial) ** 2,
    )
    theta = minimize_moments(moments, omega, initial)
    slope = jacobian(moments, theta)
    return theta, np.linalg.inv(slope.T @ np.linalg.solve(omega, slope))


def average_impacts(effect):
    """Direct, indirect and total impact from the matrix of derivatives of y."""
    direct, total = np.trace(effect) / len(effect), effect.sum() / len(effect)
    return np.array([direct, total - direct, total])
