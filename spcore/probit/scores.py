"""The probit's pairwise scores, from the four outcomes of each pair."""

from functools import cached_property
from typing import cast

import numpy as np

from spcore._typing import FloatArray
from spcore.inference.pairwise.scores import FieldScores, PairScores, outcome_scores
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
        cuts, table = -self.arguments[:1, :2] * sd, self._outcomes[2].swapaxes(0, 1)
        return outcome_scores(self.likelihood.members, cuts, table)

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
