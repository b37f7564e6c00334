"""A cross-section as an exponential mean: log E y = log(exposure) + S⁻¹(Xβ + effects)."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.arrays import float_array
from spcore._base.labels import counted, describe_labels, match_ids
from spcore._data import Absorbed, CrossSection, Parameters
from spcore._data.formula.columns import plain_column
from spcore._data.rows import by_name, is_name
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError
from spcore.inference.exponential.mean import EffectDummies, ExponentialMean, LagFilter
from spcore.linalg import Factor, SpatialFilter


class CategoryDummies(EffectDummies):
    """A dummy for every absorbed category, redundant or not."""

    def __init__(self, absorbed: Absorbed) -> None:
        self.absorbed, self.size = absorbed, len(absorbed.kept)
        self._matrix = absorbed.all_dummies
        self._last = np.ones(self._matrix.shape[0], dtype=bool), absorbed

    def spread(self, effects: FloatArray) -> FloatArray:
        return np.asarray(self._matrix @ effects.T).T

    def sums(self, values: FloatArray) -> FloatArray:
        return np.asarray(self._matrix.T @ values.T).T

    def solver(self, weight: FloatArray) -> Callable[[FloatArray], FloatArray]:
        absorbed = self._among(weight > 0)
        projection = absorbed.projection(weight)

        def solve(sums: FloatArray) -> FloatArray:
            effects = np.zeros(sums.shape)
            if len(sums):
                effects[:, absorbed.kept] = projection.solve(sums[:, absorbed.kept].T).T
            return effects

        return solve

    def leverage(self, weight: FloatArray) -> FloatArray:
        return self._among(weight > 0).projection(weight).leverages

    @property
    def index(self) -> pd.Index:
        """(set, category) for each dummy."""
        return self.absorbed.table(np.zeros(self.absorbed.rank)).index

    def read(self, effects: Any) -> FloatArray:
        """A caller's effects, by (set, category) or, for one set, by category."""
        if not isinstance(effects, pd.Series | Mapping):
            raise TypeError("effects must be a Series or a mapping, by category.")
        given, sets, parts = pd.Series(effects), self.absorbed.sets, []
        for one in sets:
            own = given
            if given.index.nlevels > 1 or len(sets) > 1:
                if one.name not in given.index.get_level_values(0):
                    raise InputError(f"effects must go by (set, category), and lack {one.name!r}.")
                own = given.xs(one.name)
            found = match_ids(one.levels, own.index, what="absorb", where="effects")
            parts.append(float_array(own.iloc[found], "effects"))
        return np.concatenate(parts)

    def change(self, frame: pd.DataFrame) -> sparse.csr_array:
        """How the independent dummies differ in a later table of the same rows."""
        absorbed = self.absorbed
        if not all(one.is_column for one in absorbed.sets):
            return sparse.csr_array(absorbed.dummies.shape)
        return absorbed.new_dummies(frame) - absorbed.dummies

    def _among(self, rows: BoolArray) -> Absorbed:
        """The effects of the rows that have weight, which are nearly always the same rows."""
        last = self._last
        if not np.array_equal(rows, last[0]):
            self._last = last = rows, self.absorbed.restrict(rows)
        return last[1]


@dataclass(frozen=True, eq=False)
class _RowFilter(LagFilter):
    """`factor` is None where S = I."""

    matrices: tuple[sparse.csr_array, ...]
    lags: FloatArray
    factor: Factor | None

    def solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        if self.factor is None or not len(values):
            return values.copy()
        return np.ascontiguousarray(self.factor.solve(values.T, transpose).T)

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        return values - np.array([self.lags @ self.slopes(one, transpose) for one in values])

    def slopes(self, vector: FloatArray, transpose: bool = False) -> FloatArray:
        lagged = [(w.T if transpose else w) @ vector for w in self.matrices]
        return np.reshape(lagged, (len(lagged), len(vector)))


@dataclass(frozen=True, eq=False)
class PoissonProblem(ExponentialMean):
    """The arrays of `inputs`. `exposure` is the name of its column, if it came from one."""

    dummies: CategoryDummies | None
    inputs: CrossSection
    exposure: Hashable | None
    exact: bool | None = None

    @classmethod
    def of(cls, inputs: CrossSection, exposure: Any, absorbed: Absorbed | None) -> Self:
        design, rows = inputs.design, inputs.rows
        offset: FloatArray | float = 0.0
        exposure = by_name(exposure, rows)
        if exposure is not None:
            offset = log_exposure(rows.per_row(exposure, "exposure"))[rows.sources]
        return cls(
            y=design.y if design.response else np.zeros(len(rows)),
            present=np.ones(len(rows), dtype=bool),
            offset=offset,
            dummies=None if absorbed is None else CategoryDummies(absorbed),
            names=Parameters.of(design, inputs.spatial).names,
            scales=np.array([1 / w.sum(axis=1).max() for w in inputs.matrices.lag]),
            inputs=inputs,
            exposure=exposure if is_name(exposure) else None,
        )

    @cached_property
    def engine(self) -> SpatialFilter | None:
        """The lag weights, analysed."""
        matrices = self.inputs.matrices.lag
        return SpatialFilter(list(matrices)).with_probes(exact=self.exact) if matrices else None

    def takes_any_rows(self, exposed: bool) -> bool:
        """Whether new data alone give a row's rate, or if `exposed` its mean."""
        sets = self.dummies.absorbed.sets if self.dummies else ()
        given = exposed and self.exposure is None and np.ndim(self.offset) > 0
        return not (self.inputs.spatial.weights or given) and all(one.is_column for one in sets)

    def regressors(self) -> FloatArray:
        return self.inputs.design.x.T.copy()

    def contains(self, lags: FloatArray) -> bool:
        return self.engine is None or self.engine.contains(lags)

    def _new_filter(self, lags: FloatArray) -> LagFilter:
        factor = self.engine.factor(lags) if lags.any() and self.engine else None
        return _RowFilter(self.inputs.matrices.lag, lags, factor)

    def describe(self, cells: BoolArray) -> str:
        rows = self.inputs.rows
        labels = rows.labels[cells[rows.place]]
        return f"{counted(len(labels), 'row')}: {describe_labels(labels)}"

    def category_effects(self, lags: FloatArray, effects: FloatArray) -> FloatArray:
        """The effect inside S⁻¹ of every category.

        Where α is −∞, so is that category's effect, and those of its neighbours have no limit.
        """
        assert self.dummies is not None
        found = self.inside(lags, effects).copy()
        reached = self.filter(lags).slopes(np.where(self.live, 0.0, 1.0)).any(axis=0) & self.live
        touched, live = self.dummies.sums(np.array([reached, self.live], dtype=np.float64)) > 0
        found[touched], found[~live] = np.nan, -np.inf
        return found


def log_exposure(exposure: pd.Series) -> FloatArray:
    """The logarithms of positive numbers."""
    column = plain_column(exposure)
    if column.dtype.kind not in "iuf":
        raise InputError(f"exposure must be numbers, but has {describe_labels(column.unique())}.")
    values = column.to_numpy(dtype=np.float64)
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"exposure must be positive and finite, but is not in {counted(int(bad.sum()), 'row')}"
            f": {describe_labels(column.index[bad])}. Give it in levels, not as a logarithm. To "
            "leave a unit out, remove it from both the data and the weights."
        )
    return np.log(values)
