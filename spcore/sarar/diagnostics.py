"""Tests for spatial correlation that a fit has left in its residuals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest
from spcore.sarar.binding import Binding
from spcore.sarar.moments import form_products
from spcore.sarar.operators import inner, score_operators
from spcore.sarar.problem import SARARProblem
from spcore.sarar.scores import Expansion

_NULL = "no spatial correlation"


def moran_type_test(
    problem: SARARProblem,
    gamma: FloatArray,
    innovations: FloatArray,
    variances: FloatArray,
    covariance: FloatArray,
    expansion: Expansion,
    matrix: sparse.csr_array,
) -> HypothesisTest:
    """Statistic (16), (v̂ᵀAv̂)² over its variance, for the symmetric part A of `matrix`.

    By (14), v̂ᵀAv̂ ≈ vᵀAv − 2tᵀ(γ̂ − γ) with tₐ = tr(ΣAPₐ). `covariance` is that of γ̂, and its
    `expansion` gives the covariance of γ̂ with vᵀAv.
    """
    a = sparse.csr_array((matrix + matrix.T) / 2)
    sigma = sparse.diags_array(variances, format="csr")
    left = sigma @ a
    own = form_products((a,), (a,), variances)[0, 0]
    variance = own
    if gamma.size:
        if expansion.concentrated:
            slopes, halves = _projected_traces(Binding(problem, gamma), a, left @ sigma)
        else:
            slopes, halves = score_operators(problem, gamma).traces_with([left, left @ sigma])
        if expansion.forms is None:
            joint = 2 * halves
        else:
            joint = form_products(expansion.forms, (a,), variances)[:, 0]
        variance += 4 * slopes @ (covariance @ slopes - expansion.loadings @ joint)
    if not variance > 1e-9 * own:
        raise InputError(
            "The statistic has no variance left with this test matrix: the fit has already set "
            "it to zero. Test with weights that are not in the model."
        )
    statistic = (innovations @ (a @ innovations)) ** 2 / variance
    return HypothesisTest.chi_squared(statistic, 1, "Moran-type test", _NULL)


def _projected_traces(
    binding: Binding, a: sparse.csr_array, weighted: sparse.csr_array
) -> tuple[FloatArray, FloatArray]:
    """t₁ and t₂ of (14), and tr(ΣAΣEₐ), with the rank-k terms that H adds. `weighted` is ΣAΣ."""
    p, basis, variances = binding.problem.p, binding.fit.basis, binding.variances
    left = sparse.diags_array(variances, format="csr") @ a
    slopes, halves = binding.operators.traces_with([left, weighted])
    ahead, behind = (left @ basis)[None], (left.T @ basis)[None]
    slopes = slopes - inner(binding.back_basis, ahead)[:, 0]
    slopes[p:] -= inner(binding.tilts, ahead + behind)[:, 0]
    return slopes, halves - inner(binding.corrections, (weighted @ basis)[None])[:, 0]


@dataclass(frozen=True, repr=False, kw_only=True)
class MoransI(HypothesisTest):
    """Moran's I of regression residuals with its exact moments; `statistic` is its z score."""

    i: float
    expectation: float
    variance: float

    def __repr__(self) -> str:
        return f"Moran's I = {self.i:.4f}: z = {self.statistic:.4f}, p = {self.p_value:.4g}"


def morans_i(problem: SARARProblem, matrix: sparse.csr_array) -> MoransI:
    """(n/ΣW) eᵀWe/eᵀe for least-squares residuals e, with Cliff and Ord's moments."""
    fit, free = problem.regress(np.empty(0)), problem.n - problem.k
    e, a = fit.innovations, (matrix + matrix.T) / 2
    lagged = a @ fit.basis
    small = fit.basis.T @ lagged
    # tr(HA) and tr(HAHA), for A with a zero diagonal.
    first, second = -small.trace(), a.power(2).sum() - 2 * np.sum(lagged**2) + np.sum(small**2)
    ratio, mean = e @ (a @ e) / (e @ e), first / free
    variance = (2 * second + first**2) / (free * (free + 2)) - mean**2
    test = HypothesisTest.normal((ratio - mean) / np.sqrt(variance), "Moran's I", _NULL)
    scale = problem.n / (matrix.sum() or np.nan)
    return MoransI(
        **vars(test),
        i=float(scale * ratio),
        expectation=float(scale * mean),
        variance=float(scale**2 * variance),
    )


def lm_tests(problem: SARARProblem, matrix: sparse.csr_array) -> pd.DataFrame:
    """The score tests of Anselin, Bera, Florax and Yoon (1996) after least squares."""
    fit = problem.regress(np.empty(0))
    e = fit.innovations
    sigma2 = e @ e / problem.n
    error, lag = e @ (matrix @ e) / sigma2, e @ (matrix @ problem.y) / sigma2
    trace = form_products((matrix,), (matrix,), np.ones(problem.n))[0, 0]
    mean = float(np.sum(fit.annihilate(matrix @ (problem.y - e)) ** 2) / sigma2)
    total = mean + trace
    # Without a mean for the lag to shift, a lag and an error process cannot be told apart.
    mean = mean if mean > 1e-12 * trace else np.nan
    statistics = {
        "error": error**2 / trace,
        "lag": lag**2 / total,
        "robust_error": (error - trace * lag / total) ** 2 / (trace * mean / total),
        "robust_lag": (lag - error) ** 2 / mean,
        "both": (lag - error) ** 2 / mean + error**2 / trace,
    }
    tests = [
        HypothesisTest.chi_squared(value, 1 + (name == "both"), name)
        for name, value in statistics.items()
    ]
    return pd.DataFrame(
        [(test.statistic, test.df, test.p_value) for test in tests],
        index=pd.Index(statistics, name="test"),
        columns=["statistic", "df", "p_value"],
    )
