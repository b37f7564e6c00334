"""Exact impacts in linear models, where ∂y/∂xᵀ = S⁻¹(βI + Σ θⱼDⱼ) for each regressor x.

With Z = S⁻¹, the direct impact is that matrix's mean diagonal entry and the total impact its mean
row sum. Both come from the selected inverse and a few solves; no dense inverse is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._data import Design
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference.algebra import delta_method
from spcore.inference.hypotheses import coefficient_table
from spcore.inference.impacts import EFFECTS
from spcore.linalg import FilterFactor, SpatialFilter
from spcore.linalg.sparse.pattern import Matrix

UNIT_EFFECTS = ("direct", "spill_in", "spill_out")


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The direct, indirect and total multipliers of Z, ZD₁, ZD₂ …, one row for each matrix.

    `gradients` adds a last axis for the lag coefficients.
    """

    values: FloatArray
    gradients: FloatArray

    @classmethod
    def average(
        cls, parts: Sequence["Multipliers"], weights: ArrayLike | None = None
    ) -> "Multipliers":
        """The weighted mean, for weights that change from period to period."""
        stacks = (np.array([getattr(part, field.name) for part in parts]) for field in fields(cls))
        shares = np.ones(len(parts)) if weights is None else np.asarray(weights, dtype=float)
        return cls(*(np.tensordot(shares / shares.sum(), stack, 1) for stack in stacks))


def spatial_multipliers(
    filter: SpatialFilter | None, lag: ArrayLike, durbin_matrices: Sequence[Matrix] = ()
) -> Multipliers:
    """tr(ZD)/n and 1ᵀZD1/n for D = I and each Durbin matrix; with no `filter`, Z = I.

    Their gradients follow from ∂Z/∂δₖ = ZWₖZ.
    """
    if filter is None:
        direct = np.array([1.0, *(d.diagonal().mean() for d in durbin_matrices)])
        total = np.array([1.0, *(d.sum() / d.shape[0] for d in durbin_matrices)])
        return Multipliers(_three_effects(direct, total), np.empty((direct.size, 3, 0)))
    n = filter.n
    factor, transposes = _factor_for(filter, lag, durbin_matrices)
    direct_slopes = [
        -transposes @ factor.inverse_derivative(values).values for values in factor.filter.values
    ]
    direct = transposes @ factor.inverse().values
    row_sums = factor.solve(_row_sums(n, durbin_matrices))
    column_sums = factor.solve(np.ones(n), transpose=True)
    total_slopes = [column_sums @ (w @ row_sums) for w in filter.matrices]
    return Multipliers(
        _three_effects(direct, row_sums.sum(axis=0)) / n,
        _three_effects(np.transpose(direct_slopes), np.transpose(total_slopes)) / n,
    )


def unit_multipliers(
    filter: SpatialFilter | None, lag: ArrayLike, durbin_matrices: Sequence[Matrix], n: int
) -> FloatArray:
    """The diagonal of ZD and the rest of its rows and columns, shaped (units, matrices, 3)."""
    diagonals = np.column_stack([np.ones(n), *(d.diagonal() for d in durbin_matrices)])
    rows, reach = _row_sums(n, durbin_matrices), np.ones(n)
    if filter is not None:
        factor, transposes = _factor_for(filter, lag, durbin_matrices)
        products = transposes * factor.inverse().values
        diagonals = np.column_stack([factor.pattern.row_sums(values) for values in products])
        rows, reach = factor.solve(rows), factor.solve(reach, transpose=True)
    columns = np.column_stack([reach, *(d.T @ reach for d in durbin_matrices)])
    return np.stack([diagonals, rows - diagonals, columns - diagonals], axis=-1)


def linear_impacts(
    multipliers: Multipliers,
    design: Design,
    estimates: FloatArray,
    covariance: FloatArray,
    level: float = 0.95,
) -> pd.DataFrame:
    """The impact table of every regressor that varies, each paired with its Durbin terms.

    The parameters are the design's columns, then the lag coefficients, then any others.
    """
    terms, selector = _pairing(design, len(multipliers.values))
    k, lags = len(design.names), multipliers.gradients.shape[-1]
    coefficients = selector @ estimates[:k]
    jacobian = np.zeros((len(terms), len(EFFECTS), len(estimates)))
    jacobian[..., :k] = np.einsum("me,tmk->tek", multipliers.values, selector)
    jacobian[..., k : k + lags] = np.tensordot(coefficients, multipliers.gradients, 1)
    impacts = coefficients @ multipliers.values
    return impact_table(terms, EFFECTS, impacts, jacobian, covariance, level)


def linear_unit_impacts(
    multipliers: FloatArray, design: Design, estimates: FloatArray, index: pd.Index
) -> pd.DataFrame:
    """Each unit's impacts from its `unit_multipliers`, in columns (term, effect).

    ``spill_in`` is a unit's response to a rise of one everywhere else, and ``spill_out`` the
    summed response of all others to a rise of one there. Both average to the indirect impact.
    """
    terms, selector = _pairing(design, multipliers.shape[1])
    impacts = selector @ estimates[: len(design.names)] @ multipliers
    columns = pd.MultiIndex.from_product([terms, UNIT_EFFECTS], names=["term", "effect"])
    return pd.DataFrame(impacts.reshape(len(index), len(columns)), index=index, columns=columns)


def impact_table(
    terms: Sequence[str],
    effects: Sequence[str],
    estimates: FloatArray,
    jacobian: FloatArray,
    covariance: FloatArray,
    level: float = 0.95,
) -> pd.DataFrame:
    """`Result.tidy`'s columns by (term, effect)."""
    index = pd.MultiIndex.from_product([terms, effects], names=["term", "effect"])
    gradients = np.reshape(jacobian, (len(index), len(covariance)))
    return coefficient_table(index, estimates, delta_method(gradients, covariance), level)


def _three_effects(direct: FloatArray, total: FloatArray) -> FloatArray:
    return np.stack([direct, total - direct, total], axis=1)


def _row_sums(n: int, durbin_matrices: Sequence[Matrix]) -> FloatArray:
    ones = np.ones(n)
    return np.column_stack([ones, *(d @ ones for d in durbin_matrices)])


def _factor_for(
    filter: SpatialFilter, lag: ArrayLike, durbin_matrices: Sequence[Matrix]
) -> tuple[FilterFactor, FloatArray]:
    """S factorized on a pattern that holds each D, and there the values of I and each Dᵀ."""
    matrices = [sparse.eye_array(filter.n, format="csr"), *durbin_matrices]
    try:
        values = np.array([filter.analysis.values(matrix) for matrix in matrices])
    except InputError:
        filter = SpatialFilter(filter.matrices, extra=list(durbin_matrices))
        values = np.array([filter.analysis.values(matrix) for matrix in matrices])
    return filter.factor(lag), values[:, filter.analysis.mirror]


def _pairing(design: Design, n_matrices: int) -> tuple[list[str], FloatArray]:
    """The regressors that vary, and a 0/1 array that picks each one's (β, θ₁, θ₂ …)."""
    k = len(design.names)
    varies = np.ptp(design.x.reshape(design.y.size, k), axis=0) > 0
    own = np.flatnonzero(varies[: k - len(design.durbin)])
    selector = np.zeros((k, n_matrices, k))
    selector[own, 0, own] = 1
    for lagged in design.durbin:
        selector[lagged.source, 1 + lagged.matrix, lagged.column] = 1
    return [design.names[column] for column in own], selector[own]
