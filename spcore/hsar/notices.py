"""What the reader of a fit should know, with the units concerned named."""

import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._typing import BoolArray
from spcore.exceptions import BoundaryWarning, ConvergenceWarning, IdentificationWarning
from spcore.hsar.estimation import HSARSolution
from spcore.hsar.scores import UnitCovariance
from spcore.inference import Notice


def solution_notices(solution: HSARSolution, drops_bounded: bool) -> list[Notice]:
    """The units that did not converge, lie on a bound, or have no neighbour."""
    problem, on_bound = solution.problem, solution.unit_on_bound
    notices = convergence_notices(solution)
    if on_bound.any():
        role = "and are left out of" if drops_bounded else "but count in"
        message = (
            f"Estimates lie on a bound in {_listed(problem.units, on_bound)}. They have no "
            f"standard errors {role} the mean group; see unit_flags."
        )
        notices.append(Notice("boundary", message, BoundaryWarning))
    if problem.isolated.any():
        message = f"There is no spatial lag for {_listed(problem.units, problem.isolated)}."
        notices.append(Notice("islands", message, None))
    return notices


def _listed(units: pd.Index, mask: BoolArray) -> str:
    return f"{counted(int(mask.sum()), 'unit')} ({describe_labels(units[mask])})"


def convergence_notices(solution: HSARSolution) -> list[Notice]:
    """The units whose search failed."""
    if solution.converged.all():
        return []
    message = (
        "The search did not reach a maximum inside the parameter space for "
        f"{_listed(solution.problem.units, ~solution.converged)}. Do not rely on their "
        "estimates; raise max_iter, or narrow the bounds."
    )
    return [Notice("not_converged", message, ConvergenceWarning)]


def covariance_notices(found: UnitCovariance, units: pd.Index) -> list[Notice]:
    """The units without standard errors, and the size of any truncation."""
    notices = []
    if found.undetermined.any():
        message = (
            f"The likelihood is flat, or not at a maximum, for {_listed(units, found.undetermined)}"
            ", so they have no standard errors. Units that only have each other as neighbours "
            "need a regressor that matters."
        )
        notices.append(Notice("weak_identification", message, IdentificationWarning))
    if found.truncation:
        message = (
            "The units' standard errors drop entries of the information matrix that add up to at "
            f"most {found.truncation:.1g} of its diagonal."
        )
        notices.append(Notice("approximation", message, None))
    return notices


def short_panel_notices(solution: HSARSolution) -> tuple[Notice, ...]:
    """The bias of an average effect is about √(N/T)/5 standard errors, and matters from N = 5T."""
    problem = solution.problem
    if problem.n <= 5 * problem.periods or not problem.simultaneous.any():
        return ()
    message = (
        f"With {problem.n:,} units and {problem.periods:,} periods, the bias of order 1/T in "
        "average effects can be large beside their standard errors. Pass jackknife=True to remove "
        "it, or False to accept it."
    )
    return (Notice("uncorrected_bias", message),)
