"""Measuring one side of one case, in a process of its own."""

import gc
import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.cases import Measurement, MissingPeerError, Side, Timed, Values
from benchmarks.harness.release import import_release, release_folder

ROOT = Path(__file__).resolve().parents[2]

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")
# A call this long is made once. Anything shorter gets a warm-up, then repeats for _BUDGET seconds.
_SLOW = 3.0
_BUDGET = 0.7
_TIMEOUT = 1800


def measure_apart(
    module: str, case: str, role: str, threads: int, cpu_time: bool, release: bool = False
) -> Measurement:
    """Measure the side in field `role` of a case in a fresh interpreter."""
    limits = {f"{name}_NUM_THREADS": str(threads) for name in _THREAD_VARIABLES}
    try:
        baseline = [str(release_folder(ROOT))] if release else []
    except MissingPeerError as error:
        return Measurement(problem=str(error), missing=True)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "measurement.pickle")
        arguments = [module, case, role, "cpu" if cpu_time else "wall", str(output), *baseline]
        try:
            child = subprocess.run(
                [sys.executable, "-m", "benchmarks.harness.worker", *arguments],
                cwd=ROOT,
                env=os.environ | limits | {"VECLIB_MAXIMUM_THREADS": str(threads)},
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT,
            )
        except subprocess.TimeoutExpired:
            return Measurement(problem=f"stopped after {_TIMEOUT} s")
        if child.returncode:
            print(child.stderr, file=sys.stderr)
            lines = child.stderr.strip().splitlines()
            killed = child.returncode < 0 or not lines
            return Measurement(problem=f"exit status {child.returncode}" if killed else lines[-1])
        return pickle.loads(output.read_bytes())


def measure(side: Side, cpu_time: bool) -> Measurement:
    """Set up a side and time it in this process."""
    clock = _cpu_seconds if cpu_time else time.perf_counter
    try:
        run = side.setup(*side.args, **side.kwargs)
        _reset_peak_memory()
        first, output = _time(run, clock)
    except MissingPeerError as error:
        return Measurement(problem=str(error), missing=True)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package in ("", "spcore", "reference", "benchmarks"):
            raise
        return Measurement(problem=f"{package} is not installed", missing=True)
    peak = _peak_memory()
    if isinstance(output, Timed):
        times = output.cpu_seconds if cpu_time else output.seconds
        values = _named_values(side, output.values)
        return Measurement(np.ravel(times).tolist(), output.peak_bytes or peak, values, output.note)
    values = _named_values(side, output)
    del output
    times = [first] if first >= _SLOW else []
    while first < _SLOW and (len(times) < 3 or (sum(times) < _BUDGET and len(times) < 2000)):
        times.append(_time(run, clock)[0])
    return Measurement(times, peak, values)


def _cpu_seconds() -> float:
    """Those of this process, and of the children that it has waited for."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _time(run: Callable[[], Any], clock: Callable[[], float]) -> tuple[float, Any]:
    start = clock()
    output = run()
    return clock() - start, output


def _named_values(side: Side, output: Any) -> Values:
    if side.values is not None:
        output = side.values(output)
    if isinstance(output, Mapping):
        return {name: np.array(value, dtype=float) for name, value in output.items()}
    if side.values is not None or isinstance(output, float | int | np.number | np.ndarray):
        return {"result": np.array(output, dtype=float)}
    return {}


def _reset_peak_memory() -> None:
    """Forget what simulating the data needed, where Linux allows it. The data still count."""
    gc.collect()
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return


def _peak_memory() -> float | None:
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text()
        return 1024 * float(status.partition("VmHWM:")[2].split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return None


def _main(module: str, name: str, role: str, clock: str, output: str, release: str = "") -> None:
    if release:
        import_release(Path(release))
    (case,) = (case for case in importlib.import_module(module).CASES if case.name == name)
    Path(output).write_bytes(pickle.dumps(measure(getattr(case, role), clock == "cpu")))


if __name__ == "__main__":
    _main(*sys.argv[1:])
