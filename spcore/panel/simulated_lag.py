"""The M-estimator and QML on a network whose factor would fill in."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spcore.inference.probing import Simulation, error_share, with_enough_probes
from spcore.panel.estimation import PanelSolution
from spcore.panel.filters import AutoregressiveFilter, SpatialProcess
from spcore.panel.problem import PanelProblem
from spcore.panel.scores import Probing


@dataclass(frozen=True, eq=False)
class ProbedSolution:
    """A solution whose `draws` leave an `error`, in standard errors. Both are zero if exact."""

    solution: PanelSolution
    draws: int = 0
    error: float = 0.0


def solve_probed(
    problem: PanelProblem, solve: Callable[[PanelProblem], PanelSolution], probing: Probing
) -> ProbedSolution:
    """`solve`, with a simulated lag filter where that spares every large factorization.

    An error process or a missing response puts the weights in the system of the dummies too.
    """
    lag = problem.lag
    alone = len(lag) and not (len(problem.error) or lag.changing or lag.exponential)
    if probing.exact or not (alone and problem.gaps.observed.all()):
        return ProbedSolution(solve(problem))
    if not lag.analysed.with_probes().draws:
        return ProbedSolution(solve(problem))

    def run(simulation: Simulation) -> ProbedSolution:
        process = SpatialProcess(lag.matrices, lag.form, lag.cells)
        process.analysed = simulation.of(lag.analysed)
        solution = solve(replace(problem, lag=process))
        point = solution.point
        assert isinstance(point.lag, AutoregressiveFilter)
        copies = problem.periods - (point.adjusted and problem.effects.unit_count > 0)
        noise = np.pad(copies * point.lag.factor.resolvent.noise(), ((0, 0), (0, problem.ma)))
        information = point.average_information()
        error = error_share(information, noise, linalg.pinv(information))
        return ProbedSolution(solution, simulation.draws, error)

    first = Simulation.read(None, rng=probing.rng)
    return with_enough_probes(run, lambda found: found.solution.converged * found.error, first)
