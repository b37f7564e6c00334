"""A model's parameters by name, and values given for them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.labels import counted, describe_labels
from spcore._data.design import Design
from spcore._data.spatial import SpatialTerms
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError

ValuesLike: TypeAlias = pd.Series | Mapping[str, float] | ArrayLike
StartsLike: TypeAlias = int | ValuesLike | Sequence[ValuesLike] | pd.DataFrame

# The total weight on the lag and on the error process. Rival optima trade one for the other.
_SPLITS = np.array([[0, 0, 0], [0.8, -0.6, 0], [-0.6, 0.8, 0], [0.8, 0.3, 0], [0.3, 0.8, 0]])


@dataclass(frozen=True)
class Parameters:
    """The names of a model's parameters, block by block and in the order of its estimates.

    A search runs over the lag, error and serial blocks, which are the `searched` coefficients.
    """

    regressors: tuple[str, ...]
    lag: tuple[str, ...] = ()
    error: tuple[str, ...] = ()
    serial: tuple[str, ...] = ()
    variance: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, spatial: SpatialTerms, **blocks: tuple[str, ...]) -> Self:
        """The design's columns and the weights' coefficients, and then any further `blocks`."""
        lag, error = (tuple(item.name for item in group) for group in (spatial.lag, spatial.error))
        return cls(design.names, lag, error, **blocks)

    def __post_init__(self) -> None:
        check_regressor_names(self.regressors, self.names[len(self.regressors) :])

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors + self.searched + self.variance

    @property
    def searched(self) -> tuple[str, ...]:
        return self.lag + self.error + self.serial

    def positions(self, block: Sequence[str]) -> IntArray:
        """Where these names stand among all."""
        return np.array([self.names.index(name) for name in block], dtype=np.int64)

    def read_starts(self, starts: StartsLike | None, scales: FloatArray) -> FloatArray:
        """Starting points for the `searched` coefficients, one a row, from the argument `starts`.

        An integer is a number of points to `spread`. Anything else is a point or a list of them,
        and a point is a value for each coefficient, by name or by position.
        """
        names = self.searched
        if starts is None:
            return np.empty((0, len(names)))
        if isinstance(starts, Integral):
            check_count("starts", starts, 0)
            return spread(int(starts), (len(self.lag), len(self.error), len(self.serial)), scales)
        points = [parameter_vector(p, names, "Each of starts") for p in _points(starts, len(names))]
        return np.reshape(points, (len(points), len(names)))


def spread(count: int, sizes: tuple[int, int, int], scales: FloatArray) -> FloatArray:
    """`count` fixed points, beginning with zero, for blocks of lag, error and serial coefficients.

    `scales` holds the natural unit of each coefficient, 1/‖W‖∞ for a matrix W.
    """
    points = np.repeat(_SPLITS[:count] / np.maximum(sizes, 1), sizes, axis=1)
    if count > len(points):
        more = np.random.default_rng(0).uniform(-0.95, 0.95, (count - len(points), sum(sizes)))
        for block in np.split(more, np.cumsum(sizes[:-1]), axis=1):
            block /= np.maximum(np.abs(block).sum(axis=1, keepdims=True) / 0.95, 1)
        points = np.vstack([points, more])
    return points * scales


def _points(starts: Any, size: int) -> list[Any]:
    """One point or several, as a list. With one coefficient, each number is a point."""
    if isinstance(starts, pd.DataFrame):
        return [row for _, row in starts.iterrows()]
    if isinstance(starts, Mapping | pd.Series):
        return [starts]
    listed = list(starts) if np.iterable(starts) and not isinstance(starts, str) else [starts]
    if size > 1 and listed and all(map(np.isscalar, listed)):
        return [listed]
    return [[point] if np.isscalar(point) else point for point in listed]


def parameter_vector(params: ValuesLike, names: Sequence[str], what: str = "params") -> FloatArray:
    """Values in the order of `names`, from a Series or mapping by name, or else by position."""
    if isinstance(params, pd.Series | Mapping):
        given = dict(params.items())
        absent = [name for name in names if name not in given]
        unknown = [name for name in given if name not in names]
        if absent or unknown:
            faults = [f"lacks {describe_labels(absent)}"] if absent else []
            faults += [f"has the unknown {describe_labels(unknown)}"] if unknown else []
            raise InputError(
                f"{what} {' and '.join(faults)}. The parameters are {describe_labels(names, 20)}."
            )
        params = [given[name] for name in names]
    values = float_array(params, what)
    if values.shape != (len(names),):
        raise InputError(
            f"{what} must hold {counted(len(names), 'value')} ({describe_labels(names, 20)}), "
            f"but has shape {values.shape}."
        )
    return values


def check_regressor_names(regressors: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse a regressor that has the name of one of the model's own parameters."""
    if taken := sorted(set(regressors) & set(parameters)):
        raise InputError(f"Rename {describe_labels(taken)}: a parameter has that name.")
