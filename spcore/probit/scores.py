"""The pairwise scores, for the sandwich H⁻¹JH⁻¹ of Theorem 5.2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.inference import EstimatingEquations, ScoreVariance
from spcore.inference.pairwise import LatentFilters
from spcore.probit.likelihood import PairLikelihood, outcome_table
from spcore.probit.problem import DrawOptions
from spcore.probit.search import ProfilePoint

_FIELDS_PER_BATCH = 40


@dataclass(frozen=True, eq=False)
class PairwiseEquations(EstimatingEquations):
    """The score (9) at `point`, in the likelihood's own θ of orthonormal regressors."""

    names: Sequence[str]
    likelihood: PairLikelihood
    point: ProfilePoint
    simulation: DrawOptions

    symmetric = True

    def to_reported(self) -> FloatArray:
        return self.likelihood.to_user

    def jacobian(self) -> FloatArray:
        """H, the expected negative Hessian: each pair alone obeys the information identity."""
        probabilities, _, scores = self._outcomes
        roots = (scores * np.sqrt(probabilities)[..., None]).reshape(-1, len(self.names))
        return roots.T @ roots

    def model_variance(self, normal: bool) -> ScoreVariance:
        """J, equation (16), as a mean over batches of latent fields.

        The score's projection on the shocks has an exact variance and is uncorrelated with the
        rest, so only the rest is simulated.
        """
        field, members, delta = self.likelihood.field, self.likelihood.members, self.point.delta
        filters, sd = field.filters(delta), field.spread(delta).sd[0, members]
        loadings = filters.noise_loadings(self._projection(sd))
        s00, s01, s10, s11 = self._outcomes[2]
        polynomial = np.array([s00, s01 - s00, s10 - s00, s11 - s10 - s01 + s00])
        count = max(2, math.ceil(self.simulation.draws / _FIELDS_PER_BATCH))
        fields = math.ceil(self.simulation.draws / count)
        means = self._arguments[:2] * sd
        task = _RemainderTask(filters, members, means, polynomial, loadings, fields)
        batches = loadings.T @ loadings + self.simulation.run(task, count, "Scores").values
        total = batches.sum(axis=0)
        return ScoreVariance(total / count, list((total - batches) / (count - 1)))

    def located_scores(self, coords: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The observed score of each pair and each lone unit, with its midpoint or location."""
        at, count = self.point.evaluation, self.likelihood.n_pairs
        parts, places = at.local[..., None] * at.jacobian, coords[self.likelihood.members]
        scores = np.concatenate([parts[:, :count].sum(axis=0), *parts[:2, count:]])
        return scores, np.concatenate([places[:, :count].mean(axis=0), *places[:, count:]])

    @cached_property
    def _arguments(self) -> FloatArray:
        """(z₁, z₂, r) of every pair."""
        return self.point.moments.arguments(self.point.beta)[0]

    @cached_property
    def _outcomes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """`outcome_table`, and the same scores in θ, of shape (4, G, p)."""
        probabilities, local = outcome_table(self._arguments)
        scores = np.einsum("oag,agp->ogp", local, self.point.evaluation.jacobian)
        return probabilities, local, scores

    def _projection(self, sd: FloatArray) -> FloatArray:
        """The score's coefficients on each unit's noise: by Stein's lemma, its mean slopes."""
        probabilities, local, scores = self._outcomes
        slopes = np.einsum("oag,ogp->agp", local[:, :2] * probabilities[:, None], scores)
        weights = np.zeros((self.likelihood.field.n, len(self.names)))
        for units, slope in zip(self.likelihood.members, slopes / sd[..., None], strict=True):
            weights[units] += slope
        return weights


@dataclass(frozen=True, eq=False)
class _RemainderTask:
    """One batch's estimate of the variance of the score less its part linear in the shocks."""

    filters: LatentFilters
    members: IntArray
    means: FloatArray
    scores: FloatArray
    loadings: FloatArray
    fields: int

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        shocks = rng.standard_normal((len(self.loadings), self.fields))
        noise = np.take(self.filters.noise(shocks), self.members, axis=0)
        linear = shocks.T @ self.loadings
        means = self.means[..., None]
        # A field serves twice, since its mirror image is as likely.
        remainders = np.vstack(
            [self._score(noise > -means) - linear, self._score(noise < means) + linear]
        )
        return remainders.T @ remainders / len(remainders)

    def _score(self, y: BoolArray) -> FloatArray:
        """The total score for each column of outcomes, as a polynomial in (y₁, y₂)."""
        constant, *coefficients = self.scores
        terms = (y[1], y[0], y[0] & y[1])
        products = (term.T.astype(float) @ c for term, c in zip(terms, coefficients, strict=True))
        return sum(products, constant.sum(axis=0))
