"""The derivatives of average effects in every unit's coefficients, by adjoints.

A derivative has the shape (units, terms, steps). A coefficient on the response q periods back,
with weights W, moves Θ(z) = Σ Θ_h zʰ by z^q Θ(z) eᵢeᵢᵀW Θ(z).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.hsar.expansions import response_series
from spcore.hsar.multipliers import group_divisors, group_parts
from spcore.hsar.simulation import UnitSystem

# The changes d_ℓ of some regressors ℓ, each with a row for every unit.
Shift: TypeAlias = Mapping[int, FloatArray]


def shift_gradients(
    system: UnitSystem, shifts: Sequence[Shift], steps: int, shares: FloatArray
) -> Iterator[FloatArray]:
    """For each shift, the derivatives of its `EFFECTS`, summed over cells with weights `shares`."""
    scales = [{source: np.vecdot(shares, d) for source, d in shift.items()} for shift in shifts]
    for shift, direct in zip(shifts, _of_traces(system, scales, steps), strict=True):
        total = _of_sum(system, shares, shift, steps)
        yield np.array([direct, total - direct, total])


def group_gradients(
    system: UnitSystem,
    sources: Sequence[int],
    steps: int,
    codes: IntArray,
    group: int,
    per_pair: bool,
) -> Iterator[FloatArray]:
    """For each regressor, the derivatives of one group's `GROUP_EFFECTS`."""
    members, kept = (codes[:, None] == group).astype(float), (codes[:, None] >= 0).astype(float)
    divisors = group_divisors(codes, per_pair)[group, :, None, None, None]
    traces = _of_traces(system, [{source: members[:, 0]} for source in sources], steps)
    for source, direct in zip(sources, traces, strict=True):
        inside = received = sent = _of_sum(system, members, {source: members}, steps)
        if codes.max() > 0:
            received = _of_sum(system, members, {source: kept}, steps)
            sent = _of_sum(system, kept, {source: members}, steps)
        yield np.array(group_parts(direct, inside, received, sent)) / divisors


def _of_traces(system: UnitSystem, scales: Sequence[Shift], steps: int) -> Iterator[FloatArray]:
    """The derivative of tr(Θ_h Σ B_ℓ diag(c_ℓ)), for each set of `scales` c_ℓ."""
    problem, pattern = system.problem, system.problem.pattern
    loadings = [
        np.sum([problem.on_pattern(system.coefficients, j) * c[pattern.indices] for j, c in one], 0)
        for one in (scale.items() for scale in scales)
    ]
    responses, *products = response_series(system, steps, loadings)[..., pattern.mirror]
    for scale, product in zip(scales, products, strict=True):
        gradient = np.zeros((*system.coefficients.shape, steps))
        for j, term in enumerate(problem.terms):
            if term.source is None:
                delay, series = 0 if system.long_run else term.order, product
            elif term.source in scale:
                delay, series = 0, responses * scale[term.source][pattern.indices]
            else:
                continue
            values = problem.term_values(j)
            for h in range(delay, steps):
                gradient[:, j, h] = pattern.row_sums(values * series[h - delay])
        yield gradient


def _of_sum(system: UnitSystem, weights: FloatArray, shift: Shift, steps: int) -> FloatArray:
    """The derivative of tr(mᵀΘ_h Σ B_ℓ d_ℓ), for the `weights` m."""
    impulse = np.sum([system.load(source, d) for source, d in shift.items()], axis=0)
    responses = list(system.responses(impulse, steps))
    reach = np.array(list(system.responses(weights, steps, transpose=True)))
    gradient = np.zeros((*system.coefficients.shape, steps))
    for j, term in enumerate(system.problem.terms):
        if term.source is None:
            first = 0 if system.long_run else term.order
            for h, response in zip(range(first, steps), responses, strict=False):
                gradient[:, j, h:] += np.vecdot(reach[: steps - h], term.apply(response)).T
        elif term.source in shift:
            gradient[:, j] = np.vecdot(reach, term.apply(shift[term.source])).T
    return gradient
