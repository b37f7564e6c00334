"""Fixed effects: their dummies, their normalisation, and the regressors they would absorb."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from spcore._base.labels import describe_labels
from spcore._data import Design, check_rank, column_scales
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg.projection import indicators
from spcore.panel.filters import SpatialProcess
from spcore.panel.gaps import Gaps

EFFECT_NAMES = {"unit": "unit", "time": "time", "twoway": "unit and time"}


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The free effects φ, and the way from them to the reported ones.

    φ holds the unit effects and then the time effects, less the first if there are both. With
    f = `embedding` φ the list of all effects, the reported ones are f − UCφ. The first rows of C
    give the coefficients of the `invariant` regressors; for two-way effects a last row moves the
    mean of the time effects to the units. Any further absorbed effects stand between the two kinds
    in φ, and are not in f.
    """

    dummies: sparse.csr_array
    unit_count: int
    embedding: sparse.csr_array
    identified: BoolArray
    invariant: IntArray
    loadings: FloatArray
    contrasts: FloatArray
    absorbed_count: int = 0

    @property
    def time_count(self) -> int:
        return self.dummies.shape[1] - self.unit_count - self.absorbed_count

    def report(self, free: FloatArray) -> FloatArray:
        """f − UCφ, for one φ or for columns of them."""
        return self.embedding @ free - self.loadings @ (self.contrasts @ free)

    def widened(self, dummies: sparse.csr_array) -> Self:
        """With more `dummies` after any that are already absorbed."""
        first, count = self.unit_count + self.absorbed_count, dummies.shape[1]

        def around(matrix: sparse.csr_array, middle: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(sparse.hstack([matrix[:, :first], middle, matrix[:, first:]]))

        return replace(
            self,
            dummies=around(self.dummies, dummies),
            embedding=around(self.embedding, sparse.csr_array((self.embedding.shape[0], count))),
            contrasts=np.insert(self.contrasts, [first] * count, 0.0, axis=1),
            absorbed_count=self.absorbed_count + count,
        )


def build_effects(
    kind: str,
    constraint: str | None,
    design: Design,
    gaps: Gaps,
    lag: SpatialProcess,
    hidden: BoolArray | bool = False,
) -> FixedEffects:
    """The effects of a panel, after checking that every regressor can be told from them.

    `hidden` marks any further periods whose effects are not determined.
    """
    n, periods = gaps.observed.shape
    units, times = n * (kind != "time"), periods * (kind != "unit")
    identified = _identified(gaps, lag, hidden)[n - units : n + times]
    by_unit, unit_values = _invariant(design.x, gaps.present, units > 0)
    by_time, time_values = _invariant(design.x.swapaxes(0, 1), gaps.present.T, times > 0)
    invariant = np.r_[by_unit, by_time]
    if len(constant := np.flatnonzero(np.ptp(design.x[gaps.present], axis=0) == 0)):
        raise InputError(
            f"Drop {describe_labels([design.names[j] for j in constant])}: a constant has no "
            "variation left after removing the effects, which already hold the intercept."
        )
    if constraint is None and len(invariant):
        names = describe_labels([design.names[j] for j in np.unique(invariant)])
        raise InputError(
            f"The {EFFECT_NAMES[kind]} effects absorb {names}, which would have no variation left. "
            'Drop such a regressor, or pass constraint="orthogonal" to estimate its coefficient '
            "under the constraint that the effects are uncorrelated with it."
        )
    _check_varying(design, invariant, gaps, kind)

    loadings = np.zeros((units + times, len(invariant)))
    contrasts = np.zeros(loadings.T.shape)
    for rows, columns, values in (
        (slice(units), slice(len(by_unit)), unit_values),
        (slice(units, None), slice(len(by_unit), None), time_values),
    ):
        if values.size:
            names_here = [design.names[j] for j in invariant[columns]]
            loadings[rows, columns] = values
            contrasts[columns, rows] = _regression_weights(values, identified[rows], names_here)
    free = np.arange(units + times)
    if kind == "twoway":
        mean = np.r_[np.zeros(n), identified[n:] / identified[n:].sum()]
        contrasts = np.vstack([contrasts, mean - mean @ loadings @ contrasts])
        loadings = np.column_stack([loadings, np.r_[-np.ones(n), np.ones(periods)]])
        free = np.delete(free, n)
    embedding = indicators(free, units + times).T.tocsr()
    unit, period = np.divmod(np.arange(n * periods), periods)
    blocks = [indicators(unit, n)] * (units > 0) + [indicators(period, periods)] * (times > 0)
    dummies = sparse.csr_array(sparse.hstack(blocks, format="csr")) @ embedding
    return FixedEffects(
        dummies, units, embedding, identified, invariant, loadings, contrasts[:, free]
    )


def _identified(gaps: Gaps, lag: SpatialProcess, later: BoolArray | bool) -> BoolArray:
    """Which of the n + T effects are determined. A unit of unknown level hides its neighbours'."""
    units, periods = gaps.levelled
    hidden = units.copy()
    if not lag.changing and units.any():
        hidden |= sum(abs(matrix) @ units.astype(float) for matrix in lag.matrices) > 0
        hidden |= lag.exponential
    return ~np.r_[hidden, periods | later]


def _invariant(x: FloatArray, present: BoolArray, absorbed: bool) -> tuple[IntArray, FloatArray]:
    """The columns of x that are constant along its second axis, and their values."""
    first = x[np.arange(len(x)), present.argmax(axis=1)]
    spread = np.abs((x - first[:, None]) * present[..., None]).max(axis=(0, 1))
    columns = np.flatnonzero(absorbed & (spread <= 1e-13 * np.abs(first).max(axis=0)))
    return columns, first[:, columns]


def _regression_weights(values: FloatArray, used: BoolArray, names: list[str]) -> FloatArray:
    """The map from effects to the slopes of their regression on `values` and a constant."""
    if used.sum() <= len(names):
        raise InputError(f"Too few effects are determined to estimate {describe_labels(names)}.")
    centred = (values - values[used].mean(axis=0)) * used[:, None]
    check_rank(centred, names, after="removing their means", before=values)
    scales = column_scales(centred)
    return np.linalg.pinv(centred / scales) / scales[:, None]


def _check_varying(design: Design, invariant: IntArray, gaps: Gaps, kind: str) -> None:
    varying = np.setdiff1d(np.arange(len(design.names)), invariant)
    x = design.x[..., varying] * gaps.observed[..., None]
    names = [design.names[j] for j in varying]
    after = f"removing the {EFFECT_NAMES[kind]} effects"
    check_rank(demean(x, gaps.observed, kind), names, after=after, before=x)


def demean(x: FloatArray, observed: BoolArray, kind: str) -> FloatArray:
    """The residuals of an (n, T, k) array on the effects, over the observed cells."""
    if kind == "time":
        return demean(x.swapaxes(0, 1), observed.T, "unit").swapaxes(0, 1)
    if kind == "twoway" and len(x) < x.shape[1]:
        return demean(x.swapaxes(0, 1), observed.T, kind).swapaxes(0, 1)
    mask = observed.astype(float)
    shares = mask / np.maximum(mask.sum(axis=1, keepdims=True), 1)

    def within(values: FloatArray) -> FloatArray:
        return (values - shares[:, None] @ values) * mask[..., None]

    x = within(x)
    if kind == "twoway":
        gram = np.diag(mask.sum(axis=0)) - mask.T @ shares
        x = x - within(mask[..., None] * (np.linalg.pinv(gram, 1e-11, True) @ x.sum(axis=0)))
    return x
