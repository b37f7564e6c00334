"""The derivatives of average effects in every unit's coefficients, by adjoints."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spcore._typing import FloatArray
from spcore.hsar.simulation import UnitSystem


def shift_gradients(
    system: UnitSystem, shifts: Sequence[Mapping[int, FloatArray]], shares: FloatArray
) -> Iterator[FloatArray]:
    """For each shift, the derivatives of its `EFFECTS` in one step, as (3, units, terms).

    The effects are sums over cells with the weights `shares` = m, of the shape of the shifts d_ℓ.
    With C_ℓ = diag(Σₜ m d_ℓ), the direct effect is tr(S⁻¹ Σ B_ℓC_ℓ), whose derivative in S is one
    derivative of the selected inverse. The total is mᵀS⁻¹ Σ B_ℓd_ℓ, which takes two solves.
    """
    problem, factor, pattern = system.problem, system.factor, system.problem.pattern
    inverse, reach = factor.inverse(), factor.solve(shares, transpose=True)
    for shift in shifts:
        scales = {source: np.vecdot(shares, d)[pattern.indices] for source, d in shift.items()}
        loading = [problem.on_pattern(system.coefficients, j) * c for j, c in scales.items()]
        change = factor.inverse_derivative(np.sum(loading, axis=0))
        response = factor.solve(np.sum([system.load(j, d) for j, d in shift.items()], axis=0))
        direct, total = np.zeros((2, *system.coefficients.shape))
        for j, term in enumerate(problem.terms):
            if term.source is not None and term.source in shift:
                direct[:, j] = inverse.diagonal(problem.term_values(j) * scales[term.source])
                total[:, j] = np.vecdot(reach, term.apply(shift[term.source]))
            elif term.simultaneous or (term.dynamic and system.long_run):
                direct[:, j] = -change.diagonal(problem.term_values(j))
                total[:, j] = np.vecdot(reach, term.apply(response))
        yield np.array([direct, total - direct, total])
