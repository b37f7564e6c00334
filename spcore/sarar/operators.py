"""The operators Pₐ, whose diagonals and traces make up every estimator and covariance.

    Pᵢ = RWᵢ(RS)⁻¹ for a lag coefficient,    P_{p+j} = MⱼR⁻¹ for an error coefficient.

They are dense, so only a small problem forms them. A large one takes what it needs from solves,
selected inverses and their derivatives. Σ is a diagonal matrix of `variances`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.linalg import Factor, FilterFactor, analyze
from spcore.linalg.probes import REPLICATES, deviations, random_signs
from spcore.linalg.sparse.products import product_diagonal, sparse_product
from spcore.sarar import traces
from spcore.sarar.problem import SARARProblem, filter_matrix, filtered
from spcore.sarar.terms import CentredForms

_DENSE_ORDER = 250
# The cost of a multiplication in a product of sparse matrices, over its cost in BLAS.
_SPARSE_PENALTY = 60
# Wide weights fill the factor of (RS)ᵀRS, and then forming the operators once is cheaper. That
# is so up to about this many units for each entry in a row of RS.
_UNITS_PER_LINK = 50
_LARGEST_EXPLICIT = 6000


def inner(a: FloatArray, b: FloatArray) -> FloatArray:
    """tr(AᵢᵀBⱼ) for two stacks of matrices."""
    size = a.shape[1] * a.shape[2]
    return a.reshape(len(a), size) @ b.reshape(len(b), size).T


class ScoreOperators(ABC):
    """The p + q operators at one γ. Results have one leading entry for each."""

    def __init__(self, problem: SARARProblem, gamma: FloatArray) -> None:
        self.problem, self.gamma = problem, gamma

    @abstractmethod
    def apply(self, b: FloatArray) -> FloatArray:
        """Pₐb for a matrix b."""

    @abstractmethod
    def apply_transpose(self, b: FloatArray) -> FloatArray:
        """Pₐᵀb for a matrix b."""

    def apply_symmetric(self, b: FloatArray) -> FloatArray:
        """½(Pₐ + Pₐᵀ)b for a matrix b."""
        return (self.apply(b) + self.apply_transpose(b)) / 2

    def apply_errors(self, b: FloatArray) -> FloatArray:
        """`apply` for the error coefficients alone."""
        return self.apply(b)[self.problem.p :]

    @cached_property
    def diagonals(self) -> FloatArray:
        """diag(Pₐ)."""
        return self._diagonals()

    @abstractmethod
    def _diagonals(self) -> FloatArray: ...

    def traces(self) -> FloatArray:
        """tr(Pₐ)."""
        return self.diagonals.sum(axis=1)

    @abstractmethod
    def rough_slopes(self, variances: FloatArray) -> FloatArray:
        """tr(Σ ∂Pₐ/∂γ_b), well enough to steer a Newton step."""

    @abstractmethod
    def second_order(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """tr(Σ ∂Pₐ/∂γ_b) and tr(ΣPₐΣ(P_b + P_bᵀ))."""

    def hollow_forms(self, variances: FloatArray) -> CentredForms:
        """The forms in Pₐ − diag(Pₐ), for innovations with these variances."""
        diagonal = self.diagonals * variances
        return CentredForms(
            lambda b: self.apply_symmetric(b) - self.diagonals[:, :, None] * b,
            lambda: self.second_order(variances)[1] - 2 * diagonal @ diagonal.T,
        )

    @abstractmethod
    def unit_products(self) -> FloatArray:
        """tr(Pₐ(P_b + P_bᵀ))."""

    @abstractmethod
    def traces_with(self, matrices: Sequence[sparse.csr_array]) -> FloatArray:
        """tr(CPₐ), one row for each sparse matrix C."""

    def noise(self, variances: FloatArray | None = None) -> FloatArray:
        """The `deviations` that simulation leaves in `traces`, or in tr(ΣPₐ) from `diagonals`."""
        return np.zeros((REPLICATES, self.gamma.size))

    def _slopes(self, chains: FloatArray) -> FloatArray:
        """tr(Σ ∂Pₐ/∂γ_b) from tr(ΣPₐP_b).

        ∂Pₐ/∂γ_b is PₐP_b within the lags and within the errors. For a lag a and an error b it is
        PₐP_b − P_bPₐ, and the other way round it is zero.
        """
        p, slopes = self.problem.p, chains.copy()
        slopes[:p, p:] -= chains[p:, :p].T
        slopes[p:, :p] = 0
        return slopes


class ExplicitOperators(ScoreOperators):
    """The operators as a stack of dense matrices."""

    def __init__(self, problem: SARARProblem, gamma: FloatArray, matrices: FloatArray) -> None:
        super().__init__(problem, gamma)
        self._matrices = matrices

    def apply(self, b: FloatArray) -> FloatArray:
        return self._matrices @ b

    def apply_transpose(self, b: FloatArray) -> FloatArray:
        return self._matrices.transpose(0, 2, 1) @ b

    def _diagonals(self) -> FloatArray:
        return self._matrices.diagonal(axis1=1, axis2=2)

    def rough_slopes(self, variances: FloatArray) -> FloatArray:
        chains = [inner(self._matrices, (b * variances).T[None])[:, 0] for b in self._matrices]
        return self._slopes(np.reshape(chains, (self.gamma.size, self.gamma.size)).T)

    def second_order(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.rough_slopes(variances), self._products(variances)

    def unit_products(self) -> FloatArray:
        return self._products(np.ones(self.problem.n))

    def _products(self, variances: FloatArray) -> FloatArray:
        weighted = ((b + b.T) * variances * variances[:, None] for b in self._matrices)
        products = [inner(self._matrices, b[None]) for b in weighted]
        return np.reshape(products, (self.gamma.size, self.gamma.size))

    def traces_with(self, matrices: Sequence[sparse.csr_array]) -> FloatArray:
        links = [matrix.tocoo() for matrix in matrices]
        return np.array([self._matrices[:, c.col, c.row] @ c.data for c in links])


def _dense_operators(problem: SARARProblem, gamma: FloatArray) -> FloatArray:
    p, weights, identity = problem.p, problem.dense_weights, np.eye(problem.n)
    s = identity - np.einsum("k,kij->ij", gamma[:p], weights[:p])
    if not problem.q:
        return weights @ np.linalg.inv(s)
    r = identity - np.einsum("k,kij->ij", gamma[p:], weights[p:])
    inverse = np.linalg.inv(r @ s)
    return np.concatenate([r @ (weights[:p] @ inverse), weights[p:] @ (s @ inverse)])


class SparseOperators(ScoreOperators):
    """The operators through the factors of S and R."""

    def __init__(
        self, problem: SARARProblem, gamma: FloatArray, factors: list[FilterFactor]
    ) -> None:
        super().__init__(problem, gamma)
        self._factors, self._resolvents = factors, [factor.resolvent for factor in factors]
        # With one filter, or one matrix, Pᵢ is simply WᵢS⁻¹.
        self._nested = bool(problem.p and problem.q) and not problem.has_one_matrix

    def apply(self, b: FloatArray) -> FloatArray:
        if not self._nested:
            return np.array([g for one in self._resolvents for g in one.apply(b)])
        (lag, error), rho = self._resolvents, self.gamma[self.problem.p :]
        unfiltered = error.solve(b)
        lags = [filtered(error.weights.operators, rho, g) for g in lag.apply(unfiltered)]
        return np.array([*lags, *(m @ unfiltered for m in error.weights.operators)])

    def apply_errors(self, b: FloatArray) -> FloatArray:
        return np.array(self._resolvents[-1].apply(b))

    def apply_transpose(self, b: FloatArray) -> FloatArray:
        if not self._nested:
            return np.array([g for one in self._resolvents for g in one.apply(b, True)])
        (lag, error), rho = self._resolvents, self.gamma[self.problem.p :]
        start = filtered([m.T for m in error.weights.operators], rho, b)
        lags = [error.solve(g, True) for g in lag.apply(start, True)]
        return np.array([*lags, *error.apply(b, True)])

    @cached_property
    def _lag_numerators(self) -> list[sparse.csr_array]:
        """RWᵢ."""
        r = filter_matrix(self.problem.error, self.gamma[self.problem.p :], self.problem.n)
        return [sparse_product(r, w) for w in self.problem.lag]

    @cached_property
    def numerators(self) -> list[sparse.csr_array]:
        """Bₐ = −∂(RS)/∂γₐ, so that Pₐ = Bₐ(RS)⁻¹."""
        s = filter_matrix(self.problem.lag, self.gamma[: self.problem.p], self.problem.n)
        return [*self._lag_numerators, *(sparse_product(m, s) for m in self.problem.error)]

    @cached_property
    def product(self) -> sparse.csr_array:
        """RS."""
        if not (self.problem.p and self.problem.q):
            return self._factors[0].matrix
        return sparse_product(self._factors[1].matrix, self._factors[0].matrix)

    @cached_property
    def product_factor(self) -> Factor:
        """The factor of RS."""
        if not (self.problem.p and self.problem.q):
            return self._factors[0]
        analysis = self.problem.product_analysis
        values = analysis.values(self._factors[1].matrix)
        for coefficient, numerator in zip(self.gamma, self._lag_numerators, strict=False):
            values -= coefficient * analysis.values(numerator)
        return analysis.lu(values)

    def _diagonals(self) -> FloatArray:
        if not self._nested:
            return np.vstack([factor.diagonals() for factor in self._factors])
        inverse = self.product_factor.inverse()
        return np.vstack(
            [*map(inverse.diagonal, self._lag_numerators), self._factors[1].diagonals()]
        )

    def traces(self) -> FloatArray:
        return np.concatenate([factor.traces() for factor in self._factors])

    def rough_slopes(self, variances: FloatArray) -> FloatArray:
        # For random signs z the mean of (Pₐᵀz)ᵀP_bΣz is tr(ΣPₐP_b), to about 1/√(n · probes).
        n = self.problem.n
        signs = random_signs(0, (n, np.clip(2**16 // n, 2, 32)))
        probes = signs * np.sqrt(variances / signs.shape[1])[:, None]
        loose = self._loosened()
        return self._slopes(inner(loose.apply_transpose(probes), loose.apply(probes)))

    def _loosened(self) -> Self:
        """The operators for probes, on which an iterative solver can stop early."""
        loose = copy(self)
        loose._resolvents = [one.loosened() for one in self._resolvents]
        return loose

    def _explicit(self) -> ExplicitOperators | None:
        """The operators in full, if that is the cheaper way to their second-order traces."""
        problem, n = self.problem, self.problem.n
        if n > _LARGEST_EXPLICIT or problem.has_one_matrix:
            return None
        if n > _UNITS_PER_LINK * problem.reach.nnz / n:
            return None
        require_memory(8 * n**2 * (self.gamma.size + 3), f"the covariance for {n:,} units")
        matrices = np.empty((self.gamma.size, n, n))
        for first in range(0, n, 64):
            block = np.eye(n, min(64, n - first), -first)
            matrices[:, :, first : first + 64] = self.apply(block)
        return ExplicitOperators(problem, self.gamma, matrices)

    def second_order(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self.problem.has_one_matrix:
            return traces.commuting_second_order(self._factors, variances)
        if explicit := self._explicit():
            return explicit.second_order(variances)
        chains, crossed = traces.chain_traces(self.product_factor, self.numerators, variances)
        gram = traces.NormalEquations(self.problem.reach, self.product)
        return self._slopes(chains), crossed + gram.traces(self.numerators, variances)

    def unit_products(self) -> FloatArray:
        if len(self._factors) == 1:
            return self._factors[0].resolvent.product_traces.copy()
        if self.problem.has_one_matrix:
            return traces.commuting_unit_products(*self._factors)
        if explicit := self._explicit():
            return explicit.unit_products()
        problem, p = self.problem, self.problem.p
        normal = traces.NormalEquations(problem.reach, self.product)
        # P_{p+j}Pᵢ = MⱼWᵢ(RS)⁻¹, so these traces need no derivative.
        mixed = np.array(
            [[normal.trace(sparse_product(m, w)) for m in problem.error] for w in problem.lag]
        )
        products = normal.traces(self.numerators)
        products[:p, p:] += mixed
        products[p:, :p] += mixed.T
        for factor, part in zip(self._factors, problem.parts, strict=True):
            products[part, part] += factor.cross_traces()
        return products

    def traces_with(self, matrices: Sequence[sparse.csr_array]) -> FloatArray:
        problem = self.problem
        if self._nested:
            groups: list[tuple[Any, Any]] = [(self.product, self._lag_numerators)]
            groups.append((self._factors[1].matrix, problem.error))
        else:
            groups = [(factor.matrix, factor.filter.matrices) for factor in self._factors]
        columns = []
        for base, numerators in groups:
            wanted = [[sparse_product(c, b) for b in numerators] for c in matrices]
            inverse = analyze([base, *(cb for row in wanted for cb in row)]).lu(base).inverse()
            columns.append([[inverse.trace(cb) for cb in row] for row in wanted])
        return np.hstack(columns)


class ProbedOperators(SparseOperators):
    """The operators where a filter is simulated. Their traces come from the same probes z."""

    def _probes(self) -> Iterator[FloatArray]:
        probes = next(factor.filter.probes for factor in self._factors if factor.filter.probes)
        return probes.blocks(self.problem.n)

    @cached_property
    def _lag_readings(self) -> FloatArray:
        """diag(RGᵢR⁻¹) by replicate.

        With S = I − A and R = I − B it begins Wᵢ + Wᵢ(A + B) − BWᵢ, which needs no probes.
        """
        problem = self.problem
        a, b = (sparse.eye_array(problem.n) - factor.matrix for factor in self._factors)
        both, readings = a + b, np.zeros((problem.p, problem.n, REPLICATES))
        for z in self._probes():
            near = z + both @ z
            for total, w, image in zip(readings, problem.lag, self.apply(z), strict=False):
                total += z * (image - w @ near + b @ (w @ z))
        low = [product_diagonal(w, both) - product_diagonal(b, w) for w in problem.lag]
        return readings * (REPLICATES / problem.draws) + np.array(low)[..., None]

    def _diagonals(self) -> FloatArray:
        if not self._nested:
            return super()._diagonals()
        return np.vstack([self._lag_readings.mean(axis=2), self._factors[1].diagonals()])

    def noise(self, variances: FloatArray | None = None) -> FloatArray:
        if variances is None or not self._nested:
            return np.hstack([one.noise(variances) for one in self._resolvents])
        lags = deviations((variances @ self._lag_readings).T)
        return np.hstack([lags, self._resolvents[1].noise(variances)])

    def second_order(self, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        chains, products = np.zeros((2, self.gamma.size, self.gamma.size))
        root, loose = np.sqrt(variances)[:, None], self._loosened()
        for z in self._probes():
            ahead, behind = loose.apply(root * z), loose.apply_transpose(root * z)
            chains += inner(behind, ahead)
            both_ways = root * (ahead + behind)
            products += inner(both_ways, both_ways) / 2
        return self._slopes(chains / self.problem.draws), products / self.problem.draws

    def unit_products(self) -> FloatArray:
        return self.second_order(np.ones(self.problem.n))[1]

    def traces_with(self, matrices: Sequence[sparse.csr_array]) -> FloatArray:
        # The first term of each operator is its matrix, whose part is known exactly.
        weights = self.problem.lag + self.problem.error
        traces = np.array([[product_diagonal(c, w).sum() for w in weights] for c in matrices])
        for z in self._probes():
            rest = self.apply(z) - np.array([w @ z for w in weights])
            traces += inner(np.array([c.T @ z for c in matrices]), rest) / self.problem.draws
        return traces


def _is_dense(problem: SARARProblem) -> bool:
    """Whether dense algebra wins: for few units, or weights too full to multiply as sparse."""
    if problem.n <= _DENSE_ORDER:
        return True
    lag, error = (
        sum(w.nnz for w in group) / problem.n**2 for group in (problem.lag, problem.error)
    )
    dense_products = 3 + 2 * problem.p + problem.q
    return not problem.has_one_matrix and _SPARSE_PENALTY * lag * error > dense_products


def score_operators(
    problem: SARARProblem, gamma: FloatArray, factors: list[FilterFactor] | None = None
) -> ScoreOperators:
    """The operators at γ, which must be in the parameter space, reusing any `factors` there."""
    if not gamma.size:
        return ExplicitOperators(problem, gamma, np.empty((0, problem.n, problem.n)))
    if problem.draws:
        return ProbedOperators(problem, gamma, factors or problem.factor(gamma))
    if not _is_dense(problem):
        return SparseOperators(problem, gamma, factors or problem.factor(gamma))
    if not factors:
        problem.require_inside(gamma)
    return ExplicitOperators(problem, gamma, _dense_operators(problem, gamma))
