"""The sandwich H⁻¹JH⁻¹ of Theorem 5.2, with J simulated under the model or by Conley's kernel."""

import math
from dataclasses import dataclass

import numpy as np

from spcore._typing import FloatArray, IntArray, Seed
from spcore.inference import monte_carlo
from spcore.probit.estimation import Point
from spcore.probit.latent import Filters
from spcore.probit.likelihood import PairLikelihood, outcome_table

_FIELDS_PER_BATCH = 40
_CONLEY_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """For each outcome of each pair: `probabilities` (4, G), `local` scores in the arguments
    (4, 3, G) and `scores` in θ (4, G, p). `index` is z, with shape (2, G)."""

    index: FloatArray
    probabilities: FloatArray
    local: FloatArray
    scores: FloatArray

    @classmethod
    def at(cls, point: Point) -> "ScoreTable":
        arguments = point.moments.arguments(point.beta)[0]
        probabilities, local = outcome_table(arguments)
        scores = np.einsum("oag,agp->ogp", local, point.evaluation.jacobian)
        return cls(arguments[:2], probabilities, local, scores)

    def information(self) -> FloatArray:
        """H, the expected negative Hessian: each pair alone obeys the information identity."""
        roots = (self.scores * np.sqrt(self.probabilities)[..., None]).reshape(
            -1, self.scores.shape[-1]
        )
        return roots.T @ roots

    def slopes(self) -> FloatArray:
        """E[score × e] for the standardised noise e of each member, by Stein's lemma: (2, G, p)."""
        return np.einsum(
            "oag,ogp->agp", self.local[:, :2] * self.probabilities[:, None], self.scores
        )


@dataclass(frozen=True, eq=False)
class _RemainderTask:
    """One batch's estimate of the variance of the score less its part linear in the shocks."""

    filters: Filters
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

    def _score(self, y: np.ndarray) -> FloatArray:
        """The total score for each column of outcomes, as a polynomial in (y₁, y₂)."""
        constant, *coefficients = self.scores
        terms = (y[1], y[0], y[0] & y[1])
        products = (term.T.astype(float) @ c for term, c in zip(terms, coefficients, strict=True))
        return sum(products, constant.sum(axis=0))


def simulated_score_variances(
    likelihood: PairLikelihood,
    point: Point,
    table: ScoreTable,
    *,
    draws: int,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
) -> FloatArray:
    """Independent estimates of J, equation (16), one for each batch of latent fields.

    The score's projection on the shocks has an exact variance and is uncorrelated with the rest,
    so only the rest is simulated.
    """
    field, members = likelihood.field, likelihood.members
    filters, sd = field.filters(point.delta), field.spread(point.delta).sd[0, members]
    weights = np.zeros((field.n, table.scores.shape[-1]))
    for units, slopes in zip(members, table.slopes() / sd[..., None], strict=True):
        weights[units] += slopes
    loadings = filters.noise_loadings(weights)
    s00, s01, s10, s11 = table.scores
    polynomial = np.array([s00, s01 - s00, s10 - s00, s11 - s10 - s01 + s00])
    batches = max(2, math.ceil(draws / _FIELDS_PER_BATCH))
    task = _RemainderTask(
        filters, members, table.index * sd, polynomial, loadings, math.ceil(draws / batches)
    )
    runs = monte_carlo(task, batches, rng=rng, n_jobs=n_jobs, progress=progress, label="Scores")
    return loadings.T @ loadings + runs.values


def located_scores(
    likelihood: PairLikelihood, point: Point, coords: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The observed score (9) of each pair and each lone unit, with its midpoint or location."""
    parts = point.evaluation.local[..., None] * point.evaluation.jacobian
    places, count = coords[likelihood.members], likelihood.n_pairs
    scores = np.concatenate([parts[:, :count].sum(axis=0), *parts[:2, count:]])
    return scores, np.concatenate([places[:, :count].mean(axis=0), *places[:, count:]])


def default_cutoff(centres: FloatArray) -> float:
    """The half-width of a square that typically holds 8 G^⅓ pairs.

    In units of the spacing it grows as G^⅙, the limit of the rate that the paper allows.
    """
    from scipy.spatial import KDTree

    count = min(math.ceil(8 * len(centres) ** (1 / 3)), (len(centres) + 1) // 2)
    sample = centres[:: max(1, len(centres) // 2000)]
    return float(np.median(KDTree(centres).query(sample, [count], p=np.inf)[0]))


def conley_score_variance(scores: FloatArray, centres: FloatArray, cutoff: float) -> FloatArray:
    """Σ K(g, h) s_g s_hᵀ, equation (17), with K the product of a Bartlett kernel for each axis.

    The product kernel is positive semi-definite for any locations.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    points = centres / cutoff
    tree, total = KDTree(points), np.zeros((scores.shape[1],) * 2)
    for start in range(0, len(points), _CONLEY_BLOCK):
        block = tree.indices[start : start + _CONLEY_BLOCK]
        near = KDTree(points[block]).sparse_distance_matrix(tree, 1, np.inf, output_type="ndarray")
        kernel = (1 - np.abs(points[block[near["i"]]] - points[near["j"]])).prod(axis=1)
        weights = sparse.coo_array((kernel, (near["i"], near["j"])), (len(block), len(points)))
        total += scores[block].T @ (weights @ scores)
    return (total + total.T) / 2
