"""The equations of the mean group, and the covariance of each unit's own estimates.

The units' covariance is found without the N(k + 2) square matrix of section 3.3.1.
Only the searched coefficients ψ tie units together. Their concentrated information is

    H = T G[a, u(b)] G[b, u(a)] + blocks (L̃ᵀL̃/σ² − 2ggᵀ/T),    g = L̃ᵀε/σ²,

and a unit's other estimates follow its own ψ: ∂β/∂ψ = −(XᵀX)⁻¹XᵀL and ∂σ²/∂ψ = −2σ²g/T.
Coefficients on a bound are held fixed. Arrays by parameter hold the terms and then the variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.hsar.covariances import HSARCovariance
from spcore.hsar.estimation import HSARSolution
from spcore.hsar.information import BlockInformation, block_information
from spcore.hsar.regressions import back_substitute
from spcore.inference import ErrorDependence, EstimatingEquations, ScoreVariance, progress_bar


class MeanGroupEquations(EstimatingEquations):
    """Σᵢ(θ̂ᵢ − θ) = 0, from one row of `values` a unit. `means` is (26) and the sandwich (27).

    A NaN leaves its unit out of that column alone, so an isolated unit still counts for slopes.
    """

    symmetric = True

    def __init__(self, names: Sequence[str], values: FloatArray) -> None:
        known = ~np.isnan(values)
        self.names, self.counts = names, known.sum(axis=0)
        self.means = np.nansum(values, axis=0) / np.where(self.counts > 0, self.counts, np.nan)
        self.scores = np.where(known, values - self.means, 0)

    def jacobian(self) -> FloatArray:
        return np.diag(np.maximum(self.counts, 1.0))

    def robust_variance(self) -> ScoreVariance:
        correction = np.sqrt(self.counts / np.where(self.counts > 1, self.counts - 1, np.nan))
        return ScoreVariance(self.scores.T @ self.scores * np.outer(correction, correction))

    def dependent_variance(self, dependence: ErrorDependence) -> ScoreVariance:
        """The variance if the units' estimates are correlated as `dependence` allows."""
        variance, known = dependence.variance(self.scores, fitted=1), self.counts > 1
        return replace(variance, matrix=np.where(known & known[:, None], variance.matrix, np.nan))


@dataclass(frozen=True, eq=False)
class UnitCovariance:
    """Each unit's covariance matrix, of shape (units, parameters, parameters).

    `undetermined` marks units along whose coefficients H is singular. `truncation` is the largest
    row sum of what was dropped from H, scaled to a unit diagonal; only large blocks drop anything.
    The sandwich keeps its `influence` series, from which intervals are simulated.
    """

    matrices: FloatArray
    undetermined: BoolArray
    truncation: float
    influence: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class _UnitPart:
    """What a unit's own data say: its block of H, and how all its estimates move with its ψ."""

    residuals: FloatArray
    lags: FloatArray
    own: FloatArray
    curvature: FloatArray
    sensitivity: FloatArray


def unit_covariance(
    solution: HSARSolution, kind: HSARCovariance, progress: bool | None
) -> UnitCovariance:
    """The sandwich or the inverse Hessian of (24), or (21) with the kurtosis of (20)."""
    cov_type = kind.units
    if cov_type == "none":
        n, terms = solution.coefficients.shape
        return UnitCovariance(np.full((n, terms + 1, terms + 1), np.nan), np.zeros(n, bool), 0.0)
    if cov_type == "sandwich":
        series, undetermined, truncation = influence(solution, progress)
        series = series if kind.mixing is None else kind.mixing(series)
        return UnitCovariance(series @ series.mT, undetermined, truncation, series)
    local = _local(solution, expected=cov_type == "kurtosis")
    inverse = np.zeros(local.curvature.shape)
    undetermined, truncation = np.zeros(len(inverse), dtype=bool), 0.0
    for information in _informations(solution, local, cov_type == "kurtosis", progress):
        block = information.block
        blocks = np.zeros(block.pairs.shape)
        blocks[block.pairs] = information.sibling_entries()
        inverse[block.units] = blocks
        undetermined[block.units[block.owner[information.undetermined]]] = True
        truncation = max(truncation, information.truncation)
    matrices = local.sensitivity @ inverse @ local.sensitivity.mT

    concentration, variances = solution.concentration, solution.variances
    k, profiled = concentration.k, concentration.profiled
    identity = np.tile(np.eye(k), (len(variances), 1, 1))
    root = back_substitute(concentration.factors.triangle[:, :k, :k], identity)
    matrices[:, profiled[:, None], profiled] += variances[:, None, None] * (root @ root.mT)
    # J − H in (19) is (γ − 2) Σ vᵢvᵢᵀ with vᵢ = (gᵢᵢ, 0, 1/2σᵢ²), and H⁻¹vᵢ has only a σᵢ² part.
    gamma = 2.0
    if cov_type == "kurtosis":
        gamma = float(np.mean((local.residuals**2 / variances[:, None]) ** 2)) - 1
    matrices[:, -1, -1] += gamma * variances**2 / solution.problem.periods
    return UnitCovariance(matrices, undetermined, truncation)


