"""The variance of a panel's scores under clusters or a kernel.

A score is Σᵢ hᵢᵀvᵢ over units. Where h holds the other units' errors, as in a quadratic form, two
terms share Cᵢⱼ = εᵢᵀΦᵢⱼεⱼ and Cⱼᵢ, and so are correlated even if the units are independent. The
variance is therefore that of the terms under the pattern of dependence, plus Σ_{i≠j} CᵢⱼCⱼᵢ for
the share of neighbours that the pattern does not already link.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spcore._data import PanelRows
from spcore._typing import FloatArray, IntArray
from spcore.inference import (
    Clusters,
    ErrorDependence,
    Notice,
    ScoreVariance,
    check_arguments,
    inconsistency_notice,
    read_dependence,
)
from spcore.inference.hac import PeriodKernel
from spcore.panel.colouring import Colouring
from spcore.panel.filters import SpatialProcess, on_cells
from spcore.panel.problem import PanelProblem
from spcore.panel.regression import PanelRegression
from spcore.panel.robust import MIN_COLOURS
from spcore.panel.scores import Probing

DEPENDENT = ("cluster", "robust", "hac", "driscoll_kraay")


def own_clusters(rows: PanelRows, by: str, small_sample: bool) -> Clusters:
    """A cluster for each "unit", or for each "cell"."""
    cells = np.arange(len(rows.sources))
    codes = cells // rows.grid.shape[1] if by == "unit" else cells
    return Clusters.of([np.where(rows.sources < 0, -1, codes)], [by], small_sample)


def read_pattern(
    kind: str, rows: PanelRows, problem: PanelProblem, small_sample: bool, **pattern: Any
) -> ErrorDependence | None:
    """The dependence that a cov_type allows. `pattern` holds the arguments of `read_dependence`."""
    dependence: ErrorDependence | None
    if kind == "robust" or (kind == "cluster" and pattern["cluster"] is None):
        check_arguments(kind, small_sample, **pattern)
        dependence = own_clusters(rows, "cell" if kind == "robust" else "unit", small_sample)
    else:
        dependence = read_dependence(kind, rows, small_sample=small_sample, **pattern)
    return dependence and over_responses(dependence, problem)


def unit_colourings(problem: PanelProblem, probing: Probing) -> list[Colouring]:
    """The exact one, or else four sets of signs, whose spread shows their error."""
    if probing.is_exact(len(problem.data)) or not (len(problem.lag) or len(problem.error)):
        return [Colouring.distinct(problem.units)]
    count = max(probing.draws // 4, 2) if probing.draws else MIN_COLOURS
    colouring = Colouring.of(problem, count, probing.rng)
    if colouring.exact:
        return [colouring]
    return [colouring.with_new_signs(probing.rng) for _ in range(4)]


def over_responses(dependence: ErrorDependence, problem: PanelProblem) -> ErrorDependence:
    """The pattern without the missing cells, unless spatial terms give them a residual."""
    if len(problem.scales):
        return dependence
    codes = np.where(problem.gaps.observed.reshape(-1, 1), dependence.codes, -1)
    if isinstance(dependence, Clusters):
        return Clusters.of(list(codes.T), dependence.names, dependence.small_sample)
    return replace(dependence, codes=codes)


def dependent_variance(
    point: PanelRegression,
    scores: FloatArray,
    dependence: ErrorDependence,
    colourings: Sequence[Colouring],
    recentred: bool,
) -> ScoreVariance:
    """From the `scores` by cell. Several `colourings` are averaged, and show their own error."""
    problem, quadratic = point.problem, point.quadratic
    fitted = scores.shape[1] - 1 + loose_effects(dependence, problem)
    # The correction counts every row with a code, and the missing ones hold no information.
    fitted = round(fitted * np.count_nonzero(dependence.codes[:, 0] >= 0) / problem.gaps.nobs)
    variance = with_design(dependence.variance(scores, max(fitted, 1)), point.residuals[:, 1:])
    if len(point.delta[quadratic]) == 0:
        return variance
    processes = (problem.error,) if point.basis is not None else (problem.lag, problem.error)
    linked = linked_share(dependence, processes, len(scores))
    if linked is not None and linked < 1:
        shared = [(1 - linked) * _shared_pairs(point, colouring) for colouring in colourings]
        variance = with_shared_pairs(variance, len(point.beta) + quadratic.start, shared)
    notices = _bias_notices(point, recentred, bool(linked))
    return replace(variance, notices=variance.notices + notices)


def with_design(variance: ScoreVariance, x: FloatArray) -> ScoreVariance:
    """`variance` with the projected regressors `x`, whose scores come first, as its design."""
    if variance.terms is None:
        return variance
    return replace(variance, design=np.pad(x, ((0, 0), (0, len(variance.matrix) - x.shape[1]))))


def linked_share(
    dependence: ErrorDependence, processes: Sequence[SpatialProcess], cells: int
) -> float | None:
    """The share of the processes' links that the pattern holds; None if they have no weights."""
    links = [abs(on_cells(w, cells)) for process in processes for w in process.matrices]
    return dependence.share_within(sparse.csr_array(sum(links[1:], links[0]))) if links else None


