"""The true order of a panel's periods, and the gaps between them."""

import re
from datetime import date

import numpy as np
import pandas as pd

from spcore._base.labels import sort_order
from spcore._typing import FloatArray, IntArray

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS_OF_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "": 12}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})(?:[-_ :/]?(?P<kind>[qmhs])|[-_/])(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<kind>[qmhs]?)(?P<part>\d\d?)[-_ /](?P<year>\d{4})")
_MONTH_NAME = re.compile(r"(?:(\d{4})[-_ /]?)?([a-z]{3})[a-z]*\.?(?:[-_ /]?(\d{4}))?")
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([ t].*)?")
_NUMBERED = re.compile(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)")
_YEAR_SPAN = re.compile(r"(\d{4})[-/–](\d{4}|\d\d)")


def time_positions(periods: pd.Index) -> FloatArray | None:
    """Where each distinct period lies on a time axis, or None if its label does not say."""
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    if periods.dtype.kind == "m":
        return periods.total_seconds().to_numpy()
    if periods.dtype.kind == "M" or all(isinstance(label, date) for label in periods):
        return _date_positions(pd.DatetimeIndex(periods))
    if periods.dtype.kind in "biuf":
        return _number_positions(periods.to_numpy(dtype=float))
    texts = [str(label).strip().lower() for label in periods]
    for read in (_parts_of_years, _named_months, _iso_dates, _year_spans, _numbered):
        positions = read(texts)
        if positions is not None and len(np.unique(positions)) == len(texts):
            return positions
    return None


def _date_positions(dates: pd.DatetimeIndex) -> FloatArray:
    """Months for dates at about the same day of each, since lengths vary; else (week)days."""
    local = dates.tz_localize(None)
    months = (12 * local.year + local.month).to_numpy(dtype=float)
    if len(np.unique(months)) == len(months) and (local.day.max() - local.day.min() <= 5):
        return months
    if (local == local.normalize()).all():
        days = local.to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all():
            return np.busday_count(days.min(), days).astype(float)
        return days.astype(float)
    return (dates - dates.min()).total_seconds().to_numpy()


def _number_positions(numbers: FloatArray) -> FloatArray:
    """The numbers themselves, unless they are codes such as 20201231, 202012 or 20204."""
    if numbers.min() >= 18000101 and numbers.max() <= 22001231 and not (numbers % 1).any():
        dates = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce"
        )
        if not dates.hasnans:
            return _date_positions(dates)
    for base, parts in ((100, 12), (10, 4)):
        year, part = np.divmod(numbers, base)
        coded = (year >= 1800) & (year <= 2200) & np.isin(part, np.arange(1, parts + 1))
        if coded.all():
            return year * parts + part
    return numbers


def _parts_of_years(texts: list[str]) -> FloatArray | None:
    found = [_YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) for text in texts]
    matches = [match for match in found if match]
    kinds = {match["kind"] or "" for match in matches}
    if len(matches) < len(texts) or len(kinds) != 1:
        return None
    parts = _PARTS_OF_YEAR[kinds.pop()]
    year, part = np.array([(match["year"], match["part"]) for match in matches], dtype=float).T
    is_span = ((year + 1) % 100 == part).all()
    return None if is_span or part.min() < 1 or part.max() > parts else year * parts + part


def _named_months(texts: list[str]) -> FloatArray | None:
    positions = []
    for text in texts:
        match = _MONTH_NAME.fullmatch(text)
        if not match or match[2] not in _MONTHS or not (match[1] or match[3]):
            return None
        positions.append(12 * int(match[1] or match[3]) + _MONTHS.index(match[2]))
    return np.array(positions, dtype=float)


def _iso_dates(texts: list[str]) -> FloatArray | None:
    if not all(_ISO_DATE.fullmatch(text) for text in texts):
        return None
    try:
        return _date_positions(pd.to_datetime([text.upper() for text in texts], format="ISO8601"))
    except ValueError:
        return None


def _year_spans(texts: list[str]) -> FloatArray | None:
    if not all(_YEAR_SPAN.fullmatch(text) for text in texts):
        return None
    return np.array([text[:4] for text in texts], dtype=float)


def _numbered(texts: list[str]) -> FloatArray | None:
    """Labels that differ only in one number, as "9" and "10", or "wave 9" and "wave 10"."""
    matches = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(matches) < len(texts) or len({(match[1], match[3]) for match in matches}) != 1:
        return None
    return _number_positions(np.array([match[2] for match in matches], dtype=float))


def order_periods(periods: pd.Index, dtype: object) -> tuple[IntArray, bool, IntArray]:
    """The order of distinct periods, whether it is known, and the places followed by a gap.

    `dtype` is that of the time column, since an ordered categorical states the order itself.
    """
    positions = time_positions(periods)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        stated = dtype.categories.get_indexer(periods).astype(float)
        if positions is None or not np.array_equal(np.argsort(stated), np.argsort(positions)):
            positions = stated
    if positions is None:
        return sort_order(periods), len(periods) == 1, np.empty(0, dtype=np.int64)
    order = np.argsort(positions, kind="stable")
    steps = np.diff(positions[order])
    return order, True, np.flatnonzero(steps > 1.4 * steps.min(initial=np.inf))
