"""The pairwise log-likelihood (8) and its derivatives.

With z = A⁻¹Xβ / sd and s = 2y − 1, a pair's probability is Φ₂(s₁z₁, s₂z₂; s₁s₂r). The three
numbers (z₁, z₂, r) are the pair's arguments. Units without a partner go two to a column with r
held at zero, which makes Φ₂ the product of their own probabilities. The last of an odd number gets
a stand-in with z = 0, whose factor of one half is taken out again.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from spcore._kernels.probit_pairs import pair_terms
from spcore._typing import FloatArray
from spcore.inference.pairwise import Pairing
from spcore.special import bvn_cdf, bvn_logcdf_gradient

# The signs (s₁, s₂, s₁s₂) of the outcomes (0, 0), (0, 1), (1, 0) and (1, 1).
OUTCOMES = np.array([[-1.0, -1, 1], [-1, 1, -1], [1, -1, -1], [1, 1, 1]])


@dataclass(frozen=True, eq=False)
class PairMoments:
    """What the likelihood needs at one δ: `design` (m, 2, G, k) and `correlation` (m, G).

    Along the first axis come the values, then optionally the derivatives in each of the d
    elements of δ, then optionally the d² second derivatives.
    """

    design: FloatArray
    correlation: FloatArray

    def arguments(self, beta: FloatArray) -> FloatArray:
        """(z₁, z₂, r) of every pair, and their derivatives in δ: shape (m, 3, G)."""
        m, _, groups, k = self.design.shape
        z = (self.design.reshape(m, 2 * groups, k) @ beta).reshape(m, 2, groups)
        return np.concatenate([z, self.correlation[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class PairEvaluation:
    """The log-likelihood with its derivatives in θ.

    `local` (3, G) holds the scores in the arguments, and `jacobian` (3, G, p) the arguments'
    derivatives in θ.
    """

    value: float
    gradient: FloatArray
    hessian: FloatArray
    local: FloatArray
    jacobian: FloatArray


class PairLikelihood:
    """The likelihood for fixed regressors, weights and pairs, and any response.

    It works with orthonormal regressors, so that their units and correlations cannot matter.
    `to_user` maps its θ = (β, δ) to the parameters of the regressors as given. `members` (2, G)
    holds the units of each column: the `n_pairs` pairs, and then those that are alone.
    """

    def __init__(self, pairing: Pairing, x: FloatArray) -> None:
        field, pairs, alone = pairing.field, pairing.pairs, pairing.alone
        self.field, self.k, self.n_pairs = field, x.shape[1], len(pairs)
        self._odd = field.n % 2
        filled = np.append(alone, alone[-1]) if self._odd else alone
        self.members = np.concatenate([pairs, filled.reshape(-1, 2)]).T.copy()
        self._entries = field.analysis.locate(*pairs.T)
        basis, triangle = qr(x, mode="economic")
        self.x = np.ascontiguousarray(basis) * math.sqrt(field.n)
        triangle /= math.sqrt(field.n)
        self.from_user = block_diag(triangle, np.eye(field.size))
        self.to_user = solve_triangular(self.from_user, np.eye(len(self.from_user)))

    def signs(self, y: FloatArray) -> FloatArray:
        """The (3, G) multipliers s₁, s₂ and s₁s₂ of the arguments."""
        first, second = 2.0 * y[self.members] - 1
        return np.array([first, second, first * second])

    def moments(self, delta: FloatArray, *, slopes: bool = False) -> PairMoments:
        """The exact moments at δ, with first derivatives if `slopes`."""
        spread = self.field.spread(delta, slopes=slopes)
        design = self.field.standardized(self.x, self.field.lag_factor(delta), spread.sd)
        sd = spread.sd[:, self.members[:, : self.n_pairs]]
        r = spread.covariance[:, self._entries] / sd[0].prod(axis=0)
        r[1:] -= r[0] * (sd[1:] / sd[0]).sum(axis=1)
        return self._by_pair(design, r)

    def independent_moments(self) -> PairMoments:
        """The moments at δ = 0, where the model is an ordinary probit."""
        return self._by_pair(self.x[None], np.zeros((1, self.n_pairs)))

    def _by_pair(self, design: FloatArray, r: FloatArray) -> PairMoments:
        design = np.take(design, self.members, axis=1)
        if self._odd:
            design[:, 1, -1] = 0
        correlation = np.zeros((len(r), self.members.shape[1]))
        correlation[:, : self.n_pairs] = r
        return PairMoments(design, correlation)

    def evaluate(self, moments: PairMoments, beta: FloatArray, signs: FloatArray) -> PairEvaluation:
        """The likelihood with derivatives in β, and in δ as far as `moments` allows.

        Without second derivatives of the moments, the Hessian lacks the one term that has them.
        """
        k, m = self.k, len(moments.correlation)
        size = min(m - 1, self.field.size)
        arguments = moments.arguments(beta)
        local = np.empty(signs.shape)
        jacobian, weighted = np.empty((2, *signs.shape, k + size))
        value = pair_terms(arguments, signs, moments.design[0], local, jacobian, weighted)
        flat = jacobian.reshape(local.size, -1)
        hessian = flat.T @ weighted.reshape(flat.shape)
        if size:
            mixed = local[:2].ravel() @ moments.design[1 : 1 + size].reshape(size, -1, k)
            hessian[k:, :k] += mixed
            hessian[:k, k:] += mixed.T
        if m > 1 + size:
            hessian[k:, k:] += arguments[1 + size :].reshape(size, size, -1) @ local.ravel()
        value += self._odd * math.log(2)
        return PairEvaluation(value, local.ravel() @ flat, hessian, local, jacobian)


def outcome_table(arguments: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each of the four `OUTCOMES`, every pair's probability (4, G) and scores (4, 3, G)."""
    signs = OUTCOMES[:, :, None]
    h, k, r = (arguments * signs).swapaxes(0, 1)
    return bvn_cdf(h, k, r), bvn_logcdf_gradient(h, k, r).swapaxes(0, 1) * signs
