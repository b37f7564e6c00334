"""Pairwise likelihoods whose responses set limits on the latent field: cuts, or values.

A member's standardised limit is cᵀb / sd − z, where b holds the extra parameters and c depends on
the response. A pair's *variables* are its limits, end by end and member by member, and then r.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from spcore._kernels import bvn
from spcore._typing import FloatArray
from spcore.inference.pairwise.likelihood import PairEvaluation, PairMoments, PairwiseLikelihood


class PairTerms(NamedTuple):
    """Log-probabilities (G,), with their gradients (v, G) and Hessians (v, v, G)."""

    values: FloatArray
    gradient: FloatArray
    hessian: FloatArray


class LimitLikelihood(PairwiseLikelihood):
    """The chain rule from the variables to θ. A stand-in must be given the half-line below zero."""

    scaled = True

    @abstractmethod
    def coefficients(self, response: FloatArray) -> FloatArray:
        """A new array of every c, of shape (ends, 2, G, extra)."""

    @abstractmethod
    def terms(self, limits: FloatArray, r: FloatArray, response: FloatArray) -> PairTerms:
        """Each pair's term and its derivatives in the variables, at `limits` (ends, 2, G)."""

    def variables(
        self, moments: PairMoments, beta: FloatArray, response: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The limits (ends, 2, G), and the derivatives in θ of all variables (v, G, p)."""
        return self._variables(moments, moments.arguments(beta), beta, self._weights(response))

    def evaluate(
        self, moments: PairMoments, beta: FloatArray, response: FloatArray
    ) -> PairEvaluation:
        k, width = self.k, self.x.shape[1]
        arguments, weights = moments.arguments(beta), self._weights(response)
        limits, slopes = self._variables(moments, arguments, beta, weights)
        terms = self.terms(limits, arguments[0, 2], response)
        flat, weighted = slopes.reshape(terms.gradient.size, -1), np.empty(slopes.shape)
        by_pair = np.ascontiguousarray(terms.hessian.transpose(2, 0, 1))
        np.matmul(by_pair, slopes.swapaxes(0, 1), out=weighted.swapaxes(0, 1))
        hessian = flat.T @ weighted.reshape(flat.shape)

        pulls = terms.gradient[:-1].reshape(limits.shape)
        on_mean, on_extra = -pulls.sum(axis=0), np.einsum("emg,emgb->mgb", pulls, weights)
        for j in range(1, len(arguments)):
            mixed = np.append(
                np.tensordot(on_mean, moments.design[j], 2),
                np.tensordot(arguments[j, 3:], on_extra, 2),
            )
            hessian[k + j - 1, :k] += mixed
            hessian[:k, k + j - 1] += mixed
        local = np.vstack([on_mean, terms.gradient[-1:], on_extra @ beta[width:]])
        value = terms.values.sum() + self.odd * math.log(2)
        return PairEvaluation(value, terms.gradient.ravel() @ flat, hessian, local)

    def _weights(self, response: FloatArray) -> FloatArray:
        weights = self.coefficients(response)
        if self.odd:
            weights[:, 1, -1] = 0
        return weights

    def _variables(
        self, moments: PairMoments, arguments: FloatArray, beta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        k, width, (ends, _, groups, _) = self.k, self.x.shape[1], weights.shape
        levels = np.einsum("emgb,b->emg", weights, beta[width:])
        limits = levels * arguments[:, None, 3:] - arguments[:, None, :2]
        slopes = np.empty((2 * ends + 1, groups, k + len(arguments) - 1))
        own = slopes[:-1].reshape(ends, 2, groups, -1)
        own[..., :width] = -moments.design[0]
        own[..., width:k] = weights * arguments[0, 3:, :, None]
        own[..., k:] = np.moveaxis(limits[1:], 0, -1)
        slopes[-1, :, :k], slopes[-1, :, k:] = 0, arguments[1:, 2].T
        return limits[0], slopes


def orthant(h: FloatArray, k: FloatArray, r: FloatArray) -> PairTerms:
    """log Φ₂(h, k; r) for vectors, with the first and second derivatives of Φ₂ divided by Φ₂."""
    values, gradient = np.empty(len(h)), np.empty((3, len(h)))
    h, k, r = map(np.ascontiguousarray, (h, k, r))
    bvn.evaluate(h, k, r, True, values, gradient, 1)
    scale, density = 1 / (1 - r * r), gradient[2]
    u, v = (r * k - h) * scale, (r * h - k) * scale
    bend = np.empty((3, 3, len(h)))
    bend[0, 0], bend[1, 1] = -h * gradient[0] - r * density, -k * gradient[1] - r * density
    bend[0, 1] = bend[1, 0] = density
    bend[0, 2] = bend[2, 0] = density * u
    bend[1, 2] = bend[2, 1] = density * v
    bend[2, 2] = density * (u * v + r * scale)
    return PairTerms(values, gradient, bend)
