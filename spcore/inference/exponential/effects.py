"""Effects on the mean exp(η), whose errors include those of the fixed effects.

An array "with slopes" has a column of values and then one of derivatives for each parameter.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spcore._base.checks import check_option
from spcore._typing import FloatArray
from spcore.inference.exponential.mean import exponentiate
from spcore.inference.exponential.scores import PseudoEquations
from spcore.inference.impacts import Effect, Groups
from spcore.inference.latent import Link


def is_log_scale(scale: str) -> bool:
    """Read the option `scale` of a table of effects."""
    check_option("scale", scale, ("mean", "log"))
    return scale == "log"


def log_means(equations: PseudoEquations) -> FloatArray:
    """log E y with slopes, which is −∞ where the mean is zero."""
    return np.vstack([equations.mean.log_means(equations.index), equations.slopes]).T


@dataclass(frozen=True, eq=False)
class LogLink(Link):
    """F(η) = exp(η + `rest`), where `rest` is with slopes."""

    rest: FloatArray

    def mean(self, index: FloatArray) -> FloatArray:
        result = index + self.rest
        result[:, 0] = exponentiate(result[:, 0])
        result[:, 1:] *= result[:, :1]
        return result

    def slope(self, index: FloatArray) -> FloatArray:
        return self.mean(index)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanEffect(Effect):
    """An effect with a second source of error: its size, and its correlation with the first."""

    added: FloatArray
    correlation: FloatArray

    def std_errors(self, covariance: FloatArray) -> FloatArray:
        own = super().std_errors(covariance)
        return np.sqrt(own**2 + self.added**2 + 2 * self.correlation * own * self.added)


def averaged(
    label: str,
    kinds: tuple[str, ...],
    by_cell: Iterable[FloatArray],
    groups: Groups,
    equations: PseudoEquations,
) -> Effect:
    """The mean over each group of each kind's effect on every cell, which is given with slopes."""
    count = len(equations.names)
    found = np.empty((len(groups), len(kinds), 1 + count))
    errors = np.zeros((len(groups), len(kinds), 2))
    uncertain = equations.mean.dummies is not None and equations.options.cov_type != "none"
    for kind, cells in enumerate(by_cell):
        found[:, kind] = np.column_stack([groups.mean(column) for column in cells.T])
        for group in np.flatnonzero(groups.sizes) if uncertain else ():
            terms = np.where(groups.codes == group, cells[:, 0] / groups.sizes[group], 0.0)
            errors[group, kind] = equations.effects_error(terms, found[group, kind, 1:])
    return MeanEffect(
        label,
        kinds,
        found[..., 0],
        found[..., 1:],
        np.arange(count),
        added=errors[..., 0],
        correlation=errors[..., 1],
    )
