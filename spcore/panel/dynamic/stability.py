"""Whether shocks die out: the eigenvalues of S yₜ = Σ A_q yₜ₋q."""

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, ConvergenceError
from spcore.inference import Notice
from spcore.inference.dynamics import DynamicStability
from spcore.linalg.eigenvalues import dynamic_radius
from spcore.panel.dynamic.filters import DynamicFilter


def is_stable(filter: DynamicFilter) -> bool:
    """Whether the spectral radius is below one. A bound on norms usually spares finding it.

    S⁻¹A_q = γ_q I + S⁻¹ Σₘ (η_qm + γ_q λₘ)Wₘ, and the sum of these norms is below one only if the
    radius is.
    """
    table, norms = _coefficients(filter), filter.process.norms[: len(filter.process.static)]
    own, lags = table[1:, -1], table[0, :-1]
    room = 1 - np.abs(lags) @ norms
    spatial = (np.abs(table[1:, :-1] + np.outer(own, lags)) @ norms).sum()
    if room > 0 and np.abs(own).sum() + spatial / room < 1:
        return True
    if (
        room > 0
        and table.shape == (2, 2)
        and max(_modulus(table, end) for end in (norms[0], -norms[0])) < 1
    ):
        return True
    return spectral_radius(filter) < 1


def spectral_radius(filter: DynamicFilter) -> float:
    """The largest modulus among the eigenvalues of Φ = S⁻¹A, or of its companion matrix."""
    process, table = filter.process, _coefficients(filter)
    if not process.matrices:
        return float(np.abs(np.roots(np.r_[1, -table[1:, -1]])).max())
    if table.shape == (2, 2):
        top, matrix = float(process.common_sums[0]), process.matrices[0]
        perron = process.keeps_constants and matrix.min() >= 0 and abs(table[0, 0] * top) < 1
        if perron and _modulus(table, top) >= _modulus(table, -top):
            return _modulus(table, top)
        if process.analysed.symmetric:
            return max(_modulus(table, 1 / end) for end in process.analysed.bounds())
    operators = [filter.operator(order) for order in range(len(table))]
    return dynamic_radius(operators[0], operators[1:])


def stability_notices(filter: DynamicFilter) -> tuple[Notice, ...]:
    """The flag "unstable", also where stability cannot be shown."""
    try:
        if is_stable(filter):
            return ()
        verdict = repr(DynamicStability(spectral_radius(filter)))
    except ConvergenceError as error:
        verdict = f"The dynamics may not be stable. {error}"
    message = (
        f"{verdict} There are no long-run effects, and in a long panel the standard errors do not "
        "apply. Consider a trend, time effects or differences."
    )
    return (Notice("unstable", message, BoundaryWarning),)


def _coefficients(filter: DynamicFilter) -> FloatArray:
    """A row for each order from zero, and a column for each matrix and then for the identity."""
    process = filter.process
    table = np.zeros((process.presample + 1, len(process.static) + 1))
    for value, (order, matrix) in zip(filter.coefficients, process.terms, strict=True):
        table[order, -1 if matrix is None else matrix] = value
    return table


def _modulus(table: FloatArray, omega: float) -> float:
    """|γ + ηω|/|1 − λω|: with one matrix and one order, that of Φ's eigenvalue for W's ω.

    Over an interval, or a disc around zero, it is greatest at one of the real ends.
    """
    (lag, _), (spatial, own) = table
    return float(abs((own + spatial * omega) / (1 - lag * omega)))
