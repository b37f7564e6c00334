"""A grid of cells from any kind of file, before its layout is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._files.links import check_distinct
from spcore.weights._files.words import parse_ids, parse_numbers

SAMPLE_ROWS = 64
# Ids repeat, so a hash table with room for every row would only miss the cache.
_FIRST_HASH_SIZE = 2**16


class SpellingNeeded(InputError):
    """Cells that were given a narrow type for speed have to be read again as text."""


@dataclass(frozen=True, eq=False)
class Table:
    """The first rows as trimmed text, and the others as columns of numbers, text or bytes.

    `line` gives the line of the file on which a row stands. A `typed` table comes from a format
    that declares its columns: `head` holds just their names, and text in `tail` stays text.
    `bare_commas` says that commas separate cells and no quotes protect them.
    """

    head: np.ndarray
    tail: Sequence[np.ndarray]
    line: Callable[[int], int]
    decimal: str | None = None
    typed: bool = False
    bare_commas: bool = False

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, decimal: str | None) -> "Table":
        """The table of a DataFrame, whose names count as line 1."""
        if frame.size == 0:
            raise InputError("the table is empty.")
        names = np.array([[str(name).strip() for name in frame.columns]], dtype=object)
        tail = [_cells(column) for _, column in frame.items()]
        return cls(names, tail, lambda row: row + 1, decimal, typed=True)

    @property
    def width(self) -> int:
        return self.head.shape[1]

    @property
    def height(self) -> int:
        return len(self.head) + (len(self.tail[0]) if self.tail else 0)

    def below(self, start: int) -> "Table":
        """The rows from `start` on, which must not be past the head."""
        return replace(self, head=self.head[start:], line=lambda row: self.line(row + start))

    def take(self, columns: Sequence[int]) -> "Table":
        """The given columns."""
        tail = [self.tail[j] for j in columns]
        return replace(self, head=self.head[:, list(columns)], tail=tail)

    def trimmed(self) -> "Table":
        """Without the columns that are empty throughout."""
        return self.take([j for j in range(self.width) if self.filled(j).any()])

    def without(self, words: Sequence[str]) -> "Table":
        """Without the rows that hold just these words."""
        if self.typed:
            return self
        same = (self.head == np.array(words, dtype=object)).all(axis=1)
        later = np.zeros(self.height - len(same), dtype=bool)
        if all(map(_is_text, self.tail)):
            later = np.all(list(map(_equals, self.tail, words)), axis=0)
        return self.only(~np.concatenate([same, later])) if same.any() or later.any() else self

    def only(self, rows: BoolArray) -> "Table":
        """The rows that are marked."""
        top, kept = len(self.head), np.flatnonzero(rows)
        head, tail = self.head[rows[:top]], [cells[rows[top:]] for cells in self.tail]
        return replace(self, head=head, tail=tail, line=lambda k: self.line(kept[k]))

    def filled(self, j: int) -> BoolArray:
        """Which cells of a column are not empty."""
        cells = self.tail[j]
        later = ~_equals(cells, "") if _is_text(cells) else ~np.isnan(cells)
        return np.concatenate([self.head[:, j] != "", later])

    def words(self, j: int, limit: int | None = None) -> list[str]:
        """A column as text, or its first rows."""
        first = self.head[:limit, j].tolist()
        later = self.tail[j][: None if limit is None else limit - len(first)]
        return first + [spell(cell) for cell in later.tolist()]

    def ids(self, *columns: int) -> tuple[IntArray, pd.Index]:
        """The distinct ids in these columns, and a row of codes into them for each column."""
        later = [self.tail[j] for j in columns]
        if self.typed:
            codes, ids = _typed_ids(later)
        elif all(map(_is_text, later)):
            codes, words = _factorize([c for j in columns for c in (self.head[:, j], self.tail[j])])
            merged, ids = parse_ids(words)
            codes = merged[codes]
        else:
            raise SpellingNeeded
        codes = codes.reshape(len(columns), -1)
        missing = codes < 0
        if ids.dtype.kind not in "iuf":
            missing |= np.isin(codes, np.flatnonzero(ids == ""))
        for row in np.flatnonzero(missing.any(axis=0))[:1]:
            shown = " ".join(self.words(j, row + 1)[row] for j in range(min(self.width, 3)))
            lacks = "a source or a target" if len(columns) == 2 else "an id"
            raise InputError(f"line {self.line(row)} ({shown.strip()[:60]!r}) lacks {lacks}.")
        return codes, ids

    def unit_ids(self) -> pd.Index:
        """The first column, which must name each unit once."""
        (codes,), ids = self.ids(0)
        check_distinct(codes, ids, self.line)
        return ids

    def numbers(self, columns: Sequence[int], blanks: bool = False) -> FloatArray:
        """These columns as finite numbers, with NaN for empty cells if `blanks` allows them."""
        head, top = self.head[:, list(columns)], len(self.head)
        later = [self.tail[j] for j in columns]
        text = [k for k, cells in enumerate(later) if _is_text(cells)]
        codes, words = _factorize([head.ravel(), *(later[k] for k in text)])
        if not self.typed and len(text) < len(later) and "," in "".join(words):
            raise SpellingNeeded

        def line_of(code: int) -> int:
            k = int(np.argmax(codes == code))
            rest = k - head.size
            return self.line(k // len(later) if rest < 0 else top + rest % (self.height - top))

        parsed = parse_numbers(words, line_of, self.decimal, blanks)[codes]
        values = np.empty((self.height, len(later)), order="F")
        values[:top] = parsed[: head.size].reshape(head.shape)
        values[top:, text] = parsed[head.size :].reshape(len(text), self.height - top).T
        for k, cells in enumerate(later):
            if not _is_text(cells):
                values[top:, k] = cells
        bad = np.isinf(values) if blanks else ~np.isfinite(values)
        for row in np.flatnonzero(bad.any(axis=1))[:1]:
            raise InputError(
                f"line {self.line(row)} has a missing or infinite value where a finite number is "
                "expected. Write 0 where there is no link."
            )
        return values


def spell(cell: object) -> str:
    """A cell as text: a whole number has no decimals, and a missing value is empty."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "OS"


