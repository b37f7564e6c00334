"""Errors that are correlated over time: a test for them, and units' errors that allow for them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.estimation import HSARSolution
from spcore.hsar.problem import HSARProblem
from spcore.inference import Notice, ScoreVariance
from spcore.inference.hac import PeriodKernel, kernel_weights

# The two-sided normal quantile at 0.1%.
_CRITICAL = 3.29
_NEGLIGIBLE = 0.05


def serial_notices(solution: HSARSolution) -> list[Notice]:
    """Test the units' mean first-order autocorrelation, less what the regressions induce.

    That allowance holds for strictly exogenous columns, and time lags undo up to all of it. Many
    units would make what is left, of order 1/T, significant, so the mean must also exceed that.
    """
    problem, concentration = solution.problem, solution.concentration
    residuals, basis = concentration.residuals(solution.psi), concentration.factors.basis[:, :-1]
    periods = problem.periods
    traces = np.vecdot(basis[..., 1:], basis[..., :-1]).sum(axis=1)
    induced = -np.mean(traces / (periods - problem.present.sum(axis=1)))
    own = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / (periods * solution.variances)
    if problem.presample:
        induced = np.clip(own.mean(), min(induced, 0), max(induced, 0))
    excess = own.mean() - induced
    error = max(own.std(), periods**-0.5) / np.sqrt(problem.n)
    if abs(excess) <= max(_CRITICAL * error, _NEGLIGIBLE, 3 / periods):
        return []
    harm = (
        "The time lags are then inconsistent: add more of them."
        if problem.presample
        else "The units' standard errors and the effects' intervals do not allow for that. Add "
        'time_lags=1, or pass cov_type="driscoll_kraay".'
    )
    message = f"The residuals are correlated over time, by {excess:.2f} on average. {harm}"
    return [Notice("serial_correlation", message)]


@dataclass(frozen=True, eq=False)
class PeriodMixing:
    """A root R of the kernel's matrix over periods, so that (δR)(δR)ᵀ = Σ Kₛₜ δₛδₜᵀ.

    It includes the small-sample factor of `correction`, whose matrix has no meaning.
    """

    root: sparse.csr_array
    correction: ScoreVariance

    @classmethod
    def of(cls, kernel: PeriodKernel, problem: HSARProblem) -> Self:
        """From a `kernel` over the panel's cells."""
        if kernel.kernel == "uniform":
            raise InputError(
                "The uniform kernel can give a unit a negative variance: use 'triangular' or "
                "'parzen'."
            )
        periods, coefficients = problem.periods, int(problem.present.sum(axis=1).max())
        fitted = kernel.select(problem.presample + np.arange(periods))
        correction = fitted.variance(np.zeros((periods, 1)), coefficients)
        lags = np.arange(min(kernel.max_lag + 1, periods))
        weights = correction.factor * kernel_weights(kernel.kernel, lags / (kernel.max_lag + 1))
        # Both kernels have spectra that touch zero, which a long panel comes close to.
        weights[0] *= 1 + 1e-12
        band = cholesky_banded(np.tile(weights[:, None], periods), lower=True)
        return cls(sparse.dia_array((band, -lags), shape=(periods, periods)).tocsr(), correction)

    def __call__(self, series: FloatArray) -> FloatArray:
        return (series.reshape(-1, series.shape[-1]) @ self.root).reshape(series.shape)
