"""A pairwise score's variance under clusters or a kernel, beside the model's own dependence."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.inference import ErrorDependence, ScoreVariance, inconsistency_notice
from spcore.inference.dependence import group_sums, semi_definite
from spcore.inference.pairwise.scores import PairScores

# Fields times degrees of freedom. Simulation then leaves about 0.4% in a standard error.
_READINGS = 40_000
_BLOCK_CELLS = 1 << 24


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
    count = min(max(_READINGS // (observed.df or 1), 2), equations.simulation.draws)
    drawn = _simulated_products(equations, dependence, count)
    centre = observed.matrix - drawn.mean(axis=0)
    others = np.array(model.replicates) + _jackknife_shifts(drawn, len(model.replicates))
    total = semi_definite(
        [centre + one for one in (model.matrix, *others)],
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


def _simulated_products(
    equations: PairScores[Any], dependence: ErrorDependence, count: int
) -> FloatArray:
    """SᵀKS for at least `count` fields, in few stacks, since each repeats a kernel's search."""
    field, members = equations.likelihood.field, equations.likelihood.members
    filters, sd = field.filters(equations.point.delta), equations.sd
    stacks = min(math.ceil(count * field.n * len(equations.names) / _BLOCK_CELLS), count)

    def products(rng: np.random.Generator) -> FloatArray:
        noise = filters.noise(rng.standard_normal((field.n, math.ceil(count / stacks))))
        parts = equations.field_parts(noise[members] / sd[..., None])
        return dependence.products(_by_unit(parts, members, field.n))

    return np.concatenate(equations.simulation.run(products, stacks, "Dependence").values)


def _jackknife_shifts(drawn: FloatArray, count: int) -> FloatArray:
    """Shifts of `count` replicates, whose jackknife variance is that of the mean of `drawn`."""
    size = min(count, len(drawn))
    means = np.array([part.mean(axis=0) for part in np.array_split(drawn, size)])
    shifts = (means - means.mean(axis=0)) * math.sqrt(count / ((count - 1) * size * (size - 1)))
    return np.pad(shifts, ((0, count - size), (0, 0), (0, 0)))


def _by_unit(parts: FloatArray, members: IntArray, n: int) -> FloatArray:
    """Values of shape (2, G, …) for the members of the pairs, as (n, …)."""
    return group_sums(members.ravel(), parts.reshape(members.size, *parts.shape[2:]), n)
