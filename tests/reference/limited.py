"""The ordered probit and the two Tobits with dense matrices, one pair or one unit at a time.

`spatial` is (W, M), and the parameters are β, the lag, the error, and then the free cuts or σ².
"""

import numpy as np
from scipy import integrate, special, stats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def moments(params, x, spatial):
    """The mean of y*, its covariance under standard shocks, and the remaining parameters."""
    k, eye = x.shape[1], np.eye(len(x))
    spread = np.linalg.inv(eye - params[k] * spatial[0])
    loading = spread @ np.linalg.inv(eye - params[k + 1] * spatial[1])
    return spread @ x @ params[:k], loading @ loading.T, params[k + 2 :]


def box(lower, upper, r):
    """Rectangles' probabilities, by integrating over the first member; limits are (2, pairs)."""
    low, high = np.clip(lower[0], -9, 9), np.clip(upper[0], -9, 9)
    t = low + (high - low) * (1 + _NODES[:, None]) / 2
    ends = [special.ndtr((end[1] - r * t) / np.sqrt(1 - r * r)) for end in (lower, upper)]
    return _WEIGHTS @ (stats.norm.pdf(t) * (ends[1] - ends[0])) * (high - low) / 2


def far_log_box(lower, upper, r):
    """The log-probability of one finite rectangle, however far out."""
    root = np.sqrt(1 - r * r)

    def height(t):
        a, b = (lower[1] - r * t) / root, (upper[1] - r * t) / root
        small, large = special.log_ndtr([-b, -a] if a + b > 0 else [a, b])
        return stats.norm.logpdf(t) + large + np.log1p(-np.exp(small - large))

    top = max(map(height, np.linspace(lower[0], upper[0], 21)))
    area = integrate.quad(
        lambda t: np.exp(height(t) - top), lower[0], upper[0], epsabs=0, epsrel=1e-11
    )
    return top + np.log(area[0])


def _standard_cuts(params, x, spatial):
    mean, covariance, free = moments(params, x, spatial)
    sd = np.sqrt(covariance.diagonal())
    cuts = np.concatenate([[-np.inf, 0], free, [np.inf]])
    return (cuts - mean[:, None]) / sd[:, None], covariance / np.outer(sd, sd)


def grade_probabilities(params, x, spatial):
    return np.diff(special.ndtr(_standard_cuts(params, x, spatial)[0]))


def ordered_loglik(params, y, x, spatial, pairs):
    cuts, correlation = _standard_cuts(params, x, spatial)
    lower, upper = cuts[np.arange(len(y)), y], cuts[np.arange(len(y)), y + 1]
    alone = np.setdiff1d(np.arange(len(y)), pairs)
    together = box(lower[pairs.T], upper[pairs.T], correlation[tuple(pairs.T)])
    return np.log(together).sum() + np.log(special.ndtr(upper) - special.ndtr(lower))[alone].sum()


def latent_loglik(params, y, x, spatial, pairs, limit):
    """For censoring from below, as everywhere here."""
    mean, covariance, (sigma2,) = moments(params, x, spatial)
    sd = np.sqrt(sigma2 * covariance.diagonal())

    def single(i, centre, spread):
        z = (y[i] - centre) / spread
        return (
            -z * z / 2 - np.log(spread * np.sqrt(2 * np.pi))
            if y[i] > limit
            else special.log_ndtr(z)
        )

    total = sum(single(i, mean[i], sd[i]) for i in np.setdiff1d(np.arange(len(y)), pairs))
    for pair in pairs:
        i, j = pair[np.argsort(-y[pair])]
        r = sigma2 * covariance[i, j] / sd[i] / sd[j]
        if y[i] > limit:
            centre = mean[j] + r * sd[j] / sd[i] * (y[i] - mean[i])
            total += single(i, mean[i], sd[i]) + single(j, centre, sd[j] * np.sqrt(1 - r * r))
        else:
            upper = ((limit - mean) / sd)[[i, j], None]
            total += np.log(box(np.full((2, 1), -np.inf), upper, r)[0])
    return total


def latent_mean(params, x, spatial, limit):
    mean, covariance, (sigma2,) = moments(params, x, spatial)
    sd = np.sqrt(sigma2 * covariance.diagonal())
    z = (limit - mean) / sd
    return (
        limit * special.ndtr(z)
        + mean * special.ndtr(-z)
        + sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    )


def observed_loglik(params, y, x, spatial, limit):
    k, w, free = x.shape[1], spatial[0], y > limit
    errors, law = y - params[k] * w @ y - x @ params[:k], stats.norm(0, np.sqrt(params[-1]))
    logdet = np.linalg.slogdet(np.eye(free.sum()) - params[k] * w[np.ix_(free, free)])[1]
    return law.logpdf(errors[free]).sum() + law.logcdf(errors[~free]).sum() + logdet


def equilibrium(lag, w, forcing, limit, sweeps=60):
    """y = max(limit, lag W y + forcing), for each column."""
    y = np.maximum(forcing, limit)
    for _ in range(sweeps):
        y = np.maximum(lag * (w @ y) + forcing, limit)
    return y


def slopes(function, point, free, step=1e-5):
    """Central differences in the coordinates `free`, along a last axis."""
    moves = step * np.eye(len(point))[free]
    return np.stack([function(point + h) - function(point - h) for h in moves], -1) / (2 * step)


def effects(predict, kept, low, high):
    """The mean direct, indirect and total changes in `predict` as a variable goes from low to high.

    While one unit changes alone, the others have the values `kept`.
    """
    own = [
        predict(np.where(one, high, kept))[i] - predict(np.where(one, low, kept))[i]
        for i, one in enumerate(np.eye(len(kept), dtype=bool))
    ]
    direct, total = np.mean(own, axis=0), (predict(high) - predict(low)).mean(axis=0)
    return np.array([direct, total - direct, total])
