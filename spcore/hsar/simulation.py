"""The model as a dynamic system, S yₜ = Σ_q A_q yₜ₋q + B xₜ + εₜ, for given coefficients."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, Seed
from spcore.exceptions import FactorizationError, ParameterSpaceError
from spcore.hsar.problem import HSARProblem
from spcore.linalg import Factor, SpatialFilter
from spcore.linalg.eigenvalues import dynamic_radius


@dataclass(frozen=True, eq=False)
class UnitSystem:
    """Equation (E.57) and its forward solution (E.58).

    With `long_run` the time lags join S, which gives the static system of the steady state.
    """

    problem: HSARProblem
    coefficients: FloatArray
    long_run: bool = False

    def operator(self, source: int | None = None, order: int = 0) -> sparse.csr_array:
        """The matrix that multiplies the regressor `source`, or y, `order` periods back."""
        values = self.problem.on_pattern(self.coefficients, source, order)
        matrix = self.problem.pattern.matrix(values).copy()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def factor(self) -> Factor:
        """The factors of S."""
        problem = self.problem
        values = np.zeros(problem.pattern.nnz)
        for order in range(problem.presample + 1 if self.long_run else 1):
            values -= problem.on_pattern(self.coefficients, order=order)
        values[problem.pattern.diagonal] += 1
        return problem.pattern.lu(values)

    @cached_property
    def lags(self) -> dict[int, sparse.csr_array]:
        """A_q by order."""
        orders = sorted({term.order for term in self.problem.terms if term.dynamic})
        return {} if self.long_run else {q: self.operator(order=q) for q in orders}

    def load(self, source: int, values: FloatArray, transpose: bool = False) -> FloatArray:
        """B_ℓ or B_ℓᵀ times a matrix, where B_ℓ holds a regressor's slopes and Durbin terms."""
        total = np.zeros(values.shape)
        for j, term in enumerate(self.problem.terms):
            if term.source == source:
                theta = self.coefficients[:, j, None]
                total += (
                    term.apply(theta * values, True) if transpose else theta * term.apply(values)
                )
        return total

    def mean_input(self, x: FloatArray) -> FloatArray:
        """B xₜ for regressors of shape (units, periods, k)."""
        return sum((self.load(j, x[:, :, j]) for j in range(x.shape[2])), np.zeros(x.shape[:2]))

    def past_input(self, y: FloatArray) -> FloatArray:
        """Σ A_q yₜ₋q for the periods of y that follow the presample."""
        first, end = self.problem.presample, y.shape[1]
        start = np.zeros((len(y), end - first))
        return sum((lag @ y[:, first - q : end - q] for q, lag in self.lags.items()), start)

    def run(self, inputs: FloatArray, history: FloatArray) -> FloatArray:
        """The path of y under `inputs` B xₜ + εₜ, following the periods of `history`."""
        if not self.lags:
            return self.factor.solve(inputs)
        past = history[:, -self.problem.presample :].T
        return np.column_stack(list(self.follow(inputs.T, past)))

    def responses(
        self, impulses: FloatArray, steps: int, transpose: bool = False
    ) -> Iterator[FloatArray]:
        """Θ_h `impulses` for h < `steps`, where Θ_h = ∂yₜ₊ₕ/∂εₜ; or Θ_hᵀ `impulses`."""
        if steps == 1:
            return iter([self.factor.solve(impulses, transpose)])
        return self.follow([impulses] + [np.zeros(impulses.shape)] * (steps - 1), [], transpose)

    def follow(
        self,
        inputs: Iterable[FloatArray],
        history: Iterable[FloatArray] = (),
        transpose: bool = False,
    ) -> Iterator[FloatArray]:
        """The response in each period of `inputs`, after the periods of `history`."""
        lags = {q: lag.T if transpose else lag for q, lag in self.lags.items()}
        past = deque(history, maxlen=max(lags, default=1))
        for value in inputs:
            right = sum((lag @ past[-q] for q, lag in lags.items() if q <= len(past)), value)
            past.append(self.factor.solve(right, transpose))
            yield past[-1]

    def spectral_radius(self) -> float:
        """The largest modulus among the eigenvalues of Φ = S⁻¹A, or of its companion matrix."""
        lags = [self.operator(order=q + 1) for q in range(self.problem.presample)]
        return dynamic_radius(self.operator(), lags)

    def growth(self, impulse: FloatArray, first: int, last: int) -> float:
        """The least g ≥ 0.1 with ‖Θ_h v‖ ≤ gʰ‖Θ₀v‖ for `first` ≤ h < `last`: a rough radius."""
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = np.array([np.abs(one).max() for one in self.responses(impulse, last)])
        rates = (sizes[first:] / sizes[0]) ** (1 / np.arange(first, last))
        return float(np.where(np.isnan(rates), np.inf, rates).max(initial=0.1))

    def is_stable(self) -> bool:
        """Whether `spectral_radius` is below one, which one solve can often show.

        With A₀ = I − S, a positive solution of (I − Σ|A_q|) v = 1 is enough.
        """
        problem = self.problem
        orders = range(problem.presample + 1)
        values = -np.sum([abs(problem.on_pattern(self.coefficients, order=q)) for q in orders], 0)
        values[problem.pattern.diagonal] += 1
        with suppress(FactorizationError):
            if (problem.pattern.lu(values).solve(np.ones(problem.n)) > 0).all():
                return True
        return self.spectral_radius() < 1

    def simulate(self, variances: FloatArray, rng: Seed) -> FloatArray:
        """A response with normal errors, which keeps the observed values in the presample."""
        problem, first = self.problem, self.problem.presample
        shocks = np.random.default_rng(rng).standard_normal((problem.n, problem.periods))
        if not SpatialFilter([self.operator()]).contains([1.0]):
            raise ParameterSpaceError(
                "These spatial coefficients lie outside the parameter space: I − ΨW is singular at "
                "them, or on the way to them from zero."
            )
        inputs = self.mean_input(problem.x[:, first:]) + np.sqrt(variances)[:, None] * shocks
        return np.hstack([problem.y[:, :first], self.run(inputs, problem.y[:, :first])])
