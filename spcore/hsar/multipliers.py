"""The partial effects of appendix E.

The effect of regressor ℓ after h periods is the matrix M_h = Θ_h B_ℓ of (E.60), where B_ℓ holds
the units' slopes and any Durbin terms. Only its diagonal and sums over blocks are ever formed.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.hsar.expansions import response_series
from spcore.hsar.simulation import UnitSystem
from spcore.inference.impacts import Groups, split_total

GROUP_EFFECTS = ("direct", "within", "spill_in", "spill_out", "total")


def direct_effects(system: UnitSystem, sources: Sequence[int], steps: int) -> FloatArray:
    """diag(M_h) for h < `steps`, of shape (units, regressors, steps)."""
    problem, pattern = system.problem, system.problem.pattern
    responses = response_series(system, steps)[0]
    loadings = (problem.on_pattern(system.coefficients, j)[pattern.mirror] for j in sources)
    direct = [[pattern.row_sums(one * loading) for one in responses] for loading in loadings]
    return np.moveaxis(np.array(direct), 2, 0)


def unit_effects(system: UnitSystem, sources: Sequence[int], steps: int) -> FloatArray:
    """The diagonal, row sums and column sums off it, as (units, regressors, effects, steps)."""
    direct, ones = direct_effects(system, sources, steps), np.ones((system.problem.n, 1))
    impulses = np.hstack([system.load(source, ones) for source in sources])
    received = np.stack(list(system.responses(impulses, steps)), axis=-1)
    reach = np.hstack(list(system.responses(ones, steps, transpose=True)))
    sent = np.stack([system.load(source, reach, transpose=True) for source in sources], axis=1)
    return np.stack([direct, received - direct, sent - direct], axis=2)


def group_effects(
    system: UnitSystem, sources: Sequence[int], steps: int, codes: IntArray, per_pair: bool
) -> FloatArray:
    """Equations (E.63) to (E.66), as (groups, regressors, `GROUP_EFFECTS`, steps).

    `codes` numbers each unit's group, with −1 for a unit left out. The sums are divided by the
    group's size; with `per_pair`, those off the diagonal by the number of their terms instead.
    """
    require_memory(40 * len(codes) * (codes.max() + 1), "the table of effects between groups")
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    direct = np.tensordot(members, direct_effects(system, sources, steps), (0, 0))
    inside, received, sent = np.empty((3, *direct.shape))
    senders = [system.load(source, members) for source in sources]
    for h, reach in enumerate(system.responses(members, steps, transpose=True)):
        for j, sender in enumerate(senders):
            inside[:, j, h] = np.vecdot(reach.T, sender.T)
            received[:, j, h] = sender.sum(axis=1) @ reach
            sent[:, j, h] = reach.sum(axis=1) @ sender
    sums = np.stack(group_parts(direct, inside, received, sent), axis=2)
    return sums / group_divisors(codes, per_pair)[:, None, :, None]


def group_parts(
    direct: FloatArray, inside: FloatArray, received: FloatArray, sent: FloatArray
) -> list[FloatArray]:
    """`GROUP_EFFECTS` from a group's trace, and the sums of its own block, rows and columns."""
    return [direct, inside - direct, received - inside, sent - inside, received]


def group_divisors(codes: IntArray, per_pair: bool) -> FloatArray:
    """What each group's sums are divided by, as (groups, `GROUP_EFFECTS`); NaN for no pairs."""
    size = np.bincount(codes[codes >= 0]).astype(float)
    counts = np.tile(size[:, None], len(GROUP_EFFECTS))
    if per_pair:
        counts[:, 1:4] *= np.column_stack([size - 1, size.sum() - size, size.sum() - size])
    return np.where(counts > 0, counts, np.nan)


def shift_effects(
    system: UnitSystem, shifts: Sequence[Mapping[int, FloatArray]], steps: int, groups: Groups
) -> FloatArray:
    """The effects of moving regressors together, as (groups, shifts, `EFFECTS`, steps).

    A shift maps regressors ℓ to their changes d_ℓ, of shape (units, periods), over whose cells
    `groups` average. The direct effect is Σ diag(Θ_h B_ℓ) d_ℓ, and the total Θ_h Σ B_ℓ d_ℓ.
    """
    sources = sorted({source for shift in shifts for source in shift})
    own = dict(zip(sources, direct_effects(system, sources, steps).swapaxes(0, 1), strict=True))
    direct = [np.sum([d[..., None] * own[j][:, None] for j, d in s.items()], 0) for s in shifts]
    inputs = [np.sum([system.load(j, d) for j, d in s.items()], 0) for s in shifts]
    impulses = np.stack(inputs, axis=2).reshape(system.problem.n, -1)
    total = np.stack(list(system.responses(impulses, steps)), axis=-1)
    by_cell = (part.reshape(-1, len(shifts), steps) for part in (np.stack(direct, axis=2), total))
    return split_total(*map(groups.mean, by_cell)).swapaxes(1, 2)
