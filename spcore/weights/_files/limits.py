"""The sizes past which a file is refused unread. A few bytes can claim or expand to any size."""

import gzip
import io
import zipfile
import zlib

from spcore._memory import require_memory
from spcore.exceptions import InputError

MAX_EXPANDED_BYTES = 2**30
MAX_LINE_BYTES = 2**24
MAX_COLUMNS = 100_000
MAX_CLAIMED_UNITS = 20_000_000
CHUNK_BYTES = 2**20
# What a line costs while it is parsed, and what it counts for in compressed text.
_BYTES_A_LINE, _EXPANDED_LINE = 120, 32


def check_expanded(n_bytes: int) -> None:
    """Refuse compressed content that is too large once expanded."""
    if n_bytes > MAX_EXPANDED_BYTES:
        raise InputError(
            f"the content expands to more than the limit of {MAX_EXPANDED_BYTES // 2**20:,} MiB. "
            "If that is meant, store it uncompressed, as text or .npz."
        )
    require_memory(2 * n_bytes, "expanding the file")


def check_units(n: int, links: int) -> None:
    """Refuse a claim of more units than is plausible, unless the links bear it out."""
    if n > max(MAX_CLAIMED_UNITS, links):
        raise InputError(
            f"the header claims {n:,} units, and the limit is {MAX_CLAIMED_UNITS:,} for a file "
            "with fewer links than units. Is the header damaged?"
        )


def _count_lines(text: bytes) -> int:
    """The number of lines, of which a long run of empty ones counts for little."""
    breaks = text.count(b"\n")
    return min(breaks, len(text) - breaks)


def check_lines(text: bytes) -> None:
    """Refuse a line that is longer than the limit, and more lines than memory can hold as links."""
    lines = _count_lines(text)
    require_memory(_BYTES_A_LINE * lines, f"reading {lines:,} lines")
    start = 0
    while start + MAX_LINE_BYTES < len(text):
        end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            number = text.count(b"\n", 0, start) + 1
            raise InputError(
                f"line {number} is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
                "Store weights this large as an edge list."
            )
        start = end + 1


def check_archive(archive: zipfile.ZipFile) -> None:
    """Refuse an archive that expands too far. `zipfile` reads no more than a member declares."""
    members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise InputError("the archive uses a compression other than deflate.")
    check_expanded(sum(m.file_size for m in members if m.compress_type != zipfile.ZIP_STORED))


def gunzip(raw: bytes) -> bytes:
    """The content of a gzip file, which is measured before any of it is kept."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            # The trailer gives the size modulo 4 GiB. Deflate cannot pass a ratio of 1,032.
            if (declared := int.from_bytes(raw[-4:], "little")) < 1032 * len(raw):
                check_expanded(declared)
            size = lines = 0
            while chunk := stream.read(MAX_LINE_BYTES + 1):
                if not (b"\0" in chunk or b"\r" in chunk or size):
                    check_lines(chunk)
                size, lines = size + len(chunk), lines + _count_lines(chunk)
                check_expanded(max(size, _EXPANDED_LINE * lines))
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the compressed file is damaged ({error}).") from None