def _equals(cells: np.ndarray, word: str) -> BoolArray:
    return cells == (word.encode() if cells.dtype.kind == "S" else word)


def _factorize(parts: list[np.ndarray]) -> tuple[IntArray, np.ndarray]:
    """Codes and distinct words, in order of appearance, for arrays of text and of bytes."""
    coded = [_factorize_bytes(p) if p.dtype.kind == "S" else pd.factorize(p) for p in parts]
    merged, words = pd.factorize(np.concatenate([distinct for _, distinct in coded]))
    starts = np.cumsum([0] + [len(distinct) for _, distinct in coded])
    return merged[
        np.concatenate([c + at for (c, _), at in zip(coded, starts, strict=False)])
    ], words


def _factorize_bytes(cells: np.ndarray) -> tuple[IntArray, np.ndarray]:
    """pandas hashes integers far faster than strings, so take the bytes eight at a time."""
    first, *others = cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8).T
    codes = pd.factorize(first, size_hint=min(len(cells), _FIRST_HASH_SIZE))[0]
    for block in filter(np.any, others):
        more, distinct = pd.factorize(block)
        codes = pd.factorize(codes * len(distinct) + more)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    return codes, np.array(list(map(bytes.decode, cells[example].tolist())), dtype=object)


def _typed_ids(columns: list[np.ndarray]) -> tuple[IntArray, pd.Index]:
    """Ids of the columns' own type, except that whole numbers are integers."""
    if any(map(_is_text, columns)):
        words = [c if _is_text(c) else list(map(spell, c.tolist())) for c in columns]
        codes, distinct = pd.factorize(np.concatenate(words, dtype=object))
        return codes, pd.Index(distinct.tolist())
    for cells in columns:
        # Beyond this size a float cannot tell neighbouring whole numbers apart.
        if (
            cells.dtype.kind == "f"
            and (abs(cells) > 2.0 ** (np.finfo(cells.dtype).nmant + 1)).any()
        ):
            raise InputError(f"the ids are too long for {cells.dtype}: store them as text.")
    codes, distinct = pd.factorize(np.concatenate(columns))
    whole = distinct.dtype.kind != "f" or (distinct == np.rint(distinct)).all()
    return codes, pd.Index(distinct.astype(np.int64) if whole else distinct)


def _cells(column: pd.Series) -> np.ndarray:
    """A column of any type as NumPy numbers, or else as text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bif":
        return column.to_numpy()
    codes, distinct = pd.factorize(column)
    labels = pd.Index(distinct.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "bif":
        cells = labels.to_numpy()[codes]
        return np.where(codes < 0, np.nan, cells) if (codes < 0).any() else cells
    words = [label if isinstance(label, str) else spell(label) for label in labels]
    return np.array([*words, ""], dtype=object)[codes]
