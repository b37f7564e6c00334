"""The scores of the two forms.

In the latent form a pair's score is linear in a few *features* of its standardised values a: for
each member g = ∂ℓ/∂a and the score ga + 1(uncensored) of its scale, and last ∂ℓ/∂r. The tests of
the specification add each member's score of skewness, before the last.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.inference import EstimatingEquations, Notice
from spcore.inference.pairwise.limits import PairTerms, orthant
from spcore.inference.pairwise.multipliers import density
from spcore.inference.pairwise.scores import FieldScores
from spcore.inference.pairwise.specification import TestableScores, specification_notices
from spcore.tobit.likelihood import CensoredPairs, ExactLikelihood, mills

_BLOCK_CELLS = 1 << 14
# Quadrature stops this many standard deviations out.
_REACH = 6.5
_legendre = cache(leggauss)


@dataclass(frozen=True, eq=False)
class ExactEquations(EstimatingEquations):
    """The observed form's score at θ, where the likelihood has the Hessian `hessian`."""

    names: Sequence[str]
    likelihood: ExactLikelihood
    theta: FloatArray
    hessian: FloatArray

    symmetric = True

    def jacobian(self) -> FloatArray:
        return -self.hessian

    def observed_information(self) -> FloatArray:
        return -self.hessian

    def to_reported(self) -> FloatArray:
        return self.likelihood.reported(self.theta)[1]

    def specification(self, variances: FloatArray, floor: float) -> tuple[Notice, ...]:
        """The score tests, with an information that takes the neighbours' responses as given."""
        likelihood, size, tau = self.likelihood, len(self.theta), self.theta[-2]
        z, slopes = likelihood.variables(self.theta)
        loadings = np.zeros((3, len(z), size + variances.shape[1] + 1))
        loadings[0, :, :size] = slopes
        loadings[0, :, size - 2] -= z / tau
        loadings[1, :, size - 2], loadings[1, :, size:-1], loadings[2, :, -1] = (
            1 / tau,
            variances,
            1,
        )

        def features(a: FloatArray, observed: BoolArray) -> FloatArray:
            return np.array(_of_member(a, np.where(observed, -a, mills(a)), observed, True))

        limit = z - tau * (likelihood.y - floor / likelihood.unit)
        products = np.empty((len(z), 3, 3))
        for part in _blocks(len(z), 25):
            nodes, weights = _above(limit[part], 24)
            a = np.column_stack([limit[part], nodes])
            weights = np.column_stack([ndtr(limit[part]), weights])
            products[part] = _mean_products(features(a, np.arange(25) > 0), weights)
        information = _information(products, loadings)[0]
        score = np.tensordot(features(z, likelihood.observed), loadings, 2)
        score[:size] = 0  # With the determinant's part, it is zero at the maximum.
        return specification_notices(score, information, information, size)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Standardised censoring points (2, G), correlations, and the terms if both are censored."""

    limits: FloatArray
    r: FloatArray
    corner: PairTerms
    skewness: bool

    def features(self, part: slice, a: FloatArray, observed: BoolArray) -> FloatArray:
        """The features (f, G, F) of some pairs with the values `a`, of shape (2, G, F)."""
        r = self.r[part, None]
        root = np.sqrt(1 - r * r)
        # Each member's score given the other's value.
        own = (r * a[::-1] - a) / root
        alone = ~observed & observed[::-1]
        own[alone] = mills(-own[alone])
        own /= root
        pulls = np.where(observed, -a - r * own[::-1], own)
        on_r = own[0] * own[1] + (observed[0] & observed[1]) * (r / root**2)
        neither, corner = ~(observed[0] | observed[1]), self.corner.gradient[:, part, None]
        pulls, on_r = np.where(neither, corner[:2], pulls), np.where(neither, corner[2], on_r)
        return np.concatenate([*_of_member(a, pulls, observed, self.skewness), on_r[None]])

    def simulated(self, part: slice, noise: FloatArray) -> FloatArray:
        """The features that this standardised noise leads to."""
        limits = self.limits[:, part, None]
        return self.features(part, np.maximum(noise, limits), noise > limits)

    def mean_products(self, part: slice, count: int) -> FloatArray:
        """E[ffᵀ] for some pairs, with `count` nodes of quadrature along an uncensored member."""
        limits, r = self.limits[:, part], self.r[part, None]
        root = np.sqrt(1 - r * r)

        def over(a: Sequence[FloatArray], seen: Sequence[bool], weights: FloatArray) -> FloatArray:
            values = np.array(np.broadcast_arrays(*a))
            observed = np.broadcast_to(np.array(seen)[:, None, None], values.shape)
            return _mean_products(self.features(part, values, observed), weights)

        first, second = limits[..., None]
        total = over([first, second], [False, False], np.exp(self.corner.values[part, None]))
        t, weights = _above(limits[1], count)
        total += over([first, t], [False, True], weights * ndtr((first - r * t) / root))
        t, weights = _above(limits[0], count)
        rest = (second - r * t) / root
        total += over([t, second], [True, False], weights * ndtr(rest))
        # With both uncensored the products are polynomials in the second, so a few values suffice.
        points = np.arange(-3.0, 4) if self.skewness else np.arange(-2.0, 3)
        for point, share in zip(points, _polynomial_rule(rest, points), strict=True):
            total += over([t, r * t + root * point], [True, True], weights * share)
        return total


class CensoredScores(TestableScores[CensoredPairs]):
    """The latent form's scores."""

    def jacobian(self) -> FloatArray:
        return self._expected[0]

    def mean_slopes(self) -> FloatArray:
        return -self._expected[1][:2]

    def field_scores(self, sd: FloatArray) -> FieldScores:
        # The scores of σ² and δ are nearly even in the noise, so a mirror image adds little.
        members = self.likelihood.members
        return partial(_total_score, self._pairs, self._loadings, members, sd[..., None])

    def observed_scores(self) -> FloatArray:
        a = self.likelihood.variables(self.point.moments, self.point.beta, self.response)[0][0]
        observed = self.response[1, :, :, None] > 0
        return self._by_member(self._pairs.features(slice(None), a[..., None], observed))[:, :, 0]

    def field_parts(self, noise: FloatArray) -> FloatArray:
        return self._by_member(self._pairs.simulated(slice(None), noise))

    def _by_member(self, features: FloatArray) -> FloatArray:
        owned = np.arange(0, len(features) - 1, 2), np.r_[1 : len(features) : 2, -1]
        return np.array([np.einsum("fgs,fgp->gsp", features[i], self._loadings[i]) for i in owned])

    @cached_property
    def _pairs(self) -> _Pairs:
        z, r, scale = np.split(self.arguments[0], [2, 3])
        limits = self.point.beta[-1] * self.likelihood.floor * scale * self.real - z
        return _Pairs(limits, r[0], orthant(limits[0], limits[1], r[0]), self.variances is not None)

    @cached_property
    def _loadings(self) -> FloatArray:
        """The score's coefficients on the features, (f, G, p)."""
        arguments, k = self.arguments, self.likelihood.k
        size, tested = k + len(arguments) - 1, self.variances is not None
        slopes = np.moveaxis(arguments[1:], 0, -1)
        loadings = np.zeros((5 + 2 * tested, arguments.shape[2], len(self.names)))
        on_value, on_scale = loadings[:2], loadings[2:4]
        on_scale[..., k - 1] = 1 / self.point.beta[-1]
        on_scale[..., k:size] = slopes[3:] / arguments[0, 3:, :, None]
        on_value[...] = arguments[0, :2, :, None] * on_scale
        on_value[..., : k - 1] = -self.point.moments.design[0]
        on_value[..., k:size] -= slopes[:2]
        loadings[-1, :, k:size] = slopes[2]
        if self.variances is not None:
            on_scale[..., size:-1] = self.variances[self.likelihood.members]
            loadings[4:6, :, -1] = 1
        loadings[1:-1:2] *= self.real[1, :, None]
        return loadings

    @cached_property
    def _expected(self) -> tuple[FloatArray, FloatArray]:
        pairs = self._pairs
        # The more the members are correlated, the sharper is one's chance given the other.
        count = int(min(16 / np.sqrt(1 - pairs.r**2).min() + 8, 128))
        blocks = [pairs.mean_products(part, count) for part in _blocks(len(pairs.r), count)]
        return _information(np.concatenate(blocks), self._loadings)


