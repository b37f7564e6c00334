"""Fixed effects that are projected out of a model, and not estimated as coefficients.

absorbed = read_absorb(absorb, rows)           # None without effects
absorbed.check_regressors(x, names)            # refuses, by name, what the effects absorb
within = absorbed.projection(weights)          # cheap to repeat with other weights
within.residuals(x), within.leverages
absorbed.table(within.coefficients(y - x @ beta))
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spcore._base.aliases import RowLabels, Table
from spcore._base.labels import describe_labels, factorize_labels, find_ids, sort_order
from spcore._base.tables import as_frame, column
from spcore._data.design import Design
from spcore._data.rank import check_rank
from spcore._data.rows import RowReader, by_name, is_name
from spcore._data.variables import variables_without_a_column
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg import analyze
from spcore.linalg.projection import SparseColumns, SparseProjection, indicators

# One set of labels, or a list or a table of several.
AbsorbLike: TypeAlias = RowLabels | Sequence[RowLabels] | Table

# Eigenvalues of the dummies' correlation matrix that are well below this count as zero.
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Categories:
    """One set of effects: each of the model's rows has a position in `levels`, or −1 for none.

    `is_column` says that the labels came from the column `name`, which new data will have too.
    """

    name: Any
    codes: IntArray
    levels: pd.Index
    is_column: bool = False

    @cached_property
    def sizes(self) -> IntArray:
        """The number of rows in each category."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]


