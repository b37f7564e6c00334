"""What must hold before a cross-section is fitted, and where its search starts."""

from spcore._base.labels import counted
from spcore._data import Parameters, StartsLike, check_rank
from spcore.exceptions import InputError
from spcore.inference.exponential.estimation import PseudoFit, estimate
from spcore.inference.exponential.mean import check_response
from spcore.inference.exponential.scores import PseudoErrors
from spcore.poisson.problem import PoissonProblem


def check_problem(problem: PoissonProblem) -> None:
    """Refuse too few rows, collinear regressors, and a response that is not a count or amount."""
    design, dummies = problem.inputs.design, problem.dummies
    if not design.names and dummies is None:
        raise InputError("The model needs a regressor, an intercept or absorbed effects.")
    if not design.response:
        return
    size = len(problem.names) + (dummies.absorbed.rank if dummies else 0)
    if len(problem.y) <= size:
        raise InputError(f"{counted(len(problem.y), 'row')} cannot determine {size} parameters.")
    check_rank(design.x, design.names, after="adding the spatial lags" if design.durbin else "")
    if dummies is not None and design.names:
        dummies.absorbed.check_regressors(design.x, design.names)
    check_response(problem, design.response)


def estimate_counts(
    problem: PoissonProblem,
    starts: StartsLike | None,
    errors: PseudoErrors,
    tol: float,
    max_iter: int,
) -> PseudoFit:
    """Climb from zero and from the points that `starts` stands for."""
    points = Parameters((), problem.names[problem.k :]).read_starts(starts, problem.scales)
    return estimate(problem, points, errors, tol, max_iter)
