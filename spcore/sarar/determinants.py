"""log|S| with its gradient and Hessian, at several prices.

In units of one factorization, the value costs 1, its exact gradient about 2 more, and its exact
Hessian 5 to 8 more for each matrix. A search therefore leans on the filter's approximation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg import SpatialFilter
from spcore.sarar.problem import SARARProblem

Determinant = Callable[[FloatArray], tuple[Any, ...]]
# The second-order traces that a covariance will want: tr(GG), or tr(G(G + Gᵀ)).
Wanted = Literal["cross", "products", None]

_PATIENCE = 5


def exact(
    problem: SARARProblem, guides: Sequence[Determinant] = (), wanted: Wanted = None
) -> list[Determinant]:
    """The determinant of each filter, for one search.

    `guides` stand in for the Hessians better than the filters' own approximations. The `wanted`
    traces are computed at every point, and bring the gradient with them.
    """
    problem = problem.unweighted
    if problem.is_small:
        return [
            partial(_dense, problem, number) if spectrum is None else partial(_spectral, spectrum)
            for number, spectrum in enumerate(problem.spectra)
        ]
    guides = guides or [filt.approximate_logdet for filt in problem.filters]
    return [_Factorized(*pair, wanted) for pair in zip(problem.filters, guides, strict=True)]


def _spectral(eigenvalues: FloatArray, at: FloatArray) -> tuple[float, FloatArray, FloatArray]:
    """Σ log(1 − δω) and its two derivatives."""
    roots = 1 - at[0] * eigenvalues
    if not roots.min() > 1e-12:
        raise ParameterSpaceError("The spatial coefficients are outside the parameter space.")
    g = eigenvalues / roots
    return np.log(roots).sum(), -g.sum(keepdims=True), np.array([[-g @ g]])


def _dense(
    problem: SARARProblem, number: int, at: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """log|S|, −tr(Gₖ) and −tr(GₖGₗ) from the inverse itself."""
    if not problem.part_contains(number, at):
        raise ParameterSpaceError("The spatial coefficients are outside the parameter space.")
    weights, n = problem.dense_weights[problem.parts[number]], problem.n
    s = -at @ weights.reshape(at.size, -1)
    s[:: n + 1] = 1
    # LAPACK reads the rows as columns, and so factorizes Sᵀ without a copy.
    lu, swaps, _ = dgetrf(s.reshape(n, n).T, overwrite_a=True)
    logdet = np.log(np.abs(lu.diagonal())).sum()
    g = weights @ dgetri(lu, swaps, overwrite_lu=True)[0].T
    return logdet, -g.trace(axis1=1, axis2=2), -np.einsum("kij,lji->kl", g, g)


def calibrated(filt: SpatialFilter, center: float, step: float) -> Determinant:
    """The approximation for one matrix, plus a parabola through its errors at three points.

    Near `center` this is as good as the exact determinant, and it needs no selected inverse.
    """
    below, middle, above = (
        filt.logdet(at) - filt.approximate_logdet(at)[0]
        for at in (center - step, center, center + step)
    )
    slope, curvature = (above - below) / (2 * step), (above - 2 * middle + below) / step**2

    def determinant(at: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        value, gradient, hessian = filt.approximate_logdet(at)
        shift = at[0] - center
        value += middle + shift * (slope + shift * curvature / 2)
        return value, gradient + slope + shift * curvature, hessian + curvature

    return determinant


class _Factorized:
    """log|S| and its gradient from one factor and its selected inverse.

    The exact Hessian would cost several times as much, and only steers the search. In its place
    stands the cheap approximation's, corrected by the errors seen in that approximation so far.
    The exact one takes over where the approximation fails, or once the search proves slow.
    """

    def __init__(self, filt: SpatialFilter, guide: Determinant, wanted: Wanted) -> None:
        self._filter, self._guide, self._wanted = filt, guide, wanted
        self._patience = 0 if wanted == "cross" or filt.route != "supernodal" else _PATIENCE
        self._last: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def __call__(self, at: FloatArray) -> tuple[float, FloatArray, FloatArray, Any]:
        factor = self._filter.factor(at)
        self._patience -= 1
        if self._patience >= 0:
            try:
                _, rough_gradient, rough_hessian = self._guide(at)
            except ParameterSpaceError:
                self._patience = -1
        if self._patience < 0:
            hessian = -factor.cross_traces()
            return factor.logdet, -factor.traces(), hessian, factor
        if self._wanted == "products":
            _ = factor.resolvent.product_traces
        gradient = -factor.traces()
        miss, correction = gradient - rough_gradient, np.zeros_like(rough_hessian)
        if self._last is not None:
            before, earlier_miss, correction = self._last
            correction = _secant_update(correction, at - before, miss - earlier_miss)
        self._last = at, miss, correction
        return factor.logdet, gradient, rough_hessian + correction, factor


def _secant_update(hessian: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """Powell's symmetric update: the least change after which ``hessian @ step == change``."""
    if not step.any():
        return hessian
    miss, dual = change - hessian @ step, step / (step @ step)
    half = np.outer(miss - (miss @ step) / 2 * dual, dual)
    return hessian + half + half.T
