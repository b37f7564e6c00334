"""Tests of correlation that a fit has left in its innovations, over time or across units."""

import numpy as np
from scipy import special

from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, fixed_seed
from spcore.inference.correlations import cd_statistic, weighted_cd_statistic
from spcore.inference.instruments import orthonormal
from spcore.panel.specification.fitted import AnyRegression, FittedPanel

# Cells times columns of noise. They leave about 0.005 in the t statistic of a small panel.
_NOISE_CELLS = 400_000
_FEWEST_UNITS = 3


def unexplained(point: AnyRegression, errors: FloatArray) -> FloatArray:
    """The residuals by cell that columns of whitened `errors` would leave."""
    left, basis = point.projection.residual(errors), orthonormal(point.residuals[:, 1:])
    return (left - basis @ (basis.T @ left))[: len(errors)]


def serial_test(fit: FittedPanel, innovations: FloatArray, lag: int) -> HypothesisTest:
    """The t test that the units' autocorrelations, each less its bias, have the mean zero.

    The bias from a unit's own mean is exact, and that from the rest of the fit is read off noise.
    """
    problem, options = fit.problem, fit.inputs.options
    if problem.ma:
        raise InputError("With ma= the errors may be correlated: test its coefficients instead.")
    fit.inputs.rows.require_consecutive("a test of serial correlation")
    observed = problem.gaps.observed
    level = observed * (1.0 if problem.roots is None else problem.roots.reshape(observed.shape))
    demeaned = options.random or problem.effects.unit_count > 0
    used = (observed[:, lag:] & observed[:, :-lag]).any(axis=1)
    used &= observed.sum(axis=1) > 1 + demeaned
    if used.sum() < _FEWEST_UNITS:
        raise InputError(
            f"The test needs units with {2 + demeaned} observed responses or more, two of them "
            f"{lag} apart, and there are {used.sum()}."
        )

    def correlations(columns: FloatArray) -> FloatArray:
        series = (columns.reshape(*observed.shape, -1) * observed[..., None])[used]
        return _autocorrelations(series, level[used] if demeaned else None, lag)

    columns = int(np.clip(_NOISE_CELLS // observed.size, 16, 2000))
    noise = np.random.default_rng(0).standard_normal((observed.size, columns))
    bias = correlations(unexplained(fit.regression(), noise)) - correlations(noise)
    values = correlations(innovations * level)[:, 0] - bias.mean()
    statistic, df = len(values) * values.mean() ** 2 / values.var(ddof=1), len(values) - 1
    p_value = float(special.fdtrc(1, df, statistic))
    null = f"no correlation at lag {lag}"
    return HypothesisTest(float(statistic), 1, p_value, "Serial correlation test", null, df)


def _autocorrelations(series: FloatArray, level: FloatArray | None, lag: int) -> FloatArray:
    """By unit and column. A unit's effect is a multiple of its `level`, and is projected out."""
    bias: FloatArray | float = 0.0
    if level is not None:
        axis = (level / np.linalg.norm(level, axis=1, keepdims=True))[..., None]
        series = series - axis * (axis.mT @ series)
        bias = -(axis[:, lag:] * axis[:, :-lag]).sum(axis=1) / ((axis > 0).sum(axis=1) - 1)
    squares = (series**2).sum(axis=1)
    # A series that the fit leaves nothing of is rounding error, and says nothing.
    live = squares > 1e-20 * squares.mean(axis=0)
    products = (series[:, lag:] * series[:, :-lag]).sum(axis=1)
    return live * (products / np.where(live, squares, 1) - bias)


def residual_cd_test(
    fit: FittedPanel, innovations: FloatArray, small_sample: bool, rng: Seed
) -> HypothesisTest:
    """Pesaran's test, or Juodis and Reese's where the fit has removed the periods' means."""
    problem, null = fit.problem, "weak cross-sectional dependence"
    roots = 1.0 if problem.roots is None else problem.roots.reshape(innovations.shape)
    values = np.where(problem.gaps.observed, innovations * roots, np.nan)
    if small_sample and _holds_time_effects(fit):
        # Signs go by the caller's labels, so that the order of the weights does not matter.
        order = np.argsort(fit.inputs.rows.units.astype(str).to_numpy(), kind="stable")
        statistic = weighted_cd_statistic(values[order], np.random.default_rng(fixed_seed(rng)))
        return HypothesisTest.normal(statistic, "Weighted CD test", null)
    return HypothesisTest.normal(cd_statistic(values, studentised=small_sample), "CD test", null)


def _holds_time_effects(fit: FittedPanel) -> bool:
    """Whether effects or regressors, such as dummies of the periods, absorb any common shock."""
    if fit.problem.effects.time_count:
        return True
    point, shocks = fit.regression(), np.random.default_rng(0).normal(size=fit.problem.periods)
    common = point.whiten(np.tile(shocks, fit.problem.units)[:, None])
    return bool(np.linalg.norm(unexplained(point, common)) < 1e-6 * np.linalg.norm(common))
