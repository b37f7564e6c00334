"""Generalised spatial two-stage least squares, and the instruments that it uses."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spcore._data.design import is_explained
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import Optimum
from spcore.inference.instruments import (
    SumVariance,
    first_stage,
    orthonormal,
    overidentification_test,
)
from spcore.linalg.sparse.products import sparse_product
from spcore.sarar.absorption import Absorption, NoAbsorption
from spcore.sarar.criterion import (
    PolynomialMoments,
    ProjectedMoments,
    minimize,
    off_diagonal,
    with_error_lags,
)
from spcore.sarar.problem import Matrices, SARARProblem, filtered
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import MomentEquations, optimal_weighting, whitener
from spcore.sarar.terms import CentredForms, EquationTerms, form_products, sparse_forms


def instruments(problem: SARARProblem) -> FloatArray:
    """A basis of [X, WᵢX*, Wᵢ²X*], where X* leaves out the constant (footnote 11).

    With categories and unequal row sums X* keeps it, or the basis would depend on the reference.
    Excluded instruments stand in X for its endogenous columns. Absorbed dummies are not lagged.
    """
    plain, x = problem.unweighted, problem.unweighted.x
    if found := plain.instruments:
        x = np.hstack([x[:, found.exogenous(plain.k)], found.values])
    varying, ones = x[:, np.ptp(x, axis=0) > 0], np.ones((plain.n, 1))
    lags = [w @ varying for w in plain.lag]
    for i, w in enumerate(plain.lag):
        if plain.has_reference and not is_explained(sums := w @ ones, []):
            lags[i] = np.hstack([lags[i], sums])
    squares = [w @ lag for w, lag in zip(plain.lag, lags, strict=True)]
    columns = np.hstack([x, *lags, *squares])
    if problem.roots is not None:
        columns *= problem.roots[:, None]
    return orthonormal(problem.within().residuals(columns), columns)


def instrument_strength(
    problem: SARARProblem, options: SearchOptions, df: int | None
) -> pd.DataFrame | None:
    """The first stage of the endogenous regressors and the spatial lags of the response."""
    if problem.instruments is None:
        return None
    columns = problem.within().residuals(problem.columns)
    endogenous = [*problem.instruments.endogenous, *range(problem.k, problem.k + problem.p)]
    return first_stage(
        columns[:, endogenous],
        columns[:, problem.instruments.exogenous(problem.k)],
        instruments(problem),
        [options.names[j] for j in endogenous],
        variance=options.sum_variance,
        absorbed=problem.rank - options.uncounted,
        df=df,
    )


@dataclass(frozen=True, eq=False)
class Filtered:
    """The model and its instruments at one ρ, free of any fixed effects.

    Two-stage least squares is δ̂ − δ = Aᵀv, with A the n × (k + p) `influence`.
    """

    within: Absorption | NoAbsorption
    columns: FloatArray
    basis: FloatArray
    influence: FloatArray

    @classmethod
    def at(cls, problem: SARARProblem, basis: FloatArray, rho: FloatArray) -> "Filtered":
        within = problem.within(rho)
        columns = within.residuals(filtered(problem.error, rho, problem.columns))
        if problem.effects and rho.any():
            basis = orthonormal(within.residuals(basis))
        # If nothing is endogenous, the filtered regressors instrument themselves.
        fitted = columns[:, :-1]
        if problem.p or problem.instruments:
            fitted = basis @ (basis.T @ fitted)
        orthogonal, triangle = np.linalg.qr(fitted)
        return cls(within, columns, basis, orthogonal @ np.linalg.inv(triangle).T)

    @property
    def delta(self) -> FloatArray:
        return self.columns[:, -1] @ self.influence


class ErrorMoments:
    """The quadratic moments of the residuals at one δ, as functions of ρ."""

    def __init__(self, problem: SARARProblem, matrices: Matrices, delta: FloatArray) -> None:
        self.problem, self.matrices, self.delta = problem, matrices, delta
        self.u = u = problem.errors(delta)[:, None]
        self.moments: PolynomialMoments | ProjectedMoments
        if problem.effects and problem.q:
            zeros = np.zeros((len(matrices), problem.n))
            self.moments = ProjectedMoments(problem, u, u[:, :0], sparse_forms(matrices), zeros)
        else:
            columns = with_error_lags(problem, u)
            images = [a @ columns for a in matrices]
            self.moments = PolynomialMoments.build(columns, u[:, :0], images, problem.q)

    def spread(
        self, rho: FloatArray, model: Filtered, plain: bool = False
    ) -> tuple[FloatArray, EquationTerms]:
        """The joint covariance of δ̂ and the moments, which δ̂ moves, and both row by row.

        `plain` leaves the squared residuals uncorrected for the fixed effects.
        """
        problem, matrices, size = self.problem, self.matrices, self.delta.size
        v = model.within.residuals(filtered(problem.error, rho, self.u[:, 0]))
        if isinstance(self.moments, ProjectedMoments):
            forms = self.moments.forms(rho, v)
        else:
            forms = CentredForms(
                sparse_forms(matrices), lambda: form_products(matrices, matrices, v**2)
            )
        linear = np.pad(model.influence, ((0, 0), (0, len(matrices))))
        if problem.p or problem.instruments:
            pulls = 2 * forms.apply(v[:, None])[:, :, 0] @ model.columns[:, :-1]
            linear[:, size:] = -model.influence @ pulls.T
        variance = (NoAbsorption() if plain else model.within).linear_variance(linear, v)
        variance[size:, size:] += forms.variance()
        loadings = np.eye(len(variance))[:, size:]
        return variance, EquationTerms(linear, v, forms, loadings)

    def first_search(self, options: SearchOptions) -> Optimum:
        """ρ from equally weighted moments."""
        problem = self.problem
        u = problem.within().residuals(self.u[:, 0])
        equal = np.eye(len(self.matrices)) * np.sqrt(problem.n) / (u @ u)
        if problem.effects:
            # Each step costs a projection, and this ρ need only be consistent.
            options = replace(options, tol=0.02)
        return minimize(problem, self.moments, equal, np.zeros(problem.q), options)

    def best_search(self, rho: FloatArray, model: Filtered, options: SearchOptions) -> Optimum:
        """ρ from moments with the weights that are optimal at a first estimate."""
        size = self.delta.size
        root = whitener(self.spread(rho, model)[0][size:, size:])
        return minimize(self.problem, self.moments, root, rho, options)


def fit_gs2sls(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Kelejian and Prucha's (2010) estimator.

    Two-stage least squares gives residuals, and their moments a first ρ. The filtered model is
    fitted again for δ = (β, λ), and the optimally weighted moments of its residuals give ρ.
    """
    basis = instruments(problem)
    size, q = problem.k + problem.p, problem.q
    if basis.shape[1] < size:
        remedy = "Add instruments." if problem.instruments else 'Use method="ii", "gmm" or "ml".'
        raise InputError(
            f"GS2SLS needs {size} instruments and has {basis.shape[1]}: they are spatial lags of "
            f"regressors that vary. {remedy}"
        )
    # The first step weights the moments equally, so the matrices must be on one scale.
    error = tuple(
        m * scale for m, scale in zip(problem.error, problem.scales[problem.p :], strict=True)
    )
    matrices = error + tuple(
        off_diagonal(sparse_product(error[j].T, error[i])) for j in range(q) for i in range(j, q)
    )
    rho, search = np.zeros(q), None
    model = used = Filtered.at(problem, basis, rho)
    errors = ErrorMoments(problem, matrices, used.delta)
    if q:
        rho = errors.first_search(options).x
        if problem.instruments and not problem.p and problem.contains(rho):
            # Step 1c of Arraiz et al. (2010). So far δ̂ − δ is Aᵀu, which is (R⁻ᵀA)ᵀv.
            influence = problem.error_filter.factor(rho).solve(used.influence, transpose=True)
            model = replace(Filtered.at(problem, basis, rho), influence=influence)
            rho = errors.best_search(rho, model, options).x
        used = Filtered.at(problem, basis, rho)
        errors = ErrorMoments(problem, matrices, used.delta)
        search = errors.best_search(rho, used, options)
        rho = search.x
        model = Filtered.at(problem, basis, rho)

    variance, terms = errors.spread(rho, model, plain=not options.small_sample)
    combinations, information = np.eye(len(variance), size + q), np.eye(size + q)
    if q:
        best = optimal_weighting(errors.moments.expand(rho)[1], variance[size:, size:])
        combinations[size:, size:], information[size:, size:] = best
    test = None
    if problem.instruments:
        v = used.columns @ np.append(-used.delta, 1.0)
        test = overidentification_test(
            used.columns[:, :-1], used.basis, v, variance=_spread_of(used.within, options)
        )
    return SARAREstimate(
        values=np.concatenate([errors.delta, rho]),
        converged=search is None or search.converged,
        notices=search.notices if search else (),
        equations=MomentEquations(
            options.names,
            combinations,
            information,
            variance,
            problem.k,
            size,
            lambda: terms,
            matrices,
        ),
        overidentification=test,
    )


def _spread_of(within: Absorption | NoAbsorption, options: SearchOptions) -> SumVariance:
    """The variance of a sum of scores whose residuals the fixed effects have shrunk."""
    if options.dependence is None and isinstance(within, Absorption):
        return lambda scores: scores.T @ (within.inflation[:, None] * scores)
    effects = within.effects if isinstance(within, Absorption) else None
    factor = effects.n / (effects.n - effects.rank + options.uncounted) if effects else 1.0
    return lambda scores: factor * options.sum_variance(scores)
