"""Solving the recentred scores: the robust estimator, and spatial two-stage least squares."""

from dataclasses import dataclass, replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import ApproximationWarning
from spcore.inference import Notice
from spcore.panel.colouring import Colouring
from spcore.panel.estimation import PanelSolution, ScaledSearch
from spcore.panel.problem import PanelProblem
from spcore.panel.recentring import Recentring
from spcore.panel.regression import PanelRegression
from spcore.panel.scores import Probing

# Colours are doubled until their noise moves no estimate by this share of its standard error.
NOISE_GOAL = 0.03
_PROMISE = 0.1
MIN_COLOURS = 16
MAX_COLOURS = 256


@dataclass(frozen=True, eq=False)
class RecentredSolution(PanelSolution):
    """`error` is the noise that the probes leave in the estimates, in standard errors."""

    recentring: Recentring
    error: float


def estimate_recentred(
    problem: PanelProblem,
    instruments: FloatArray | None,
    starts: FloatArray,
    tol: float,
    max_iter: int,
    probing: Probing,
) -> RecentredSolution:
    """The root that is reached from a rough maximum of the M-estimator's objective."""
    forms = len(problem.error) + len(problem.lag) * (instruments is None)
    if forms and not problem.separable:
        problem = replace(problem, blocks=True)
    plain = ScaledSearch(problem, True)
    search = plain if instruments is None else ScaledSearch(problem, True, instruments)
    exact = Colouring.distinct(problem.units)
    if len(problem.scales) == 0:
        point = search.origin()
        return RecentredSolution(point, True, (), Recentring(point, exact), 0.0)
    rough = plain.best_climb(starts, max_iter)
    information = -rough.hessian * np.outer(search.scales, search.scales)
    point = search.point(rough.x)
    last, error = (
        _choose_probes(point, information, probing) if forms else (Recentring(point, exact), 0.0)
    )

    def recentred(point: PanelRegression) -> Recentring:
        nonlocal last
        if last.point is not point:
            last = replace(last, point=point)
        return last

    # Digits far below the probes' noise are not worth their cost.
    root = search.root(lambda at: recentred(at).scores(), rough, max(tol, error / 100), max_iter)
    point = search.point(root.x)
    notices = root.notices + search.notices(point, rough) + noise_notices(error)
    return RecentredSolution(point, root.converged, notices, recentred(point), error)


def _choose_probes(
    point: PanelRegression, information: FloatArray, probing: Probing
) -> tuple[Recentring, float]:
    """The scores with as many colours as were asked for or as the goal takes, and their error."""
    problem = point.problem
    count = problem.units if probing.is_exact(len(problem.data)) else probing.draws or MIN_COLOURS
    inverse = np.linalg.pinv(information[point.quadratic, point.quadratic])
    while True:
        recentring = Recentring(point, Colouring.of(problem, count, probing.rng))
        if recentring.colouring.exact:
            return recentring, 0.0
        noise = inverse @ recentring.noise(probing.rng) @ inverse
        terms = point.residuals[:, :1] * point.projection.residual(recentring.instruments)
        shifts = problem.unit_sums(terms[:, point.quadratic]) @ inverse / point.sigma2
        # Each falls short of the variance: one assumes independent errors, and one leaves out
        # what two units' terms share.
        variances = np.maximum(inverse.diagonal(), (shifts * shifts).sum(axis=0))
        error = float(np.sqrt((noise.diagonal() / variances).max()))
        if error <= NOISE_GOAL or probing.draws or count >= MAX_COLOURS:
            return recentring, error
        count *= 2


def noise_notices(error: float) -> tuple[Notice, ...]:
    """A warning if probes leave too large an `error` in the estimates."""
    if not error > _PROMISE:
        return ()
    message = (
        f"Random probes leave noise in the estimates, of {error:.0%} of a standard error. "
        "Raise draws, or pass exact=True."
    )
    return (Notice("approximation", message, ApproximationWarning),)
