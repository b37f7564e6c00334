"""What an estimator tells the covariances about itself."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.inference.notices import Notice


@dataclass(frozen=True, eq=False)
class ScoreVariance:
    """The covariance of the equations.

    If it is a mean over simulated batches, `replicates` holds it with each batch left out in turn.
    A sandwich is multiplied by the small-sample `factor`, and takes over the rest: the degrees of
    freedom `df` of its tests, `details` for a summary, and `notices`. Under clusters, `terms`
    holds the rows' scores and their codes in each way, and `design` may hold those scores for
    residuals of a typical size.
    """

    matrix: FloatArray
    replicates: Sequence[FloatArray] = ()
    _: KW_ONLY
    factor: float = 1.0
    df: int | None = None
    details: str = ""
    notices: tuple[Notice, ...] = ()
    terms: tuple[FloatArray, Sequence[IntArray]] | None = None
    design: FloatArray | None = None


class EstimatingEquations(ABC):
    """The equations g(θ) = 0 that an estimator solves, at its estimates.

    An estimator supplies the pieces that its covariances need, and nothing is computed until one
    asks. `names` has a name for each equation and parameter.
    """

    names: Sequence[str]
    # Whether `jacobian` is an information matrix: symmetric, and positive if θ is identified.
    symmetric: ClassVar[bool] = False

    @abstractmethod
    def jacobian(self) -> FloatArray:
        """−∂g/∂θᵀ or its expectation: the bread of a sandwich."""

    def expected_information(self) -> FloatArray:
        """The likelihood's expected negative Hessian."""
        raise NotImplementedError

    def observed_information(self) -> FloatArray:
        """The likelihood's negative Hessian."""
        raise NotImplementedError

    def model_variance(self, normal: bool) -> ScoreVariance:
        """Cov(g) under the model, with `normal` errors or with the residuals' shape."""
        raise NotImplementedError

    def robust_variance(self) -> ScoreVariance:
        """Cov(g) for independent errors with any variances."""
        raise NotImplementedError

    def located_scores(self, coords: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The terms whose sum is g, one a row, and where each lies given the units' `coords`."""
        raise NotImplementedError

    def to_reported(self) -> FloatArray | None:
        """∂(reported parameters)/∂θᵀ, if the equations are in parameters of their own."""
        return None


def form_covariance(
    linear: FloatArray,
    traces: FloatArray,
    mixed: FloatArray | float = 0.0,
    diagonals: FloatArray | float = 0.0,
    *,
    sigma2: float,
    skewness: float = 0.0,
    kurtosis: float = 0.0,
) -> FloatArray:
    """The covariance of m forms aᵢᵀv + vᵀPᵢv in independent errors v, of which the last q have a P.

    With pᵢ = diag(Pᵢ), skewness κ₃ and excess kurtosis κ₄, entry (i, j) is

        σ² aᵢᵀaⱼ + σ³κ₃ (aᵢᵀpⱼ + aⱼᵀpᵢ) + σ⁴ (κ₄ pᵢᵀpⱼ + tr(Pᵢ(Pⱼ + Pⱼᵀ))).

    The arguments hold those sums: `linear` the m × m aᵢᵀaⱼ, `traces` the q × q traces, `mixed` the
    m × q aᵢᵀpⱼ and `diagonals` the q × q pᵢᵀpⱼ. Normal errors need neither of the last two.
    """
    quadratic = slice(len(linear) - len(traces), None)
    skewed = np.zeros(linear.shape)
    skewed[:, quadratic] = sigma2**1.5 * skewness * mixed
    covariance = sigma2 * linear + skewed + skewed.T
    covariance[quadratic, quadratic] += sigma2**2 * (kurtosis * diagonals + traces)
    return covariance
