"""The sandwich H⁻¹JH⁻¹ of a pairwise likelihood: Billé and Leorato (2020), Theorem 5.2."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from spcore._kernels.probit_pairs import add_outcome_scores
from spcore._typing import FloatArray, IntArray
from spcore.inference import EstimatingEquations, ScoreVariance
from spcore.inference.pairwise.field import LatentFilters
from spcore.inference.pairwise.likelihood import PairwiseLikelihood
from spcore.inference.pairwise.options import DrawOptions
from spcore.inference.pairwise.search import ProfilePoint

_FIELDS_PER_BATCH = 40

# From the noise of F fields, of shape (n, F), to each field's total score, (F, p). F more rows may
# follow for the fields' mirror images, which are as likely.
FieldScores: TypeAlias = Callable[[FloatArray], FloatArray]
Likelihood = TypeVar("Likelihood", bound=PairwiseLikelihood)


@dataclass(frozen=True, eq=False)
class PairScores(EstimatingEquations, Generic[Likelihood]):
    """The score (9) at `point`, in the likelihood's own θ of orthonormal regressors.

    `jacobian` is H, the expected negative Hessian: each pair alone obeys the information identity.
    """

    names: Sequence[str]
    likelihood: Likelihood
    response: FloatArray
    point: ProfilePoint
    simulation: DrawOptions

    symmetric = True

    @abstractmethod
    def mean_slopes(self) -> FloatArray:
        """The expected derivatives of each pair's score in its standardised noise: (2, G, p)."""

    @abstractmethod
    def field_scores(self, sd: FloatArray) -> FieldScores:
        """The score of simulated responses, given the members' standard deviations."""

    @abstractmethod
    def observed_scores(self) -> FloatArray:
        """Each column's score in two parts, (2, G, p), which for units alone are their own."""

    @abstractmethod
    def field_parts(self, noise: FloatArray) -> FloatArray:
        """`observed_scores` of F simulated responses, (2, G, F, p), for "cluster" and "hac".

        `noise` is the members', standardised, and has the shape (2, G, F).
        """

    def to_reported(self) -> FloatArray:
        return self.likelihood.reported(self.point.theta)[1]

    def model_variance(self, normal: bool) -> ScoreVariance:
        """J, equation (16), as a mean over batches of latent fields.

        The score's projection on the shocks has an exact variance and is uncorrelated with the
        rest, so only the rest is simulated. By Stein's lemma its coefficients are the mean slopes.
        """
        field, members, delta = self.likelihood.field, self.likelihood.members, self.point.delta
        filters, sd = field.filters(delta), self.sd
        weights = np.zeros((field.n, len(self.names)))
        for units, slope in zip(members, self.mean_slopes() / sd[..., None], strict=True):
            weights[units] += slope
        loadings = filters.noise_loadings(weights)
        count = max(2, math.ceil(self.simulation.draws / _FIELDS_PER_BATCH))
        fields = math.ceil(self.simulation.draws / count)
        scores = self.field_scores(sd)
        task = _RemainderTask(filters, scores, loadings, fields)
        batches = loadings.T @ loadings + self.simulation.run(task, count, "Scores").values
        total = batches.sum(axis=0)
        return ScoreVariance(total / count, list((total - batches) / (count - 1)))

    def located_scores(self, coords: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The observed score of each pair and each lone unit, with its midpoint or location."""
        parts, count = self.observed_scores(), self.likelihood.n_pairs
        places = coords[self.likelihood.members]
        scores = np.concatenate([parts[:, :count].sum(axis=0), *parts[:, count:]])
        return scores, np.concatenate([places[:, :count].mean(axis=0), *places[:, count:]])

    @property
    def sd(self) -> FloatArray:
        """The members' standard deviations, (2, G)."""
        assert self.point.moments.sd is not None
        return self.point.moments.sd

    @cached_property
    def arguments(self) -> FloatArray:
        """The arguments of every pair, and in further rows their derivatives in δ."""
        return self.point.moments.arguments(self.point.beta)


def outcome_scores(members: IntArray, cuts: FloatArray, table: FloatArray) -> FieldScores:
    """The scores of a response with J grades, and of each field's mirror image.

    `cuts` (J − 1, 2, G) divide the members' noise, and `table` (G, J², p) has each outcome's score.
    """
    size = table.shape[2]
    even = np.ascontiguousarray(np.pad(table, ((0, 0), (0, 0), (0, 1))) if size % 2 else table)
    return partial(_outcome_totals, members, np.ascontiguousarray(cuts), even, size)


def _outcome_totals(
    members: IntArray, cuts: FloatArray, table: FloatArray, size: int, noise: FloatArray
) -> FloatArray:
    totals = np.zeros((2 * noise.shape[1], table.shape[2]))
    add_outcome_scores(np.ascontiguousarray(noise), members, cuts, table, totals)
    return totals[:, :size]


@dataclass(frozen=True, eq=False)
class _RemainderTask:
    """One batch's estimate of the variance of the score less its part linear in the shocks."""

    filters: LatentFilters
    scores: FieldScores
    loadings: FloatArray
    fields: int

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        shocks = rng.standard_normal((len(self.loadings), self.fields))
        linear = (self.loadings.T @ shocks).T
        scores = self.scores(self.filters.noise(shocks))
        remainders = scores - np.vstack([linear, -linear])[: len(scores)]
        return remainders.T @ remainders / len(remainders)
