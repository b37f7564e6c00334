"""Refusing work that cannot fit in memory."""

import math
import os
import re
import sys
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path, PurePosixPath

from spcore.exceptions import InputError, TooLargeError

# Importing NumPy takes more than this, so asking the system would only slow small fits.
_ALWAYS_FITS = 1 << 24


def require_memory(n_bytes: float, job: str, remedy: str = "") -> None:
    """Raise `TooLargeError` if `job`, a noun phrase, needs more memory than there is.

    The environment variable ``SPCORE_MEMORY_GB`` replaces the system's own limits.
    """
    if setting := os.environ.get("SPCORE_MEMORY_GB", "").strip():
        limit = _read_setting(setting)
    elif n_bytes <= _ALWAYS_FITS:
        return
    else:
        limit = min(_machine_memory(int(time.monotonic())), _room_under_ulimit())
    if n_bytes > limit:
        raise TooLargeError(
            f"{job[:1].upper()}{job[1:]} needs about {n_bytes / 1e9:,.3g} GB of memory, "
            f"and the limit here is {limit / 1e9:,.3g} GB. {remedy}".rstrip()
        )


def _read_setting(setting: str) -> float:
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(
            "The environment variable SPCORE_MEMORY_GB must be a positive number of gigabytes, "
            f"such as 16 or 0.5, or inf for no limit; it is {setting!r}."
        )
    return gigabytes * 1e9


@lru_cache(maxsize=1)
def _machine_memory(second: int) -> float:
    """Physical memory or the cgroup's limit, read afresh each `second`, since either may change."""
    import psutil

    try:
        physical = psutil.virtual_memory().total
    except OSError:
        physical = math.inf
    return min(physical, cgroup_limit(Path("/")))


def _room_under_ulimit() -> float:
    """What ``ulimit -v`` and ``-d`` leave. They count address space, much of it already taken."""
    room = math.inf
    if sys.platform == "linux":
        import resource

        import psutil

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room = min(room, max(limit - getattr(psutil.Process().memory_info(), used), 0))
    return room


def cgroup_limit(root: Path) -> float:
    """The least limit on this process's cgroup and its ancestors, in the file system at `root`."""
    limits = []
    for folder in _cgroup_folders(root):
        limits += [_text(folder / "memory.max"), _text(folder / "memory.limit_in_bytes")]
        # Version 1 also reports the limit of ancestors that a container cannot see.
        limits += re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
    return min((int(limit) for limit in limits if limit.strip().isdecimal()), default=math.inf)


def _cgroup_folders(root: Path) -> Iterator[Path]:
    memberships = re.findall(r"^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup"), re.M)
    groups = {name: path for names, path in memberships for name in names.split(",")}
    for controller, top, mount_point in _cgroup_mounts(root):
        folder, own = root / mount_point.lstrip("/"), PurePosixPath(groups.get(controller, "/"))
        yield folder
        if own.is_relative_to(top) and ".." not in own.parts:
            for part in own.relative_to(top).parts:
                folder /= part
                yield folder


def _cgroup_mounts(root: Path) -> list[tuple[str, str, str]]:
    """Each hierarchy's controller ("" in version 2), the group at its top, and its mount point."""
    mounts = []
    line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for *paths, kind, options in re.findall(line, _text(root / "proc/self/mountinfo"), re.M):
        # The kernel writes spaces and backslashes as octal escapes.
        top, point = (re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), p) for p in paths)
        if kind == "cgroup2" or "memory" in options.split(","):
            mounts.append(("" if kind == "cgroup2" else "memory", top, point))
    return mounts or [("", "/", "/sys/fs/cgroup"), ("memory", "/", "/sys/fs/cgroup/memory")]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
