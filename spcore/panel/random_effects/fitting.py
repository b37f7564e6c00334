"""The way from the arguments of `Panel.fit` to a result, without fixed unit effects."""

from typing import Any

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import Notice, delta_method, resolve_cov_type, standard_errors
from spcore.inference.assumptions import excess_autocorrelation
from spcore.panel.assumptions import departure_notices, unequal_spread
from spcore.panel.dependence import DEPENDENT, read_pattern
from spcore.panel.fitting import MODEL_BASED, FitChoices
from spcore.panel.gaps import gap_notices
from spcore.panel.inputs import PanelInputs
from spcore.panel.instruments import InstrumentChecks
from spcore.panel.prediction import FittedCells
from spcore.panel.problem import PanelProblem
from spcore.panel.random_effects.dependence import require_whole_units
from spcore.panel.random_effects.estimation import maximum_likelihood
from spcore.panel.random_effects.problem import RandomProblem
from spcore.panel.random_effects.regression import RandomRegression
from spcore.panel.random_effects.results import RandomPanelResult
from spcore.panel.random_effects.scores import RandomEquations, random_covariance
from spcore.panel.random_effects.simulation import effects_by_cell
from spcore.panel.results import PanelResult, panel_result
from spcore.panel.scores import Probing, simulation_notices
from spcore.panel.specification.residuals import unexplained

_MODEL_BASED = (*MODEL_BASED, "observed")


def random_choices(
    inputs: PanelInputs,
    problem: PanelProblem,
    method: str | None,
    cov_type: str | None,
    small_sample: bool,
    **pattern: Any,
) -> FitChoices:
    """As `FitChoices.read`, for maximum likelihood."""
    if method not in (None, "ml"):
        raise InputError(
            f'With effects={inputs.options.effects!r} the method is "ml", not {method!r}. The '
            'others remove fixed effects: use effects="unit", "time" or "twoway" for them.'
        )
    kind = resolve_cov_type(cov_type, (*_MODEL_BASED, *DEPENDENT), {"corrected": "sandwich"})
    dependence = read_pattern(kind, inputs.rows, problem, small_sample, **pattern)
    if inputs.options.random:
        require_whole_units(dependence, problem)
    return FitChoices("ml", kind, cov_type or kind, dependence, small_sample)


def fit_random(
    model: object,
    inputs: PanelInputs,
    base: PanelProblem,
    choices: FitChoices,
    probing: Probing,
    starts: FloatArray,
    tol: float,
    max_iter: int,
) -> PanelResult:
    """Estimate, add the covariance and the diagnostics, and label the fit."""
    options, parameters, kind = inputs.options, inputs.parameters, choices.cov_kind
    problem = RandomProblem.of(base, options)
    solution = maximum_likelihood(
        problem, parameters.searched, options.random, starts, tol, max_iter
    )
    point, names = solution.point, parameters.names
    # A variance on its bound is held there.
    held = names[-2] if options.random and point.ratio is None else None
    equations = RandomEquations([name for name in names if name != held], point)
    found = random_covariance(equations, kind, choices.dependence, probing)
    covariance, error = found.covariance, found.covariance.simulation_error or 0.0
    matrix, free = np.full((len(names),) * 2, np.nan), parameters.positions(equations.names)
    matrix[np.ix_(free, free)] = covariance.matrix
    notices = gap_notices(inputs.rows.grid, base.gaps, options.fixed) + solution.notices
    notices += covariance.notices + simulation_notices(error)
    errors = np.full(problem.dummies.count, np.nan)
    if kind in _MODEL_BASED:
        notices += _assumption_notices(point, options.random)
        errors = _dummy_errors(equations, covariance.matrix)
    unit_variance = [(point.ratio or 0.0) * point.sigma2] * options.random
    return panel_result(
        inputs,
        base,
        _fitted_cells(point, errors),
        kind,
        InstrumentChecks(None, None),
        choices.dependence,
        kind=RandomPanelResult,
        method="ml",
        estimates=np.r_[point.beta, point.delta, unit_variance, point.sigma2],
        covariance=matrix,
        converged=solution.converged,
        loglik=None if options.fixed else point.objective()[0],
        notices=notices,
        cov_type=choices.cov_type,
        cov_details="" if kind == "robust" else covariance.details,
        cov_df=covariance.df,
        model=model,
        skewness=found.skewness,
        kurtosis=found.kurtosis,
        draws=found.draws,
        simulation_error=error,
    )


def _dummy_errors(equations: RandomEquations, covariance: FloatArray) -> FloatArray:
    """Standard errors of the predictions of the missing responses and of the effects.

    At the true parameters they have the variance σ²H⁻¹. The delta method adds the parameters'
    share, as in Kackar and Harville (1984).
    """
    point = equations.point
    noise = point.sigma2 * point.projection.factor.inverse().diagonal()
    errors = standard_errors(noise + delta_method(equations.dummy_slopes(), covariance) ** 2)
    if point.ratio is None:
        errors[point.problem.unit_columns] = np.nan
    return errors


def _fitted_cells(point: RandomRegression, errors: FloatArray) -> FittedCells:
    base, missing = point.base, point.problem.dummies.missing
    shape, roots = base.gaps.observed.shape, 1.0 if base.roots is None else base.roots
    effects = effects_by_cell(base, point.delta, point.unit_effects[:, 0], point.problem.filtered)
    cell_errors = np.zeros(point.cells)
    cell_errors[missing] = errors[: len(missing)]
    known = np.r_[np.ones(base.units, dtype=bool), base.effects.identified]
    return FittedCells(
        point.fixed_trend.reshape(shape) + effects,
        point.completed.reshape(shape),
        cell_errors.reshape(shape),
        (point.residuals[: point.cells, :1] / roots).reshape(shape),
        np.where(known, np.r_[point.unit_effects[:, 0], point.time_effects], np.nan),
        np.where(known, errors[len(missing) :], np.nan),
    )


def _assumption_notices(point: RandomRegression, random: bool) -> tuple[Notice, ...]:
    base = point.base
    source = unequal_spread(base, point.residuals[: point.cells], point.serial)
    way_out = 'cov_type="cluster", or unit effects with fit(method="robust")'
    return departure_notices(base, _autocorrelation(point, random), source, way_out)


def _autocorrelation(point: RandomRegression, random: bool) -> float:
    """Beside random effects it is that within units, whatever the effects' distribution."""
    base, lag = point.base, point.base.ma + 1
    if base.periods <= lag + random:
        return 0.0
    noise = np.random.default_rng(0).standard_normal((point.cells, 2 if point.cells > 4000 else 8))
    columns = np.hstack([point.residuals[: point.cells, :1], unexplained(point, noise)])
    series = columns.reshape(base.units, base.periods, -1) * base.gaps.observed[..., None]
    if random:
        level = point.serial.whiten(np.ones((point.cells, 1))).reshape(base.units, -1, 1)
        level = level * base.gaps.observed[..., None]
        sizes = np.maximum(level.mT @ level, np.finfo(float).tiny)
        series -= level * (level.mT @ series) / sizes
    return excess_autocorrelation(series[..., 0], series[..., 1:], lag)
