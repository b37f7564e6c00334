"""The bias correction of Yu, de Jong and Lee (2008), and of Lee and Yu (2010) with time effects.

It is θ̂ + I⁻¹b, with I the expected information. With R = (S − Σ A_q)⁻¹, b holds tr(WR) for a lag
of Wy, tr(R) for a lag of y, and n/(2σ²) for σ². Time effects are first transformed away, which
takes the constant's eigenvalue out of W and one from n, so θ̂ is not the direct estimate.
"""

import numpy as np

from spcore._base.checks import check_option
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import maximize
from spcore.panel.dynamic.filters import DynamicFilter
from spcore.panel.dynamic.multipliers import long_run_inverse
from spcore.panel.dynamic.problem import DynamicProblem
from spcore.panel.dynamic.regression import DynamicRegression
from spcore.panel.dynamic.stability import is_stable
from spcore.panel.filters import AutoregressiveFilter
from spcore.panel.problem import PanelProblem

_REMEDY = 'Use method="m", which needs no correction.'


def read_correction(choice: bool | str, problem: PanelProblem, method: str) -> bool:
    """Whether to correct. It refuses the models for which the correction was not derived."""
    check_option("bias_correction", choice, (True, False, "analytical"))
    if not choice:
        return False
    if method != "qml" or not isinstance(problem, DynamicProblem):
        raise InputError(
            'bias_correction is for method="qml" in a model with time lags. The default method '
            "needs no correction: leave it out."
        )
    faults = {
        "missing responses": not problem.gaps.observed.all() or problem.has_unanchored,
        "an error process": len(problem.error),
        "absorb=": problem.plain.absorbed_count,
        "obs_weights": problem.roots is not None,
        "time effects beside weights whose row sums differ": (
            problem.plain.time_count and not problem.lag.keeps_constants
        ),
    }
    if found := [name for name, fault in faults.items() if fault]:
        raise InputError(f"bias_correction does not allow for {' or '.join(found)}. {_REMEDY}")
    return True


def corrected_estimates(direct: DynamicRegression, tol: float, max_iter: int) -> FloatArray:
    """All parameters in the order of their names, from the `direct` quasi maximum likelihood."""
    problem = direct.problem
    timed = int(problem.plain.time_count > 0)
    count = (problem.units - timed) * problem.periods
    point = _transformed_maximum(direct, count, tol, max_iter) if timed else direct
    sigma2, filter = point.sum_of_squares / count, problem.lag.at(point.delta)
    estimates = np.r_[point.beta, point.delta, sigma2]
    if not problem.plain.unit_count:
        return estimates
    if not is_stable(filter):
        raise InputError(f"bias_correction needs stable dynamics, which these are not. {_REMEDY}")
    process, k = problem.lag, len(point.beta)
    weights = [process.matrix(m) for _, m in process.terms]
    traces = long_run_inverse(filter, process.matrices, None).diagonals.sum(axis=1)[:, 0]
    sums = np.array([matrix.sum() / problem.units for matrix in weights])
    traces = traces[[0 if m is None else 1 + m for _, m in process.terms]]
    traces -= timed * sums / (1 - sums @ point.delta)
    bias = np.r_[np.zeros(k), traces, (problem.units - timed) / (2 * sigma2)]
    return estimates + np.linalg.solve(_information(point, filter, sigma2, count), bias)


def _transformed_maximum(
    direct: DynamicRegression, count: int, tol: float, max_iter: int
) -> DynamicRegression:
    periods = direct.problem.periods

    def objective(delta: FloatArray) -> tuple[float, FloatArray, None, DynamicRegression]:
        point = direct.at(delta)
        (logdet, slope), (gain, gain_slope) = point.lag.logdet(), point.lag.log_gain()
        value = logdet - periods * gain - count / 2 * np.log(point.sum_of_squares)
        fit = count * point.moments[:-1, 0, 0] / point.sum_of_squares
        return value, slope - periods * gain_slope + fit, None, point

    hessian = -direct.average_information()
    found = maximize(objective, direct.delta, hessian=hessian, tol=tol, max_iter=max_iter)
    return found.state


def _information(
    point: DynamicRegression, filter: DynamicFilter, sigma2: float, count: int
) -> FloatArray:
    """The expected information, with the lagged responses taken as regressors."""
    problem, static, k = point.problem, filter.static, len(point.beta)
    lags, periods = len(filter.process.static), problem.periods
    terms = point.lagged(problem.data[:, :1])
    # Wy stands in by its mean given the past.
    means = static.slopes(problem.data[:, :1] - static.solve(point.residuals[:, :1]))
    x = point.projection.residual(np.hstack([problem.data[:, 1:], *means, *terms[lags:]]))
    information = np.pad(x.T @ x / sigma2, (0, 1))
    information[-1, -1] = count / (2 * sigma2**2)
    if isinstance(static, AutoregressiveFilter):
        factor, block = static.factor, slice(k, k + lags)
        products, traces = factor.cross_traces() + factor.gram_traces(), factor.traces()
        if problem.plain.time_count:
            ones = np.ones((problem.units, 1))
            pulled = np.hstack([static.solve(x, True) for x in static.slopes(ones, True)])
            gains = pulled.mean(axis=0)
            products = products - np.outer(gains, gains) - pulled.T @ pulled / problem.units
            traces = traces - gains
        information[block, block] += periods * products
        information[block, -1] = information[-1, block] = periods * traces / sigma2
    return information