def with_shared_pairs(
    variance: ScoreVariance, first: int, shared: Sequence[FloatArray]
) -> ScoreVariance:
    """`variance` plus the mean of the colourings' `shared` terms, from score `first` up to σ²."""
    matrices = np.repeat(variance.matrix[None], len(shared), axis=0)
    matrices[:, first:-1, first:-1] += shared
    mean, count = matrices.mean(axis=0), len(matrices)
    replicates = list((count * mean - matrices) / (count - 1)) if count > 1 else ()
    return replace(variance, matrix=mean, replicates=replicates)


def loose_effects(dependence: ErrorDependence, problem: PanelProblem) -> int:
    """The number of fixed effects that do not lie inside a cluster, a place or a period."""
    effects, cells = problem.effects, np.arange(len(problem.data))

    def nested(groups: IntArray, is_time: bool) -> bool:
        if isinstance(dependence, Clusters):
            return dependence.nests(groups)
        return isinstance(dependence, PeriodKernel) == is_time

    units, periods = np.divmod(cells, problem.periods)
    inside = effects.unit_count * nested(units, False) + effects.time_count * nested(periods, True)
    # Nested effects still hold a constant, which is not nested.
    return problem.effect_count - inside + bool(effects.unit_count and nested(units, False))


def _shared_pairs(point: PanelRegression, colouring: Colouring) -> FloatArray:
    """Σ_{i≠j} CᵢⱼCⱼᵢ for each two quadratic scores, without any negative part."""
    problem, quadratic, project = point.problem, point.quadratic, point.projection.residual
    v, scales = point.residuals[:, :1], np.outer(*[problem.scales[quadratic]] * 2)
    total = np.zeros(scales.shape)
    for probes in colouring.probes(len(v)):
        p = project(v * np.repeat(probes, problem.periods, axis=0))
        rows, columns = (
            np.array([problem.unit_sums(v * project(x)) * (probes == 0) for x in images[quadratic]])
            for images in (point.actions(p), point.transposed_actions(p))
        )
        total += np.tensordot(rows, columns, ((1, 2), (1, 2)))
    values, vectors = np.linalg.eigh((total + total.T) / (2 * scales))
    return (vectors * np.maximum(values, 0)) @ vectors.T * scales


def _bias_notices(point: PanelRegression, recentred: bool, linked: bool) -> tuple[Notice, ...]:
    """Quadratic scores need uncorrelated neighbours, and unless `recentred` one variance too."""
    if recentred and not linked:
        return ()
    lagged = len(point.problem.lag) and point.basis is None
    subject = "The estimator" if lagged else "The estimator of the error process"
    if linked:
        allowed = "errors that are correlated between neighbours in ways that the model leaves out"
        remedy = 'method="gs2sls" is consistent there, in a model without error= or ma=.'
        if point.problem.presample:
            remedy = "An error process, given by error=, may take up that correlation."
    else:
        allowed = "unequal variances, which this covariance allows"
        remedy = 'Use method="robust"' + (", without ma=." if point.problem.ma else ".")
    return (inconsistency_notice(subject, allowed, remedy),)
