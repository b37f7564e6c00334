"""Labelled tables of partial effects and impulse responses."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from spcore._data import Change, Design
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError
from spcore.hsar.gradients import group_gradients, shift_gradients
from spcore.hsar.intervals import DEFAULT_DRAWS, EffectIntervals
from spcore.hsar.multipliers import GROUP_EFFECTS, group_effects, shift_effects, unit_effects
from spcore.hsar.simulation import UnitSystem
from spcore.inference import EFFECTS, UNIT_EFFECTS
from spcore.inference.changes import occupied, warn_of_tangled
from spcore.inference.dynamics import Timing
from spcore.inference.impacts import Groups

_NO_REGRESSOR = "The model has no regressor that varies; see impulse_response instead."


def _varying_regressors(design: Design) -> tuple[list[int], pd.Index]:
    warn_of_tangled(design.tangled())
    sources = np.flatnonzero(np.ptp(design.x, axis=1).any(axis=0)).tolist()
    if not sources:
        raise InputError(_NO_REGRESSOR)
    return sources, pd.Index([design.names[j] for j in sources], name="term")


def impact_table(
    system: UnitSystem,
    design: Design,
    timing: Timing,
    groups: Groups,
    per_pair: bool,
    intervals: EffectIntervals,
) -> pd.DataFrame:
    """The effects of each term, averaged within `groups` of units."""
    (sources, terms), codes, labels = _varying_regressors(design), groups.codes, groups.labels
    each_unit = not per_pair and is_by_unit(groups, system.problem.units)
    # With one group, what lies within it is the whole indirect effect.
    shown = [0, 1, 4] if labels is None else slice(None)
    names = UNIT_EFFECTS if each_unit else EFFECTS if labels is None else GROUP_EFFECTS

    def effects(system: UnitSystem, _: object) -> FloatArray:
        if each_unit:
            return timing.select(unit_effects(system, sources, timing.steps))[np.argsort(codes)]
        found = timing.select(group_effects(system, sources, timing.steps, codes, per_pair))
        return found[:, :, shown]

    def gradient(group: int, system: UnitSystem) -> Iterator[FloatArray]:
        found = group_gradients(system, sources, timing.steps, codes, group, per_pair)
        return (timing.select(one[shown]) for one in found)

    index = timing.index(labels, terms, pd.Index(names, name="effect"))
    cheap = not each_unit and len(groups) * len(sources) <= DEFAULT_DRAWS
    gradients = [partial(gradient, group) for group in range(len(groups)) if cheap]
    return intervals.table(index, system, effects, gradients)


def is_by_unit(groups: Groups, units: pd.Index) -> bool:
    """Whether every unit is a group of its own, under its own id."""
    return groups.labels is not None and groups.labels.equals(units)


def unit_impact_table(system: UnitSystem, design: Design, timing: Timing) -> pd.DataFrame:
    """One row a unit, and one column for each regressor, effect and horizon."""
    sources, terms = _varying_regressors(design)
    effects = timing.select(unit_effects(system, sources, timing.steps))
    columns = timing.index(terms, pd.Index(UNIT_EFFECTS, name="effect"))
    return pd.DataFrame(effects.reshape(len(effects), -1), system.problem.units, columns)


def marginal_table(
    system: UnitSystem,
    changes: Iterable[Change],
    timing: Timing,
    cells: Groups,
    excluded: BoolArray,
    intervals: EffectIntervals,
) -> pd.DataFrame:
    """The effects of `changes` made in the fitted periods, averaged within groups of `cells`.

    Effects are linear in the change, so the periods in which the units are grouped alike are
    added up first. That leaves a single period, unless the groups change over time.
    """
    n, first = system.problem.n, system.problem.presample
    codes = np.where(excluded[:, None], -1, cells.codes.reshape(n, -1)[:, first:])
    seen: dict[bytes, int] = {}
    alike = np.array([seen.setdefault(column.tobytes(), t) for t, column in enumerate(codes.T)])
    distinct = list(seen.values())
    pool = (alike[:, None] == distinct).astype(float)
    groups = occupied(codes[:, distinct].ravel(), cells.labels)
    periods_pooled = groups.mean(np.tile(pool.sum(axis=0), n))[:, None, None, None]

    labels, shifts = [], []
    for change in changes:
        deltas = change.delta.T.reshape(len(change.columns), n, -1)[:, :, first:]
        labels.append(change.label)
        shifts.append(dict(zip(change.columns, deltas @ pool * ~excluded[:, None], strict=True)))
    if not shifts:
        raise InputError(_NO_REGRESSOR)

    def effects(system: UnitSystem, _: object) -> FloatArray:
        return timing.select(shift_effects(system, shifts, timing.steps, groups)) / periods_pooled

    def gradient(group: int, system: UnitSystem) -> Iterator[FloatArray]:
        count = groups.sizes[group] * periods_pooled.flat[group]
        shares = (groups.codes.reshape(n, -1) == group) / count
        return map(timing.select, shift_gradients(system, shifts, timing.steps, shares))

    levels = pd.Index(labels, name="variable"), pd.Index(EFFECTS, name="effect")
    cheap = len(groups) * len(shifts) <= DEFAULT_DRAWS
    gradients = [partial(gradient, group) for group in range(len(groups)) if cheap]
    return intervals.table(timing.index(groups.labels, *levels), system, effects, gradients)


def impulse_table(
    system: UnitSystem, impulse: FloatArray, timing: Timing, intervals: EffectIntervals
) -> pd.DataFrame:
    """Θ_h times `impulse`, by unit and horizon."""

    def responses(system: UnitSystem, _: object) -> FloatArray:
        return timing.select(np.column_stack(list(system.responses(impulse, timing.steps))))

    return intervals.table(timing.index(system.problem.units), system, responses)
