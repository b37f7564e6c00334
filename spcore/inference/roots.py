"""Roots of small systems of equations, and numerical derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgesv

from spcore._progress import Search
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference.notices import Notice
from spcore.inference.optimize import OUTSIDE, check_stopping_rule, convergence_notices

VectorFunction = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Root:
    """Where `find_root` stopped, with the residual there.

    `jacobian` is the last one the search used: good for a restart, too stale for a covariance.
    """

    x: FloatArray
    residual: FloatArray
    jacobian: FloatArray | None
    converged: bool
    iterations: int
    message: str

    @property
    def notices(self) -> tuple[Notice, ...]:
        """A ``"not_converged"`` notice, or nothing."""
        reason = f"{self.message}, with a residual of {np.abs(self.residual).max(initial=0):.2g}"
        return convergence_notices(self.converged, "a root", reason)


def numerical_jacobian(
    function: VectorFunction,
    x: ArrayLike,
    *,
    step: ArrayLike | None = None,
    value: FloatArray | None = None,
) -> FloatArray:
    """∂function/∂x by central differences, with x's axis last.

    Given ``value = function(x)`` it takes forward differences, at half the cost. Beside the edge
    of the parameter space it uses the side that exists. The default `step` suits coordinates of
    order one or more; pass your own for others.
    """
    x = np.array(x, dtype=float, ndmin=1)
    if step is None:
        step = (6e-6 if value is None else 1e-7) * np.maximum(np.abs(x), 1)
    columns = []
    for index, shift in enumerate(np.eye(x.size) * np.asarray(step)):
        ahead = _try(function, x + shift)
        behind = _try(function, x - shift) if value is None or ahead is None else None
        if ahead is not None and behind is not None:
            columns.append((ahead - behind) / (2 * shift[index]))
            continue
        centre = np.asarray(function(x)) if value is None else value
        if ahead is not None:
            columns.append((ahead - centre) / shift[index])
        elif behind is not None:
            columns.append((centre - behind) / shift[index])
        else:
            columns.append(np.full(np.shape(centre), np.nan))
    return np.stack(columns, axis=-1)


def find_root(
    function: VectorFunction,
    start: ArrayLike,
    *,
    jacobian: VectorFunction | FloatArray | None = None,
    tol: float = 1e-10,
    max_iter: int = 100,
    max_step: float = np.inf,
) -> Root:
    """Solve ``function(x) = 0`` by damped Newton steps, until every |residual| ≤ `tol`.

    Scale the equations to order one. A callable `jacobian` is evaluated at every iterate.
    Otherwise Broyden updates begin from the array given, or from finite differences, and finite
    differences take over whenever the updates stop helping. Raising `ParameterSpaceError`, or
    returning values that are not finite, shortens the step.
    """
    check_stopping_rule(tol, max_iter)
    x = np.array(start, dtype=float, ndmin=1)
    with Search(tol) as search:
        residual = np.asarray(function(x))
        if not np.isfinite(residual).all():
            raise InputError("The estimating equations are not finite at the starting values.")
        slope = None if callable(jacobian) else jacobian
        refresh = slope is None
        for iteration in range(max_iter + 1):
            search.reach(error := np.abs(residual).max(initial=0))
            if error <= tol:
                return Root(x, residual, slope, True, iteration, "converged")
            if iteration == max_iter:
                break
            if callable(jacobian):
                slope = jacobian(x)
            elif refresh or slope is None:
                slope = numerical_jacobian(function, x, value=residual)
            moved = _damped_step(function, x, residual, slope, max_step, 20 if refresh else 2)
            if moved is None:
                if refresh:
                    return Root(
                        x, residual, slope, False, iteration, "no step reduced the equations"
                    )
                refresh = True
                continue
            if not callable(jacobian):
                step = moved[0] - x
                slope = slope + np.outer(moved[1] - residual - slope @ step, step / (step @ step))
                refresh = bool(moved[1] @ moved[1] > 0.8 * (residual @ residual))
            x, residual = moved
    return Root(
        x, residual, slope, False, max_iter, f"it used all {max_iter} iterations (max_iter)"
    )


def _try(function: VectorFunction, x: FloatArray) -> FloatArray | None:
    try:
        value = np.asarray(function(x))
    except OUTSIDE:
        return None
    return value if np.isfinite(value).all() else None


def _damped_step(
    function: VectorFunction,
    x: FloatArray,
    residual: FloatArray,
    slope: FloatArray,
    max_step: float,
    tries: int,
) -> tuple[FloatArray, FloatArray] | None:
    """Halve the Newton step until the sum of squared residuals falls."""
    if not np.isfinite(slope).all():
        return None
    _, _, step, singular = dgesv(slope, -residual)
    if singular:
        step = np.linalg.lstsq(slope, -residual, rcond=None)[0]
    longest = np.abs(step).max()
    if not 0 < longest < np.inf:
        return None
    length, size = min(1.0, max_step / longest), residual @ residual
    for _ in range(tries):
        trial = x + length * step
        value = _try(function, trial)
        if value is not None and value @ value < (1 - 1e-4 * length) * size:
            return trial, value
        length /= 2
    return None