@dataclass(frozen=True, eq=False)
class Absorbed:
    """One or several sets of fixed effects, over a model's rows along flattened arrays.

    Redundant dummies are left out, which sets their effects to zero. For two sets that is the first
    category of the second, in each part of the data that shared categories connect.
    """

    sets: tuple[Categories, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Absorbed, (self.sets,)

    @property
    def rank(self) -> int:
        """The number of linearly independent dummies, which is the degrees of freedom they use."""
        return int(self.kept.sum())

    @cached_property
    def kept(self) -> BoolArray:
        """Which categories, set after set, have a column in `dummies`."""
        kept = np.concatenate([_unchained(one, self.sets[:j]) for j, one in enumerate(self.sets)])
        if len(self.sets) > 2:
            kept[np.flatnonzero(kept)[_redundant(self.all_dummies[:, kept])]] = False
        return kept

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, with `rank` columns."""
        return sparse.csr_array(self.all_dummies[:, self.kept]).sorted_indices()

    @property
    def singletons(self) -> BoolArray:
        """The rows that are alone in a category, and so are fitted exactly."""
        return np.any([np.append(one.sizes, 0)[one.codes] == 1 for one in self.sets], axis=0)

    def projection(self, weights: FloatArray | None = None) -> SparseProjection:
        """Least squares on `dummies`, with a positive weight for each row."""
        return SparseProjection(self._columns, self.dummies.data, weights)

    def restrict(self, rows: BoolArray) -> Self:
        """The effects of these rows alone. The others keep their place, in no category."""
        sets = (replace(one, codes=np.where(rows, one.codes, -1)) for one in self.sets)
        return replace(self, sets=tuple(sets))

    def check_regressors(self, x: FloatArray, names: Sequence[str]) -> None:
        """Refuse columns that the effects absorb, alone or together."""
        within = self.projection().residuals(x)
        lost = np.linalg.norm(within, axis=0) <= 1e-7 * np.linalg.norm(x, axis=0)
        if lost.any():
            raise InputError(
                f"The fixed effects of {describe_labels([one.name for one in self.sets])} absorb "
                f"{describe_labels(np.array(names, dtype=object)[lost])}, leaving no variation. "
                "Drop each from the model, or absorb broader categories."
            )
        check_rank(within, names, after="absorbing the fixed effects", before=x)

    def variables(self, design: Design, sources: IntArray) -> list[str]:
        """The formula's variables that the effects explain, such as g in x + x:g."""
        found = []
        for name, by_row in variables_without_a_column(design):
            values = by_row[sources]
            if np.abs(self.projection().residuals(values)).max() <= 1e-9 * np.abs(values).max():
                found.append(name)
        return found

    def table(self, coefficients: FloatArray) -> pd.Series:
        """The effects by (set, category), from the coefficients of `dummies`."""
        values = np.zeros(len(self.kept))
        values[self.kept] = coefficients
        values[np.concatenate([one.sizes for one in self.sets]) == 0] = np.nan
        parts = np.split(values, np.cumsum([len(one.levels) for one in self.sets])[:-1])
        series = [pd.Series(part, one.levels) for one, part in zip(self.sets, parts, strict=True)]
        keys = [one.name for one in self.sets]
        return pd.concat(series, keys=keys, names=["absorb", "category"]).rename("effect")

    def new_dummies(self, frame: pd.DataFrame) -> sparse.csr_array:
        """`dummies` for the rows of a later table. Every set must have come from a column."""
        return sparse.csr_array(self.members(frame)[:, self.kept])

    def members(self, frame: pd.DataFrame) -> sparse.csr_array:
        """`all_dummies` for those rows."""
        sets = []
        for one in self.sets:
            labels = column(frame, one.name, "absorb")
            own, distinct = factorize_labels(labels, f'data["{one.name}"]')
            codes = find_ids(distinct, one.levels)
            if (unseen := np.append(one.sizes, 0)[codes] == 0).any():
                raise InputError(
                    f"{one.name!r} has categories that the fit did not see, whose effects are "
                    f"unknown: {describe_labels(distinct[unseen])}."
                )
            sets.append(replace(one, codes=codes[own]))
        dummies = _dummies(sets)
        if len(sets) > 1:
            self._require_determined(dummies, frame.index)
        return dummies

    def describe(self) -> str:
        """One line for a summary."""
        text = ", ".join(f"{one.name} ({np.count_nonzero(one.sizes):,})" for one in self.sets)
        alone = int(self.singletons.sum())
        return f"{text}; {alone:,} of the rows alone in a category" if alone else text

    def _require_determined(self, dummies: sparse.csr_array, index: pd.Index) -> None:
        """Refuse rows whose sum of effects depends on which dummies were left out."""
        null = np.random.default_rng(0).uniform(1, 2, len(self.kept)) * ~self.kept
        null[self.kept] = -self.projection().coefficients(self.all_dummies @ null)
        if (loose := np.abs(dummies @ null) > 1e-6).any():
            raise InputError(
                "The fitted data do not connect the absorbed categories of the rows "
                f"{describe_labels(index[loose])}, so the sum of their effects is unknown."
            )

    @cached_property
    def all_dummies(self) -> sparse.csr_array:
        """A column for every category, set after set."""
        return _dummies(self.sets)

    @cached_property
    def _columns(self) -> SparseColumns:
        return SparseColumns(self.dummies)


def _dummies(sets: Sequence[Categories]) -> sparse.csr_array:
    blocks = [indicators(one.codes, len(one.levels)) for one in sets]
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def _unchained(one: Categories, earlier: Sequence[Categories]) -> BoolArray:
    """A set's categories without the first of each part that an earlier set connects."""
    from scipy.sparse.csgraph import connected_components

    options = [one.sizes > 0]
    for other in earlier:
        both = _dummies([one, other])
        parts = connected_components(both.T @ both, directed=False)[1][: len(one.levels)]
        kept = one.sizes > 0
        kept[np.unique(parts, return_index=True)[1]] = False
        options.append(kept)
    return min(options, key=np.count_nonzero)


def _redundant(dummies: sparse.csr_array) -> IntArray:
    """Columns without which the rest are independent, as where age is period less cohort.

    For a Gram matrix A and a tiny ε, ε(A + εI)⁻¹ projects on the null space of A.
    """
    scaled = dummies @ sparse.diags_array(dummies.sum(axis=0) ** -0.5)
    gram = sparse.csr_array(scaled.T @ scaled + _RIDGE * sparse.eye_array(dummies.shape[1]))
    factor = analyze(gram).cholesky(gram)
    count = round(_RIDGE * factor.inverse().trace())
    if not count:
        return np.arange(0)
    null = np.random.default_rng(0).standard_normal((dummies.shape[1], count))
    for _ in range(2):
        null = np.linalg.qr(factor.solve(null))[0]
    # Rounding must not decide between columns that are equally good.
    return linalg.qr(null.T * np.linspace(1.001, 1, len(null)), mode="r", pivoting=True)[1][:count]


def read_absorb(given: AbsorbLike | None, rows: RowReader) -> Absorbed | None:
    """The argument absorb: a column's name or labels by row or unit, or several of those."""
    sets = []
    listed = _listed(given, int(np.count_nonzero(rows.sources >= 0)))
    for number, item in enumerate(by_name(one, rows) for one in listed):
        labels = rows.per_row(item, "absorb")
        default = "group" if len(listed) == 1 else f"group{number + 1}"
        name = item if is_name(item) else default if labels.name is None else labels.name
        codes, levels = factorize_labels(labels, f"absorb {name!r}")
        order = sort_order(levels)
        codes = np.where(rows.sources < 0, -1, np.argsort(order)[codes][rows.sources])
        sets.append(Categories(name, codes, levels[order], is_name(item)))
    if len({one.name for one in sets}) < len(sets):
        raise InputError(f"absorb names a set twice: {describe_labels([s.name for s in sets])}.")
    return Absorbed(tuple(sets)) if sets else None


def _listed(given: Any, n: int) -> list[Any]:
    """The sets in the argument. A list with a plain value for each of the n rows is one set."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        is_one = len(given) > min(n - 1, 8) and all(map(pd.api.types.is_scalar, given))
        return [list(given)] if is_one else list(given)
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == n:
        return list(given.T)
    if isinstance(given, pd.DataFrame) and len(given) == n:
        return [values for _, values in given.items()]
    if hasattr(given, "columns") and not isinstance(given, pd.DataFrame | Mapping):
        frame = as_frame(given, "absorb")
        return [values for _, values in frame.items()]
    return [given]
