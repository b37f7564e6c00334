"""Splitting delimited text into a table: a sample by hand, and the rest by pandas."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spcore._memory import require_memory
from spcore.exceptions import InputError
from spcore.weights._files.limits import MAX_COLUMNS
from spcore.weights._files.links import Links
from spcore.weights._files.table import SAMPLE_ROWS, SpellingNeeded, Table
from spcore.weights._files.text import filled_lines, split_words

_DECIMAL_COMMA = re.compile(r"-?\d*,\d+([eE][-+]?\d+)?")
_NUMBER = re.compile(r"-?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# In a table that is wider than this, the further columns are likely to be those of a matrix.
_ID_COLUMNS = 8
# From 3.1 pandas parses floats exactly, and deprecates the option that asks for it.
_PANDAS_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_BYTES_A_CELL = 32
_SAMPLE_CHARACTERS = 10_000


def read_csv(text: bytes, **options: Any) -> pd.DataFrame:
    """The table as pandas parses it, with no word taken for missing and no digit lost."""
    if _PANDAS_ROUNDS:
        options["float_precision"] = "round_trip"
    return pd.read_csv(io.BytesIO(text), na_filter=False, **options)


def find_delimiter(text: bytes) -> str:
    """The separator of most of the first lines; commas come last, as they may be decimal marks."""
    sample = [line[:_SAMPLE_CHARACTERS] for _, _, line in islice(filled_lines(text), SAMPLE_ROWS)]
    if declared := re.fullmatch(r'"?sep=([!-~\t])"?', sample[0].strip(" "), re.IGNORECASE):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in sample]
    for mark in ";\t|":
        if 2 * sum(mark in line.rstrip("\t") for line in bare) > len(bare):
            # Under a header "id,neighbours" the mark separates the neighbours, not the cells.
            lists = all(line.count(",") == line.partition(mark)[0].count(",") == 1 for line in bare)
            return "," if lists and mark not in bare[0] else mark
    if all(line.count(",") == line.partition(" ")[0].count(",") == 1 for line in bare):
        return ","
    with_commas = [line for line in bare if "," in line]
    decimals = sum(
        " " in line and all(_DECIMAL_COMMA.fullmatch(w) for w in line.split() if "," in w)
        for line in with_commas
    )
    return "," if 2 * (len(with_commas) - decimals) >= len(bare) else " "


def read_delimited(
    text: bytes, delimiter: str, decimal: str | None, read: Callable[[Table], Links], after: int = 0
) -> Links:
    """What `read` makes of the table that follows line `after`.

    The sample suggests a quick type for each column. Where that turns out to lose something, as
    it would of the ids 7.1 and 7.10, the text is split again into strings.
    """
    try:
        return read(_table(text, delimiter, decimal, after, quick=decimal != ","))
    except SpellingNeeded:
        return read(_table(text, delimiter, decimal, after, quick=False))


def _rows(text: bytes, delimiter: str, after: int) -> Iterator[tuple[int, int, list[str]]]:
    """The line, the offset and the cells of each row that has any, less empty cells at its end."""
    lines = filled_lines(text, re.compile(rb'[^\s"%b]' % re.escape(delimiter.encode())))

    def rest(first: str, number: int) -> Iterator[str]:
        yield first + "\n"
        yield from (line + "\n" for _, _, line in lines)
        raise InputError(f"line {number} opens a quote that is never closed.")

    for number, offset, line in lines:
        if number <= after:
            continue
        if delimiter == " ":
            cells = split_words(line)
        else:
            source = rest(line.rstrip(delimiter), number)
            try:
                cells = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                raise InputError(f"line {number} has an open quote or a huge cell.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"line {number} has more than the limit of {MAX_COLUMNS:,} cells.")
        if cells:
            yield number, offset, cells


def _table(text: bytes, delimiter: str, decimal: str | None, after: int, quick: bool) -> Table:
    sample = list(islice(_rows(text, delimiter, after), SAMPLE_ROWS + 1))
    if not sample:
        raise InputError("the file has no links, or only empty cells.")
    width = max(len(cells) for _, _, cells in sample)
    padded = [cells + [""] * (width - len(cells)) for _, _, cells in sample[:SAMPLE_ROWS]]
    head = np.array(padded, dtype=object)
    tail = [np.empty(0, dtype=object)] * width
    if len(sample) > SAMPLE_ROWS:
        try:
            tail = _parse(text[sample[-1][1] :], delimiter, head[SAMPLE_ROWS // 2 :], quick)
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise MemoryError from None
            for number, _, cells in _rows(text, delimiter, after):
                if len(cells) > width:
                    raise overlong(number) from None
            raise InputError(f"the rows cannot be split ({str(error).strip()}).") from None

    def line(row: int) -> int:
        return next(islice(_rows(text, delimiter, after), row, None), sample[-1])[0]

    bare_commas = delimiter == "," and b'"' not in text
    return Table(head, tail, line, decimal, bare_commas=bare_commas)


def overlong(line: int) -> InputError:
    """The error for a row that is wider than its table."""
    return InputError(
        f"line {line} has more cells than the lines above it. Is a decimal comma, or a separator "
        "in an id, not quoted?"
    )


def _parse(text: bytes, delimiter: str, sample: np.ndarray, quick: bool) -> list[np.ndarray]:
    """The columns of the text, whose first row is known to be no wider than the sample."""
    size, width = len(text), sample.shape[1]
    text, rows = _without_padding(text, delimiter)
    if width * rows > 4 * size + 10**7:
        raise InputError(f"a row has {width:,} cells, but most rows have far fewer.")
    require_memory(_BYTES_A_CELL * width * rows, f"a table of {width * rows:,} cells")
    types = [_quick_type(set(sample[:, j]), j) if quick else "O" for j in range(width)]
    frame = read_csv(
        text,
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        names=range(width),
        dtype={j: kind for j, kind in enumerate(types) if kind},
        skipinitialspace=True,
        low_memory=False,
    )
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.start:
        raise pd.errors.ParserError("a row has too many cells")
    columns = [np.ascontiguousarray(frame[j], dtype=kind) for j, kind in enumerate(types)]
    for cells, kind in zip(columns, types, strict=True):
        full = cells.dtype.kind == "S" and cells.view(np.uint8).reshape(len(cells), -1)[:, -1].any()
        if full or (kind is None and cells.dtype.kind not in "if"):
            raise SpellingNeeded
    return columns


def _quick_type(words: set[str], j: int) -> str | None:
    """None for a column of values, which pandas may parse, and bytes for one that may be ids.

    Bytes of a fixed width keep the zeros of 01001, without a Python string for each cell.
    """
    if all(map(_NUMBER.fullmatch, words)) and (j >= _ID_COLUMNS or "." in "".join(words)):
        return None
    longest = max(len(word.encode()) for word in words)
    if longest < 8 and (j >= _ID_COLUMNS or (j < 2 and "".join(words).isdigit())):
        return "S8"
    return "O" if longest > 40 else f"S{8 * (longest // 6 + 2)}"


def _without_padding(text: bytes, delimiter: str) -> tuple[bytes, int]:
    """The text without empty rows or empty cells at the ends of rows, and its count of lines."""
    mark = re.escape(delimiter.encode())
    codes = np.frombuffer(text, dtype=np.uint8)
    ends = codes[1:-1] == ord("\n")
    starts = codes[2:][ends]
    if any(code in starts for code in b'\n\t "' + delimiter.encode()):
        text = re.sub(rb'\n[\s"%b]*(?:\n|\Z)' % mark, b"\n", text)
    if delimiter != " " and (ord(delimiter) in codes[:-2][ends] or ord(delimiter) in codes[-2:]):
        text = re.sub(rb"(?m)%b(?<!%b%b)%b*+$" % (mark, mark, mark, mark), b"", text)
    return text, text.count(b"\n") + 1
