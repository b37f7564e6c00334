"""The ordered probit's pairwise scores, from a table of each pair's outcomes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.inference.pairwise.scores import FieldScores, outcome_scores
from spcore.inference.pairwise.specification import TestableScores
from spcore.ordered.likelihood import GradeLikelihood


class GradeScores(TestableScores[GradeLikelihood]):
    """With J grades a pair has J² outcomes, numbered J y₁ + y₂."""

    def jacobian(self) -> FloatArray:
        return self._table[1]

    def mean_slopes(self) -> FloatArray:
        return self._table[2]

    def field_scores(self, sd: FloatArray) -> FieldScores:
        return outcome_scores(self.likelihood.members, self._cuts * sd, self._table[0])

    def observed_scores(self) -> FloatArray:
        return self._scores(self.response)[2]

    def field_parts(self, noise: FloatArray) -> FloatArray:
        pairs = np.arange(noise.shape[1])[:, None]
        return np.moveaxis(self._parts[_outcomes(self._cuts, noise), :, pairs], 2, 0)

    def _scores(self, response: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each pair's probability, its scores in z (2, G), and those in θ by member (2, G, p)."""
        likelihood, point = self.likelihood, self.point
        limits, slopes = likelihood.variables(point.moments, point.beta, response)
        terms = likelihood.terms(limits, self.arguments[0, 2], response)
        pulls = terms.gradient[:-1].reshape(limits.shape) * self.real
        parts = np.einsum("emg,emgp->mgp", pulls, slopes[:-1].reshape(*limits.shape, -1))
        parts[1] += terms.gradient[-1, :, None] * slopes[-1]
        if self.variances is not None:
            spread = (pulls * limits).sum(axis=0)[..., None] * self.variances[likelihood.members]
            parts = np.dstack([parts, spread, (pulls * (limits**2 - 1)).sum(axis=0)])
        return np.exp(terms.values), -pulls.sum(axis=0), parts

    def _each_outcome(self, copies: int) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        count, shape = self.likelihood.count, self.response.shape
        require_memory(
            8.0 * copies * count**2 * shape[1] * len(self.names),
            f"the standard errors for {count} grades",
            'Merge some grades, or use cov_type="none".',
        )
        outcomes = np.array(list(np.ndindex(count, count)), dtype=float)
        return (self._scores(np.broadcast_to(one[:, None], shape)) for one in outcomes)

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Every outcome's scores (G, J², p), the information and the mean slopes."""
        outcomes, groups, size = self._each_outcome(1), self.response.shape[1], len(self.names)
        table = np.empty((groups, self.likelihood.count**2, size))
        information, slopes = np.zeros((size, size)), np.zeros((2, groups, size))
        for number, (probability, local, parts) in enumerate(outcomes):
            table[:, number] = scores = parts.sum(axis=0)
            weighted = probability[:, None] * scores
            information += weighted.T @ scores
            slopes += local[..., None] * weighted
        return table, information, slopes

    @cached_property
    def _parts(self) -> FloatArray:
        return np.array([parts for _, _, parts in self._each_outcome(5)])

    @cached_property
    def _cuts(self) -> FloatArray:
        """The members' standardised cuts, (J − 1, 2, G)."""
        cuts = np.append(0.0, self.point.beta[self.likelihood.x.shape[1] :])[:, None, None]
        return self.real * cuts * self.arguments[0, 3:] - self.arguments[0, :2]


def _outcomes(cuts: FloatArray, noise: FloatArray) -> IntArray:
    grades = np.zeros(noise.shape, np.min_scalar_type(len(cuts)))
    for cut in cuts:
        grades += noise > cut[..., None]
    return grades[0].astype(np.int64) * (len(cuts) + 1) + grades[1]
