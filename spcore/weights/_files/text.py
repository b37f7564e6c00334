"""From a file's bytes to clean UTF-8, and from that to lines and words."""

import codecs
import re
from collections.abc import Iterator

from spcore.exceptions import InputError
from spcore.weights._files.limits import check_lines

# UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f"
_CONTENT = re.compile(rb"\S")
_WORD = re.compile(r'"((?:[^"]|"")*+)"|(\S+)')
_LONG_RUN = b" " * 64
_PIECE_BYTES = 2**16


def decode(raw: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8 with plain line ends, and whether its code page had to be guessed."""
    declared, guessed = encoding or _marked_encoding(raw), False
    if declared or not raw.isascii():
        try:
            decoded = raw.decode(declared or "utf-8")
        except UnicodeDecodeError as error:
            if declared:
                raise InputError(f"the text is not valid {declared} ({error.reason}).") from None
            decoded, guessed = raw.decode("cp1252", errors="replace"), True
        except LookupError:
            raise InputError(f"encoding={encoding!r} is not a known encoding.") from None
        for mark in _INVISIBLE:
            decoded = decoded.replace(mark, "")
        raw = decoded.replace("\xa0", " ").encode()
    text = raw.rstrip(b"\0")
    if b"\0" in text:
        raise InputError("this is a binary file of an unknown kind, or text that needs encoding=.")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = text.replace(b"\x1a", b"")
    check_lines(text)
    if not _CONTENT.search(text):
        raise InputError("the file is empty.")
    # Long padding would pass the csv module's limit on a cell.
    padded = _LONG_RUN in text
    return re.sub(_LONG_RUN + b"+", b" ", text) if padded else text, guessed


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


def filled_lines(
    text: bytes, content: re.Pattern[bytes] = _CONTENT
) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of each line in which `content` occurs."""
    number, end = 1, 0
    while found := content.search(text, end):
        start = text.rfind(b"\n", end, found.end()) + 1
        number += text.count(b"\n", end, start)
        end = text.find(b"\n", start)
        end = len(text) if end < 0 else end
        yield number, start, text[start:end].decode()


def split_words(line: str) -> list[str]:
    """The words of a line; double quotes hold one together."""
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]


def split_lines(text: bytes) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is not blank."""
    number, start = 0, 0
    while start < len(text):
        end = text.find(b"\n", start + _PIECE_BYTES)
        end = len(text) if end < 0 else end
        piece, start = text[start:end].decode(), end + 1
        if piece.isspace():
            number += piece.count("\n") + 1
            continue
        for words in map(split_words if '"' in piece else str.split, piece.split("\n")):
            number += 1
            if words:
                yield number, words
