"""Fits and effects on a simulated filter: their error, and enough probes to keep it small."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self, TypeVar

import numpy as np
from scipy import sparse

from spcore._base.checks import check_count, check_option
from spcore._data import Change
from spcore._typing import FloatArray, IntArray, Seed
from spcore.exceptions import ApproximationWarning, InputError
from spcore.inference.algebra import standard_errors
from spcore.inference.fitted import EffectRequest
from spcore.inference.impacts import UNIT_EFFECTS, Effect, Multipliers
from spcore.inference.multipliers import (
    InverseFilter,
    LinearMultipliers,
    SolvedInverse,
    inverse_filter,
)
from spcore.inference.notices import Notice, warn
from spcore.linalg import SpatialFilter
from spcore.linalg.probes import REPLICATES, mean_and_error
from spcore.linalg.sparse.iterative import IterativeResolvent

T = TypeVar("T")

# Shares of a standard error. The error is itself uncertain by a fifth, so probes are added until
# it is well under the promise.
_PROMISE = 0.05
_ENOUGH = 0.035
_AIM = 0.028
_MOST_DRAWS = 1024


@dataclass(frozen=True)
class Simulation:
    """The arguments of `SpatialFilter.with_probes`. If `fixed`, the caller chose the draws."""

    exact: bool | None = None
    draws: int = REPLICATES
    seed: int = 0
    fixed: bool = False

    @classmethod
    def read(cls, exact: bool | None, draws: int | None = None, rng: Seed = None) -> Self:
        """From the arguments of a fit."""
        check_option("exact", exact, (None, True, False))
        seed = 0 if rng in (None, 0) else int(np.random.default_rng(rng).integers(2**63))
        if draws is None:
            return cls(exact, seed=seed)
        check_count("draws", draws, 1)
        if exact:
            raise InputError("draws sets the size of a simulation, which exact=True rules out.")
        return cls(False, REPLICATES * math.ceil(draws / REPLICATES), seed, fixed=True)

    def of(
        self, filter: SpatialFilter, places: Callable[[], IntArray] | None = None
    ) -> SpatialFilter:
        """The filter, simulated if that is called for. Only then are its `places` looked up."""
        found = filter.with_probes(self.draws, self.seed, exact=self.exact)
        if not (found.draws and places):
            return found
        return found.with_probes(self.draws, self.seed, exact=False, places=places())


EXACT = Simulation(exact=True)


def error_share(jacobian: FloatArray, noise: FloatArray, covariance: FloatArray) -> float:
    """The largest error in an estimate, over its standard error, from its equations' `noise`.

    That holds the `deviations` of the equations, one column for each. NaN stands for unknown.
    """
    try:
        errors = np.linalg.norm(np.linalg.solve(jacobian, noise.T), axis=1)
    except np.linalg.LinAlgError:
        return math.nan
    return _largest_share(errors, standard_errors(covariance.diagonal()))


def _largest_share(errors: FloatArray, std_errors: FloatArray) -> float:
    known = std_errors > 0
    return float((errors[known] / std_errors[known]).max()) if known.any() else math.nan


def _more_draws(draws: int, error: float) -> int:
    """How many probes to try next; zero if these are enough, or as many as are allowed."""
    if not error > _ENOUGH or draws >= _MOST_DRAWS:
        return 0
    wanted = min(max(draws * (error / _AIM) ** 2, 2 * draws), _MOST_DRAWS)
    return REPLICATES * math.ceil(wanted / REPLICATES)


def with_enough_probes(
    run: Callable[[Simulation], T], error_of: Callable[[T], float], simulation: Simulation
) -> T:
    """Run a fit, and again with more probes while its error is too large."""
    found = run(simulation)
    while not simulation.fixed and (draws := _more_draws(simulation.draws, error_of(found))):
        simulation = replace(simulation, draws=draws)
        found = run(simulation)
    return found


def probe_notices(error: float, draws: int, subject: str = "an estimate") -> tuple[Notice, ...]:
    """The flag for a simulation that leaves more than the promised error."""
    if not error > _PROMISE:
        return ()
    message = (
        f"With {draws:,} random probes, simulation leaves an error of {error:.2g} standard errors "
        f"in {subject}. Fit with exact=True."
    )
    return (Notice("approximation", message, ApproximationWarning),)


def describe_probes(error: float, draws: int) -> tuple[str, str]:
    """The line in a summary."""
    return "Simulation error", f"{error:.2g} standard errors, from {draws:,} probes"


def filter_multipliers(
    build: Callable[[InverseFilter], Multipliers],
    filter: SpatialFilter | None,
    size: int,
    durbin: Sequence[sparse.csr_array],
    estimates: FloatArray,
    lags: IntArray,
    covariance: FloatArray,
    request: EffectRequest,
) -> Multipliers:
    """The multipliers that `build` makes of `inverse_filter`, or of its simulated counterpart.

    Only averages are simulated. One unit's own multiplier would need millions of probes.
    """
    if filter is None or not filter.draws or request.kinds == UNIT_EFFECTS:
        return build(inverse_filter(filter, size, durbin, estimates, lags, slopes=request.slopes))
    resolvent = filter.factor(estimates[lags]).resolvent
    assert isinstance(resolvent, IterativeResolvent)
    return _SimulatedMultipliers(build, resolvent, durbin, lags, covariance)


class _SimulatedMultipliers:
    """Effects from the mean of the replicates' diagonals, with the spread of each one's own."""

    def __init__(
        self,
        build: Callable[[InverseFilter], Multipliers],
        resolvent: IterativeResolvent,
        durbin: Sequence[sparse.csr_array],
        lags: IntArray,
        covariance: FloatArray,
    ) -> None:
        self._build, self._durbin, self._lags, self._covariance = build, durbin, lags, covariance
        # The replicates differ only in their diagonals, and so ask for the same solves.
        solve, size = _remembering(resolvent.solve), resolvent.weights.n
        self._inverse = partial(SolvedInverse, size, solve)
        self._use(resolvent)

    def _use(self, resolvent: IterativeResolvent) -> None:
        self._resolvent = resolvent
        self._readings = resolvent.multiplier_readings(self._durbin)
        self._mean = self._of(self._readings.mean(axis=0))
        # Linear multipliers keep little, and other kinds too much to keep for every replicate.
        light = isinstance(self._mean, LinearMultipliers)
        self._replicates = list(map(self._of, self._readings)) if light else []

    def _of(self, diagonals: FloatArray) -> Multipliers:
        numerators = self._resolvent.weights.matrices
        return self._build(self._inverse(lambda: diagonals, numerators, self._durbin, self._lags))

    def __call__(self, change: Change) -> Effect:
        while True:
            effect, replicates = (
                self._mean(change),
                self._replicates or map(self._of, self._readings),
            )
            readings = np.array([one(change).values for one in replicates])
            errors = mean_and_error(readings - readings[0])[1]
            share = _largest_share(errors, effect.std_errors(self._covariance))
            if not (draws := _more_draws(self._resolvent.draws, share)):
                break
            self._use(self._resolvent.with_draws(draws))
        warn(probe_notices(share, self._resolvent.draws, f"an effect of {effect.label!r}"))
        return replace(effect, simulation_error=errors)


def _remembering(
    solve: Callable[[FloatArray, bool], FloatArray],
) -> Callable[[FloatArray, bool], FloatArray]:
    @lru_cache(maxsize=16)
    def known(data: bytes, rows: int, transpose: bool) -> FloatArray:
        return solve(np.frombuffer(data).reshape(rows, -1), transpose)

    return lambda b, transpose: known(np.asarray(b, float).tobytes(), len(b), transpose).copy()
