"""Whether instruments are strong enough, and whether they agree with each other.

Arrays have a row for each observation, already weighted and free of any fixed effects.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg, special

from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import IdentificationWarning, InputError
from spcore.inference.hypotheses import HypothesisTest
from spcore.inference.notices import Notice

# From scores, one row for each observation, to the covariance of their sum.
SumVariance: TypeAlias = Callable[[FloatArray], FloatArray]

# Staiger and Stock's rule of thumb for the first stage's F.
_WEAK = 10.0


def independent_variance(scores: FloatArray) -> FloatArray:
    """White's `SumVariance`."""
    return scores.T @ scores


def orthonormal(columns: FloatArray, before: FloatArray | None = None) -> FloatArray:
    """A basis of the columns' span, whatever their units, without the redundant ones.

    If the columns are what a projection left of those `before`, any that it wiped out are dropped.
    """
    lengths = np.linalg.norm(columns if before is None else before, axis=0)
    if not lengths.any():
        return columns[:, :0]
    scaled = columns[:, lengths > 0] / lengths[lengths > 0]
    basis, triangle, _ = linalg.qr(scaled, mode="economic", pivoting=True)
    return basis[:, np.abs(triangle.diagonal()) > 1e-9]


def _beyond(basis: FloatArray, columns: FloatArray) -> FloatArray:
    return columns - basis @ (basis.T @ columns)


def check_identified(
    endogenous: FloatArray, exogenous: FloatArray, instruments: FloatArray, names: Sequence[str]
) -> None:
    """Refuse instruments that add fewer columns to the exogenous than there are endogenous."""
    count = orthonormal(_beyond(orthonormal(exogenous), instruments), instruments).shape[1]
    if count < len(names):
        raise InputError(
            f"{describe_labels(names)} need{'s' * (len(names) == 1)} at least "
            f"{counted(len(names), 'excluded instrument')}, but only {count} can be told from the "
            "exogenous regressors and any fixed effects. Add instruments."
        )
    if count + exogenous.shape[1] >= len(endogenous):
        raise InputError("There are as many instruments as rows, so they explain everything.")


def first_stage(
    endogenous: FloatArray,
    exogenous: FloatArray,
    instruments: FloatArray,
    names: Sequence[str],
    *,
    variance: SumVariance = independent_variance,
    absorbed: int = 0,
    df: int | None = None,
) -> pd.DataFrame:
    """How well the instruments explain each endogenous column, beyond the exogenous ones.

    ``f`` is the Wald statistic under `variance`, over its ``df``, the number of excluded
    instruments, and times the share of the rows that remain as degrees of freedom after any
    `absorbed` effects. ``conditional_f`` is Sanderson and Windmeijer's (2016): the same for the
    part of a column that the other endogenous ones do not predict. With one column they are equal.
    `df` is the degrees of freedom of `variance`, if it has fewer than the regression.
    """
    included = orthonormal(exogenous)
    excluded = orthonormal(_beyond(included, instruments), instruments)
    columns = _beyond(included, endogenous)
    columns = columns / np.linalg.norm(columns, axis=0)
    explained, (n, count) = excluded.T @ columns, excluded.shape
    free = n - absorbed - included.shape[1] - count

    def wald(column: FloatArray) -> float:
        spread = variance(excluded * _beyond(excluded, column)[:, None])
        return quadratic_statistic(excluded.T @ column, spread) * free / n

    plain = np.array([wald(column) for column in columns.T])
    conditional = plain.copy()
    for j in range(len(names) if len(names) > 1 else 0):
        others = np.arange(len(names)) != j
        slopes = np.linalg.lstsq(explained[:, others], explained[:, j], rcond=None)[0]
        conditional[j] = wald(columns[:, j] - columns[:, others] @ slopes)
    table = {
        "partial_r2": (explained**2).sum(axis=0),
        "f": plain / count,
        "df": count,
        "p_value": special.fdtrc(count, df or free, plain / count),
        "conditional_f": conditional / max(count - len(names) + 1, 1),
    }
    return pd.DataFrame(table, index=pd.Index(names, name="term"))


def weak_instrument_notices(table: pd.DataFrame) -> tuple[Notice, ...]:
    """The flag for the rows of a `first_stage` that fall short, or whose strength is unknown."""
    weak = table["conditional_f"][~(table["conditional_f"] >= _WEAK)]
    if weak.empty:
        return ()
    listed = ", ".join(f"{value:.3g} for {name!r}" for name, value in weak.items())
    if weak.isna().any():
        message = (
            f"The strength of the instruments for {describe_labels(weak.index)} is unknown: this "
            "covariance cannot test so many. Use fewer instruments, or more clusters."
        )
    else:
        message = (
            f"The instruments are weak: the first stage's conditional F is {listed}, below "
            f"{_WEAK:g}. The estimates lean towards least squares, and their intervals may be too "
            "short. See first_stage, and look for stronger instruments."
        )
    return (Notice("weak_instruments", message, IdentificationWarning),)


def overidentification_test(
    regressors: FloatArray,
    instruments: FloatArray,
    residuals: FloatArray,
    *,
    variance: SumVariance = independent_variance,
) -> HypothesisTest | None:
    """Hansen's J from the residuals of two-stage least squares; None without spare instruments.

    `instruments` holds the exogenous regressors too. The statistic tests the directions among them
    that the fit did not use, and equals the minimum of two-step GMM.
    """
    basis = orthonormal(instruments)
    spare = basis.shape[1] - regressors.shape[1]
    if spare <= 0:
        return None
    unused = basis @ np.linalg.qr(basis.T @ regressors, mode="complete")[0][:, -spare:]
    scores = unused * residuals[:, None]
    statistic = quadratic_statistic(scores.sum(axis=0), variance(scores))
    return HypothesisTest.chi_squared(statistic, spare, "J test", "valid instruments")


def quadratic_statistic(values: FloatArray, covariance: FloatArray) -> float:
    """gᵀV⁻¹g, or NaN if V is singular, as with fewer clusters than instruments."""
    roots, vectors = np.linalg.eigh(covariance)
    if not roots[0] > 1e-12 * roots[-1]:
        return np.nan
    return float(((values @ vectors) ** 2 / roots).sum())
