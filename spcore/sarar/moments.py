"""The best robust GMM estimator, and the first estimate at which its moments are built."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from spcore._data import column_scales
from spcore._typing import FloatArray
from spcore.inference import HypothesisTest
from spcore.inference.instruments import orthonormal, quadratic_statistic
from spcore.linalg.sparse.products import sparse_product
from spcore.sarar import starts
from spcore.sarar.criterion import (
    PolynomialMoments,
    ProjectedMoments,
    is_inside,
    minimize,
    off_diagonal,
    with_error_lags,
)
from spcore.sarar.indirect import fit_indirect
from spcore.sarar.likelihood import SumOfSquares
from spcore.sarar.operators import ScoreOperators, score_operators
from spcore.sarar.problem import SARARProblem, filtered
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import MomentEquations, optimal_weighting, whitener
from spcore.sarar.terms import EquationTerms, form_products
from spcore.sarar.two_stage import fit_gs2sls, instruments


def initial_gmm(problem: SARARProblem, options: SearchOptions) -> FloatArray:
    """A consistent (β, γ) inside the parameter space.

    Simple moments can swap a lag and an error process on the same weights, so such a model starts
    from indirect inference.
    """
    rough = replace(options, cov_type="none", dependence=None, tol=max(options.tol, 1e-7))
    if problem.instruments:
        values = fit_gs2sls(problem, rough).values
        return np.append(values[: problem.k], starts.pull_inside(values[problem.k :], problem))
    if problem.effects or (problem.p and problem.shares_weights):
        found = fit_indirect(problem, rough)
        if problem.effects or found.converged:
            return found.values
    return _simple_gmm(problem, options)


def _simple_gmm(problem: SARARProblem, options: SearchOptions) -> FloatArray:
    """(β, γ) from moments that need no estimate.

    They are footnote 11's instruments, and quadratic forms in each matrix and its square. Should
    their minimum lie outside the parameter space, the starting point stands in for it.
    """
    squares = SumOfSquares(problem)
    start = starts.approximate_peaks(problem, squares)[0][1]
    weights = problem.lag if problem.shares_weights else problem.lag + problem.error
    forms = weights + tuple(off_diagonal(sparse_product(w, w)) for w in weights)
    center = np.concatenate([squares.beta(start), start])
    columns, v, origin = _centered_columns(problem, center)
    basis = instruments(problem)
    moments = PolynomialMoments.build(columns, basis, [a @ columns for a in forms], problem.q)
    variance = linalg.block_diag(
        basis.T @ (_off_zero(v)[:, None] ** 2 * basis), form_products(forms, forms, v**2)
    )
    root = whitener(variance)
    searches = [
        minimize(problem, moments, root, np.append(squares.beta(g), g), options, origin)
        for g in (start, *options.starts)
    ]
    minima = [optimum for optimum in searches if is_inside(problem, optimum)]
    return max(minima, key=lambda optimum: optimum.value).x if minima else center


def _off_zero(v: FloatArray) -> FloatArray:
    """A row with a dummy of its own has no residual, and its moment would get no weight."""
    return np.maximum(np.abs(v), 1e-4 * v.std())


def _centered_columns(problem: SARARProblem, center: FloatArray) -> tuple[FloatArray, ...]:
    """C with the residuals at `center` in place of y, which keeps CᵀQC accurate.

    Also v at `center`, and the (β, γ) that is then the moments' origin.
    """
    size = problem.k + problem.p
    u = problem.columns @ np.append(-center[:size], 1.0)
    columns = with_error_lags(problem, np.column_stack([problem.columns[:, :-1], u]))
    return (
        columns,
        filtered(problem.error, center[size:], u),
        np.append(center[:size], np.zeros(problem.q)),
    )


def _best_instruments(
    problem: SARARProblem, operators: ScoreOperators, initial: FloatArray
) -> FloatArray:
    """RX and each PᵢRXβ. An endogenous column gives way to its first stage and its instruments."""
    k, p, x, excluded = problem.k, problem.p, problem.x, problem.x[:, :0]
    if found := problem.instruments:
        # A first stage on more than the instruments below would add its own noise as a moment.
        x, excluded, within = x.copy(), found.values, problem.within().residuals
        own = np.hstack([x[:, found.exogenous(k)], excluded])
        own /= column_scales(own)
        slopes = np.linalg.lstsq(within(own), x[:, found.endogenous], rcond=1e-9)[0]
        x[:, found.endogenous] = own @ slopes
    columns = filtered(problem.error, initial[k + p :], np.hstack([x, excluded]))
    shifts = operators.apply((columns[:, :k] @ initial[:k])[:, None])[:p, :, 0].T
    return np.hstack([columns, shifts])


def fit_gmm(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Optimally weighted GMM on the moments (19), built at a consistent first estimate."""
    k, size = problem.k, problem.k + problem.p
    initial = initial_gmm(problem, options)
    operators, within = score_operators(problem, initial[k:]), problem.within(initial[size:])
    best = _best_instruments(problem, operators, initial)
    basis = orthonormal(within.residuals(best), best)
    columns, v, origin = _centered_columns(problem, initial)
    v = within.residuals(v)
    moments: PolynomialMoments | ProjectedMoments
    if problem.effects:
        own, diagonals = columns[:, : size + 1], operators.diagonals
        moments = ProjectedMoments(problem, own, basis, operators.apply_symmetric, diagonals)
        forms = moments.forms(initial[size:], v)
    else:
        images = operators.apply(columns) - operators.diagonals[:, :, None] * columns
        moments = PolynomialMoments.build(columns, basis, list(images), problem.q)
        forms = operators.hollow_forms(v**2)
    variance = linalg.block_diag(within.linear_variance(basis, _off_zero(v)), forms.variance())
    root = whitener(variance)
    optimum = minimize(problem, moments, root, initial, options, origin)
    values, count = optimum.x, basis.shape[1]
    found, slopes, _ = moments.expand(values - origin)

    def terms() -> EquationTerms:
        e = problem.innovations(values)
        linear = np.pad(basis, ((0, 0), (0, len(variance) - count)))
        return EquationTerms(linear, e, forms, np.eye(len(variance))[:, count:])

    return SARAREstimate(
        values=values,
        converged=optimum.converged,
        notices=optimum.notices,
        equations=MomentEquations(
            options.names,
            *optimal_weighting(slopes, variance),
            variance,
            k,
            count,
            terms,
            form_noise=operators.noise(within.variances(v)),
        ),
        overidentification=_j_test(found, slopes, root, terms, options),
    )


def _j_test(
    moments: FloatArray,
    slopes: FloatArray,
    root: FloatArray,
    terms: Callable[[], EquationTerms],
    options: SearchOptions,
) -> HypothesisTest | None:
    """Hansen's J. Under dependence it tests the combinations that the estimates do not move."""
    spare = len(root) - slopes.shape[1]
    if spare <= 0:
        return None
    statistic = float(np.sum((root @ moments) ** 2))
    if options.dependence:
        unused = root.T @ np.linalg.qr(root @ slopes, mode="complete")[0][:, -spare:]
        variance = terms().combined(unused).variance(options.dependence, 1)
        statistic = quadratic_statistic(moments @ unused, variance.factor * variance.matrix)
    return HypothesisTest.chi_squared(statistic, spare, "J test", "valid moments")
