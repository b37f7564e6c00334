"""What both estimators' searches take and report, with the error of a simulated determinant."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import ApproximationWarning
from spcore.inference import Notice
from spcore.linalg import LogDeterminant

Route = Literal["auto", "complement", "sparse", "series"]

# The simulation error allowed in any estimate, in its own standard errors.
GOAL = 0.05
# Each refinement takes four times the probes and so halves the error.
MAX_REFINEMENTS = 4


@dataclass(frozen=True)
class FlowSettings:
    """The stopping rule, the route to the log-determinant, its seed, and starting lags."""

    tol: float = 1e-6
    max_iter: int = 100
    route: Route = "auto"
    seed: int = 0
    start: FloatArray | None = None


@dataclass(frozen=True)
class FlowPeak:
    """Where a search ended: at the free lags `x`, with the log-likelihood `value`.

    `error` is the estimates' simulation error in standard errors.
    """

    x: FloatArray
    value: float
    converged: bool
    notices: tuple[Notice, ...]
    route: str
    error: float
    on_edge: bool = False


@dataclass(frozen=True)
class KnownDeterminant:
    """A search's last log-determinant, at `delta` and by `route`."""

    delta: FloatArray
    route: str
    logdet: LogDeterminant


@dataclass(frozen=True)
class FlowBias:
    """The estimates' bias, with its own simulation error in standard errors."""

    values: FloatArray
    notices: tuple[Notice, ...] = ()
    error: float = 0.0


def relative_error(information: FloatArray, score_errors: FloatArray) -> float:
    """A bound on the estimates' simulation error, in standard errors.

    Each column of `score_errors` is what one source of error, at one standard deviation, adds to
    the score. It moves no estimate by more than √(eᵀH⁻¹e) standard errors, and the sum over
    sources holds however they are correlated.
    """
    if not score_errors.any():
        return 0.0
    scale = np.sqrt(np.abs(information.diagonal()))[:, None]
    errors = score_errors / scale
    moves = np.linalg.lstsq(information / scale / scale.T, errors, rcond=None)[0]
    return float(np.sqrt(np.abs((errors * moves).sum(axis=0))).sum())


def wanted_probes(count: int, error: float) -> int:
    """How many probes should meet the goal, if `count` of them left this error."""
    return int(1.2 * count * (error / GOAL) ** 2) + 1


def accuracy_notices(error: float) -> tuple[Notice, ...]:
    """A warning if the error is above the goal."""
    if error <= GOAL:
        return ()
    message = (
        f"Simulated traces may move the estimates by {error:.2g} standard errors, "
        f"above the goal of {GOAL}. An exact route avoids this at a higher cost."
    )
    return (Notice("approximation", message, ApproximationWarning),)
