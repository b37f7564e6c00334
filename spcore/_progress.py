"""One line on standard error that says what a long call is doing, and how far it has come.

Work is a stack of `Stage`s for each thread. Entering one costs a microsecond and draws nothing.
A watcher thread, which lives only while there is work, draws the stacks that have lasted three
seconds, so the line keeps time through a long kernel too.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from functools import wraps
from types import FunctionType
from typing import Any, ParamSpec, Self, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

_PATIENCE = 3.0
_INTERVAL = 0.5


class Stage:
    """A context for a piece of work, which may count `done` of `total` equal steps.

    With `progress` True the line shows at once. With False, this stage and those in it do not.
    """

    def __init__(self, label: str, progress: bool | None = None, total: int | None = None) -> None:
        self.label, self.progress, self.total, self.done = label, progress, total, 0

    def __enter__(self) -> Self:
        self.started, self._work = time.monotonic(), _watcher.push(self)
        if self.progress:
            self._work.draw()
        return self

    def __exit__(self, *error: object) -> None:
        _watcher.pop(self._work, self)

    def measure(self) -> tuple[float, str] | None:
        """The share done, and the same in words; None if that is not known."""
        if not self.total:
            return None
        words, spent = f"{self.done:,}/{self.total:,}", time.monotonic() - self.started
        if 0 < self.done < self.total:
            words += f", {_clock(spent * (self.total / self.done - 1))} left"
        return min(self.done / self.total, 1.0), words


class Search(Stage):
    """An iteration, whose share done is that of the digits between its first error and `tol`."""

    def __init__(self, tol: float, label: str = "search") -> None:
        super().__init__(label)
        self._tol, self._first, self._least = tol, math.nan, math.inf

    def reach(self, error: float) -> None:
        """Record one more step, which has left this `error`."""
        self._first = self._first if self.done else error
        self._least, self.done = min(self._least, error), self.done + 1

    def measure(self) -> tuple[float, str]:
        share = 0.0
        if self._tol < self._first < math.inf:
            gained = math.log(self._first / max(self._least, self._tol))
            share = gained / math.log(self._first / self._tol)
        return share, f"step {self.done}"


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
    if total is None and isinstance(iterable, Sized):
        total = len(iterable)
    with Stage(label, progress, total) as stage:
        for item in iterable:
            yield item
            stage.done += 1


def staged(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator that makes each call a `Stage`, which follows any ``progress`` argument."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            progress = kwargs.get("progress")
            with Stage(label, None if progress is None else bool(progress)):
                return function(*args, **kwargs)

        return call

    return decorate


def staged_methods(owner: type[T]) -> type[T]:
    """A class decorator: the constructor and each public method are `staged` by their names."""
    for name, member in list(vars(owner).items()):
        if name == "__init__" or not name.startswith("_"):
            stage = staged(owner.__name__ if name == "__init__" else name)
            if isinstance(member, FunctionType):
                setattr(owner, name, stage(member))
            elif isinstance(member, classmethod):
                setattr(owner, name, classmethod(stage(member.__func__)))
    return owner


def erase_line() -> None:
    """Make room for a warning. The line returns if the work goes on."""
    if work := _watcher.works.get(threading.get_ident()):
        work.erase()


class _Work:
    """One thread's stages, outermost first, and the line that shows them."""

    def __init__(self) -> None:
        self.thread, self.lock = threading.get_ident(), threading.Lock()
        self.stages: list[Stage] = []
        self._bar: Any = None

    def draw(self) -> None:
        # A closed or absent stream must not stop the work.
        with self.lock, suppress(OSError, ValueError, AttributeError):
            if (line := self._line()) is None:
                return
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(total=1, bar_format=" ", leave=False)
            self._bar.n, self._bar.bar_format = line
            self._bar.refresh()

    def erase(self) -> None:
        with self.lock, suppress(OSError, ValueError, AttributeError):
            bar, self._bar = self._bar, None
            if bar is not None:
                bar.close()

    def _line(self) -> tuple[float, str] | None:
        """The share done, and tqdm's format. The bar is that of the outermost stage that counts."""
        stages = []
        for stage in self.stages.copy():
            if stage.progress is not None and not stage.progress:
                break
            stages.append(stage)
        if not stages:
            return None
        spent = time.monotonic() - stages[0].started
        wanted = spent >= _PATIENCE and os.environ.get("SPCORE_PROGRESS") != "0"
        if not (wanted or any(stage.progress for stage in stages)):
            return None
        counted = [(stage, found) for stage in stages if (found := stage.measure())]
        # A loop of one or two steps says less than one inside it.
        counted.sort(key=lambda pair: pair[0].total in (1, 2))
        if not counted:
            return 0.0, f"{_names(stages[0], stages[-1])} [{_clock(spent)}]"
        main, (share, words) = counted[0]
        inner = "" if stages[-1] is main else f", {_names(stages[-1])}"
        meter = "{percentage:3.0f}%|{bar:20}|"
        return share, f"{_names(stages[0], main)} {meter} {words}{inner} [{_clock(spent)}]"


class _Watcher:
    """The work of all threads."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all work, as a forked process must."""
        self.works: dict[int, _Work] = {}
        self._lock, self._running = threading.Lock(), False

    def push(self, stage: Stage) -> _Work:
        work = self.works.get(threading.get_ident())
        if work is None:
            work = _Work()
            with self._lock:
                self.works[work.thread] = work
                idle, self._running = not self._running, True
            if idle:
                # Where no thread can start, the work goes on unwatched.
                with suppress(RuntimeError):
                    threading.Thread(target=self._watch, name="spcore", daemon=True).start()
        work.stages.append(stage)
        return work

    def pop(self, work: _Work, stage: Stage) -> None:
        """End a stage, with any inside it that an exception or an unfinished loop left open."""
        if stage in work.stages:
            del work.stages[work.stages.index(stage) :]
            if not work.stages:
                self.works.pop(work.thread, None)
                work.erase()

    def _watch(self) -> None:
        while True:
            time.sleep(_INTERVAL)
            with self._lock:
                works = list(self.works.copy().values())
                self._running = bool(works)
            if not works:
                return
            for work in works:
                work.draw()


def _names(*stages: Stage) -> str:
    """The distinct labels, with their braces made safe in a format."""
    labels = dict.fromkeys(stage.label for stage in stages if stage.label)
    return ": ".join(labels).replace("{", "{{").replace("}", "}}")


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watcher.reset)
