"""From words to ids and numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError

_PLAIN_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\0)*+")
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:[.,]0+)?")
_SCIENTIFIC = re.compile(r"-?[0-9](?:\.([0-9]+))?[eE]\+0?([01][0-9])")
_SPACED_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([ ']\d{3})+([.,]\d*)?$")
_THOUSANDS = {mark: re.compile(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-")
_TRUE = ("true", "yes", "t", "y", "wahr", "vrai", "verdadero")
_FALSE = ("false", "no", "f", "n", "falsch", "faux", "falso")
_TRUTH = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 19


def is_number(word: str) -> bool:
    """Whether the word is a number with either decimal mark."""
    return not np.isnan(_to_float(word, ".")) or not np.isnan(_to_float(word, ","))


def is_value(word: str) -> bool:
    """Whether the word could be a weight and not a name."""
    return word.casefold() in ("true", "false") or is_number(word)


def are_truth_values(words: Iterable[str]) -> bool:
    """Whether the words that are not empty are all like True and False, or yes and no."""
    return all(word.casefold() in _TRUTH for word in words if word)


def parse_ids(words: Any) -> tuple[IntArray, pd.Index]:
    """Codes and distinct ids: integers if every word is one, else text. "01001" stays text."""
    codes, found = pd.factorize(np.asarray(words, dtype=object))
    distinct = found.tolist()
    joined = "\0".join([*distinct, ""])
    if _PLAIN_INTEGERS.fullmatch(joined):
        return codes, pd.Index(found.astype(np.int64))
    labels = [word.strip() for word in distinct]
    if all(len(word) > 2 and word[0] == word[-1] == "'" for word in labels):
        labels = [word[1:-1] for word in labels]
    integers = list(takewhile(lambda value: value is not None, map(_as_integer, labels)))
    if len(integers) == len(labels):
        merged, ids = pd.Index(np.array(integers, dtype=np.int64)).factorize()
        return merged[codes], ids
    if not joined.isascii():
        labels = [unicodedata.normalize("NFC", word) for word in labels]
    if labels == distinct:
        return codes, pd.Index(labels)
    merged, ids = pd.Index(labels).factorize()
    return merged[codes], ids


def _as_integer(word: str) -> int | None:
    if match := _INTEGER.fullmatch(word):
        return int(match[1])
    # R writes 100000 as 1e+05 and MATLAB 12 as 1.2000000e+01, but 1.23457E+11 has lost digits.
    match = _SCIENTIFIC.fullmatch(word)
    if match and (not match[1] or len(match[1]) >= int(match[2])) and abs(float(word)) < 2**53:
        return int(float(word)) if float(word).is_integer() else None
    return None


def parse_numbers(
    words: np.ndarray, line_of: Callable[[int], int], decimal: str | None, blanks: bool = False
) -> FloatArray:
    """The words as numbers. `line_of` locates a bad one, and `blanks` makes empty ones NaN."""
    distinct = [word.strip() for word in words]
    if _PLAIN_NUMBERS.fullmatch("".join(distinct)):
        with suppress(ValueError):
            return words.astype(np.float64)
    with_comma = [i for i, word in enumerate(distinct) if "," in word and is_number(word)]
    if decimal is None and with_comma:
        decimal = _decimal_mark(distinct)
        if decimal is None:
            raise InputError(
                f"line {line_of(with_comma[0])} has {distinct[with_comma[0]]!r}, where the comma "
                'may mark decimals or thousands. Pass decimal="," or decimal=".".'
            )
    if are_truth_values(distinct):
        values = np.array([_TRUTH.get(word.casefold(), np.nan) for word in distinct])
    else:
        values = np.array([_to_float(word, decimal or ".") for word in distinct])
    for code in np.flatnonzero(~np.isfinite(values)):
        if distinct[code] or not blanks:
            shown = repr(distinct[code][:60]) if distinct[code] else "an empty cell"
            raise InputError(
                f"line {line_of(int(code))} has {shown} where a finite number is expected. "
                "Write 0 where there is no link."
            )
    return values


def _decimal_mark(words: Any) -> str | None:
    """The mark that some word shows to be the decimal one, if the words agree."""
    shown = set()
    for word in words:
        marks = [mark for mark in word if mark in ".,"]
        if marks and not _THOUSANDS[marks[-1]].fullmatch(word):
            shown.add(marks[-1])
    return shown.pop() if len(shown) == 1 else None


def _to_float(word: str, decimal: str) -> float:
    """The word's value, or NaN if it has none."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word)
    if _SPACED_THOUSANDS.match(word):
        word = word.replace(" ", "").replace("'", "")
    grouping = "," if decimal == "." else "."
    if grouping in word:
        if not _THOUSANDS[grouping].fullmatch(word.partition(decimal)[0]):
            return np.nan
        word = word.replace(grouping, "")
    try:
        return np.nan if "_" in word else float(word.replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan
