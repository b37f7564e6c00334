"""Indirect inference: the search for a root of the binding functions."""

from dataclasses import replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import IdentificationWarning
from spcore.inference import Notice, Root, find_root
from spcore.sarar import starts
from spcore.sarar.binding import Binding
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import BindingEquations

_RESTARTS = 5
# Newton steps within which the equations must halve, and the move that calls for a new Jacobian.
_ROUND = 4
_HOLD = 1e-4


def fit_indirect(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Solve the binding functions; of several roots keep the one with the highest likelihood."""
    squares = SumOfSquares(problem)
    found = _search(problem, squares, options)
    if len(found) > 1:
        loglik = concentrated_loglik(problem, squares)
        found.sort(key=lambda pair: -loglik(pair[0].x).value)
    root, binding = found[0]
    solutions = np.array([other.x for other, _ in found])
    notices = root.notices
    if len(found) > 1:
        message = (
            f"The binding functions have {len(found)} roots, listed in `solutions`. "
            "This is the one with the highest Gaussian likelihood."
        )
        notices += (Notice("multiple_solutions", message, IdentificationWarning),)
    return SARAREstimate(
        equations=BindingEquations(options.names, binding),
        values=np.concatenate([binding.fit.beta, root.x]),
        converged=root.converged,
        notices=notices,
        solutions=solutions if root.converged else solutions[:0],
    )


def _search(
    problem: SARARProblem, squares: SumOfSquares, options: SearchOptions
) -> list[tuple[Root, Binding]]:
    """The distinct roots found or, if there is none, the nearest miss."""
    peaks = [point for _, point in starts.approximate_peaks(problem, squares)]
    attempts = [_solve(problem, start, options) for start in (peaks[0], *options.starts)]
    for start in (*peaks[1:], *problem.spread(_RESTARTS)):
        if any(root.converged for root, _ in attempts):
            break
        attempts = [min(attempts, key=_miss), _solve(problem, start, options)]
    roots: list[tuple[Root, Binding]] = []
    for root, binding in attempts:
        if root.converged and starts.is_new(root.x, [other.x for other, _ in roots], problem):
            roots.append((root, binding))
    return roots or [min(attempts, key=_miss)]


def _miss(attempt: tuple[Root, Binding]) -> float:
    return float(np.abs(attempt[0].residual).max(initial=0))


def _solve(
    problem: SARARProblem, start: FloatArray, options: SearchOptions
) -> tuple[Root, Binding]:
    latest = Binding(problem, start)
    # Holding the denominators fixed keeps the roots, and makes a Newton step a descent direction.
    scales = latest.denominators * problem.scales
    held: tuple[FloatArray, FloatArray] | None = None

    def at(gamma: FloatArray) -> Binding:
        nonlocal latest
        if not np.array_equal(gamma, latest.gamma):
            latest = Binding(problem, gamma)
        return latest

    def jacobian(gamma: FloatArray) -> FloatArray:
        nonlocal held
        # So close to the last one, a new Jacobian would differ by less than its own error.
        if held is None or np.abs((gamma - held[0]) / problem.scales).max() > _HOLD:
            binding = at(gamma)
            held = gamma, binding.jacobian(binding.operators.rough_slopes(binding.variances))
        return held[1] / scales[:, None]

    def equations(gamma: FloatArray) -> FloatArray:
        return at(gamma).numerators / scales

    reach = problem.scales.max(initial=0) / 2
    gamma, size, left = start, np.linalg.norm(equations(start)), options.max_iter
    # Where there is no root, Newton's method creeps towards an edge or a fold. It is run a few
    # steps at a time, so as to give up on that early.
    while True:
        steps = min(left, _ROUND)
        root = find_root(
            equations, gamma, jacobian=jacobian, tol=options.tol, max_iter=steps, max_step=reach
        )
        gamma, left, before, size = root.x, left - steps, size, np.linalg.norm(root.residual)
        if root.converged:
            return root, at(gamma)
        if not left or size > before / 2:
            reason = "the equations stopped shrinking" if left else "it used up max_iter"
            return replace(root, message=reason), at(gamma)
