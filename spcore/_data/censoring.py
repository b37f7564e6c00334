"""A censoring point, and the responses that lie on it."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from spcore._base.checks import warn_about_data
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError

_WORDS = {1: ("below", "above", "minimum", "raise"), -1: ("above", "below", "maximum", "lower")}


def read_censoring_point(value: Any) -> float:
    """The option censor_at."""
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"censor_at must be a finite number, not {value!r}.")
    return float(value)


def put_on_limit(
    y: FloatArray,
    limit: float,
    response: str,
    describe: Callable[[IntArray], str],
    noun: str,
    sign: int = 1,
) -> FloatArray:
    """A copy of y, with the values that rounding alone parts from `limit` put on it.

    `sign` is 1 for censoring from below and −1 from above. `describe` names positions in y.
    """
    signed, floor = y if sign > 0 else -y, sign * limit
    beyond, within, extreme, move = _WORDS[sign]
    gap, rounding = signed - floor, 8 * np.finfo(float).eps * abs(floor)
    others = signed[np.abs(gap) > rounding]
    lowest = float(others.min(initial=np.inf))
    if _is_limit_in_single_precision(lowest, others, floor):
        gap[signed == lowest] = 0
    if len(outside := np.flatnonzero(gap < -rounding)):
        raise InputError(
            f"{response} is {beyond} the censoring point {limit:g} for {describe(outside)}; its "
            f"{extreme} is {sign * lowest:g}. Set censor_at on the scale of the response, or "
            f"{move} those {noun}s to it."
        )
    censored = gap <= rounding
    count = np.count_nonzero(others == lowest)
    heaped = count >= max(3, len(others) / 100)
    if heaped and not censored.any() and lowest - floor < others.std() / 10:
        warn_about_data(
            f"No {noun} is censored, but {count:,} are at {sign * lowest!r}, just {within} the "
            f"censoring point {limit!r}. If those are the censored ones, set censor_at to their "
            "value."
        )
    return np.where(censored, limit, y)


def _is_limit_in_single_precision(lowest: float, values: FloatArray, floor: float) -> bool:
    """Whether the lowest value is the censoring point, one of the two having been a float32.

    Single precision shows in the values' digits or, after a transform, in a tie so near the limit.
    """
    gap, single = abs(lowest - floor), np.finfo(np.float32)
    if gap > 2 * float(single.eps) * abs(floor) or gap > 1e-4 * (values.max() - floor):
        return False
    if lowest.is_integer() and floor.is_integer() and abs(floor) < 2 ** (single.nmant + 1):
        return False
    with np.errstate(over="ignore"):
        return bool(np.count_nonzero(values == lowest) > 1 or (values.astype("f4") == values).all())
