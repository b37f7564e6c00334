"""The ways in which a set of text labels can be read as times.

A reader returns every reading that fits all of the labels: their positions on a time axis, or None
for one that fits but leaves their order open, as years of two digits may.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd

from spcore._data.calendar import (
    cycle_start,
    full_years,
    number_positions,
    stamp_positions,
    week_positions,
)
from spcore._typing import FloatArray, IntArray

Readings: TypeAlias = Iterator[FloatArray | None]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS_OF_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "w": 53}
_KIND = r"(?P<kind>q(?:tr|uarter)?|m(?:onth)?|h(?:alf)?|s|w(?:k|eek)?)"
_YEAR = r"(?:fy ?)?'?(?P<year>\d{4}|\d\d)(?:[-/]\d\d(?:\d\d)?)?"
_PART_FORMS = (
    re.compile(rf"{_YEAR}[-_ :/.]*{_KIND}[-_ ]?(?P<part>\d\d?)"),
    re.compile(rf"{_KIND} ?(?P<part>\d\d?)(?:[-_ /,.]+|(?=['f]|\d{{4}}$)){_YEAR}"),
    re.compile(rf"(?P<part>\d\d?){_KIND}[-_ /]?{_YEAR}"),
)
_STATA_WEEK = re.compile(r"\d{4}w[1-9]\d?")
_SPAN = re.compile(r"(\D*)(\d{4}|\d\d) ?[-/–_] ?(\d{4}|\d\d)(\D*)")
_FISCAL_YEAR = re.compile(r"(?:fy[-_ ]?'?|')(\d{4}|\d\d)")
_SERIES_CODE = re.compile(r"\s*\[yr\w+\]$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:(?<=\d\d)[t:]|,? (?=\d\d?:)|(?<=[-/]\d) |(?<=[-/]\d\d) )"
    r"(\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d(?::?\d\d)?))?)$"
)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_FIELD = re.compile(r"[0-9]+|[^\W\d_]+|[^-/.,_ ']")
_NUMBERED = re.compile(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)")
_BACKWARDS = re.compile(
    r"(?<![a-z])(?:ago|back|bce?|before|bp|earlier|lag(?:s|ged)?|t?minus|past|pre(?:v|vious)?"
    r"|prior|remaining|tm|until)(?![a-z])"
)


def calendar_readings(labels: Sequence[str]) -> list[FloatArray | None]:
    """The readings of the labels as dates or parts of years, by the first form that fits them."""
    texts = [_SERIES_CODE.sub("", " ".join(label.lower().split())) for label in labels]
    stata = all(_STATA_WEEK.fullmatch(label.strip()) for label in labels)
    forms = _parts(texts, stata), _spans(texts, following=True), _dates(texts), _spans(texts)
    for readings in (*forms, _fiscal_years(texts)):
        found = [r for r in readings if r is None or len(np.unique(r)) == len(texts)]
        if found:
            return found
    return []


def counter(labels: Sequence[str]) -> FloatArray | None:
    """Labels that differ only in one number, as "9" and "10", or "wave 9" and "wave 10"."""
    texts = [_SERIES_CODE.sub("", label.strip().lower()) for label in labels]
    matches = _match_all(_NUMBERED, texts)
    if not matches or len({(match[1], match[3]) for match in matches}) != 1:
        return None
    before, _, after = matches[0].groups()
    if before.replace(" ", "") == "t-" or _BACKWARDS.search(f"{before} {after}"):
        return None
    digits = [match[2] for match in matches]
    if {"99", "00"} <= set(digits) and all(len(text) == 2 and text.isdigit() for text in digits):
        years = full_years(digits)
        digits = digits if years is None else list(map(str, years))
    numbers = np.array(digits, dtype=float)
    return number_positions(numbers) if len(np.unique(numbers)) == len(texts) else None


def is_out_of_turn(labels: Sequence[str]) -> bool:
    """Whether labels that differ only in one number both rise and fall, as when sorted as text."""
    matches = _match_all(_NUMBERED, labels)
    if len({(match[1], match[3]) for match in matches}) != 1:
        return False
    steps = np.diff([float(match[2]) for match in matches])
    return bool((steps > 0).any() and (steps < 0).any())


def month_numbers(fields: Sequence[str], *, named: bool = False) -> IntArray | None:
    """Months from 1 to 12, given by name or, unless they must be `named`, by number."""
    if all(field.isalpha() and field[:3] in _MONTHS for field in fields):
        return np.array([_MONTHS.index(field[:3]) + 1 for field in fields])
    return None if named else _up_to(12, fields)


def _up_to(limit: int, fields: Sequence[str]) -> IntArray | None:
    if all(field.isdecimal() and len(field) <= 2 and 1 <= int(field) <= limit for field in fields):
        return np.array(fields, dtype=np.int64)
    return None


def _are_years(fields: Sequence[str]) -> bool:
    return all(map(str.isdecimal, fields)) and set(map(len, fields)) in ({2}, {4})


def _match_all(pattern: re.Pattern[str], texts: Sequence[str]) -> list[re.Match[str]]:
    matches = [match for text in texts if (match := pattern.fullmatch(text))]
    return matches if len(matches) == len(texts) else []


def _parts(texts: list[str], stata: bool) -> Readings:
    """Quarters, months, halves and weeks marked by a letter: 2019q1, Q1-19, 1H19, 2020-W01."""
    for form in _PART_FORMS:
        matches = _match_all(form, texts)
        if len({match["kind"][0] for match in matches}) != 1:
            continue
        count = _PARTS_OF_YEAR[matches[0]["kind"][0]]
        part = _up_to(count, [match["part"] for match in matches])
        if part is None:
            continue
        year = full_years([match["year"] for match in matches])
        if year is None:
            yield None
        elif count == 53:
            yield week_positions(year, part, iso=not stata)
        else:
            yield (year * count + part).astype(float)
        return


def _spans(texts: list[str], following: bool = False) -> Readings:
    """Runs of years, as 1990-1994; if `following`, only of two, as FY 1990/91 and 99/00."""
    matches = _match_all(_SPAN, texts)
    if len({(match[1], match[4]) for match in matches}) != 1:
        return
    if following:
        fits = all((int(match[3]) - int(match[2])) % 100 == 1 for match in matches)
    else:
        fits = all(len(match[2]) == 4 for match in matches)
    if fits:
        year = full_years([match[2] for match in matches])
        yield None if year is None else year.astype(float)


def _fiscal_years(texts: list[str]) -> Readings:
    if matches := _match_all(_FISCAL_YEAR, texts):
        year = full_years([match[1] for match in matches])
        yield None if year is None else year.astype(float)


def _dates(texts: list[str]) -> Readings:
    """Two or three of year, month and day, in any customary order, perhaps with a time of day."""
    if all(re.fullmatch(r"-?\d+\.\d+", text) for text in texts) and not all(
        re.fullmatch(r"\d\d?\.(19|20)\d\d", text) for text in texts
    ):
        return
    rows, clocks = [], []
    for text in texts:
        day, clock, *_ = (*_CLOCK.split(text, maxsplit=1), "")
        rows.append(_FIELD.findall(_ORDINAL.sub("", _WEEKDAY.sub("", day))))
        clocks.append(clock)
    if len(set(map(len, rows))) != 1:
        return
    fields = list(zip(*rows, strict=True))
    if len(fields) == 3:
        a, b, c = fields
        for year, month, day in ((a, b, c), (c, b, a), (c, a, b)):
            yield from _days(year, month, day, clocks)
    elif len(fields) == 2 and not any(clocks):
        for month, other in (fields, fields[::-1]):
            yield from _months(other, month)
            yield from _days_without_year(month, other)


def _days(
    years: Sequence[str], months: Sequence[str], days: Sequence[str], clocks: list[str]
) -> Readings:
    month, day = month_numbers(months), _up_to(31, days)
    if month is None or day is None or not _are_years(years):
        return
    if (year := full_years(years)) is None:
        yield None
        return
    with suppress(ValueError):
        stamps = list(map(date, year.tolist(), month.tolist(), day.tolist()))
        if any(clocks):
            stamps = [pd.Timestamp(f"{s} {c}".upper()) for s, c in zip(stamps, clocks, strict=True)]
        yield stamp_positions(stamps)


def _months(years: Sequence[str], months: Sequence[str]) -> Readings:
    month = month_numbers(months)
    if month is not None and _are_years(years):
        year = full_years(years)
        yield None if year is None else (12 * year + month).astype(float)


def _days_without_year(months: Sequence[str], days: Sequence[str]) -> Readings:
    """Jan-19 as a day of January, unless the labels would then be a month or more apart."""
    month, day = month_numbers(months), _up_to(31, days)
    if month is None or day is None:
        return
    leap = bool(((month == 2) & (day == 29)).any())
    try:
        dates = [date(2001 - leap, m, d) for m, d in zip(month.tolist(), day.tolist(), strict=True)]
    except ValueError:
        return
    number = np.array([one.timetuple().tm_yday for one in dates])
    if np.diff(np.sort(number)).min(initial=28) >= 28:
        return
    start = cycle_start(number, 365 + leap)
    elapsed = (number - (start or 0)) % (365 + leap)
    # Days that cover most of a year do not show where they begin.
    yield None if start is None or elapsed.max() > 183 else elapsed.astype(float)
