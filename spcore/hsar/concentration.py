"""Concentrating each unit's slopes and variance out of the likelihood."""

from dataclasses import dataclass

import numpy as np

from spcore._base.labels import counted, describe_labels
from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.hsar.problem import HSARProblem
from spcore.hsar.regressions import Orthogonalized, back_substitute, orthogonalize


@dataclass(frozen=True, eq=False)
class Concentration:
    """Each unit's QR factors of [X, L, y].

    L holds the `searched` terms, whose coefficients ψ are found numerically: the simultaneous ones,
    and any other that has bounds. X holds the `profiled` terms, which have closed forms given ψ.
    """

    profiled: IntArray
    searched: IntArray
    factors: Orthogonalized

    @property
    def k(self) -> int:
        """The number of profiled terms."""
        return len(self.profiled)

    @property
    def lag_triangle(self) -> FloatArray:
        """R_LL, so that R_LLᵀR_LL = L̃ᵀL̃ where L̃ is L less its projection on X."""
        return self.factors.triangle[:, self.k : -1, self.k : -1]

    @property
    def lag_target(self) -> FloatArray:
        """R_Ly, so that the residual sum of squares is `least_ssr` + ‖R_Ly − R_LL ψ‖²."""
        return self.factors.triangle[:, self.k : -1, -1]

    @property
    def least_ssr(self) -> FloatArray:
        """The residual sum of squares of least squares on all terms."""
        return self.factors.triangle[:, -1, -1] ** 2

    def misfit(self, psi: FloatArray) -> FloatArray:
        """R_Ly − R_LL ψ."""
        return self.lag_target - np.vecdot(self.lag_triangle, psi[:, None])

    def coefficients(self, psi: FloatArray) -> FloatArray:
        """All coefficients in the terms' own order, with β = R_XX⁻¹ (R_Xy − R_XL ψ)."""
        k, triangle = self.k, self.factors.triangle
        right = triangle[:, :k, -1] - np.vecdot(triangle[:, :k, k:-1], psi[:, None])
        coefficients = np.empty((len(psi), k + psi.shape[1]))
        coefficients[:, self.searched] = psi
        slopes = back_substitute(triangle[:, :k, :k], right[..., None])
        coefficients[:, self.profiled] = slopes[..., 0]
        return coefficients

    def residuals(self, psi: FloatArray) -> FloatArray:
        """ε̂ of shape (units, T)."""
        shares = np.column_stack([self.misfit(psi), self.factors.triangle[:, -1, -1]])
        return np.einsum("ij,ijt->it", shares, self.factors.basis[:, self.k :])

    def partialled_lags(self) -> FloatArray:
        """L̃ of shape (units, searched terms, T)."""
        return np.einsum("iba,ibt->iat", self.lag_triangle, self.factors.basis[:, self.k : -1])


def concentrate(problem: HSARProblem, searched: BoolArray) -> Concentration:
    """Factor every unit's columns, and refuse those from which it cannot be estimated."""
    _check_periods(problem)
    cells = problem.n * (len(searched) + 1) * problem.periods
    require_memory(32 * cells, f"a heterogeneous panel of {problem.n:,} units")
    order = np.argsort(searched, kind="stable")
    factors = orthogonalize(problem.columns(order))
    _check_rank(problem, order, factors.dependent)
    return Concentration(np.flatnonzero(~searched), np.flatnonzero(searched), factors)


def _check_periods(problem: HSARProblem) -> None:
    counts = problem.present.sum(axis=1)
    short = counts >= problem.periods
    if short.any():
        who = "each unit" if short.all() else describe_labels(problem.units[short])
        lost = f" after {problem.presample} lost to time lags" if problem.presample else ""
        raise InputError(
            f"There are too few periods: {max(problem.periods, 0)}{lost}, for up to "
            f"{counts.max()} coefficients and a variance in the equation of {who}. At least "
            f"{counts.max() + 1} are needed, and about 50 for reliable standard errors."
        )


def _check_rank(problem: HSARProblem, order: IntArray, dependent: BoolArray) -> None:
    def listed(mask: BoolArray) -> str:
        return f"{counted(int(mask.sum()), 'unit')}: {describe_labels(problem.units[mask])}"

    if dependent[:, -1].any() and (flat := np.ptp(problem.y, axis=1) == 0).any():
        raise InputError(f"The response is constant over time within {listed(flat)}.")
    for j, position in enumerate(order):
        bad = dependent[:, j] & problem.present[:, position]
        if not bad.any():
            continue
        values = problem.columns([position])[bad, 0]
        constant = bad.copy()
        constant[bad] = np.ptp(values, axis=1) <= 1e-9 * np.abs(values).max(axis=1)
        if constant.any():
            fault = f"is constant over time within {listed(constant)}"
        else:
            earlier = list(dict.fromkeys(problem.terms[i].name for i in order[:j]))
            fault = f"is collinear with {describe_labels(earlier, 12)} within {listed(bad)}"
        raise InputError(
            f"{problem.terms[position].name!r} {fault}. Every unit has its own coefficients, "
            "so remove the term or those units."
        )
    if dependent[:, -1].any():
        raise InputError(
            f"The response is fitted exactly within {listed(dependent[:, -1])}. "
            "The likelihood then has no maximum, so remove those units."
        )
