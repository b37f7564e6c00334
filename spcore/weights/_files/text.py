"""From bytes to text, and from words to ids and numbers. Every format is read through here."""

import codecs
import gzip
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_FILES = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"<stata_dta>": "a Stata data set",
    b"MATLAB": "a MATLAB file",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:[.,]0+)?")
_SCIENTIFIC_INTEGER = re.compile(r"[1-9]e\+[01][0-9]")
_SPACED_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([ ']\d{3})+([.,]\d*)?$")
_THOUSANDS = {mark: re.compile(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}


@dataclass(frozen=True, eq=False)
class Links:
    """The links in a file, as positions among its n units.

    `ids` is None if the file names no units. `may_be_distances` marks values that the format
    does not declare to be weights. `unlisted` counts units that the file has but never names.
    """

    n: int
    ids: pd.Index | None
    rows: IntArray
    columns: IntArray
    values: FloatArray
    may_be_distances: bool = False
    unlisted: int = 0


def decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError) as error:
            raise InputError(f"the compressed file is damaged ({error}).") from None
    for signature, kind in _BINARY_FILES.items():
        if raw.startswith(signature):
            raise InputError(f"this is {kind}, not text. Export it as CSV.")
    declared = encoding or _marked_encoding(raw)
    try:
        text, guessed = raw.decode(declared or "utf-8"), False
    except UnicodeDecodeError as error:
        if declared:
            raise InputError(f"the text is not valid {declared} ({error.reason}).") from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not a known encoding.") from None
    if "\0" in text.rstrip("\0"):
        raise InputError("this is a binary file, or text that needs encoding=.")
    text = _INVISIBLE.sub("", text.rstrip("\0"))
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "), guessed


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as zero bytes beside the ASCII digits and separators.
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > max(len(odd) / 4, 4 * even.count(0)):
        return "utf-16-le"
    if even.count(0) > max(len(even) / 4, 4 * odd.count(0)):
        return "utf-16-be"
    return None


def split_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is not blank."""
    for number, line in enumerate(io.StringIO(text), start=1):
        if words := line.split():
            yield number, words


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 19


def is_number(word: str) -> bool:
    """Whether the word is a number with either decimal mark."""
    return not np.isnan(_to_float(word, ".")) or not np.isnan(_to_float(word, ","))


def parse_ids(words: Any) -> tuple[IntArray, pd.Index]:
    """Codes and distinct ids: integers if every word is one, else text. "01001" stays text."""
    codes, distinct = pd.factorize(np.asarray(words, dtype=object))
    integers = [_as_integer(word) for word in distinct]
    if None in integers:
        labels = pd.Index([unicodedata.normalize("NFC", word) for word in distinct])
    else:
        labels = pd.Index(np.array(integers, dtype=np.int64))
    merged, ids = labels.factorize()
    return merged[codes], ids


def _as_integer(word: str) -> int | None:
    if match := _INTEGER.fullmatch(word):
        return int(match[1])
    # R writes the id 100000 as 1e+05.
    return int(float(word)) if _SCIENTIFIC_INTEGER.fullmatch(word) else None


def parse_numbers(words: Any, lines: Any, decimal: str | None) -> FloatArray:
    """The words as numbers; `lines`, which broadcasts to their shape, locates a bad one."""
    words = np.asarray(words, dtype=object)
    codes, distinct = pd.factorize(words.ravel())

    def line_of(code: int) -> int:
        return int(np.broadcast_to(lines, words.shape).flat[np.argmax(codes == code)])

    with_comma = [i for i, word in enumerate(distinct) if "," in word]
    if decimal is None and with_comma:
        decimal = _decimal_mark(distinct)
        if decimal is None:
            raise InputError(
                f"line {line_of(with_comma[0])} has {distinct[with_comma[0]]!r}, where the comma "
                'may mark decimals or thousands. Pass decimal="," or decimal=".".'
            )
    values = np.array([_to_float(word, decimal or ".") for word in distinct], dtype=np.float64)
    for code in np.flatnonzero(~np.isfinite(values))[:1]:
        found = repr(distinct[code]) if distinct[code] else "an empty cell"
        raise InputError(
            f"line {line_of(code)} has {found} where a finite number is expected. "
            "Write 0 where there is no link."
        )
    return values[codes].reshape(words.shape)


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


def dense_links(values: FloatArray, ids: pd.Index | None) -> Links:
    """The links of a full square matrix."""
    rows, columns = np.nonzero(values)
    return Links(len(values), ids, rows, columns, values[rows, columns])


def distinct_ids(words: Any, lines: Any) -> pd.Index:
    """The ids that head the units' lines, in the file's order."""
    codes, ids = parse_ids(words)
    if len(ids) < len(codes):
        again = int(np.argmax(pd.Index(codes).duplicated()))
        raise InputError(f"line {lines[again]} repeats the id {words[again]!r}.")
    return ids
