"""The pairwise likelihood of grades: each pair's probability is that of a rectangle."""

from itertools import product

import numpy as np
from scipy.special import ndtri

from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.inference.pairwise import Pairing
from spcore.inference.pairwise.likelihood import PairEvaluation, PairMoments
from spcore.inference.pairwise.limits import LimitLikelihood, PairTerms, orthant


class GradeLikelihood(LimitLikelihood):
    """The response holds the members' positions among `count` grades, and the extras are cuts."""

    drifts = True

    def __init__(self, pairing: Pairing, x: FloatArray, count: int) -> None:
        super().__init__(pairing, x, count - 2)
        self.count = count
        # A row for each of −∞, 0, the free cuts and ∞.
        self._cuts = np.eye(count + 1, count - 2, -2)

    def response(self, y: FloatArray) -> FloatArray:
        """y as the likelihood takes it."""
        response = y[self.members]
        if self.odd:
            response[1, -1] = 0
        return response

    def start(self, response: FloatArray) -> FloatArray:
        """The maximum without regressors."""
        quantiles = ndtri(np.bincount(response.astype(int).ravel()).cumsum()[:-1] / response.size)
        return np.append(-quantiles[0] * self.x.mean(axis=0), quantiles[1:] - quantiles[0])

    def coefficients(self, response: FloatArray) -> FloatArray:
        codes = response.astype(np.intp)
        return np.take(self._cuts, [codes, codes + 1], axis=0)

    def terms(self, limits: FloatArray, r: FloatArray, response: FloatArray) -> PairTerms:
        lower = np.where(response == 0, -np.inf, limits[0])
        return rectangle(lower, np.where(response == self.count - 1, np.inf, limits[1]), r)

    def evaluate(
        self, moments: PairMoments, beta: FloatArray, response: FloatArray
    ) -> PairEvaluation:
        check_cuts(beta[self.x.shape[1] :])
        return super().evaluate(moments, beta, response)


def check_cuts(cuts: FloatArray) -> None:
    """Refuse free cuts that are out of order."""
    if not (np.diff(cuts, prepend=0) > 0).all():
        raise ParameterSpaceError(f"The cuts must rise from 0, but are {cuts.tolist()}.")


def rectangle(lower: FloatArray, upper: FloatArray, r: FloatArray) -> PairTerms:
    """log P(lower < t ≤ upper) for standard normal pairs t, each with at least one finite limit.

    The probability is a signed sum of four orthants. Each axis is first turned so that they open
    away from the rectangle's likeliest point, and then nothing cancels however far out it lies.
    """
    likeliest = np.clip(r * np.clip(0, lower, upper)[::-1], lower, upper)
    turned = lower + upper > 2 * r * likeliest[::-1]
    sign = np.where(turned, -1.0, 1.0)
    ends = np.where(turned, -np.array([upper, lower]), np.array([lower, upper]))
    r, groups = r * sign[0] * sign[1], len(r)

    share, gradient, hessian = np.zeros(groups), np.zeros((5, groups)), np.zeros((5, 5, groups))
    for first, second in product((1, 0), repeat=2):
        finite = np.isfinite(ends[first, 0] + ends[second, 1])
        # An end at −∞ has no probability. Any finite value keeps its derivatives finite.
        h, k = np.where(finite, [ends[first, 0], ends[second, 1]], 0.0)
        corner = orthant(h, k, r)
        if first and second:
            largest = corner.values
        weight = (-1) ** (first + second) * np.exp(
            np.where(finite, corner.values - largest, -np.inf)
        )
        places = 2 * first, 2 * second + 1, 4
        share += weight
        for i, row in enumerate(places):
            gradient[row] += weight * corner.gradient[i]
            for j, column in enumerate(places):
                hessian[row, column] += weight * corner.hessian[i, j]

    # Rounding leaves nothing of a rectangle without width, whose derivatives are then of no use.
    inverse = np.divide(1, share, out=np.zeros(groups), where=share > 0)
    values = largest + np.log(share, out=np.full(groups, -np.inf), where=share > 0)
    signs = np.vstack([sign, sign, sign[:1] * sign[1:]])
    for table in (gradient, hessian, hessian.swapaxes(0, 1)):
        for member, swap in enumerate(turned):
            low, high = table[member], table[2 + member]
            table[member], table[2 + member] = np.where(swap, high, low), np.where(swap, low, high)
    gradient *= signs * inverse
    hessian *= (signs * inverse)[:, None] * signs
    return PairTerms(values, gradient, hessian - gradient[:, None] * gradient)
