"""The one runner for Monte Carlo studies and bootstraps."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore._progress import progress_bar
from spcore._typing import FloatArray, IntArray, Seed
from spcore.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    FactorizationError,
    InputError,
    ParameterSpaceError,
)
from spcore.inference.notices import Notice, collect_notices
from spcore.inference.parallel import parallel_map

Task = Callable[[np.random.Generator], Any]
Failures = tuple[type[Exception], ...]

_FAILURES = (ConvergenceError, FactorizationError, ParameterSpaceError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """The outcome of `monte_carlo`.

    Attributes
    ----------
    values : ndarray
        What the successful draws returned, stacked along the first axis.
    index : ndarray of int
        The numbers of those draws.
    names : Index or None
        The labels of the columns, if the task returned a Series or a mapping.
    errors : mapping of str to int
        How many draws failed for each reason.
    flags : mapping of str to int
        How many draws raised each notice.

    Examples
    --------
    >>> draws = monte_carlo(lambda rng: {"a": rng.random(), "b": 1.0}, 20, rng=0)
    >>> draws.to_frame().shape, draws.failed
    ((20, 2), 0)
    """

    values: FloatArray
    index: IntArray
    names: pd.Index | None
    errors: Mapping[str, int]
    flags: Mapping[str, int]

    @property
    def failed(self) -> int:
        """The number of draws that gave no value."""
        return sum(self.errors.values())

    @property
    def notices(self) -> tuple[Notice, ...]:
        """A ``"failed_draws"`` notice if any failed, which warns if over one in twenty did."""
        if not self.failed:
            return ()
        total = self.failed + len(self)
        message = f"{self.failed} of {total} draws failed and were left out."
        category = ConvergenceWarning if self.failed > total / 20 else None
        return (Notice("failed_draws", message, category),)

    def cov(self) -> FloatArray:
        """The sample covariance matrix of the values.

        Returns
        -------
        ndarray
            A row and a column for each number that a draw returns.
        """
        if len(self) < 2:
            raise ConvergenceError("A covariance needs at least two successful draws.")
        return np.atleast_2d(np.cov(self.values.reshape(len(self), -1), rowvar=False))

    def to_frame(self) -> pd.DataFrame:
        """The values as a table.

        Returns
        -------
        DataFrame
            One row for each successful draw, indexed by its number.
        """
        rows = self.values.reshape(len(self), -1)
        return pd.DataFrame(rows, index=pd.Index(self.index, name="draw"), columns=self.names)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Draws({len(self)} of shape {self.values.shape[1:]}, {self.failed} failed)"


class _Outcome(NamedTuple):
    value: Any
    error: str | None
    flags: set[str]


def fixed_seed(rng: Seed) -> Seed:
    """`rng`, or a constant in place of None, so that a fit that simulates is reproducible.

    Parameters
    ----------
    rng : int, SeedSequence, Generator or None
        The caller's seed.

    Returns
    -------
    int, SeedSequence or Generator
        A seed that is never None.
    """
    return 0 if rng is None else rng


def monte_carlo(
    task: Task,
    draws: int,
    *,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    failures: Failures = _FAILURES,
    label: str = "Draws",
) -> Draws:
    """Call ``task(generator)`` `draws` times, each with a random stream of its own.

    The task returns a number, an array, a Series or a mapping of numbers. A draw fails, and is
    counted, if it returns None or raises one of `failures`; any other error ends the run. The
    warnings of fits inside the task are counted in `Draws.flags` instead of being issued.

    Draw i depends only on `rng` and i, so the numbers do not depend on `n_jobs` or on the joblib
    back end, which ``joblib.parallel_config`` selects.

    Parameters
    ----------
    task : callable
        A function of a `numpy.random.Generator` that makes one draw.
    draws : int
        The number of draws.
    rng : int, SeedSequence or Generator, optional
        The seed. By default each run differs.
    n_jobs : int or None
        The number of joblib workers: -1 for one a core, None for what joblib is configured to use.
        A worker has no more threads than the caller, nor than its share of the cores.
    progress : bool, optional
        Whether to show a bar. By default it appears after three seconds.
    failures : tuple of exception classes
        The errors that fail one draw. By default, those of convergence, factorization and the
        parameter space.
    label : str
        The text beside the bar.

    Returns
    -------
    Draws
        The values of the successful draws, and counts of the failures and notices.

    Raises
    ------
    ConvergenceError
        If every draw fails.

    Examples
    --------
    >>> monte_carlo(lambda rng: rng.normal(size=3), 100, rng=0)
    Draws(100 of shape (3,), 0 failed)
    """
    if not callable(task):
        raise TypeError(f"task must be a function of a random generator, not {task!r}.")
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"draws must be a positive integer, not {draws!r}.")
    draw = partial(_draw, task, _root_sequence(rng), failures)
    outcomes = parallel_map(draw, range(draws), n_jobs)
    return _gather(list(progress_bar(outcomes, progress, label=label, total=draws)))


def _root_sequence(rng: Seed) -> np.random.SeedSequence:
    if isinstance(rng, np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.Generator):
        return np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
    return np.random.SeedSequence(rng)


def _draw(task: Task, root: np.random.SeedSequence, failures: Failures, number: int) -> _Outcome:
    # This is the child that root.spawn would give, without changing the caller's sequence.
    stream = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, number))
    with collect_notices() as notices:
        try:
            value = task(np.random.default_rng(stream))
            error = "the task returned None" if value is None else None
        except failures as failure:
            value, error = None, f"{type(failure).__name__}: {failure}"
    return _Outcome(value, error, {notice.flag for notice in notices})


def _gather(outcomes: list[_Outcome]) -> Draws:
    errors = Counter(outcome.error for outcome in outcomes if outcome.error is not None)
    index = [number for number, outcome in enumerate(outcomes) if outcome.error is None]
    if not index:
        raise ConvergenceError(
            f"All {len(outcomes)} draws failed; the commonest cause: {errors.most_common(1)[0][0]}"
        )
    values = [outcomes[number].value for number in index]
    names = None
    if isinstance(values[0], Mapping | pd.Series):
        # A frame aligns the draws by label, should their order differ.
        frame = pd.DataFrame([dict(value.items()) for value in values])
        names = pd.Index(list(frame.columns))
        if isinstance(values[0], pd.Series) and names.equals(values[0].index):
            names = values[0].index
        values = frame.to_numpy()
    try:
        stacked = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The task must return numbers of the same shape in every draw, such as result.params."
        ) from error
    flags = Counter(flag for outcome in outcomes for flag in sorted(outcome.flags))
    return Draws(stacked, np.array(index, dtype=np.int64), names, dict(errors), dict(flags))


def mirrored_mean(
    statistic: Callable[[FloatArray], FloatArray],
    draw: Callable[[np.random.Generator], FloatArray],
    draws: int,
    rng: Seed,
    progress: bool | None,
    label: str,
) -> tuple[FloatArray, FloatArray]:
    """The mean of a statistic of symmetric errors, each used with both signs; and its error."""
    generator, pairs = np.random.default_rng(fixed_seed(rng)), max(2, -(-draws // 2))
    mean, squares = np.zeros(()), np.zeros(())
    for count in progress_bar(range(1, pairs + 1), progress, label=label):
        shocks = draw(generator)
        gap = (statistic(shocks) + statistic(-shocks)) / 2 - mean
        mean = mean + gap / count
        squares = squares + gap**2 * (1 - 1 / count)
    return mean, np.sqrt(squares / (pairs * (pairs - 1)))
