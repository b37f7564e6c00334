"""Turning a case into a row of results: measure its sides and check that they agree."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.harness import machine
from benchmarks.harness.cases import Case, Measurement, Side, Values
from benchmarks.harness.worker import measure_apart


@dataclass
class Row:
    """What the report says of one case. A `peer` did the same work, and a yardstick did not."""

    name: str
    title: str
    group: str
    setting: str
    headline: bool = False
    seconds: float | None = None
    runs: int = 0
    peak_bytes: float | None = None
    other: str = ""
    peer: bool = False
    other_seconds: float | None = None
    other_peak_bytes: float | None = None
    speedup: float | None = None
    agreement: str = ""
    thread_gain: float | None = None
    growth: float | None = None
    notes: list[str] = field(default_factory=list)
    failed: bool = False


class Runner:
    """Measures cases under one setting, and each distinct side only once."""

    def __init__(self, threads: int = 1, cpu_time: bool = False) -> None:
        self.threads, self.cpu_time = threads, cpu_time
        self._measured: dict[Any, tuple[Side, Measurement]] = {}

    @cached_property
    def setting(self) -> str:
        """The date, clock, thread count and machine."""
        clock = "CPU time" if self.cpu_time else "wall time"
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        return f"{date.today()}, {clock}, {threads} on each side. {machine.describe_machine()}."

    @property
    def dgemm_rate(self) -> float:
        """Floating-point operations a second in a large matrix product."""
        return self._rate(machine.CASES[0])

    @property
    def copy_rate(self) -> float:
        """Bytes read and written a second in a large copy."""
        return self._rate(machine.CASES[1])

    def run(self, module: str, case: Case) -> Row:
        """Measure everything that `case` declares."""
        row = Row(case.name, case.title, module.rpartition(".")[2], self.setting, case.headline)
        row.notes += [case.note] if case.note else []
        ours = self._side(row, module, case, "ours")
        if ours is not None:
            row.seconds, row.runs, row.peak_bytes = ours.seconds, len(ours.times), ours.peak_bytes
            self._compare(row, module, case, ours)
            self._scale(row, module, case, ours)
            if case.figures:
                row.notes += [f"{key}: {text}" for key, text in case.figures(ours, self).items()]
        return row

    def _compare(self, row: Row, module: str, case: Case, ours: Measurement) -> None:
        side = case.peer or case.yardstick
        if side is None:
            return
        row.other, row.peer = side.label, case.peer is not None
        other = self._side(row, module, case, "peer" if case.peer else "yardstick")
        if other is None:
            return
        row.other_seconds, row.other_peak_bytes = other.seconds, other.peak_bytes
        if case.peer:
            agreed, row.agreement = check_agreement(case, ours.values, other.values)
            if not agreed:
                row.failed = True
                row.notes.append("the two sides disagree, so no ratio is reported")
                return
        row.speedup = other.seconds / ours.seconds

    def _scale(self, row: Row, module: str, case: Case, ours: Measurement) -> None:
        if case.smaller and (smaller := self._side(row, module, case, "smaller")):
            row.growth = ours.seconds / smaller.seconds
        # CPU time cannot show what a second thread saves.
        if case.two_threads and not self.cpu_time:
            one, two = (self._side(row, module, case, "ours", threads) for threads in (1, 2))
            if one is None or two is None:
                return
            if all(np.allclose(two.values[k], v, 1e-6, 1e-9, True) for k, v in one.values.items()):
                row.thread_gain = one.seconds / two.seconds
            else:
                row.failed = True
                row.notes.append("the results depend on the number of threads")

    def _side(
        self, row: Row, module: str, case: Case, role: str, threads: int | None = None
    ) -> Measurement | None:
        """A side's measurement; or None, with the reason noted on the row."""
        found, label = self._measure(module, case, role, threads), getattr(case, role).label
        if found.problem:
            row.notes.append(f"{label} {'missing' if found.missing else 'failed'}: {found.problem}")
            row.failed |= not found.missing
            return None
        if found.note and found.note not in row.notes:
            row.notes.append(found.note)
        return found

    def _measure(self, module: str, case: Case, role: str, threads: int | None) -> Measurement:
        side, threads = getattr(case, role), threads or self.threads
        earlier, found = self._measured.get((side.key, threads), (None, None))
        needs_values = role == "peer" or (role == "ours" and (case.peer or case.figures))
        if found is None or (needs_values and _code(earlier.values) != _code(side.values)):
            found = measure_apart(module, case.name, role, threads, self.cpu_time, side.release)
            self._measured[side.key, threads] = side, found
        return found

    def _rate(self, case: Case) -> float:
        found = self._measure(machine.__name__, case, "ours", None)
        return float(found.values["result"]) / found.seconds


def check_agreement(case: Case, ours: Values, peer: Values) -> tuple[bool, str]:
    """Whether the two sides found the same answer, and the largest difference in words."""
    if case.agree:
        agreed, text = case.agree(ours, peer)
        return bool(agreed), text
    limits = case.tolerance
    if not isinstance(limits, Mapping):
        limits = {name: limits for name in ours if name in peer}
    if not limits:
        return False, "no value in common"
    gaps = {}
    for name in limits:
        if name not in ours or name not in peer or ours[name].size != peer[name].size:
            return False, f"{name} cannot be compared"
        mine, theirs = ours[name].ravel(), peer[name].ravel()
        gaps[name] = np.max(
            np.abs(mine - theirs) / np.maximum(np.abs(theirs), case.floor or 1e-300)
        )
    if apart := [name for name in limits if not gaps[name] <= limits[name]]:
        return False, f"{apart[0]} differs by {gaps[apart[0]]:.1e}"
    return True, f"{max(gaps.values()):.0e}"


def _code(function: Any) -> Any:
    """Equal for a function and itself, and for the copies that one lambda makes in a loop."""
    plain = hasattr(function, "__code__") and not (function.__closure__ or function.__defaults__)
    return function.__code__ if plain else function
