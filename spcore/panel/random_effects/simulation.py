"""Drawing random effects."""

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.panel.problem import PanelProblem


def draw_effects(variance: float, units: int, rng: np.random.Generator) -> FloatArray:
    """Independent normal unit effects."""
    if variance < 0:
        raise InputError(f"sigma2_unit must not be negative, but is {variance}.")
    return np.sqrt(variance) * rng.standard_normal(units)


def effects_by_cell(
    problem: PanelProblem, delta: FloatArray, effects: FloatArray, filtered: bool
) -> FloatArray:
    """What unit effects add to the trend, as an (n, T) array: μ, or B⁻¹μ if they are `filtered`."""
    cells = np.repeat(effects[:, None], problem.periods, axis=1)
    return problem.error.at(problem.split(delta)[1]).solve(cells) if filtered else cells
