"""The true order of a panel's periods, and the gaps between them."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels, plain_index, sort_order
from spcore._data.calendar import date_positions, gaps, number_positions, stamp_positions
from spcore._data.period_text import calendar_readings, counter, is_out_of_turn, month_numbers
from spcore._typing import FloatArray, IntArray


def order_periods(periods: pd.Index, dtype: object) -> tuple[IntArray, bool, IntArray]:
    """The order of distinct periods, whether it is known, and the places followed by a gap.

    `dtype` is that of the time column, since an ordered categorical states an order itself.
    """
    positions = None
    if len(periods) > 1:
        readings, dated = _readings(periods)
        positions = _settle(readings)
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            stated = plain_index(dtype.categories).get_indexer(periods).astype(float)
            positions = _with_stated_order(periods, stated, readings, dated)
    if positions is None:
        return sort_order(periods), len(periods) == 1, np.empty(0, dtype=np.int64)
    order = np.argsort(positions, kind="stable")
    return order, True, gaps(positions[order])


def carry_on(earlier: pd.Index, later: pd.Index) -> bool:
    """Whether the `later` periods follow the `earlier` ones directly; both are in time order."""
    periods = plain_index(earlier.append(later))
    if not periods.is_unique:
        return False
    order, known, _ = order_periods(earlier, None)
    if not known or (np.diff(order) != 1).any():
        # Only their categories gave these labels an order, so the new ones are taken on trust.
        return True
    order, known, skipped = order_periods(periods, None)
    return known and len(skipped) == 0 and bool((np.diff(order) == 1).all())


def _readings(periods: pd.Index) -> tuple[list[FloatArray | None], bool]:
    """Each way to place the periods in time, and whether they are dates rather than a count."""
    if isinstance(periods, pd.PeriodIndex):
        return [periods.asi8.astype(float)], True
    if periods.dtype.kind == "M":
        return [date_positions(periods)], True
    if periods.dtype.kind == "m" or all(isinstance(label, timedelta) for label in periods):
        return [pd.TimedeltaIndex(periods).total_seconds().to_numpy()], True
    if all(isinstance(label, date) for label in periods):
        return [stamp_positions(list(periods))], True
    if isinstance(periods, pd.IntervalIndex):
        return _readings(periods.left) if periods.left.is_unique else ([], False)
    if periods.dtype.kind in "biuf":
        numbers = periods.to_numpy(dtype=float)
        positions = number_positions(numbers)
        return [positions], positions is not numbers or _are_years(numbers)
    labels = [str(label) for label in periods]
    if readings := calendar_readings(labels):
        return readings, True
    counted = counter(labels)
    return ([], False) if counted is None else ([counted], _are_years(counted))


def _are_years(numbers: FloatArray) -> bool:
    return bool(numbers.min() >= 1800 and numbers.max() <= 2200)


def _settle(readings: list[FloatArray | None]) -> FloatArray | None:
    """The only reading, or the only one under which the periods are mostly consecutive."""
    if len(readings) == 1:
        return readings[0]
    # Any two periods are consecutive under every reading.
    likely = [r for r in readings if r is not None and len(r) > 2 and _coverage(r) > 0.5]
    if not likely or not all(
        _same_order(r, likely[0]) and _same_gaps(r, likely[0]) for r in likely
    ):
        return None
    rivalled = any(reading is None for reading in readings) and _coverage(likely[0]) < 1
    return None if rivalled else likely[0]


def _coverage(positions: FloatArray) -> float:
    """The share of the periods from the first to the last that are present."""
    steps = np.diff(np.sort(positions))
    return len(positions) / (1 + np.round(steps / steps.min()).sum())


def _same_order(first: FloatArray, second: FloatArray) -> bool:
    return np.array_equal(np.argsort(first), np.argsort(second))


def _same_gaps(first: FloatArray, second: FloatArray) -> bool:
    return np.array_equal(gaps(np.sort(first)), gaps(np.sort(second)))


def _with_stated_order(
    periods: pd.Index, stated: FloatArray, readings: list[FloatArray | None], dated: bool
) -> FloatArray | None:
    """The positions of an ordered categorical's periods, which yield only to their own labels."""
    settled = _settle(readings)
    if settled is not None and _same_order(settled, stated):
        return settled
    listed = periods[np.argsort(stated)]
    names = [str(label) for label in listed]
    # Stata's encode and a bare astype sort the labels, which says nothing of time.
    alphabetical = names == sorted(names)
    if settled is not None and (dated or alphabetical):
        warn_about_data(
            f"The ordered categories of the time column run {describe_labels(listed)}, which "
            f"contradicts their labels. The periods are taken in the order "
            f"{describe_labels(periods[np.argsort(settled)])}. To impose another, number them."
        )
        return settled
    if settled is not None or not readings:
        jumbled = alphabetical and (_months_out_of_turn(names) or is_out_of_turn(names))
        return None if jumbled else stated
    agreeing = [r for r in readings if r is not None and _same_order(r, stated)]
    if alphabetical and len(agreeing) < len(readings):
        return None
    if agreeing:
        return min(agreeing, key=lambda positions: len(gaps(np.sort(positions))))
    return stated if any(reading is None for reading in readings) else None


def _months_out_of_turn(names: list[str]) -> bool:
    """Whether these are names of months that go round the year more than once."""
    months = month_numbers([name.lower() for name in names], named=True)
    return months is not None and (np.diff(months) % 12).sum() >= 12
