"""A fit's tests of its own assumption: independent innovations with one variance."""

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import IdentificationWarning, InputError
from spcore.inference import HypothesisTest, Notice, Result
from spcore.inference.assumptions import (
    excess_autocorrelation,
    on_ridge,
    spread_differs,
    spread_follows,
)
from spcore.inference.instruments import orthonormal
from spcore.panel.problem import PanelProblem
from spcore.panel.regression import PanelRegression
from spcore.panel.serial import MovingAverage

# Regressors beyond these few would only dilute the test of the variances.
_COVARIATES = 5
# Ranks cost a sort, and this many pairs find any difference that is large enough to flag.
_PAIRS = 4000


def assumption_notices(point: PanelRegression) -> tuple[Notice, ...]:
    """The flags serial_correlation and unequal_variances."""
    problem = point.problem
    source = unequal_spread(problem, point.residuals, point.serial)
    return departure_notices(problem, autocorrelation(point), source, 'fit(method="robust")')


def departure_notices(
    problem: PanelProblem, excess: float, source: str, way_out: str
) -> tuple[Notice, ...]:
    """The flags for any `excess` autocorrelation, and any `source` of unequal variances."""
    notices, remedy = [], f"Use {way_out}" + (", without ma=." if problem.ma else ".")
    if excess:
        message = (
            f"The residuals are correlated over time ({excess:+.2f} at lag {problem.ma + 1}, "
            "beyond what the fit itself causes). The standard errors assume that they are not, "
            f"and can be far too small. {remedy}"
        )
        notices.append(Notice("serial_correlation", message))
    if source:
        message = (
            f"The residuals' variance {source}. The standard errors assume one variance, and so "
            f"do the estimates of any spatial coefficients. {remedy}"
        )
        notices.append(Notice("unequal_variances", message))
    return tuple(notices)


def tied_notices(result: Result, problem: PanelProblem) -> tuple[Notice, ...]:
    """The flag for one lag and one error process that the data hardly tell apart."""
    single = len(problem.lag.matrices) == len(problem.error.matrices) == 1
    if not single or problem.lag.exponential or "weak_identification" in result.flags:
        return ()
    own = [0, len(problem.lag)]
    at = np.add(own, problem.data.shape[1] - 1)
    if not on_ridge(result.covariance[np.ix_(at, at)], problem.radii[own] - result.estimates[at]):
        return ()
    message = (
        "The data hardly tell the lag from the error process, so the intervals are too short for "
        "both, and for Durbin terms. Fit fewer spatial terms, or give the two different weights."
    )
    return (Notice("weak_identification", message, IdentificationWarning),)


def breusch_pagan(problem: PanelProblem, innovations: FloatArray) -> HypothesisTest:
    """The score test of a variance that is linear in the regressors, clustered by unit.

    A unit's effect ties its squared residuals together, and shrinks them if it has few periods.
    """
    if problem.ma:
        raise InputError("The Breusch-Pagan test needs uncorrelated errors: fit without ma=.")
    shares, x = problem.shares, problem.data[:, 1:]
    x = x[:, np.ptp(x, axis=0) > 0]
    squares = (innovations.reshape(-1, 1) * (1.0 if problem.roots is None else problem.roots)) ** 2
    squares = squares * (shares > 0)
    sums = problem.unit_sums((x - shares.T @ x) * (squares - shares * squares.sum()))
    basis = orthonormal(sums)
    if not 0 < basis.shape[1] < problem.units:
        raise InputError(
            "The Breusch-Pagan test needs a regressor, and more units than regressors."
        )
    statistic = np.square(basis.sum(axis=0)).sum()
    return HypothesisTest.chi_squared(
        statistic, basis.shape[1], "Breusch-Pagan test", "one variance"
    )


def autocorrelation(point: PanelRegression) -> float:
    """At the first lag that no moving average has been fitted to."""
    problem, lag = point.problem, point.problem.ma + 1
    if problem.periods <= lag:
        return 0.0
    cells, shape = len(problem.data), (problem.units, problem.periods, -1)
    noise = point.projection.residual(
        np.random.default_rng(0).standard_normal((cells, 2 if cells > 4000 else 8))
    )
    x = point.residuals[:, 1:]
    noise -= x @ np.linalg.solve(point.moments[-1, 1:, 1:], x.T @ noise)
    return excess_autocorrelation(
        point.residuals[:, 0].reshape(shape[:2]), noise.reshape(shape), lag
    )


def unequal_spread(problem: PanelProblem, residuals: FloatArray, serial: MovingAverage) -> str:
    """What the variance follows, in words, if anything.

    A unit's effect ties its residuals together, but differences within separate pairs of its
    periods are independent, whatever the errors' distribution.
    """
    first, second = _pairs(problem)
    units = first // problem.periods
    kept = units % (1 + len(first) // _PAIRS) == 0
    first, second, units = first[kept], second[kept], units[kept]
    if len(units) == 0:
        return ""
    columns = residuals[:, : 1 + _COVARIATES]
    if problem.ma:
        # Whitening would spread one large innovation over all of a unit's periods.
        columns = serial.colour(columns)
    # Each pair is weighted so that the unit's effect drops out.
    level = np.ones((len(columns), 1)) if problem.roots is None else problem.roots
    a, b = level[second], level[first]
    changes = (a * columns[first] - b * columns[second]) / np.hypot(a, b)
    if spread_differs(changes[:, 0], units):
        return "differs between units"
    covariates = np.column_stack([np.abs(changes[:, 1:]), _loops(problem)[first]])
    if spread_follows(changes[:, 0], covariates):
        return "follows the regressors or the number of neighbours"
    return ""


def _pairs(problem: PanelProblem) -> tuple[IntArray, IntArray]:
    """Each unit's first and second observed cell, and so on, leaving `ma` cells between pairs."""
    observed = problem.gaps.observed
    cells, place = np.flatnonzero(observed), observed.cumsum(axis=1)[observed]
    second = np.flatnonzero((place - 2) % (2 + problem.ma) == 0)
    return cells[second - 1], cells[second]


def _loops(problem: PanelProblem) -> FloatArray:
    """diag(W²) by cell. Variances that follow it are those that bias a spatial coefficient."""
    cells = len(problem.data)
    for w in (*problem.lag.matrices, *problem.error.matrices):
        loops = w.multiply(w.T).sum(axis=1).astype(np.float32)
        return np.repeat(loops, cells // len(loops)).astype(float)
    return np.zeros(cells)
