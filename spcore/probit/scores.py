"""The probit's pairwise scores, from the four outcomes of each pair."""

from functools import cached_property, partial
from typing import cast

import numpy as np

from spcore._typing import FloatArray
from spcore.inference.pairwise.scores import FieldScores, PairScores
from spcore.probit.likelihood import PairLikelihood, ProbitEvaluation, outcome_table


class PairwiseEquations(PairScores[PairLikelihood]):
    """The score (9) of the probit."""

    def jacobian(self) -> FloatArray:
        probabilities, _, scores = self._outcomes
        roots = (scores * np.sqrt(probabilities)[..., None]).reshape(-1, len(self.names))
        return roots.T @ roots

    def mean_slopes(self) -> FloatArray:
        probabilities, local, scores = self._outcomes
        return np.einsum("oag,ogp->agp", local[:, :2] * probabilities[:, None], scores)

    def field_scores(self, sd: FloatArray) -> FieldScores:
        s00, s01, s10, s11 = self._outcomes[2]
        polynomial = np.array([s00, s01 - s00, s10 - s00, s11 - s10 - s01 + s00])
        return partial(_total_score, polynomial, -(self.arguments[0, :2] * sd)[..., None])

    def observed_scores(self) -> FloatArray:
        parts = self.point.evaluation.local[..., None] * self._slopes
        parts[1] += parts[2]
        return parts[:2]

    def field_parts(self, noise: FloatArray) -> FloatArray:
        parts = self._outcomes[1][..., None] * self._slopes
        parts[:, 1] += parts[:, 2]
        y = noise > -self.arguments[0, :2, :, None]
        return np.moveaxis(parts[2 * y[0] + y[1], :2, np.arange(y.shape[1])[:, None]], 2, 0)

    @property
    def _slopes(self) -> FloatArray:
        return cast(ProbitEvaluation, self.point.evaluation).jacobian

    @cached_property
    def _outcomes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """`outcome_table`, and the same scores in θ, of shape (4, G, p)."""
        probabilities, local = outcome_table(self.arguments[0])
        return probabilities, local, np.einsum("oag,agp->ogp", local, self._slopes)


def _total_score(polynomial: FloatArray, limits: FloatArray, noise: FloatArray) -> FloatArray:
    """The total score for each field, as a polynomial in the outcomes (y₁, y₂)."""
    y = noise > limits
    constant, *coefficients = polynomial
    terms = (y[1], y[0], y[0] & y[1])
    products = (term.T.astype(float) @ c for term, c in zip(terms, coefficients, strict=True))
    return sum(products, constant.sum(axis=0))
