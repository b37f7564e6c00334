"""The variance of the scores under clusters or a kernel, where a unit's cells share its effect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import Clusters, ErrorDependence, Notice, ScoreVariance, inconsistency_notice
from spcore.inference.dependence import semi_definite
from spcore.inference.hac import PeriodKernel
from spcore.panel.colouring import Colouring
from spcore.panel.dependence import linked_share, with_design, with_shared_pairs
from spcore.panel.problem import PanelProblem
from spcore.panel.random_effects.regression import RandomRegression


def require_whole_units(dependence: ErrorDependence | None, base: PanelProblem) -> None:
    """Refuse clusters that would take the cells of a unit with a random effect as independent."""
    units = np.arange(len(base.data)) // base.periods
    if isinstance(dependence, Clusters) and not dependence.nests(units):
        raise InputError(
            "A random effect ties a unit's periods together, so clusters must hold whole units. "
            'Use cov_type="cluster", which is by unit, or cluster=[unit, other] for two ways.'
        )


def cell_scores(point: RandomRegression) -> FloatArray:
    """The scores' terms by cell. A unit's own row is shared among its responses."""
    base, r, k = point.base, point.residuals[:, :1], len(point.beta)
    forms = [*map(point.projection.residual, point.symmetric_forms(r)), r / (2 * point.sigma2)]
    terms = point.linear * r
    terms[:, k:] += np.hstack(forms) * r
    cells, units = np.split(terms / point.sigma2, [point.cells])
    observed = base.gaps.observed
    holders = np.where(observed.any(axis=1, keepdims=True), observed, base.gaps.present)
    parts = holders / np.maximum(holders.sum(axis=1, keepdims=True), 1)
    cells += (parts[..., None] * units[:, None]).reshape(cells.shape)
    cells[:, k:] -= base.shares * np.r_[point.traces, point.count / (2 * point.sigma2)]
    return cells


def patterned_variance(
    point: RandomRegression, dependence: ErrorDependence, colourings: Sequence[Colouring]
) -> ScoreVariance:
    """The terms' variance under the pattern, and what the unlinked neighbours' terms share.

    Several `colourings` are averaged, and show their own error.
    """
    base, scores = point.base, cell_scores(point)
    # The correction counts every row with a code, and the missing ones hold no information.
    coded = np.count_nonzero(dependence.codes[:, 0] >= 0) / base.gaps.nobs
    fitted = round((len(point.beta) + len(point.delta) + base.effects.time_count) * coded)
    variance = dependence.variance(scores, max(fitted, 1))
    variance = with_design(variance, point.residuals[: point.cells, 1:])
    if isinstance(dependence, PeriodKernel) and point.ratio is not None:
        variance = _with_units(variance, dependence, scores.reshape(base.units, base.periods, -1))
    linked = linked_share(dependence, (base.lag, base.error), point.cells)
    if linked is None:
        return variance
    if linked < 1:
        shared = [(1 - linked) * _shared_pairs(point, colouring) for colouring in colourings]
        variance = with_shared_pairs(variance, len(point.beta), shared)
    return replace(variance, notices=(*variance.notices, _bias_notice(linked > 0)))


def _with_units(variance: ScoreVariance, kernel: PeriodKernel, terms: FloatArray) -> ScoreVariance:
    """Add the pairs of a unit's periods that the kernel leaves out (Thompson, 2011)."""
    periods = terms.shape[1]
    codes = kernel.codes.reshape(-1, periods).max(axis=0)[:, None]
    counted = replace(kernel, codes=codes).products(terms.swapaxes(0, 1)).sum(axis=0)
    sums = terms.sum(axis=1)
    by_unit = sums.T @ sums
    joined = semi_definite([variance.matrix + by_unit - counted], by_unit, "Cluster by unit.")
    return replace(
        variance,
        matrix=joined.matrix,
        details=f"{variance.details}, and clusters by unit",
        notices=variance.notices + joined.notices,
    )


def _shared_pairs(point: RandomRegression, colouring: Colouring) -> FloatArray:
    """Σ_{i≠j} CᵢⱼCᵢⱼᵀ, where Cᵢⱼ holds rᵢᵀΦᵢⱼrⱼ/σ² for each searched coefficient."""
    r, project, total = point.residuals[:, :1], point.projection.residual, np.zeros(())
    for probes in colouring.probes(len(r)):
        signs = np.vstack([np.repeat(probes, point.base.periods, axis=0), probes])
        terms = (r * project(x) for x in point.symmetric_forms(project(r * signs)))
        sums = [point.base.unit_sums(x[: point.cells]) + x[point.cells :] for x in terms]
        others = np.array(sums) * (probes == 0)
        total = total + np.tensordot(others, others, ((1, 2), (1, 2)))
    return total / point.sigma2**2


def _bias_notice(linked: bool) -> Notice:
    if linked:
        allowed = "errors that are correlated between neighbours in ways that the model leaves out"
        remedy = 'Fixed effects with method="gs2sls" are consistent there, without error= or ma=.'
    else:
        allowed = "unequal variances, which this covariance allows"
        remedy = 'Fixed effects with method="robust" are consistent there.'
    return inconsistency_notice("Maximum likelihood", allowed, remedy)
