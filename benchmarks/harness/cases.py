"""What a benchmark declares, and what measuring it gives."""

import importlib
import pkgutil
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

Values = Mapping[str, np.ndarray]


class MissingPeerError(Exception):
    """A program or data set that one side needs is not on this machine."""


class Side:
    """One program on one problem: ``setup(*args, **kwargs)`` returns the function to time.

    `values`, which is not timed, turns that function's output into a mapping of named numbers or
    arrays, for the agreement check and the case's figures. Output that is already such a mapping,
    a number or an array needs none. Sides with the same set-up and arguments are measured once.

    With `release`, the side runs on the first release of spcore. Its module must import there too.
    """

    def __init__(
        self,
        label: str,
        setup: Callable[..., Callable[[], Any]],
        *args: Any,
        values: Callable[[Any], Any] | None = None,
        release: bool = False,
        **kwargs: Any,
    ) -> None:
        self.label, self.setup, self.args, self.kwargs = label, setup, args, kwargs
        self.values, self.release = values, release

    @property
    def key(self) -> tuple[Any, str]:
        """Equal for sides that do the same work."""
        return self.setup, repr((self.release, self.args, sorted(self.kwargs.items())))


@dataclass(frozen=True)
class Timed:
    """Output of a function that keeps its own time: an outside program, or an extrapolation.

    Such a function is called once. `note`, which the report shows, says what was done.
    """

    seconds: Sequence[float]
    cpu_seconds: Sequence[float]
    values: Any = None
    peak_bytes: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Measurement:
    """The times of one side, its process's peak memory and its `values`; or else a `problem`."""

    times: Sequence[float] = ()
    peak_bytes: float | None = None
    values: Values = field(default_factory=dict)
    note: str = ""
    problem: str = ""
    missing: bool = False

    @property
    def seconds(self) -> float:
        """The median time."""
        return statistics.median(self.times)


@dataclass(frozen=True)
class Case:
    """One row of the report.

    Beside `ours` stands a `peer`, which solves the same problem and must agree, or a `yardstick`,
    which does other work: its time is published for scale, with no ratio. Every value named by
    both sides, and standard errors should be among them, must satisfy
    |ours − peer| ≤ `tolerance` · max(|peer|, `floor`). If `tolerance` maps names to limits,
    only those are compared. ``agree(ours, peer) -> (bool, text)`` replaces that rule.

    `two_threads` measures one thread's time over that of two.
    `smaller` is our side at a tenth of the size, for growth. ``figures(ours, machine)`` returns
    extra ``{label: text}`` from our `Measurement` and the machine's ``dgemm_rate`` (flop/s) and
    ``copy_rate`` (bytes read and written a second).

    `quick` cases make up the default run; `headline` cases are drawn in the chart.
    """

    name: str
    title: str
    _: KW_ONLY
    ours: Side
    peer: Side | None = None
    yardstick: Side | None = None
    tolerance: float | Mapping[str, float] = 1e-6
    floor: float = 1.0
    agree: Callable[[Values, Values], tuple[bool, str]] | None = None
    two_threads: bool = False
    smaller: Side | None = None
    figures: Callable[[Measurement, Any], Mapping[str, str]] | None = None
    quick: bool = False
    headline: bool = False
    note: str = ""

    def __post_init__(self) -> None:
        if self.peer and self.yardstick:
            raise ValueError(f"{self.name}: give a peer or a yardstick, not both.")


def discover(package: str = "benchmarks.speed") -> Iterator[tuple[str, list[Case] | Exception]]:
    """Each module's name with its cases, or with the error that kept it from loading."""
    for info in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        try:
            yield info.name, getattr(importlib.import_module(info.name), "CASES", [])
        except Exception as error:
            yield info.name, error
