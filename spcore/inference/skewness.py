"""Intervals for effects that are products of a slope and a lag's multiplier.

A product that is estimated too near zero also gets too small an error, so a symmetric interval
misses on one side. This one is symmetric on a scale where the effect is straight to second order.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spcore._data import Change
from spcore._typing import FloatArray
from spcore.inference.impacts import Effect, Multipliers

# The step of the difference in the lag, as a share of its edge.
_STEP = 1e-4
# The most by which an error may grow along its own length: beyond that no expansion holds.
_MOST = 0.5


def with_skewness(
    multipliers_at: Callable[[FloatArray], Multipliers],
    estimates: FloatArray,
    covariance: FloatArray,
    lag: int,
    edge: float,
) -> Multipliers:
    """The multipliers at the `estimates`, whose effects have a `bend`.

    The likeliest way for an effect to rise by its error s is the step d = Vg/s. The bend is its
    second derivative along d, over s. Only the terms in the parameter number `lag` count, and the
    step is straight in 1/(`edge` − lag), whose estimate is nearer to normal than the lag's own.
    """
    step = -np.copysign(_STEP * edge, estimates[lag])
    here = multipliers_at(estimates)
    beside = multipliers_at(estimates + step * np.eye(len(estimates))[lag])
    gap = max(abs(edge - estimates[lag]), _STEP * edge)

    def effect(change: Change) -> Effect:
        found = here(change)
        errors, own = found.std_errors(covariance), found.positions == lag
        errors = np.where(errors > 0, errors, np.nan)
        known = np.nan_to_num(covariance[np.ix_(found.positions, found.positions)])
        d = found.gradient @ known / errors[..., None]
        mixed = (beside(change).gradient - found.gradient) / step
        straightened = mixed + 2 * found.gradient / gap
        second = (d @ own) * (2 * (mixed * d).sum(axis=-1) - (straightened * d) @ own)
        return replace(found, bend=np.nan_to_num(second / errors).clip(-_MOST, _MOST))

    return effect
