"""The fits of the two forms."""

from dataclasses import replace
from functools import partial

import numpy as np

from spcore._base.labels import counted
from spcore._typing import FloatArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference import Covariance, Notice, covariance_of, invert_information, rival_notices
from spcore.inference.pairwise import diagnostics
from spcore.inference.pairwise.estimation import PairwiseFit, fit_pairs
from spcore.inference.pairwise.likelihood import PairMoments
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.search import climb, distinct_peaks
from spcore.inference.pairwise.specification import checked_covariance, variance_regressors
from spcore.inference.probing import Simulation, error_share, probe_notices, with_enough_probes
from spcore.inference.separation import Separation
from spcore.tobit.likelihood import ExactLikelihood
from spcore.tobit.problem import TobitProblem
from spcore.tobit.scores import CensoredScores, ExactEquations

# A coefficient with less than this share in a separating direction is there by rounding.
_NEGLIGIBLE = 1e-5


def estimate(problem: TobitProblem, options: PairOptions) -> PairwiseFit:
    """The highest peak of the form's likelihood, with its covariance."""
    _check_uncensored(problem, len(options.names))
    if problem.latent:
        likelihood, covariance = problem.pairwise, partial(checked_covariance, problem.x)
        fit = fit_pairs(
            likelihood, problem.response, problem.x, CensoredScores, options, covariance
        )
    else:
        fit = _fit_exact(problem, options)
    if not problem.uncensored.all():
        return fit
    message = f"No response is at the censoring point {problem.limit:g}, so none is censored."
    ends = {"below": problem.y.min(), "above": problem.y.max()}
    count, side = max((np.count_nonzero(problem.y == end), side) for side, end in ends.items())
    notice = Notice("nothing_censored", message, None)
    if count >= max(3, len(problem.y) / 100):
        advice = f'censor_at={float(ends[side])!r} and censored="{side}"'
        message += f" If the {count:,} that share an extreme value are, pass {advice}."
        notice = Notice("nothing_censored", message, DataWarning)
    return replace(fit, notices=(*fit.notices, notice))


def estimate_probed(
    problem: TobitProblem, options: PairOptions, simulation: Simulation
) -> tuple[TobitProblem, PairwiseFit]:
    """`estimate` for the observed form, and the problem with the determinant that it ended on."""

    def run(choice: Simulation) -> tuple[TobitProblem, PairwiseFit]:
        chosen = replace(problem, simulation=choice)
        return chosen, estimate(chosen, options)

    return with_enough_probes(
        run,
        lambda found: found[1].converged * (found[1].covariance.simulation_error or 0),
        simulation,
    )


def _with_simulation_error(covariance: Covariance, equations: ExactEquations) -> Covariance:
    """The error of a simulated determinant, which no estimate feels more than λ does."""
    block, information = equations.likelihood.block, equations.jacobian()
    if block is None or not block.draws:
        return covariance
    noise = block.factor(equations.theta[-1]).resolvent.noise()
    noise = np.pad(noise, ((0, 0), (len(information) - 1, 0)))
    error = error_share(information, noise, invert_information(information, equations.names)[0])
    notices = covariance.notices + probe_notices(error, block.draws)
    return replace(covariance, simulation_error=error, notices=notices)


def _check_uncensored(problem: TobitProblem, size: int) -> None:
    y, x = problem.y[problem.uncensored], problem.x[problem.uncensored]
    if len(y) <= size:
        raise InputError(
            f"Only {counted(len(y), 'response')} away from the censoring point {problem.limit:g} "
            f"cannot determine {size} parameters."
        )
    x = x / np.abs(problem.x).max(axis=0)
    if np.abs(y - x @ np.linalg.lstsq(x, y)[0]).max() <= 1e-12 * np.abs(y).max():
        raise InputError(
            "The regressors fit the uncensored responses exactly, which leaves no error to "
            "estimate sigma2 from. For a response with two values, use Probit."
        )


class _Profile:
    """The exact likelihood of λ, with γ and τ maximised out."""

    def __init__(self, likelihood: ExactLikelihood) -> None:
        self._likelihood = likelihood

    def __call__(self, delta: FloatArray) -> tuple[float, FloatArray, FloatArray, object]:
        logdet, slope, bend = self._likelihood.determinant(delta, slopes=True)
        best = self._likelihood.best_given(delta)
        gradient, hessian = best.state
        gradient[-1] += slope
        hessian[-1, -1] += bend
        response = np.linalg.lstsq(hessian[:-1, :-1], hessian[:-1, -1:], rcond=1e-13)[0]
        return (
            best.value + logdet,
            gradient[-1:] - gradient[:-1] @ response,
            hessian[-1:, -1:] - hessian[-1:, :-1] @ response,
            best,
        )


def _fit_exact(problem: TobitProblem, options: PairOptions) -> PairwiseFit:
    likelihood, field, names, k = problem.exact, problem.field, options.names, problem.x.shape[1]
    starts = np.unique(np.vstack([np.zeros((int(options.grid), 1)), options.starts]), axis=0)
    reached = [climb(field, _Profile(likelihood), x, options.tol, options.max_iter) for x in starts]
    peaks = distinct_peaks(reached, field.scale)
    best, inner = peaks[0], peaks[0].state
    theta, hessian = np.append(inner.x, best.x), inner.state[1]
    estimates = likelihood.reported(theta)[0]
    equations = ExactEquations(names, likelihood, theta, hessian)
    covariance, separation = _exact_covariance(equations, problem.x, options.cov_type)
    units = PairMoments(likelihood.x[None, None], np.zeros((1, field.n)))
    runaway = likelihood.to_user[:k, :k] @ diagnostics.separating_direction(units, hessian, inner.x)
    notices = [
        *diagnostics.separation_notices(runaway, problem.x, names),
        *(best.notices or inner.notices),
        *diagnostics.boundary_notices(best, field, names[k:]),
        *problem.equilibrium(estimates).notices,
        *rival_notices(peaks, names[k:-1]),
        *covariance.notices,
    ]
    variances, converged = variance_regressors(problem.x), best.converged and inner.converged
    if variances is not None and np.isfinite(covariance.matrix).all() and not runaway.any():
        notices += equations.specification(variances, problem.sign * problem.limit)
    return PairwiseFit(
        estimates,
        covariance,
        best.value,
        converged,
        best.iterations,
        tuple(notices),
        np.array([peak.x for peak in peaks]),
        np.ones(1),
        separation,
    )


def _exact_covariance(
    equations: ExactEquations, x: FloatArray, cov_type: str
) -> tuple[Covariance, Separation | None]:
    """The covariance, with the directions held in which coefficients run off."""
    n, k = x.shape
    held = equations.hessian.copy()
    flat = diagnostics.flat_directions(n * np.eye(k), held)
    held[:k, :k] -= n**2 * flat @ flat.T
    equations = replace(equations, hessian=held)
    covariance = _with_simulation_error(covariance_of(equations, cov_type), equations)
    if not flat.size:
        return covariance, None
    steps = flat / np.abs(equations.likelihood.x @ flat).max(axis=0)
    directions = steps.T @ equations.to_reported()[:, :k].T
    moves = np.abs(directions[:, :k]) * np.abs(x).max(axis=0)
    directions[:, :k] *= moves > _NEGLIGIBLE * moves.max(axis=1, keepdims=True)
    separation = Separation(directions, covariance.matrix)
    return replace(covariance, matrix=separation.blanked()), separation
