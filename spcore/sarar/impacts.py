"""Impacts of the regressors, which act through S⁻¹, and of the innovation, through (RS)⁻¹."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.inference import (
    EFFECTS,
    impact_table,
    linear_impacts,
    linear_unit_impacts,
    spatial_multipliers,
    unit_multipliers,
)
from spcore.inference.multipliers import UNIT_EFFECTS
from spcore.sarar.multipliers import SparseMultipliers
from spcore.sarar.problem import Problem

if TYPE_CHECKING:
    from spcore.sarar.model import SARAR

_TERM = "innovation"


def average(
    model: "SARAR", estimates: FloatArray, covariance: FloatArray, level: float, innovation: bool
) -> pd.DataFrame:
    """The table of `SARARResult.impacts`."""
    problem, spatial = model._problem, slice(model._problem.k, len(model.names))
    gamma = estimates[spatial]
    regressors = spatial_multipliers(
        problem.lag_filter if problem.p else None, gamma[: problem.p], model._matrices.durbin
    )
    table = linear_impacts(regressors, model._design, estimates, covariance, level)
    if not innovation:
        return table
    values, slopes = _innovation_averages(problem, gamma)
    last = impact_table([_TERM], EFFECTS, values, slopes, covariance[spatial, spatial], level)
    return pd.concat([table, last]) if len(table) else last


def _innovation_averages(problem: Problem, gamma: FloatArray) -> tuple[FloatArray, FloatArray]:
    """tr(A⁻¹)/n, the rest, and 1ᵀA⁻¹1/n for A = RS; and their gradients, by ∂A⁻¹ = A⁻¹BₐA⁻¹."""
    if not gamma.size:
        return np.array([1.0, 0.0, 1.0]), np.empty((3, 0))
    forms = SparseMultipliers(problem, gamma, problem.factor(gamma))
    factor, ones = forms.product_factor, np.ones(problem.n)
    identity = np.zeros(factor.pattern.nnz)
    identity[factor.pattern.diagonal] = 1
    square = factor.inverse_derivative(-identity)
    rows, columns = factor.solve(ones), factor.solve(ones, transpose=True)
    direct = np.array([factor.inverse().trace(), *map(square.trace, forms.numerators)])
    total = np.array([rows.sum(), *(columns @ (b @ rows) for b in forms.numerators)])
    effects = np.array([direct, total - direct, total]) / problem.n
    return effects[:, 0], effects[:, 1:]


def by_unit(model: "SARAR", estimates: FloatArray, innovation: bool) -> pd.DataFrame:
    """The table of `SARARResult.unit_impacts`."""
    problem = model._problem
    gamma = estimates[problem.k : len(model.names)]
    regressors = unit_multipliers(
        problem.lag_filter if problem.p else None,
        gamma[: problem.p],
        model._matrices.durbin,
        problem.n,
    )
    table = linear_unit_impacts(regressors, model._design, estimates, model.units)
    if innovation:
        for effect, values in zip(UNIT_EFFECTS, _innovation_by_unit(problem, gamma), strict=True):
            table[_TERM, effect] = values
    return table


def _innovation_by_unit(problem: Problem, gamma: FloatArray) -> list[FloatArray]:
    """The diagonal of (RS)⁻¹, and the sums of the rest of its rows and of its columns."""
    ones = np.ones(problem.n)
    if not gamma.size:
        return [ones, 0 * ones, 0 * ones]
    factor = SparseMultipliers(problem, gamma, problem.factor(gamma)).product_factor
    direct = factor.inverse().diagonal()
    return [direct, factor.solve(ones) - direct, factor.solve(ones, transpose=True) - direct]
