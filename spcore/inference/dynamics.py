"""What panels with time lags share: the lags' names, horizons, stability and forecast periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.labels import describe_labels
from spcore._base.tables import as_frame
from spcore._data import Design, PanelRows, WideAxes
from spcore._data.axes import first_labelled
from spcore._data.panel_rows import period_axis
from spcore._data.periods import carry_on
from spcore._typing import FloatArray
from spcore.exceptions import InputError

_LISTS = (list, tuple, range, np.ndarray)


class PastTerm(NamedTuple):
    """The response `order` periods back, times the lag weights number `matrix` unless None."""

    name: str
    order: int
    matrix: int | None


@dataclass(frozen=True)
class TimeLags:
    """The orders of the time lags of y and of Wy. The object is true if there are any."""

    own: tuple[int, ...]
    spatial: tuple[int, ...]

    @classmethod
    def of(cls, time_lags: int | Sequence[int], space_time_lags: int | Sequence[int]) -> Self:
        """Read each argument: a number p for the orders 1 … p, or a list of orders."""
        return cls(_orders(time_lags, "time_lags"), _orders(space_time_lags, "space_time_lags"))

    def __bool__(self) -> bool:
        return bool(self.own or self.spatial)

    @property
    def presample(self) -> int:
        """The number of first periods that serve only as lags."""
        return max((0, *self.own, *self.spatial))

    def terms(self, lag_names: Sequence[str]) -> list[PastTerm]:
        """The terms that go with the spatial lags called `lag_names`.

        The brackets of a name hold the matrix's number, if the weights came as a list, and then the
        order, unless the first is the only one.
        """
        terms = [PastTerm(_label("time_lag", "", q, self.own), q, None) for q in self.own]
        for matrix, name in enumerate(lag_names):
            number = name.removeprefix("lag").strip("[]")
            for q in self.spatial:
                terms.append(PastTerm(_label("space_time_lag", number, q, self.spatial), q, matrix))
        return terms


def _orders(value: Any, name: str) -> tuple[int, ...]:
    if not isinstance(value, _LISTS):
        check_count(name, value, 0)
        return tuple(range(1, value + 1))
    for order in value:
        check_count(f"Each of {name}", order, 1)
    return tuple(sorted({int(order) for order in value}))


def _label(stem: str, number: str, order: int, orders: tuple[int, ...]) -> str:
    inside = [part for part in (number, "" if orders == (1,) else str(order)) if part]
    return f"{stem}[{','.join(inside)}]" if inside else stem


@dataclass(frozen=True)
class Timing:
    """When effects are wanted. Without `horizons` a table has no level for them."""

    horizons: tuple[int, ...] | None
    cumulative: bool
    long_run: bool

    @classmethod
    def of(cls, horizons: Any, cumulative: bool, long_run: bool) -> Self:
        """Read the last horizon, or a list of horizons."""
        if horizons is None:
            if cumulative and not long_run:
                raise InputError("cumulative=True needs horizons; for all time, use long_run=True.")
            return cls(None, cumulative, long_run)
        if long_run:
            raise InputError("Give horizons or long_run=True, not both.")
        if not isinstance(horizons, _LISTS):
            check_count("horizons", horizons, 0)
            horizons = range(horizons + 1)
        if len(horizons) == 0:
            raise InputError("horizons is empty.")
        for horizon in horizons:
            check_count("Each horizon", horizon, 0)
        return cls(tuple(sorted(set(map(int, horizons)))), cumulative, long_run)

    @property
    def steps(self) -> int:
        """How many periods must be computed."""
        return 1 if self.horizons is None else self.horizons[-1] + 1

    def select(self, effects: FloatArray) -> FloatArray:
        """The wanted values from an array whose last axis holds every step."""
        effects = effects.cumsum(axis=-1) if self.cumulative else effects
        return effects[..., list(self.horizons or [0])]

    def index(self, *levels: pd.Index | None) -> pd.MultiIndex:
        """The product of the `levels` that are not None, and the horizons."""
        last = None if self.horizons is None else pd.Index(self.horizons, name="horizon")
        return pd.MultiIndex.from_product([one for one in (*levels, last) if one is not None])


def horizons_and_level(first: Any, level: float) -> tuple[Any, float]:
    """Read the first argument of ``impacts``: a fraction is the level, and the rest horizons."""
    if not (isinstance(first, float | np.floating) and 0 < first < 1):
        return first, level
    if level not in (0.95, first):
        raise TypeError(f"The level is given twice, as {first} and {level}. Horizons are integers.")
    return None, float(first)


@dataclass(frozen=True, repr=False)
class DynamicStability:
    """Whether shocks die out over time. The object is true if they do.

    Attributes
    ----------
    spectral_radius
        The largest modulus among the eigenvalues of the fitted dynamics.

    Examples
    --------
    >>> from spcore.hsar import Stability
    >>> Stability(0.8)
    The dynamics are stable: their spectral radius is 0.8000.
    """

    spectral_radius: float

    @property
    def stable(self) -> bool:
        """Whether the effect of every shock dies out."""
        return self.spectral_radius < 1

    def __bool__(self) -> bool:
        return self.stable

    def __repr__(self) -> str:
        verdict = "stable" if self.stable else "not stable"
        return f"The dynamics are {verdict}: their spectral radius is {self.spectral_radius:.4f}."


def require_long_run(stability: DynamicStability) -> None:
    """Refuse long-run effects of dynamics that are not stable."""
    if not stability:
        raise InputError(f"There are no long-run effects. {stability}")


def later_regressors(
    fitted: PanelRows,
    design: Design,
    data: Any,
    response: Any = None,
    *,
    dynamic: bool,
    future: bool = False,
) -> tuple[PanelRows, FloatArray]:
    """The rows of new data on the fitted units in any periods, and x without Durbin columns."""
    if fitted.axes is None:
        assert design.spec is not None
        frame = as_frame(data)
        rows = PanelRows.of_table(frame, fitted.unit, fitted.time, fitted.units)
        rows.grid.require_balanced(
            "Every unit needs every period: drop those periods, or fill the gaps."
        )
        if dynamic:
            rows.require_consecutive("time lags")
        return rows, rows.to_grid(design.spec.transform(frame))
    shape, n, k = np.shape(data), len(fitted.units), len(design.names) - len(design.durbin)
    shape = (*shape, 1) if len(shape) == 2 else shape
    if len(shape) != 3 or (shape[0], shape[2]) != (n, k) or shape[1] == 0:
        raise InputError(f"x must have the shape ({n}, periods, {k}), not {shape}.")
    (index, wide), axes = first_labelled((response, data), shape[:2]), fitted.axes
    if wide is not None or future or shape[1] != len(axes.columns):
        units = axes.rows.like(index, "x", later=True)
        axes = WideAxes(units, period_axis(wide, shape[1]))
    x = float_array(axes.read(data, "x"), "x").reshape(shape)
    return PanelRows.of_axes(axes, fitted.units), x


def future_regressors(
    fitted: PanelRows, design: Design, data: Any, steps: int | None, *, dynamic: bool
) -> tuple[pd.Index, FloatArray]:
    """A forecast's periods or horizons, and x without Durbin columns: from `data`, or held.

    In a `dynamic` model a table's periods must carry on directly from the `fitted` ones.
    """
    if (data is None) == (steps is None):
        raise InputError("Give either the future regressors as data, or the number of steps.")
    if steps is not None:
        check_count("steps", steps, 1)
        x = design.x[..., : len(design.names) - len(design.durbin)]
        if np.ptp(x, axis=1).any():
            raise InputError("The regressors vary over time, so give their future values as data.")
        x = np.repeat(x[:, -1:], steps, axis=1)
    else:
        rows, x = later_regressors(fitted, design, data, dynamic=dynamic, future=True)
    if steps is not None or rows.frame is None:
        return pd.Index(np.arange(1, x.shape[1] + 1), name="horizon"), x
    earlier, later = fitted.grid.periods, rows.grid.periods
    if dynamic and not carry_on(earlier, later):
        raise InputError(
            f"A forecast starts right after {describe_labels(earlier[-1:])} and "
            f"skips no period, but the new data have {describe_labels(later)}."
        )
    return later, x
