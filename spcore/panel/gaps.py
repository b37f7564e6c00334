"""Units and periods with too few observed responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spcore._base.labels import counted, describe_labels
from spcore._data import PanelGrid
from spcore._typing import BoolArray, IntArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference import Notice
from spcore.panel.filters import SpatialProcess


@dataclass(frozen=True, eq=False)
class Gaps:
    """Which cells of the n × T grid are in the network, and which of those have a response.

    A unit with an effect but no response leaves its level undetermined: its effect and its missing
    responses can rise together. Holding one such cell at zero settles that and changes no estimate.
    These cells are `pinned`, and the same goes for periods.
    """

    present: BoolArray
    observed: BoolArray
    pinned: BoolArray

    @cached_property
    def nobs(self) -> int:
        return int(self.observed.sum())

    @property
    def free_cells(self) -> IntArray:
        """The cells that get a dummy. An absent cell has no links, so its dummy removes it."""
        return np.flatnonzero(~(self.observed | self.pinned))

    @property
    def levelled(self) -> tuple[BoolArray, BoolArray]:
        """The units, and the periods, whose level was pinned."""
        units, periods = (self.pinned.sum(axis=a) > 0 for a in (1, 0))
        return units & (self.observed.sum(axis=1) == 0), periods & (self.observed.sum(axis=0) == 0)


def find_gaps(grid: PanelGrid, observed: BoolArray, effects: str, lag: SpatialProcess) -> Gaps:
    """The gaps of a panel, after checking that its effects can be told apart."""
    present, pinned = grid.row >= 0, np.zeros_like(observed)
    unit, period = np.argwhere(observed)[0]
    if effects != "time":
        empty = ~observed.any(axis=1)
        if lag.changing and (stranded := empty & present.any(axis=1)).any():
            raise InputError(
                f"No response is observed for {counted(int(stranded.sum()), 'unit')}: "
                f"{describe_labels(grid.units[stranded])}. With lag weights that change by period "
                "their effects can be neither estimated nor ignored. Leave them out of the data "
                "and the weights."
            )
        pinned[empty, period] = True
    if effects != "unit":
        pinned[unit, ~observed.any(axis=0)] = True
    if effects == "twoway":
        _require_connected(grid, observed | pinned)
    return Gaps(present, observed, pinned)


def _require_connected(grid: PanelGrid, observed: BoolArray) -> None:
    if observed.all(axis=1).any():
        return
    shared = sparse.csr_array(observed, dtype=float)
    groups, label = connected_components(shared.T @ shared, directed=False)
    if groups > 1:
        raise InputError(
            f"No unit is observed both in the periods {describe_labels(grid.periods[label == 0])} "
            "and in any other, so unit and time effects cannot be told apart. Fit the parts "
            'separately, or use effects="unit" or "time".'
        )


def gap_notices(grid: PanelGrid, gaps: Gaps, effects: str | None) -> tuple[Notice, ...]:
    """A notice for the units, and one for the periods, with fewer than two observed responses."""
    notices = []
    for noun, labels, axis, absorbed in (
        ("unit", grid.units, 1, effects in ("unit", "twoway")),
        ("period", grid.periods, 0, effects in ("time", "twoway")),
    ):
        thin = (gaps.observed.sum(axis=axis) < 2) & gaps.present.any(axis=axis)
        if not thin.any():
            continue
        message = (
            f"Fewer than two responses are observed for {counted(int(thin.sum()), noun)}: "
            f"{describe_labels(labels[thin])}. They stay in the model"
        )
        if absorbed:
            message += (
                ", but a lone response only sets its own effect, and without any the effect and "
                "the predictions are NaN"
            )
        notices.append(Notice(f"thin_{noun}s", message + ".", DataWarning if absorbed else None))
    return tuple(notices)
