"""The partial effects of appendix E.

The effect of regressor ℓ after h periods is the matrix M_h = Θ_h B_ℓ of (E.60), where B_ℓ holds
the units' slopes and any Durbin terms. Only its diagonal and sums over blocks are ever formed.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.hsar.simulation import System

UNIT_EFFECTS = ("direct", "spill_in", "spill_out")
GROUP_EFFECTS = ("direct", "within", "spill_in", "spill_out", "total")

_PROBES = 128


def direct_effects(system: System, loadings: Sequence[sparse.csr_array], steps: int) -> FloatArray:
    """diag(M_h) for h < `steps`, of shape (units, regressors, steps)."""
    n, pattern = system.equations.n, system.analysis
    direct = np.zeros((n, len(loadings), steps))
    if steps == 1 or not system.lags:
        inverse = system.factor.inverse().values
        for j, loading in enumerate(loadings):
            direct[:, j, 0] = pattern.row_sums(inverse * pattern.values(loading)[pattern.mirror])
        return direct
    # Units of different components never affect one another, so they can share an impulse.
    _, component = connected_components(pattern.matrix(np.ones(pattern.nnz)), directed=False)
    probe = pd.Series(component).groupby(component).cumcount().to_numpy()
    entries = [loading.tocoo() for loading in loadings]
    for first in range(0, probe.max() + 1, _PROBES):
        column = probe - first
        chosen = (column >= 0) & (column < _PROBES)
        impulses = np.zeros((n, column[chosen].max() + 1))
        impulses[chosen, column[chosen]] = 1
        parts = [
            (e.col[at], column[e.row[at]], e.data[at]) for e in entries for at in [chosen[e.row]]
        ]
        for h, response in enumerate(islice(system.responses(impulses), steps)):
            for j, (unit, impulse, value) in enumerate(parts):
                direct[:, j, h] += np.bincount(unit, response[unit, impulse] * value, n)
    return direct


def unit_effects(system: System, sources: Sequence[int], steps: int) -> FloatArray:
    """The diagonal, row sums and column sums off it, as (units, regressors, effects, steps)."""
    loadings = [system.equations.operator(system.coefficients, source) for source in sources]
    direct, ones = direct_effects(system, loadings, steps), np.ones(system.equations.n)
    impulses = np.column_stack([loading @ ones for loading in loadings])
    received = np.stack(list(islice(system.responses(impulses), steps)), axis=-1)
    reach = np.column_stack(list(islice(system.responses(ones, transpose=True), steps)))
    sent = np.stack([loading.T @ reach for loading in loadings], axis=1)
    return np.stack([direct, received - direct, sent - direct], axis=2)


def group_effects(
    system: System, sources: Sequence[int], steps: int, codes: IntArray, per_pair: bool
) -> FloatArray:
    """Equations (E.63) to (E.66), as (groups, regressors, `GROUP_EFFECTS`, steps).

    `codes` numbers each unit's group, with −1 for a unit left out. The sums are divided by the
    group's size; with `per_pair`, those off the diagonal by the number of their terms instead.
    """
    loadings = [system.equations.operator(system.coefficients, source) for source in sources]
    require_memory(40 * len(codes) * (codes.max() + 1), "the table of effects between groups")
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    direct = np.tensordot(members, direct_effects(system, loadings, steps), (0, 0))
    inside, received, sent = np.empty((3, *direct.shape))
    senders = [loading @ members for loading in loadings]
    for h, reach in enumerate(islice(system.responses(members, transpose=True), steps)):
        for j, sender in enumerate(senders):
            inside[:, j, h] = np.vecdot(reach.T, sender.T)
            received[:, j, h] = sender.sum(axis=1) @ reach
            sent[:, j, h] = reach.sum(axis=1) @ sender
    sums = np.stack([direct, inside - direct, received - inside, sent - inside, received], axis=2)
    size = members.sum(axis=0)
    counts = np.tile(size[:, None], len(GROUP_EFFECTS))
    if per_pair:
        counts[:, 1:4] *= np.column_stack([size - 1, size.sum() - size, size.sum() - size])
    return sums / np.where(counts > 0, counts, np.nan)[:, None, :, None]