def influence(
    solution: HSARSolution, progress: bool | None, quick: bool = False
) -> tuple[FloatArray, BoolArray, float]:
    """H⁻¹sₜ for every period, as (units, parameters, T), with the rest of a `UnitCovariance`.

    The sum of its outer products over t is the sandwich, across units as well as within them.
    """
    concentration, periods = solution.concentration, solution.problem.periods
    local = _local(solution, expected=False)
    standardized = local.residuals / solution.variances[:, None]
    # The concentrated score is L̃ε/σ² − G[a, u(a)] − (g/T)(ε²/σ² − 1), and g/T = G[a, u(a)].
    scores = local.lags * standardized[:, None]
    scores -= local.own[:, :, None] * (standardized * local.residuals)[:, None]
    undetermined, truncation = np.zeros(len(scores), dtype=bool), 0.0
    for information in _informations(solution, local, False, progress, quick):
        block = information.block
        unit, term = np.nonzero(block.present)
        scores[block.units[unit], term] = information.solve(scores[block.units[unit], term])
        undetermined[block.units[block.owner[information.undetermined]]] = True
        truncation = max(truncation, information.truncation)

    series = np.einsum("ipa,iat->ipt", local.sensitivity, scores)
    k, factors = concentration.k, concentration.factors
    slope_scores = factors.basis[:, :k] * local.residuals[:, None]
    series[:, concentration.profiled] += back_substitute(factors.triangle[:, :k, :k], slope_scores)
    series[:, -1] += (local.residuals**2 - solution.variances[:, None]) / periods
    return series, undetermined, truncation


def _local(solution: HSARSolution, expected: bool) -> _UnitPart:
    """With `expected`, L is replaced by its mean given the regressors, as in (17) and (18)."""
    concentration, variances = solution.concentration, solution.variances
    k, factors, periods = concentration.k, concentration.factors, solution.problem.periods
    residuals, lags = concentration.residuals(solution.psi), concentration.partialled_lags()
    own = np.vecdot(lags, residuals[:, None]) / (periods * variances[:, None])
    explained = factors.triangle[:, :k, k:-1]
    if expected:
        noise = _propagated(solution, residuals)
        shares = factors.basis[:, :k] @ noise.mT
        lags = lags - noise + shares.mT @ factors.basis[:, :k]
        explained = explained - shares
    curvature = lags @ lags.mT / variances[:, None, None]
    curvature -= 2 * periods * own[:, :, None] * own[:, None, :]

    n, q = own.shape
    sensitivity = np.empty((n, k + q + 1, q))
    sensitivity[:, concentration.profiled] = -back_substitute(
        factors.triangle[:, :k, :k], explained
    )
    sensitivity[:, concentration.searched] = np.eye(q)
    sensitivity[:, -1] = -2 * variances[:, None] * own
    return _UnitPart(residuals, lags, own, curvature, sensitivity)


def _propagated(solution: HSARSolution, residuals: FloatArray) -> FloatArray:
    """Gε, the part of each spatial lag that is due to the errors of the same period."""
    psi = solution.psi
    noise = np.zeros((*psi.shape, residuals.shape[1]))
    for block in solution.blocks:
        factor = block.factor(psi[block.units][block.present])
        unit, term = np.nonzero(block.present)
        noise[block.units[unit], term] = block.rows @ factor.solve(residuals[block.units])
    return noise


def _informations(
    solution: HSARSolution,
    local: _UnitPart,
    expected: bool,
    progress: bool | None,
    quick: bool = False,
) -> Iterator[BlockInformation]:
    psi, free = solution.psi, ~solution.on_bound[:, solution.concentration.searched]
    single = len(solution.blocks) == 1
    for block in progress_bar(solution.blocks, False if single else progress, label="Covariance"):
        yield block_information(
            block,
            psi[block.units][block.present],
            periods=solution.problem.periods,
            within=local.curvature[block.units][block.pairs],
            variances=solution.variances[block.units] if expected else None,
            free=free[block.units][block.present],
            progress=progress,
            quick=quick,
        )
