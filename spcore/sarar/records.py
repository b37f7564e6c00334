"""What each estimator is asked, and what it hands back."""

from dataclasses import dataclass

from spcore._typing import FloatArray
from spcore.inference import HypothesisTest, Notice
from spcore.sarar.scores import Expansion, SARAREquations


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchOptions:
    """The checked arguments of `SARAR.fit`, with the parameters' names for messages."""

    names: tuple[str, ...]
    cov_type: str
    starts: FloatArray
    tol: float
    max_iter: int


@dataclass(frozen=True, kw_only=True, eq=False)
class SARAREstimate:
    """(β, γ), with σ² after them for maximum likelihood, and whatever else the method knows."""

    values: FloatArray
    converged: bool
    equations: SARAREquations
    notices: tuple[Notice, ...] = ()
    loglik: float | None = None
    solutions: FloatArray | None = None
    overidentification: HypothesisTest | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class SARARFit:
    """An estimate with what its equations gave, since those hold factors too large to keep.

    `jacobian` is Ψ of indirect inference. It and `expansion` are None without a covariance.
    """

    values: FloatArray
    covariance: FloatArray
    converged: bool
    notices: tuple[Notice, ...]
    loglik: float | None
    solutions: FloatArray | None
    overidentification: HypothesisTest | None
    expansion: Expansion | None
    jacobian: FloatArray | None