def _of_member(
    a: FloatArray, pull: FloatArray, observed: BoolArray, skewness: bool
) -> list[FloatArray]:
    """A member's features, given the first."""
    scale = pull * a + observed
    return [pull, scale, (scale + observed) * a - pull] if skewness else [pull, scale]


def _total_score(
    pairs: _Pairs, loadings: FloatArray, members: IntArray, sd: FloatArray, noise: FloatArray
) -> FloatArray:
    total = np.zeros((noise.shape[1], loadings.shape[2]))
    for part in _blocks(members.shape[1], noise.shape[1]):
        features = pairs.simulated(part, noise[members[:, part]] / sd[:, part])
        total += (features.mT @ loadings[:, part]).sum(axis=0)
    return total


def _blocks(rows: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // width, 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def _above(limits: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for integrals against φ above each limit, in a row."""
    nodes, weights = _legendre(count)
    low = np.maximum(limits, -_REACH)[:, None]
    half = (np.hypot(np.maximum(low, 0), _REACH) - low) / 2
    t = low + half * (1 + nodes)
    return t, half * weights * density(t)


def _polynomial_rule(limits: FloatArray, points: FloatArray) -> FloatArray:
    """Weights on `points` that integrate polynomials of lower degree against φ above `limits`."""
    edge = density(limits)
    moments = [ndtr(-limits), edge]
    for degree in range(2, len(points)):
        edge = edge * limits
        moments.append(edge + (degree - 1) * moments[-2])
    return np.tensordot(np.linalg.inv(np.vander(points, increasing=True)).T, moments, 1)


def _mean_products(features: FloatArray, weights: FloatArray) -> FloatArray:
    by_row = features.swapaxes(0, 1)
    return (by_row * weights[:, None]) @ by_row.mT


def _information(products: FloatArray, loadings: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The information, and each feature's covariance with its row's score, (f, G, p)."""
    crossed = (products @ loadings.swapaxes(0, 1)).swapaxes(0, 1)
    return np.tensordot(loadings, crossed, ((0, 1), (0, 1))), crossed
