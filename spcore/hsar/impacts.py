"""Labelled tables of partial effects and impulse responses."""

from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import check_count
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.hsar.effects import GROUP_EFFECTS, UNIT_EFFECTS, group_effects, unit_effects
from spcore.hsar.equations import Equations
from spcore.hsar.intervals import Intervals
from spcore.hsar.simulation import System
from spcore.inference import EFFECTS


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
        if not isinstance(horizons, list | tuple | range | np.ndarray):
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

    def index(self, *levels: pd.Index) -> pd.MultiIndex:
        """The product of `levels` and the horizons."""
        last = [] if self.horizons is None else [pd.Index(self.horizons, name="horizon")]
        return pd.MultiIndex.from_product([*levels, *last])


def _varying_regressors(equations: Equations) -> tuple[list[int], pd.Index]:
    sources = np.flatnonzero(np.ptp(equations.x, axis=1).any(axis=0)).tolist()
    if not sources:
        raise InputError("The model has no regressor that varies; see impulse_response instead.")
    return sources, pd.Index([equations.terms[j].name for j in sources], name="term")


def impact_table(
    system: System,
    timing: Timing,
    codes: IntArray,
    groups: pd.Index | None,
    per_pair: bool,
    intervals: Intervals,
) -> pd.DataFrame:
    """Effects averaged over all units, or by the `groups` that `codes` numbers."""
    sources, terms = _varying_regressors(system.equations)
    units = system.equations.units
    each_unit = groups is not None and not per_pair and groups.equals(units)
    names = UNIT_EFFECTS if each_unit else EFFECTS if groups is None else GROUP_EFFECTS

    def effects(system: System, _: object) -> FloatArray:
        if each_unit:
            return timing.select(unit_effects(system, sources, timing.steps))[np.argsort(codes)]
        found = timing.select(group_effects(system, sources, timing.steps, codes, per_pair))
        # With one group, what lies within it is the whole indirect effect.
        return found[:, :, [0, 1, 4]] if groups is None else found

    leading = [] if groups is None else [groups]
    index = timing.index(*leading, terms, pd.Index(names, name="effect"))
    return intervals.table(index, system, effects)


def unit_impact_table(system: System, timing: Timing) -> pd.DataFrame:
    """One row a unit, and one column for each regressor, effect and horizon."""
    sources, terms = _varying_regressors(system.equations)
    effects = timing.select(unit_effects(system, sources, timing.steps))
    columns = timing.index(terms, pd.Index(UNIT_EFFECTS, name="effect"))
    return pd.DataFrame(effects.reshape(len(effects), -1), system.equations.units, columns)


def impulse_table(
    system: System, impulse: FloatArray, timing: Timing, intervals: Intervals
) -> pd.DataFrame:
    """Θ_h times `impulse`, by unit and horizon."""

    def responses(system: System, _: object) -> FloatArray:
        return timing.select(np.column_stack(list(islice(system.responses(impulse), timing.steps))))

    return intervals.table(timing.index(system.equations.units), system, responses)
