"""Dates and parts of years as positions on an axis on which a step of one period is even."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pandas as pd

from spcore._typing import FloatArray, IntArray

_HOUR = np.timedelta64(1, "h")


def gaps(ascending: FloatArray) -> IntArray:
    """The places followed by a longer step than months of unequal length explain."""
    steps = np.diff(ascending)
    return np.flatnonzero(steps > 1.4 * steps.min(initial=np.inf))


def stamp_positions(stamps: Sequence[date]) -> FloatArray | None:
    """`date_positions` for objects that may each have their own offset from UTC."""
    times = [s if isinstance(s, datetime) else datetime(s.year, s.month, s.day) for s in stamps]
    offsets = [time.utcoffset() for time in times]
    if len({offset is None for offset in offsets}) > 1:
        return None
    local = np.array([time.replace(tzinfo=None) for time in times], dtype="datetime64[us]")
    shifts = np.array([offset or 0 for offset in offsets], dtype="timedelta64[us]")
    return _positions(local, local - shifts)


def date_positions(dates: pd.DatetimeIndex) -> FloatArray:
    """Months for dates at about the same day of each, since lengths vary; else (week)days."""
    instants = dates if dates.tz is None else dates.tz_convert(None)
    return _positions(dates.tz_localize(None).to_numpy(), instants.to_numpy())


def _positions(local: np.ndarray, instants: np.ndarray) -> FloatArray:
    days, months = local.astype("datetime64[D]"), local.astype("datetime64[M]")
    if _distinct(months) and np.ptp(days - months) <= np.timedelta64(5, "D"):
        return months.astype(float)
    # A daily stamp moves by an hour when the clocks change.
    if _distinct(days) and np.ptp(local - days) <= _HOUR:
        numbers = days.astype(float)
        weekdays = np.busday_count(days.min(), days).astype(float)
        daily = np.is_busday(days).all() and np.diff(np.sort(weekdays)).min() == 1
        return weekdays if daily and len(gaps(np.sort(numbers))) else numbers
    return (instants - instants.min()) / np.timedelta64(1, "s")


def _distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


def number_positions(numbers: FloatArray) -> FloatArray:
    """The numbers themselves, unless they are codes such as 20201231, 202012, 202053 or 20204."""
    if numbers.min() >= 18000101 and numbers.max() <= 22001231 and not (numbers % 1).any():
        dates = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce"
        )
        if not dates.hasnans:
            return date_positions(dates)
    for base, parts in ((100, 12), (100, 53), (10, 4)):
        year, part = np.divmod(numbers, base)
        coded = (year >= 1800) & (year <= 2200) & np.isin(part, np.arange(1, parts + 1))
        if coded.all() and parts == 53:
            return week_positions(year.astype(np.int64), part.astype(np.int64), iso=True)
        if coded.all():
            return year * parts + part
    return numbers


def week_positions(year: IntArray, week: IntArray, *, iso: bool) -> FloatArray:
    """ISO weeks if they can be; else each year has 52 weeks unless it shows a 53rd."""
    if iso:
        with suppress(ValueError):
            weeks = zip(year.tolist(), week.tolist(), strict=True)
            return np.array(
                [date.fromisocalendar(y, w, 1).toordinal() // 7 for y, w in weeks], float
            )
    long_years = np.unique(year[week == 53])
    return (52 * year + week + np.searchsorted(long_years, year)).astype(float)


def cycle_start(values: IntArray, length: int) -> int | None:
    """The value after the one widest gap on a cycle, or None if several gaps are as wide."""
    distinct = np.unique(values)
    before = np.diff(distinct, prepend=distinct[-1] - length)
    return int(distinct[before.argmax()]) if np.count_nonzero(before == before.max()) == 1 else None


def full_years(texts: Sequence[str]) -> IntArray | None:
    """Years of four digits as they are, and those of two within the shortest run that holds all."""
    widths, years = set(map(len, texts)), np.array(texts, dtype=np.int64)
    if widths == {4}:
        return years
    if widths != {2} or (start := cycle_start(years, 100)) is None:
        return None
    years = start + (years - start) % 100
    # The century bears only on which days are weekdays.
    return years + (1900 if years.max() >= 50 else 2000)
