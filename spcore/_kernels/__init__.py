"""Compiled kernels: numbers in, numbers out."""

from pathlib import Path

# Linux sets this among a process's flags when it forks, and clears it at exec.
_FORKED_WITHOUT_EXEC = 0x40


def _openmp_inherited() -> bool:
    """Whether this process is a fork that already holds GNU OpenMP, so perhaps a dead pool."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        forked = bool(flags & _FORKED_WITHOUT_EXEC)
        return forked and b"libgomp" in Path("/proc/self/maps").read_bytes()
    except (OSError, IndexError, ValueError):
        return False


# Asked here because the first kernel to load brings OpenMP in itself.
OPENMP_INHERITED = _openmp_inherited()
