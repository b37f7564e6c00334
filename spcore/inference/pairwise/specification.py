"""Score tests of what limited responses cannot do without: normal errors of one variance.

Under the alternative a standardised limit a becomes a (1 + vᵀα) + κ (a² − 1), where v holds a
unit's `variance_regressors`. The scores of α and then κ are added to those of θ.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from spcore._typing import FloatArray
from spcore.inference import Covariance, Notice
from spcore.inference.pairwise.estimation import pair_covariance
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.scores import Likelihood, PairScores

_LEVEL = 0.001
_FIELDS = 200
_MOST_REGRESSORS = 10
# With fewer rows, in all or away from a regressor's usual value, the tests reject too often.
_FEWEST_ROWS = 300
_FEWEST_APART = 50


@dataclass(frozen=True, eq=False)
class TestableScores(PairScores[Likelihood]):
    """Scores that, given the units' `variances` v, have columns for α and κ too."""

    variances: FloatArray | None = None

    @property
    def real(self) -> FloatArray:
        """One for each member, (2, G), but zero for a stand-in."""
        real = np.ones(self.likelihood.members.shape)
        real[1, -1] = not self.likelihood.odd
        return real


def variance_regressors(x: FloatArray) -> FloatArray | None:
    """The centred ranks of the first regressors that vary; None for a sample too small to test."""
    if len(x) < _FEWEST_ROWS:
        return None
    apart = np.count_nonzero(x != np.median(x, axis=0), axis=0)
    columns = np.flatnonzero(apart >= _FEWEST_APART)[:_MOST_REGRESSORS]
    ranks = pd.DataFrame(x[:, columns]).rank(pct=True).to_numpy()
    return ranks - ranks.mean(axis=0)


def checked_covariance(
    x: FloatArray, equations: Any, options: PairOptions, separated: bool
) -> Covariance:
    """`pair_covariance` of `TestableScores`, with the notices of the tests."""
    covariance, variances = pair_covariance(equations, options), variance_regressors(x)
    if separated or variances is None or not np.isfinite(covariance.matrix).all():
        return covariance
    wide = replace(
        equations,
        names=(*equations.names, *[""] * (variances.shape[1] + 1)),
        simulation=replace(equations.simulation, draws=_FIELDS),
        variances=variances,
    )
    score, variance = wide.observed_scores().sum(axis=(0, 1)), wide.model_variance(False).matrix
    found = specification_notices(score, wide.jacobian(), variance, len(equations.names), _FIELDS)
    return replace(covariance, notices=covariance.notices + found)


def specification_notices(
    score: FloatArray, information: FloatArray, variance: FloatArray, size: int, draws: int = 10**6
) -> tuple[Notice, ...]:
    """The tests that reject, for `size` parameters in θ and a `variance` from so many draws."""
    scale = np.sqrt(np.maximum(information.diagonal(), np.finfo(float).tiny))
    information, variance = (one / scale / scale[:, None] for one in (information, variance))
    explained = information[size:, :size] @ np.linalg.pinv(information[:size, :size], 1e-12)
    net = np.hstack([-explained, np.eye(len(explained))])
    score, variance = net @ (score / scale), net @ variance @ net.T

    def p_value(part: slice) -> float:
        sizes, axes = np.linalg.eigh(variance[part, part])
        kept = sizes > 1e-6
        statistic, df = ((score[part] @ axes[:, kept]) ** 2 / sizes[kept]).sum(), kept.sum()
        rest = draws - df + 1
        return float(fdtrc(df, rest, statistic * rest / draws / df)) if df else 1.0

    tests = [
        ("unequal_variances", "variances change with the regressors", slice(-1)),
        ("skewed_errors", "distribution is skewed", slice(-1, None)),
    ]
    return tuple(
        Notice(
            flag,
            f"A score test finds that the errors' {fault} (p = {p:.1g}). The estimates are then "
            "inconsistent, which no cov_type repairs. A missing term looks the same, so try "
            "adding terms or transforming variables.",
        )
        for flag, fault, part in tests
        if (p := p_value(part)) < _LEVEL
    )
