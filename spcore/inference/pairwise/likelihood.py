"""The moments of pairs, on which each response builds its pairwise likelihood.

With z = A⁻¹Xβ / sd, a pair's *arguments* are (z₁, z₂, r), and also 1/sd₁ and 1/sd₂ where the
response has limits other than zero. Units without a partner go two to a column with r held at
zero, which makes the pair's probability the product of their own. The last of an odd number gets
a stand-in with z = 0.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from spcore._typing import FloatArray
from spcore.inference.pairwise.pairs import Pairing


@dataclass(frozen=True, eq=False)
class PairMoments:
    """What a likelihood needs at one δ: `design` (m, 2, G, k) and `correlation` (m, G).

    Along the first axis come the values, then optionally the derivatives in each of the d
    elements of δ, then optionally the d² second derivatives. `scale` (m, 2, G) is 1 / sd,
    where that is an argument, and `sd` (2, G) holds the standard deviations themselves.
    """

    design: FloatArray
    correlation: FloatArray
    scale: FloatArray | None = None
    sd: FloatArray | None = None

    def arguments(self, beta: FloatArray) -> FloatArray:
        """The arguments of every pair, and their derivatives in δ: shape (m, 3 or 5, G)."""
        m, _, groups, k = self.design.shape
        z = (self.design.reshape(m, 2 * groups, k) @ beta[:k]).reshape(m, 2, groups)
        scale = [] if self.scale is None else [self.scale]
        return np.concatenate([z, self.correlation[:, None], *scale], axis=1)

    def without_slopes(self) -> "PairMoments":
        """The values alone."""
        scale = None if self.scale is None else self.scale[:1]
        return PairMoments(self.design[:1], self.correlation[:1], scale, self.sd)


@dataclass(frozen=True, eq=False)
class PairEvaluation:
    """The log-likelihood with its derivatives in θ. `local` holds the scores in the arguments."""

    value: float
    gradient: FloatArray
    hessian: FloatArray
    local: FloatArray


class PairwiseLikelihood(ABC):
    """The likelihood for fixed regressors, weights and pairs, and any response.

    It is concave in the first `k` elements of θ, called β: the regressors' coefficients, and
    `extra` parameters of the response. δ follows them. The regressors are made orthonormal, so
    that their units and correlations cannot matter, and `to_user` maps θ to the coefficients of
    those given, δ, and the extra parameters. `members` (2, G) holds the units of each column: the
    `n_pairs` pairs, and then those that are alone.
    """

    # Whether the moments include `scale`.
    scaled: ClassVar[bool] = False
    # Whether the extra parameters can follow separating regressors to infinity, as cuts do.
    drifts: ClassVar[bool] = False

    def __init__(self, pairing: Pairing, x: FloatArray, extra: int = 0) -> None:
        pairs, alone = pairing.pairs, pairing.alone
        field = pairing.field.holding(pairs)
        self.field, self.k, self.n_pairs = field, x.shape[1] + extra, len(pairs)
        self.pairing, self.odd = pairing, field.n % 2
        filled = np.append(alone, alone[-1]) if self.odd else alone
        self.members = np.concatenate([pairs, filled.reshape(-1, 2)]).T.copy()
        self._entries = field.analysis.locate(*pairs.T)
        self.x, self.from_user, self.to_user = orthonormal(x, field.size, extra)

    @abstractmethod
    def evaluate(
        self, moments: PairMoments, beta: FloatArray, response: FloatArray
    ) -> PairEvaluation:
        """The likelihood with derivatives in β, and in δ as far as `moments` allows.

        Without second derivatives of the moments, the Hessian lacks the one term that has them.
        """

    def start(self, response: FloatArray) -> FloatArray:
        """A β from which to search."""
        return np.zeros(self.k)

    def reported(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The parameters as the caller knows them, and their derivatives in θ."""
        return self.to_user @ theta, self.to_user

    def internal(self, params: FloatArray) -> FloatArray:
        """The inverse of `reported`."""
        return self.from_user @ params

    def loglik(self, params: FloatArray, response: FloatArray) -> float:
        """The value at the caller's parameters."""
        beta, delta = np.split(self.internal(params), [self.k])
        return float(self.evaluate(self.moments(delta), beta, response).value)

    def moments(self, delta: FloatArray, *, slopes: bool = False) -> PairMoments:
        """The moments at δ, with first derivatives if `slopes`."""
        spread = self.field.spread(delta, slopes=slopes)
        lag = spread.lag or self.field.lag_factor(delta)
        design = self.field.standardized(self.x, lag, spread.sd)
        sd = spread.sd[:, self.members[:, : self.n_pairs]]
        r = spread.covariance[:, self._entries] / sd[0].prod(axis=0)
        r[1:] -= r[0] * (sd[1:] / sd[0]).sum(axis=1)
        return self._by_pair(design, r, spread.sd)

    def independent_moments(self) -> PairMoments:
        """The moments at δ = 0, where the model is not spatial."""
        return self._by_pair(self.x[None], np.zeros((1, self.n_pairs)), np.ones((1, len(self.x))))

    def _by_pair(self, design: FloatArray, r: FloatArray, sd: FloatArray) -> PairMoments:
        design = np.take(design, self.members, axis=1)
        if self.odd:
            design[:, 1, -1] = 0
        correlation = np.zeros((len(r), self.members.shape[1]))
        correlation[:, : self.n_pairs] = r
        return self.with_sd(design, correlation, np.take(sd, self.members, axis=1))

    def with_sd(self, design: FloatArray, correlation: FloatArray, sd: FloatArray) -> PairMoments:
        """The moments, given the members' standard deviations and any derivatives: (m, 2, G)."""
        scale = np.concatenate([1 / sd[:1], -sd[1:] / sd[0] ** 2]) if self.scaled else None
        return PairMoments(design, correlation, scale, sd[0])


def orthonormal(x: FloatArray, size: int, extra: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Uncorrelated regressors of mean square one, and the maps to and from their θ.

    The caller's order is coefficients, `size` spatial ones and `extra`; θ has the spatial last.
    """
    (n, k), (basis, triangle) = x.shape, qr(x, mode="economic")
    change = block_diag(triangle / math.sqrt(n), np.eye(size + extra))
    order = np.r_[:k, k + size : len(change), k : k + size]
    back = np.take(solve_triangular(change, np.eye(len(change))), order, axis=1)
    return np.ascontiguousarray(basis) * math.sqrt(n), change[order], back
