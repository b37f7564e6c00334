"""The hardware and software behind a run, and the machine's own top speeds."""

import contextlib
import os
import platform
import shutil
import subprocess
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.cases import Case, Side

_PACKAGES = ("numpy", "scipy", "spreg", "hetsar", "scikit-sparse")


def multiply(n: int) -> Callable[[], Any]:
    from scipy.linalg.blas import dgemm

    a, b, c = (np.random.default_rng(seed).normal(size=(n, n)).T for seed in range(3))
    return lambda: dgemm(1.0, a, b, c=c, overwrite_c=True)


def copy(n: int) -> Callable[[], Any]:
    source, target = np.ones(n), np.ones(n)
    return lambda: np.copyto(target, source)


CASES = [
    Case("dgemm", "dgemm", ours=Side("dgemm", multiply, 1500, values=lambda _: 2 * 1500**3)),
    Case("copy", "copy", ours=Side("copy", copy, 2**24, values=lambda _: 16 * 2**24)),
]


def describe_machine() -> str:
    """Processor, cores, memory, system and package versions, in one sentence."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        line = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        processor = line.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parts = [processor, f"{cores} logical cores"]
    if hasattr(os, "sysconf"):
        parts.append(f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 1e9:.0f} GB")
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    if shutil.which("Rscript"):
        query = ["Rscript", "-e", "cat(format(packageVersion('spatialreg')))"]
        if version := subprocess.run(query, capture_output=True, text=True).stdout:
            versions.append(f"spatialreg {version}")
    return f"{', '.join(parts)}, {platform.system()}; {', '.join(versions)}"
