"""A progress bar that stays out of the way of short work."""

import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 3.0


def progress_bar(
    iterable: Iterable[T],
    progress: bool | None = None,
    *,
    label: str = "",
    total: int | None = None,
) -> Iterator[T]:
    """Iterate with a bar on standard error.

    With `progress` True it shows at once, with False never, and with None after three seconds.
    """
    items = iter(iterable)
    if progress is not None and not progress:
        yield from items
        return
    done = 0
    if progress is None:
        deadline = time.monotonic() + _PATIENCE
        for item in items:
            yield item
            done += 1
            if time.monotonic() > deadline:
                break
        else:
            return
    if total is None and isinstance(iterable, Sized):
        total = len(iterable)

    from tqdm import tqdm

    with tqdm(items, desc=label, total=total, initial=done, leave=False, mininterval=0.5) as bar:
        yield from bar
