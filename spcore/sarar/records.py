"""What each estimator is asked, and what it hands back."""

from dataclasses import dataclass

from spcore._typing import FloatArray
from spcore.inference import HypothesisTest, Notice
from spcore.sarar.problem import Matrices


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The checked arguments of `SARAR.fit`, with the parameters' names for messages."""

    names: tuple[str, ...]
    cov_type: str
    starts: int | FloatArray | None
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False)
class Expansion:
    """γ̂ − γ ≈ loadings · (vᵀQ₁v, vᵀQ₂v, …) + terms linear in v, for the Moran-type test.

    The Qᵣ are the `forms`, or the multipliers where that is None. If `concentrated`, they are the
    Eᵢ and Lⱼ of the binding functions.
    """

    loadings: FloatArray
    forms: Matrices | None = None
    concentrated: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """(β, γ), with σ² after them for maximum likelihood, and whatever else the method knows."""

    values: FloatArray
    converged: bool
    notices: tuple[Notice, ...] = ()
    covariance: FloatArray | None = None
    expansion: Expansion | None = None
    loglik: float | None = None
    solutions: FloatArray | None = None
    jacobian: FloatArray | None = None
    overidentification: HypothesisTest | None = None
