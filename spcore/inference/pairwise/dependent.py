"""A pairwise score's variance under clusters or a kernel, beside the model's own dependence."""

from dataclasses import replace
from typing import Any

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.inference import ErrorDependence, ScoreVariance, inconsistency_notice
from spcore.inference.dependence import group_sums, semi_definite
from spcore.inference.pairwise.scores import PairScores

# Fields times degrees of freedom. Simulation then leaves about 0.4% in a standard error.
_READINGS = 40_000
_BLOCK_CELLS = 1 << 23


def dependent_variance(equations: PairScores[Any], dependence: ErrorDependence) -> ScoreVariance:
    """J + SᵀKS − E[SᵀKS], where J and the expectation are those of the fitted model.

    A row of S is one unit's part of its pair's score. So the products of parts that K links are
    the observed ones, and all others are the model's. SᵀKS alone would miss the pairs that
    straddle two clusters, and whatever the weights carry across a border.
    """
    members, n = equations.likelihood.members, equations.likelihood.field.n
    scores = _by_unit(equations.observed_scores(), members, n)
    observed = replace(dependence, small_sample=True).variance(scores)
    model = equations.model_variance(normal=False)
    batches = len(model.replicates)
    fields = max(min(_READINGS // (observed.df or 1), equations.simulation.draws) // batches, 1)

    field, delta = equations.likelihood.field, equations.point.delta
    filters, sd = field.filters(delta), field.spread(delta).sd[0, members]
    width = max(_BLOCK_CELLS // scores.size, 1)

    def mean_products(rng: np.random.Generator) -> FloatArray:
        total = np.zeros(model.matrix.shape)
        for start in range(0, fields, width):
            noise = filters.noise(rng.standard_normal((n, min(width, fields - start))))
            parts = equations.field_parts(noise[members] / sd[..., None])
            total += dependence.products(_by_unit(parts, members, n))
        return total / fields

    means = equations.simulation.run(mean_products, batches, "Dependence").values
    others = (means.sum(axis=0) - means) / (batches - 1)
    corrections = [model.matrix - means.mean(axis=0), *(np.array(model.replicates) - others)]
    total = semi_definite(
        [observed.matrix + one for one in corrections],
        scores.T @ scores,
        'Use cov_type="sandwich", or fit fewer terms.',
    )
    notice = inconsistency_notice(
        "The pairwise likelihood",
        "shocks that are correlated, which change the variances and correlations that it fits",
        "Model what is shared, with regressors or error=.",
    )
    notices = (*observed.notices, *total.notices, notice)
    found = replace(observed, matrix=total.matrix, replicates=total.replicates, notices=notices)
    return found if dependence.small_sample else replace(found, factor=1.0, df=None)


def _by_unit(parts: FloatArray, members: IntArray, n: int) -> FloatArray:
    """Values of shape (2, G, …) for the members of the pairs, as (n, …)."""
    sums = group_sums(members.ravel(), parts.reshape(members.size, -1), n)
    return sums.reshape(n, *parts.shape[2:])
