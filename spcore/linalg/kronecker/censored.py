"""The equilibrium of the flow Tobit model, Y = max(floor, A Y + C)."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from spcore._typing import FloatArray
from spcore.exceptions import ConvergenceError, InputError, ParameterSpaceError
from spcore.linalg.kronecker.filter import KroneckerFilter
from spcore.linalg.kronecker.iteration import FlowMap, iterate, largest, solve_iteratively
from spcore.linalg.kronecker.product import checked_mask, checked_tables, flow_coefficients

_NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class CensoredSolution:
    """A solution of Y = max(floor, A Y + C).

    Attributes
    ----------
    values : ndarray
        The table Y.
    error_bound : float
        The most by which a cell differs from the exact solution.
    sweeps : int
        The number of passes over the table.
    guaranteed : bool
        True if the map is a contraction, which proves the bound and that the solution is the only
        one. Otherwise the bound is estimated from the last Newton correction.

    Examples
    --------
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> solution = solve_censored(pair, [0.5, 0, 0], [[3, 1], [0, -2]])
    >>> solution.guaranteed, solution.error_bound < 1e-9
    (True, True)
    """

    values: FloatArray
    error_bound: float
    sweeps: int
    guaranteed: bool


def _newton_step(flow_map: FlowMap, y: FloatArray) -> float:
    """Solve the linear system on the cells now uncensored, in place; return the largest move."""
    latent = flow_map.latent(y)
    free = latent > flow_map.floor
    if flow_map.mask is not None:
        free &= flow_map.mask
    settled = flow_map.censor(np.where(free, y, flow_map.floor))
    residual = flow_map.latent(settled) - settled
    settled += solve_iteratively(flow_map.operator, flow_map.delta, residual, free, tol=1e-6)
    move = largest(settled - y)
    y[...] = settled
    return move


def _finish_by_newton(flow_map: FlowMap, y: FloatArray, tol: float) -> float | None:
    """Active-set steps until one is negligible; returns the error estimate, or None on failure."""
    for _ in range(_NEWTON_STEPS):
        move, scale = _newton_step(flow_map, y), largest(y)
        error = move + flow_map.rounding * scale
        if error <= tol * scale:
            flow_map.censor(y)
            return error
    return None


def _checked_map(
    filter: KroneckerFilter,
    coefficients: ArrayLike,
    offset: ArrayLike,
    floor: float,
    mask: ArrayLike | None,
) -> FlowMap:
    if not isinstance(filter, KroneckerFilter):
        raise TypeError(f"filter must be a KroneckerFilter, not {type(filter).__name__}.")
    delta, table = (
        flow_coefficients(coefficients),
        checked_tables(filter, offset, "offset", stack=False),
    )
    if not floor < np.inf:
        raise InputError(f"floor must be a number below infinity, not {floor}.")
    flow_map = FlowMap(
        filter, delta, table, float(floor), None if mask is None else checked_mask(filter, mask)
    )
    if not filter.is_stable(delta):
        raise ParameterSpaceError(
            f"The flow coefficients {delta.tolist()} are not stable: the spectral radius of their "
            f"lags is {filter.spectral_radius(delta):.6g}, and must be below 1."
        )
    return flow_map


def solve_censored(
    filter: KroneckerFilter,
    coefficients: ArrayLike,
    offset: ArrayLike,
    *,
    floor: float = 0.0,
    mask: ArrayLike | None = None,
    tol: float = 1e-10,
    start: ArrayLike | None = None,
    max_sweeps: int = 10_000,
) -> CensoredSolution:
    """Solve Y = max(floor, λ W Y + γ Y Vᵀ + ρ W Y Vᵀ + offset) at stable coefficients.

    Sweeps in place, with Anderson acceleration, stop on the contraction's error bound. Where the
    coefficients are stable but ‖A‖∞ ≥ 1, active-set Newton steps finish and check the solution.

    Parameters
    ----------
    filter : KroneckerFilter
        The weights.
    coefficients : array_like
        (λ, γ, ρ).
    offset : array_like
        The table of regressors' effects plus errors. A cell at −∞ is censored for certain.
    floor : float
        The censoring point.
    mask : array_like of bool, optional
        Cells where this table is false lie outside the model and are held at zero.
    tol : float
        The error allowed in any cell, relative to the largest cell of the solution.
    start : array_like, optional
        A first guess.
    max_sweeps : int
        The most passes over the table.

    Returns
    -------
    CensoredSolution
        The table, with a bound on its error.

    Raises
    ------
    ParameterSpaceError
        If the spectral radius of A is one or more.
    ConvergenceError
        If the tolerance is not met. An unconverged table is never returned.

    Examples
    --------
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> solve_censored(pair, [0.5, 0, 0], [[3, 1], [0, -2]]).values.round(6).tolist()
    [[4.0, 1.0], [2.0, 0.0]]
    """
    flow_map = _checked_map(filter, coefficients, offset, floor, mask)
    if not 0 < tol < 1:
        raise InputError(f"tol must lie between 0 and 1, not {tol}.")
    if not isinstance(max_sweeps, Integral) or max_sweeps < 1:
        raise InputError(f"max_sweeps must be a positive integer, not {max_sweeps!r}.")
    y = flow_map.censor(flow_map.offset.copy())
    if not np.isfinite(largest(y)):
        raise InputError("offset holds NaN or infinity; only −∞ is allowed, with a finite floor.")
    if start is not None:
        y = flow_map.censor(checked_tables(filter, start, "start", stack=False).copy())
        if not np.isfinite(largest(y)):
            raise InputError("start holds NaN or infinity.")

    with np.errstate(over="ignore", invalid="ignore"):
        progress = iterate(flow_map, y, tol, max_sweeps)
        if progress.converged:
            return CensoredSolution(y, progress.error_bound, progress.sweeps, guaranteed=True)
        if progress.sweeps < max_sweeps and np.isfinite(largest(y)):
            error = _finish_by_newton(flow_map, y, tol)
            if error is not None:
                return CensoredSolution(y, error, progress.sweeps, guaranteed=False)
    raise ConvergenceError(
        f"The censored flows did not converge to a relative error of {tol:g} in "
        f"{progress.sweeps:,} sweeps, at the coefficients {flow_map.delta.tolist()} "
        f"(contraction bound {flow_map.rate:.4g}). Raise tol or max_sweeps; above a bound of 1 a "
        "solution need not exist."
    )
