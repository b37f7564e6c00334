"""The responses Θ_h on the weights' pattern, which is all that direct effects need of them.

They are the coefficients of the power series Θ(z) = (S − Σ A_q z^q)⁻¹. Cauchy's integral gives
them from a few selected inverses on a circle, where the trapezoidal rule converges geometrically.
Small or dense systems follow an impulse from each unit instead.
"""

from collections.abc import Sequence

import numpy as np

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.hsar.simulation import UnitSystem

_PROBES = 128
# The circle's error grows with the responses, so beyond this growth it would swamp the calm units.
_EXPLOSIVE = 1e3


def response_series(
    system: UnitSystem, steps: int, middles: Sequence[FloatArray] = ()
) -> FloatArray:
    """The first `steps` coefficients of Θ(z), and of Θ(z) M Θ(z) for each M in `middles`.

    The shape is (1 + middles, steps, entries of the pattern). On a circle, the error is about
    10⁻¹² of the largest response. With `middles`, which serve only standard errors, it is 10⁻⁹.
    """
    pattern = system.problem.pattern
    require_memory(40 * (1 + len(middles)) * steps * pattern.nnz, "the effects at these horizons")
    if steps == 1 or not system.lags:
        series = np.zeros((1 + len(middles), steps, pattern.nnz))
        products = [-system.factor.inverse_derivative(middle).values for middle in middles]
        series[:, 0] = [system.factor.inverse().values, *products]
        return series
    points = steps // 2 + 2 if middles else (3 * steps + 1) // 2
    # Operations, with the work outside the factors counted as measured.
    impulses = (system.problem.ranks.max() + 1) * (4 * pattern.factor_size + 200 * pattern.n)
    if points * (50 * pattern.flops + 2e4 * pattern.n + 5e6) < steps * impulses:
        impulse = np.random.default_rng(0).standard_normal(pattern.n)
        growth = system.growth(impulse, steps, 2 * points + steps)
        if growth < _EXPLOSIVE ** (1 / steps):
            return _from_circle(system, steps, middles, points, growth)
    return _from_impulses(system, steps, middles)


def _from_circle(
    system: UnitSystem, steps: int, middles: Sequence[FloatArray], points: int, growth: float
) -> FloatArray:
    """From `points` on the upper half of a circle, whose conjugates make up the rest.

    With K points in all and the radius c/g, later terms add cᴷ to a coefficient and rounding adds
    ε/cʰ. The radius makes the two equal at the last step.
    """
    problem, (paired, cells) = system.problem, system.problem.complex_pattern
    radius = np.finfo(float).eps ** (1 / (2 * points + steps - 1)) / growth
    nodes = radius * np.exp(1j * np.pi * (np.arange(points) + 0.5) / points)
    lags = [problem.on_pattern(system.coefficients, order=q) for q in range(problem.presample + 1)]
    lags[0][problem.pattern.diagonal] -= 1

    def as_real(values: np.ndarray) -> FloatArray:
        spread = np.empty(paired.nnz)
        spread[cells] = values.real, values.imag, -values.imag, values.real
        return spread

    directions = [as_real(-middle) for middle in middles]
    found = np.empty((1 + len(middles), 2, points, problem.pattern.nnz))
    for k, z in enumerate(nodes):
        factor = paired.lu(as_real(-np.polynomial.polynomial.polyval(z, lags)))
        products = [factor.inverse_derivative(direction) for direction in directions]
        found[:, :, k] = [one.values[cells[:2]] for one in (factor.inverse(), *products)]
    weights = (1 / nodes) ** np.arange(steps)[:, None] / points
    return np.hstack([weights.real, -weights.imag]) @ found.reshape(len(found), 2 * points, -1)


def _from_impulses(system: UnitSystem, steps: int, middles: Sequence[FloatArray]) -> FloatArray:
    """Units of different components never affect one another, so they share an impulse."""
    pattern, ranks = system.problem.pattern, system.problem.ranks
    series = np.empty((1 + len(middles), steps, pattern.nnz))
    for first in range(0, ranks.max() + 1, _PROBES):
        column = ranks - first
        impulses = 1.0 * (column[:, None] == np.arange(min(_PROBES, column.max() + 1)))
        at = np.flatnonzero(impulses.any(axis=1)[pattern.indices])
        cells = pattern.rows[at], column[pattern.indices[at]]
        for j, middle in enumerate([None, *middles]):
            responses = system.responses(impulses, steps)
            if middle is not None:
                responses = system.follow(map(pattern.matrix(middle).dot, responses))
            for h, response in enumerate(responses):
                series[j, h, at] = response[cells]
    return series
