"""Refusing work that cannot fit in memory."""

import os
from functools import cache
from pathlib import Path

from spcore.exceptions import TooLargeError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _machine_memory() -> float:
    """Physical memory or the container's limit in bytes; infinite where neither is known."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(n_bytes: float, job: str, remedy: str = "") -> None:
    """Raise `TooLargeError` if `job`, a noun phrase, needs more memory than there is.

    The environment variable ``SPCORE_MEMORY_GB`` replaces the machine's own limit.
    """
    setting = os.environ.get("SPCORE_MEMORY_GB")
    limit = float(setting) * 1e9 if setting else _machine_memory()
    if n_bytes > limit:
        raise TooLargeError(
            f"{job[:1].upper()}{job[1:]} needs about {n_bytes / 1e9:,.3g} GB of memory, "
            f"and the limit here is {limit / 1e9:,.3g} GB. {remedy}".rstrip()
        )
