"""The way from the arguments of `Panel.fit` to a labelled dynamic result."""

from dataclasses import replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import Clusters, ErrorDependence, Notice
from spcore.inference.hac import PeriodKernel
from spcore.panel.assumptions import autocorrelation, departure_notices, unequal_spread
from spcore.panel.dependence import own_clusters, unit_colourings
from spcore.panel.dynamic.correction import corrected_estimates
from spcore.panel.dynamic.estimation import estimate_dynamic, rival_notices
from spcore.panel.dynamic.problem import DynamicProblem, fitted_positions
from spcore.panel.dynamic.regression import DynamicRegression
from spcore.panel.dynamic.results import DynamicPanelResult
from spcore.panel.dynamic.smoothing import Smoother
from spcore.panel.dynamic.stability import stability_notices
from spcore.panel.fitting import MODEL_BASED, FitChoices, chosen_covariance
from spcore.panel.gaps import gap_notices
from spcore.panel.inputs import PanelInputs
from spcore.panel.instruments import InstrumentChecks
from spcore.panel.results import PanelResult, panel_result
from spcore.panel.scores import PanelEquations, Probing, simulation_notices

# The periods, in units of the time that shocks last, from which the unit effects are nearly known.
_LONG = 20

_QML_BIAS = Notice(
    "biased_estimator",
    "Estimating the unit effects biases a dynamic likelihood's estimates by an order of 1/T. The "
    "default method has no such bias, and bias_correction=True removes most of it.",
    None,
)


def fit_dynamic(
    model: object,
    inputs: PanelInputs,
    problem: DynamicProblem,
    choices: FitChoices,
    probing: Probing,
    starts: FloatArray,
    tol: float,
    max_iter: int,
    corrected: bool,
) -> PanelResult:
    """Estimate, add the covariance and the diagnostics, and label the fit."""
    method, kind, names = choices.method, choices.cov_kind, inputs.parameters.names
    _check_choices(choices)
    choices = replace(choices, dependence=_fitted_dependence(inputs, problem, choices))
    solution = estimate_dynamic(
        problem, names, method, choices.small_sample, probing, starts, tol, max_iter
    )
    point, equations = solution.point, solution.equations
    assert isinstance(point, DynamicRegression)
    estimates = corrected_estimates(point, tol, max_iter) if corrected else point.estimates
    final = point.at(estimates[len(point.beta) : -1]) if corrected else point
    colourings = unit_colourings(problem, probing) if choices.dependence else []
    covariance = chosen_covariance(equations, choices, colourings)
    variance = None
    if kind in MODEL_BASED and isinstance(equations, PanelEquations):
        variance = equations.model_variance(normal=kind != "sandwich")
    error = covariance.simulation_error or 0.0
    smoother = Smoother(problem, estimates, final.unbiased_sigma2)
    notices = gap_notices(problem.grid, problem.gaps, inputs.options.effects) + solution.notices
    notices += rival_notices(solution, covariance.matrix)
    notices += stability_notices(smoother.lag) + covariance.notices + simulation_notices(error)
    notices += _dependence_notices(choices.dependence, smoother)
    if method == "qml" and problem.plain.unit_count and not corrected:
        notices += (_QML_BIAS,)
    elif solution.converged and kind != "none":
        notices += _assumption_notices(final, one_variance=variance is not None)
    probes = sum(colouring.count for colouring in colourings if not colouring.exact)
    return panel_result(
        inputs,
        problem,
        smoother.cells(covariance.matrix if variance else None),
        kind,
        InstrumentChecks(None, None),
        choices.dependence,
        DynamicPanelResult,
        estimates=estimates,
        covariance=covariance.matrix,
        converged=solution.converged,
        loglik=None if point.adjusted or problem.has_unanchored else point.objective()[0],
        notices=notices,
        method=method,
        cov_type=choices.cov_type,
        cov_details="" if kind == "robust" and not problem.plain.unit_count else covariance.details,
        cov_df=covariance.df,
        model=model,
        skewness=variance.skewness if variance else np.nan,
        kurtosis=variance.kurtosis if variance else np.nan,
        draws=max(solution.draws, variance.draws if variance else probes),
        simulation_error=max(solution.error, error),
        bias_correction="analytical" if corrected else None,
        innovation_variance=smoother.sigma2,
    )


def _check_choices(choices: FitChoices) -> None:
    if choices.method == "gs2sls":
        raise InputError(
            'method="gs2sls" has no instruments for time lags. For unequal variances, use '
            'method="robust".'
        )
    if choices.cov_kind == "expected" and choices.method != "qml":
        raise InputError(
            "With time lags the adjusted scores are not those of a likelihood, and have no "
            'information matrix. Use cov_type="normal", or method="qml".'
        )


def _fitted_dependence(
    inputs: PanelInputs, problem: DynamicProblem, choices: FitChoices
) -> ErrorDependence | None:
    """The pattern over the fitted cells."""
    dependence = choices.dependence
    if choices.cov_kind == "robust" and problem.plain.unit_count:
        # A unit's effect ties its scores together, even if its errors are independent.
        dependence = own_clusters(inputs.rows, "unit", choices.small_sample)
    return dependence and dependence.select(fitted_positions(inputs))


def _dependence_notices(
    dependence: ErrorDependence | None, smoother: Smoother
) -> tuple[Notice, ...]:
    """A pattern that parts a unit's periods misses what the unit's effect makes them share."""
    problem = smoother.problem
    units = np.arange(len(problem.data)) // problem.periods
    parted = isinstance(dependence, PeriodKernel) or (
        isinstance(dependence, Clusters) and not dependence.nests(units)
    )
    terms = zip(smoother.lag.coefficients, problem.lag.terms, strict=True)
    persistence = sum(value for value, (_, matrix) in terms if matrix is None)
    if not (parted and problem.plain.unit_count) or problem.periods * (1 - persistence) >= _LONG:
        return ()
    message = (
        "This covariance takes a unit's scores in distant periods as uncorrelated. With time lags "
        f"and unit effects that needs a longer panel than {problem.periods} periods at this "
        "persistence. Cluster by unit, or by groups of units."
    )
    return (Notice("few_periods", message),)


def _assumption_notices(point: DynamicRegression, one_variance: bool) -> tuple[Notice, ...]:
    """Serial correlation biases every dynamic estimator, so it is tested under any covariance."""
    problem = point.problem
    source = (
        unequal_spread(_with_like_residuals(problem), point.residuals, point.serial)
        if one_variance
        else ""
    )
    notices = departure_notices(problem, 0.0, source, 'fit(method="robust")')
    if not (excess := autocorrelation(point)):
        return notices
    message = (
        f"The residuals are correlated over time ({excess:+.2f} at lag 1, beyond what the fit "
        "itself causes). The lagged response then correlates with the error, which biases every "
        "method, the robust one too. Add time lags of the response or of the regressors."
    )
    return (Notice("serial_correlation", message), *notices)


def _with_like_residuals(problem: DynamicProblem) -> DynamicProblem:
    """The problem without the responses whose residuals the fixed dummies shrink."""
    if not problem.has_unanchored:
        return problem
    observed = problem.gaps.observed
    shares = problem.shares.reshape(observed.shape) * observed
    means = shares.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    kept = (shares > 1e-3 * means.max()) & (means > 0.8 * means.max())
    return replace(problem, gaps=replace(problem.gaps, observed=kept))
