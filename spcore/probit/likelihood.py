"""The pairwise log-likelihood (8) and its derivatives.

With z = A⁻¹Xβ / sd and s = 2y − 1, a pair's probability is Φ₂(s₁z₁, s₂z₂; s₁s₂r). The
stand-in for the last of an odd number of units brings a factor of one half, which is taken out.
"""

import math
from dataclasses import dataclass

import numpy as np

from spcore._kernels.probit_pairs import pair_terms
from spcore._typing import FloatArray
from spcore.inference.pairwise.likelihood import PairEvaluation, PairMoments, PairwiseLikelihood
from spcore.special import bvn_cdf, bvn_logcdf_gradient

# The signs (s₁, s₂, s₁s₂) of the outcomes (0, 0), (0, 1), (1, 0) and (1, 1).
OUTCOMES = np.array([[-1.0, -1, 1], [-1, 1, -1], [1, -1, -1], [1, 1, 1]])


@dataclass(frozen=True, eq=False)
class ProbitEvaluation(PairEvaluation):
    """`jacobian` (3, G, p) holds the arguments' derivatives in θ."""

    jacobian: FloatArray


class PairLikelihood(PairwiseLikelihood):
    """The probit's likelihood, whose response is given as `signs`."""

    def signs(self, y: FloatArray) -> FloatArray:
        """The (3, G) multipliers s₁, s₂ and s₁s₂ of the arguments."""
        first, second = 2.0 * y[self.members] - 1
        return np.array([first, second, first * second])

    def evaluate(
        self, moments: PairMoments, beta: FloatArray, signs: FloatArray
    ) -> ProbitEvaluation:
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
        value += self.odd * math.log(2)
        return ProbitEvaluation(value, local.ravel() @ flat, hessian, local, jacobian)


def outcome_table(arguments: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each of the four `OUTCOMES`, every pair's probability (4, G) and scores (4, 3, G)."""
    signs = OUTCOMES[:, :, None]
    h, k, r = (arguments * signs).swapaxes(0, 1)
    return bvn_cdf(h, k, r), bvn_logcdf_gradient(h, k, r).swapaxes(0, 1) * signs
