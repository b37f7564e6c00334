"""Writing weights, in the format that the path's suffix names."""

import gzip
import os
import re
import shutil
import uuid
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels
from spcore.exceptions import InputError
from spcore.weights._files import stored
from spcore.weights._files.binary import optional
from spcore.weights._files.limits import MAX_EXPANDED_BYTES
from spcore.weights._files.links import Contents
from spcore.weights._files.read import file_suffix
from spcore.weights._files.words import parse_ids

_LOSSLESS = "Write .npz or .csv to keep them."


def write_weights(contents: Contents, path: str | os.PathLike[str]) -> None:
    """Write a file beside `path` and move it there, so that a failure leaves `path` as it was."""
    path = Path(path).expanduser()
    writer = _WRITERS.get(file_suffix(path))
    if writer is None:
        suffixes = ", ".join(f".{suffix}" for suffix in _WRITERS)
        raise InputError(f"{path.name}: the suffix must be one of {suffixes}.")
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to write {path.name} in.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    zipped = path.suffix.lower() == ".gz"
    try:
        with draft.open("xb") as file:
            with (
                gzip.GzipFile("", "wb", 6, file, mtime=0) if zipped else nullcontext(file) as stream
            ):
                writer(contents, stream)
                if zipped and stream.tell() > MAX_EXPANDED_BYTES:
                    raise InputError("this is too large to be read back. Leave out the .gz.")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except (InputError, UnicodeError) as error:
        raise InputError(f"{path.name}: {error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _write_npz(contents: Contents, stream: Any) -> None:
    if isinstance(stream, gzip.GzipFile):
        raise InputError("an .npz archive cannot be gzipped. Leave out the .gz.")
    np.savez(stream, **stored.to_arrays(contents))


def _write_csv(contents: Contents, stream: Any) -> None:
    stream.writelines(stored.to_csv(contents))


def _write_parquet(contents: Contents, stream: Any) -> None:
    optional("pyarrow.parquet", "Writing a Parquet file")
    frame = stored.to_frame(contents)
    if 8 * frame.size > MAX_EXPANDED_BYTES:
        raise InputError("this is too large to be read back. Write .npz.")
    stream.write(frame.to_parquet(index=False))


def _spaced_ids(contents: Contents, format: str) -> tuple[bytes, np.ndarray]:
    """The header of a GAL or GWT file, and the word for each unit."""
    identity, n = contents.identity, len(contents.identity)
    if not identity.labelled:
        warn_about_data(
            f"The weights have no ids, so the {format} file numbers the units 1 to {n}, and those "
            "will be read as ids. Write .npz, .csv or .mtx for weights without ids."
        )
        return f"{n}\n".encode(), np.arange(1, n + 1).astype(str).astype(object)
    ids = identity.ids
    words = [str(label) for label in ids.tolist()]
    unfit = [word for word in words if not (word.isprintable() and re.fullmatch(r'[^\s"]+', word))]
    read_back = parse_ids(words)[1]
    if unfit or len(read_back) < n:
        shown = describe_labels(unfit or words)
        raise InputError(f"a {format} file cannot hold the ids {shown}. {_LOSSLESS}")
    if read_back.tolist() != ids.tolist():
        warn_about_data(
            f"The ids {describe_labels(ids, 3)} will be read from a {format} file as "
            f"{describe_labels(read_back, 3)}. {_LOSSLESS}"
        )
    name = ids.name if re.fullmatch(r"[A-Za-z]\w*", str(ids.name or "")) else "id"
    return f"0 {n} spcore {name}\n".encode(), np.array(words, dtype=object)


def _write_gal(contents: Contents, stream: Any) -> None:
    matrix = contents.matrix
    if (matrix.data != 1).any():
        raise InputError(
            f'a GAL file has no values. {_LOSSLESS} Or write w.standardize("binary") to drop them.'
        )
    header, words = _spaced_ids(contents, "GAL")
    stream.write(header)
    for word, listed in zip(
        words, np.split(words[matrix.indices], matrix.indptr[1:-1]), strict=True
    ):
        stream.write(f"{word} {len(listed)}\n{' '.join(listed)}\n".encode())


def _write_gwt(contents: Contents, stream: Any) -> None:
    header, words = _spaced_ids(contents, "GWT")
    rows, columns, values = stored.listed_entries(contents.matrix)
    stream.write(header)
    _write_triplets(stream, words[rows], words[columns], values)


def _write_mtx(contents: Contents, stream: Any) -> None:
    if contents.identity.labelled or not contents.identity.counts:
        what = "ids" if contents.identity.labelled else "row numbers of the weights' table"
        warn_about_data(f"A MatrixMarket file does not hold the {what}. {_LOSSLESS}")
    entries, n = contents.matrix.tocoo(), len(contents.identity)
    stream.write(f"%%MatrixMarket matrix coordinate real general\n{n} {n} {entries.nnz}\n".encode())
    _write_triplets(stream, entries.row + 1, entries.col + 1, entries.data)


def _write_triplets(stream: Any, *columns: np.ndarray) -> None:
    step = 100_000
    for start in range(0, len(columns[0]), step):
        rows = zip(*(column[start : start + step].tolist() for column in columns), strict=True)
        stream.write("".join([f"{i} {j} {value!r}\n" for i, j, value in rows]).encode())


_WRITERS: dict[str, Callable[[Contents, Any], None]] = {
    "npz": _write_npz,
    "csv": _write_csv,
    "parquet": _write_parquet,
    "gal": _write_gal,
    "gwt": _write_gwt,
    "mtx": _write_mtx,
}
