"""The binding functions (10) of indirect inference, with their derivatives.

With P the operators, v = HRSy and Σ = diag(v²), the binding functions are ψₐ = mₐ/dₐ:

    mₐ = zₐᵀv − tr(ΣHPₐ),  zₐ = RWₐy,  dₐ = ‖Hzₐ‖²    for a lag coefficient,
    mₐ = zₐᵀv − tr(ΣPₐ),   zₐ = Pₐv,   dₐ = ‖zₐ‖²     for an error coefficient.
"""

from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.sarar.operators import inner, score_operators
from spcore.sarar.problem import SARARProblem, filtered


class Binding:
    """The binding functions and their derivatives at one γ.

    With U an orthonormal basis of RX, H = I − UUᵀ. For each a, `back_v` and `back_basis` hold Pₐᵀv
    and PₐᵀU, and `forward_v` and `forward_basis` hold Pₐv and PₐΣU.
    """

    def __init__(self, problem: SARARProblem, gamma: FloatArray) -> None:
        self.problem, self.gamma = problem, gamma
        self.operators = score_operators(problem, gamma)
        self.fit = fit = problem.regress(gamma)
        p, v = problem.p, fit.innovations
        self.variances = v**2

        behind = self.operators.apply_transpose(np.column_stack([v, fit.basis]))
        self.back_v, self.back_basis = behind[:, :, 0], behind[:, :, 1:]
        self.forward_v = self.operators.apply(v[:, None])[:, :, 0]

        # HPₐ = Pₐ − UCₐᵀ with Cₐ = PₐᵀU; the error equations have no H, and so a Cₐ of zero.
        self.corrections = self.back_basis.copy()
        self.corrections[p:] = 0
        self.diagonals = self.operators.diagonals - np.einsum(
            "aik,ik->ai", self.corrections, fit.basis
        )
        lags = filtered(problem.error, gamma[p:], problem.columns[:, problem.k : -1])
        self.regressors = np.vstack([fit.annihilate(lags).T, self.forward_v[p:]])
        self.numerators = self.regressors @ v - self.diagonals @ self.variances
        self.denominators = np.einsum("ai,ai->a", self.regressors, self.regressors)

    @cached_property
    def weighted_basis(self) -> FloatArray:
        return self.variances[:, None] * self.fit.basis

    @cached_property
    def forward_basis(self) -> FloatArray:
        return self.operators.apply(self.weighted_basis)

    @cached_property
    def tilts(self) -> FloatArray:
        """Nⱼ = MⱼR⁻¹U, which says how ρⱼ turns the column space of RX."""
        problem = self.problem
        unfiltered = problem.x @ self.fit.coefficients(self.fit.basis)
        return np.reshape([m @ unfiltered for m in problem.error], (problem.q, *problem.x.shape))

    def jacobian(self, slopes: FloatArray) -> FloatArray:
        """∂m/∂γ, given ``slopes[a, b]`` = tr(Σ ∂Pₐ/∂γ_b)."""
        problem, fit, p = self.problem, self.fit, self.problem.p
        v = fit.innovations
        # Row b of `changes` is ∂v/∂γ_b, and row a of `pulls` is ∂mₐ/∂v.
        changes = -self.regressors
        for j, m in enumerate(problem.error):
            changes[p + j] = fit.basis @ (v @ self.tilts[j]) - fit.annihilate(m @ fit.errors)
        pulls = self.regressors - 2 * self.diagonals * v
        pulls[p:] += self.back_v[p:]
        # The regressors hold Hzₐ, but ρ moves v out of H's range, where the rest of zₐ counts.
        lags = problem.columns[:, problem.k : -1]
        pulls[:p] += (fit.basis @ (fit.basis.T @ filtered(problem.error, self.gamma[p:], lags))).T
        jacobian = pulls @ changes.T - slopes + inner(self.corrections, self.forward_basis)
        # ρ also acts directly: on Pₐv for an error coefficient, and on zₐ and H for a lag.
        jacobian[p:, p:] += self.back_v[p:] @ self.forward_v[p:].T
        for j, m in enumerate(problem.error):
            turn = fit.annihilate(self.tilts[j])
            jacobian[:p, p + j] -= (
                v @ (m @ lags)
                + inner(self.forward_basis[:p], (self.back_basis[p + j] + turn)[None])[:, 0]
                + inner(self.corrections[:p], (self.variances[:, None] * turn)[None])[:, 0]
            )
        return jacobian

    def apply_forms(self, b: FloatArray) -> FloatArray:
        """½(Eₐ + Eₐᵀ)b, where Eₐ is the matrix of mₐ's quadratic form, with a zero diagonal."""
        basis = self.fit.basis
        low_rank = basis @ (self.corrections.mT @ b) + self.corrections @ (basis.T @ b)
        return self.operators.apply_symmetric(b) - low_rank / 2 - self.diagonals[:, :, None] * b

    def quadratic_covariance(self, products: FloatArray) -> FloatArray:
        """tr(ΣEₐΣ(E_b + E_bᵀ)) of (4), (7) and (8), from the same traces of the operators."""
        weighted = self.variances[:, None] * self.corrections
        both_ways = self.forward_basis + self.operators.apply_transpose(self.weighted_basis)
        mixed = inner(weighted, both_ways)
        small = self.corrections.transpose(0, 2, 1) @ self.weighted_basis
        spread = weighted @ (self.fit.basis.T @ self.weighted_basis)
        low_rank = inner(small, small.transpose(0, 2, 1)) + inner(spread, self.corrections)
        diagonal = self.diagonals * self.variances
        return products - mixed - mixed.T + low_rank - 2 * diagonal @ diagonal.T


def condition_number(jacobian: FloatArray, problem: SARARProblem) -> float:
    """The 2-norm condition number of Ψ, with each coefficient in its natural unit."""
    return float(np.linalg.cond(jacobian * problem.scales / problem.scales[:, None]))
