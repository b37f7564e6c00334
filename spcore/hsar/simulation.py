"""The model as a dynamic system, S yₜ = Σ_q A_q yₜ₋q + B xₜ + εₜ, for given coefficients."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.hsar.equations import Equations
from spcore.linalg import Analysis, SpatialFilter, analyze
from spcore.linalg.eigenvalues import dynamic_radius


@dataclass(frozen=True, repr=False)
class Stability:
    """The spectral radius of the fitted dynamics. The object is true if they are stable."""

    spectral_radius: float

    @property
    def stable(self) -> bool:
        """Whether the effect of every shock dies out."""
        return self.spectral_radius < 1

    def __bool__(self) -> bool:
        return self.stable

    def __repr__(self) -> str:
        verdict = "stable" if self.stable else "not stable"
        return f"The dynamics are {verdict}: their spectral radius is {self.spectral_radius:.4f}."


class System:
    """Equation (E.57) and its forward solution (E.58).

    With `long_run` the time lags join S, which gives the static system of the steady state.
    `analysis` is that of another system with the same equations.
    """

    def __init__(
        self,
        equations: Equations,
        coefficients: FloatArray,
        analysis: Analysis | None = None,
        *,
        long_run: bool = False,
    ) -> None:
        self.equations, self.coefficients, self.long_run = equations, coefficients, long_run
        self.analysis = analysis or analyze(equations.links(equations.terms))
        orders = sorted({term.order for term in equations.terms if term.dynamic})
        self.lags = {q: equations.operator(coefficients, order=q) for q in orders}
        self.feedback = equations.operator(coefficients)
        if long_run:
            self.feedback, self.lags = sum(self.lags.values(), self.feedback), {}
        values = -self.analysis.values(self.feedback)
        values[self.analysis.diagonal] += 1
        self.factor = self.analysis.lu(values)

    def with_coefficients(self, coefficients: FloatArray) -> "System":
        """The same equations with other coefficients."""
        return System(self.equations, coefficients, self.analysis, long_run=self.long_run)

    def mean_input(self, x: FloatArray) -> FloatArray:
        """B xₜ for regressors of shape (units, periods, k)."""
        total = np.zeros(x.shape[:2])
        for term, values in zip(self.equations.terms, self.coefficients.T, strict=True):
            if term.source is not None:
                total += values[:, None] * term.apply(x[:, :, term.source])
        return total

    def past_input(self, y: FloatArray) -> FloatArray:
        """Σ A_q yₜ₋q for the periods of y that follow the presample."""
        first, end = self.equations.presample, y.shape[1]
        start = np.zeros((len(y), end - first))
        return sum((lag @ y[:, first - q : end - q] for q, lag in self.lags.items()), start)

    def run(self, inputs: FloatArray, history: FloatArray) -> FloatArray:
        """The path of y under `inputs` B xₜ + εₜ, following the periods of `history`."""
        if not self.lags:
            return self.factor.solve(inputs)
        past = history[:, -self.equations.presample :].T
        steps = self._steps(iter(inputs.T), list(past), transpose=False)
        return np.column_stack(list(steps))

    def responses(self, impulses: FloatArray, transpose: bool = False) -> Iterator[FloatArray]:
        """Θ_h `impulses` for h = 0, 1, …, where Θ_h = ∂yₜ₊ₕ/∂εₜ; or Θ_hᵀ `impulses`."""
        return self._steps(chain([impulses], repeat(np.zeros(impulses.shape))), [], transpose)

    def _steps(
        self, inputs: Iterator[FloatArray], history: list[FloatArray], transpose: bool
    ) -> Iterator[FloatArray]:
        lags = {q: lag.T if transpose else lag for q, lag in self.lags.items()}
        past = deque(history, maxlen=max(lags, default=1))
        for value in inputs:
            right = sum((lag @ past[-q] for q, lag in lags.items() if q <= len(past)), value)
            past.append(self.factor.solve(right, transpose))
            yield past[-1]

    def spectral_radius(self) -> float:
        """The largest modulus among the eigenvalues of Φ = S⁻¹A, or of its companion matrix."""
        empty = sparse.csr_array(self.feedback.shape)
        lags = [self.lags.get(q + 1, empty) for q in range(max(self.lags, default=0))]
        return dynamic_radius(self.feedback, lags)


def simulate(equations: Equations, coefficients: FloatArray, errors: FloatArray) -> FloatArray:
    """A response of shape (units, periods) that keeps the observed values in the presample."""
    if not SpatialFilter([equations.operator(coefficients)]).contains([1.0]):
        raise ParameterSpaceError(
            "These spatial coefficients lie outside the parameter space: I − ΨW is singular at "
            "them, or on the way to them from zero."
        )
    system, first = System(equations, coefficients), equations.presample
    history = equations.y[:, :first]
    path = system.run(system.mean_input(equations.x[:, first:]) + errors, history)
    return np.hstack([history, path])
