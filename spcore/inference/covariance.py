"""Every ``cov_type``, written once on an estimator's equations.

For "cluster", "hac" and "driscoll_kraay" a family takes four steps.

1. Before the fit, for any resolved cov_type, ``dependence = read_dependence(cov_type, rows,
   cluster=…, …)``. It is None for the other types, and otherwise lies over the model's rows: for a
   panel the flattened (n, T) grid, whose absent cells are ignored. ``dependence.select(positions)``
   takes some rows, or reorders them. ``Clusters.of(codes, names)`` needs no reader.
2. ``variance = dependence.variance(scores)``, for equations that are sums over rows. Equations
   aᵀv + vᵀPv use `Clusters.form_variance`. Combine surplus moments first, so that there is one
   column for each parameter, and change the outcome only with `dataclasses.replace`.
3. ``covariance = sandwich_of(equations, variance)``, which applies the small-sample factor.
4. The result gets ``covariance.notices``, ``cov_df=covariance.df`` and
   ``cov_details=covariance.details``. Its tables, tests and summary then use t and F. A family's
   own calls of `effect_table` and `coefficient_table` pass ``df=self.cov_df``.

Where the estimator is itself inconsistent under the dependence, add an `inconsistency_notice`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spcore._base.checks import check_option
from spcore._base.labels import describe_labels
from spcore._progress import staged
from spcore._typing import FloatArray
from spcore.inference.algebra import invert_information, propagate, sandwich, standard_errors
from spcore.inference.equations import EstimatingEquations, ScoreVariance
from spcore.inference.kernels import conley_variance
from spcore.inference.notices import Notice
from spcore.inference.result import VARIANCES

# The share of an estimate's unclustered variance from which one cluster counts as its source.
_ONE_CLUSTER = 0.8

# What a summary says of each. An estimator offers those that are valid for it, and all have "none".
COV_TYPES = {
    "expected": "expected information",
    "observed": "observed information",
    "normal": "sandwich, for normal innovations",
    "sandwich": "sandwich, for non-normal innovations",
    "classical": "classical, for least squares",
    "robust": "robust to heteroskedasticity",
    "cluster": "clustered",
    "hac": "spatial HAC",
    "driscoll_kraay": "Driscoll-Kraay",
    "conley": "Conley's kernel",
    "none": "not computed",
}


@dataclass(frozen=True, eq=False)
class Covariance:
    """The estimates' covariance matrix, and what a result reports about it.

    `simulation_error` is the largest error that simulation leaves in a standard error, as a share
    of it, and `cutoff` the reach of Conley's kernel. `df` and `details` are those of the
    `ScoreVariance`.
    """

    matrix: FloatArray
    notices: tuple[Notice, ...] = ()
    simulation_error: float | None = None
    cutoff: float | None = None
    df: int | None = None
    details: str = ""


def resolve_cov_type(
    cov_type: str | None,
    offered: Sequence[str],
    aliases: Mapping[str, str] | None = None,
    argument: str = "cov_type",
) -> str:
    """The shared name of `cov_type`: one of `offered`, of which the first is the default."""
    if cov_type is None:
        return offered[0]
    if aliases and isinstance(cov_type, str):
        cov_type = aliases.get(cov_type, cov_type)
    check_option(argument, cov_type, (*offered, "none"))
    return cov_type


@staged("standard errors")
def covariance_of(
    equations: EstimatingEquations,
    cov_type: str,
    *,
    coords: FloatArray | None = None,
    cutoff: float | None = None,
) -> Covariance:
    """The covariance that `cov_type`, a key of `COV_TYPES`, stands for."""
    match cov_type:
        case "none":
            return Covariance(np.full((len(equations.names),) * 2, np.nan))
        case "expected":
            return _inverted(equations, equations.expected_information())
        case "observed":
            return _inverted(equations, equations.observed_information())
        case "normal" | "sandwich":
            return sandwich_of(equations, equations.model_variance(normal=cov_type == "normal"))
        case "robust":
            return sandwich_of(equations, equations.robust_variance())
        case "conley" if coords is not None:
            variance, cutoff = conley_variance(*equations.located_scores(coords), cutoff)
            return replace(sandwich_of(equations, ScoreVariance(variance)), cutoff=cutoff)
    raise ValueError(f"{cov_type!r} was not resolved, or lacks its arguments.")


@staged("standard errors")
def sandwich_of(equations: EstimatingEquations, variance: ScoreVariance) -> Covariance:
    """J⁻¹VJ⁻ᵀ, with the jackknife's estimate of any simulation error."""
    jacobian, meats = equations.jacobian(), (variance.matrix, *variance.replicates)
    if equations.symmetric:
        inverse, notices = invert_information(jacobian, equations.names)
        bread, unknown = np.nan_to_num(inverse), np.isnan(inverse)
        matrices = [np.where(unknown, np.nan, propagate(bread, meat)) for meat in meats]
    else:
        # An equation that sums to zero in every cluster has a scale only without the clusters.
        least = 0.0 if variance.terms is None else 1e-3 * np.linalg.norm(variance.terms[0], axis=0)
        found = [sandwich(jacobian, meat, equations.names, least) for meat in meats]
        matrices, notices = [matrix for matrix, _ in found], found[0][1]
    matrix, *replicates = _as_reported(equations, matrices)
    return Covariance(
        variance.factor * matrix,
        notices + (variance.notices or _one_cluster_notices(equations, jacobian, variance)),
        _jackknife_error(replicates) if replicates else None,
        df=variance.df,
        details=variance.details,
    )


def _one_cluster_notices(
    equations: EstimatingEquations, jacobian: FloatArray, variance: ScoreVariance
) -> tuple[Notice, ...]:
    """Name the estimates that rest on one cluster, whose sum of scores they hold near zero."""
    if variance.terms is None or not np.isfinite(jacobian).all():
        return ()
    (scores, ways), sizes = variance.terms, np.sqrt(np.abs(jacobian.diagonal()))
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv(jacobian / sizes / sizes[:, None]) / sizes / sizes[:, None]
    change, found = equations.to_reported(), []
    for name, row in zip(
        equations.names, inverse if change is None else change @ inverse, strict=True
    ):
        # Residuals alone would miss a dummy for a row or two, which fits those rows exactly.
        squares = [(one @ row) ** 2 for one in (scores, variance.design) if one is not None]
        shares = [np.bincount(codes + 1, one)[1:] for codes in ways for one in squares]
        if name not in VARIANCES and any(s.max() > _ONE_CLUSTER * s.sum() for s in shares):
            found.append(name)
    if not found:
        return ()
    message = (
        f"One cluster holds most of the variation behind {describe_labels(found)}, as when it "
        "alone is treated or outweighs the rest. Clustered errors are then far too small."
    )
    return (Notice("few_clusters", message),)


def _inverted(equations: EstimatingEquations, information: FloatArray) -> Covariance:
    inverse, notices = invert_information(information, equations.names)
    return Covariance(_as_reported(equations, [inverse])[0], notices)


def _as_reported(equations: EstimatingEquations, matrices: list[FloatArray]) -> list[FloatArray]:
    change = equations.to_reported()
    return matrices if change is None else [propagate(change, matrix) for matrix in matrices]


def _jackknife_error(replicates: list[FloatArray]) -> float:
    """The largest simulation error of any standard error, as a share of it."""
    errors = standard_errors(np.array([matrix.diagonal() for matrix in replicates]))
    errors = errors[:, (errors > 0).all(axis=0)]
    spread = errors.std(axis=0) * np.sqrt(len(replicates) - 1) / errors.mean(axis=0)
    return float(spread.max(initial=0))
