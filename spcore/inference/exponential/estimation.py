"""One fit from start to finish: the search, the covariance and the notices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from spcore._base.labels import describe_labels
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, IdentificationWarning, InputError
from spcore.inference.covariance import Covariance
from spcore.inference.exponential.mean import (
    EffectProjection,
    ExponentialMean,
    solve_scaled,
    weighted_gram,
)
from spcore.inference.exponential.scores import PseudoEquations, PseudoErrors
from spcore.inference.exponential.search import LagPeak, climb, index_slopes, separation_floor
from spcore.inference.exponential.slopes import SlopeFit, fit_slopes
from spcore.inference.notices import Notice
from spcore.inference.optimize import convergence_notices, rival_notices
from spcore.inference.profiles import grid_around, profile_curve, profiled_name
from spcore.inference.separation import Separation

# The share of a derivative's sum of squares below which what is left of it is rounding error.
_NEGLIGIBLE = 1e-14
# Slopes with a larger p-value than this may be zero, and then any lags fit alike.
_STRONG_SLOPES = 0.01
# The p-value below which the data reject the units of the response.
_WRONG_UNITS = 1e-4


@dataclass(frozen=True, eq=False)
class PseudoFit:
    """What `estimate` found. `effects` is α, in the sense of `ExponentialMean.filters_effects`."""

    params: FloatArray
    effects: FloatArray
    covariance: Covariance
    loglik: float
    converged: bool
    iterations: int
    notices: tuple[Notice, ...]
    separation: Separation | None

    @property
    def fields(self) -> dict[str, Any]:
        """What a `Result` takes from it."""
        return {
            "estimates": self.params,
            "covariance": self.covariance.matrix,
            "cov_df": self.covariance.df,
            "cov_details": self.covariance.details,
            "converged": self.converged,
            "loglik": self.loglik,
            "notices": self.notices,
            "method": "ppml",
        }


def estimate(
    mean: ExponentialMean, starts: FloatArray, errors: PseudoErrors, tol: float, max_iter: int
) -> PseudoFit:
    """Fit without lags, and climb from there and from `starts` to the highest peak."""
    cells, count = len(mean.y), len(mean.scales)
    require_memory(8 * cells * (14 + 4 * len(mean.names)), f"a Poisson fit to {cells:,} responses")
    plain = fit_slopes(mean, np.zeros(count), mean.regressors(), None, tol, max_iter + 100 * count)
    if count:
        peaks = _find_peaks(mean, plain, starts, tol, max_iter)
    else:
        message = "the slopes did not settle within max_iter iterations"
        peaks = [LagPeak(plain, plain.converged, False, plain.iterations, message)]
    best, fit = peaks[0], peaks[0].fit

    notices = [
        *_separation_notices(mean, plain, best),
        *convergence_notices(best.converged, "a maximum", best.message),
        *_boundary_notices(mean, best),
        *rival_notices(peaks, mean.names[mean.k :]),
    ]
    covariance = Covariance(np.full((len(mean.names),) * 2, np.nan))
    if mean.names and (count or errors.cov_type != "none"):
        equations = PseudoEquations(mean, fit.params, fit.index, errors)
        covariance = equations.covariance()
        notices += [*_weak_notices(equations, fit), *_unit_notices(equations), *covariance.notices]
    separation, matrix = None, covariance.matrix
    if best.ran_off:
        unknown = np.append(plain.runaway != 0, np.ones(count, dtype=bool))
        matrix = np.where(unknown | unknown[:, None], np.nan, matrix)
    elif fit.runaway.any():
        separation = Separation(np.pad(fit.runaway, (0, count))[None], matrix)
        matrix = separation.blanked()
    return PseudoFit(
        fit.params,
        fit.effects,
        replace(covariance, matrix=matrix),
        _loglik(mean, fit),
        best.converged,
        best.iterations,
        tuple(notices),
        separation,
    )


def _loglik(mean: ExponentialMean, fit: SlopeFit) -> float:
    return float(mean.loglik_constant + fit.value * mean.y.sum())


def _find_peaks(
    mean: ExponentialMean, plain: SlopeFit, starts: FloatArray, tol: float, max_iter: int
) -> list[LagPeak]:
    """The distinct peaks, highest first."""
    first, warm = plain.x, plain
    if plain.separated.any():
        # At zero some parameter is infinite, and any lag would spread that to its neighbours.
        first = 0.3 * mean.scales / len(first)
        warm = fit_slopes(mean, first, mean.filter(first).solve(mean.regressors()), None, tol)
    _require_identified(mean, warm)
    others = [start for start in starts if not np.array_equal(start, first)]
    floor = separation_floor(mean, plain)
    reached = [climb(mean, start, warm, tol, max_iter, floor) for start in (first, *others)]
    reached.sort(key=lambda peak: -peak.fit.value)
    dispersion, peaks = reached[0].fit.dispersion / mean.y.sum(), list[LagPeak]()
    for peak in reached:
        if all(np.abs((peak.x - other.x) / mean.scales).max() > 5e-3 for other in peaks):
            peaks.append(replace(peak, dispersion=dispersion))
    return peaks


def _require_identified(mean: ExponentialMean, fit: SlopeFit) -> None:
    """Refuse lags whose derivatives of η are combinations of the other parameters'."""
    k, weight = mean.k, mean.live.astype(np.float64)
    slopes = index_slopes(mean, fit.x, fit.index)
    squares = slopes[k:] ** 2 @ weight
    EffectProjection(mean, fit.x, weight).remove(slopes, 1e-9)
    for _ in range(2):
        gram = weighted_gram(slopes, weight)
        slopes[k:] -= solve_scaled(gram[:k, :k], gram[:k, k:]).T @ slopes[:k]
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    values, vectors = np.linalg.eigh(weighted_gram(slopes[k:], weight) / lengths / lengths[:, None])
    flat = np.linalg.norm(vectors[:, values < _NEGLIGIBLE], axis=1) > 1e-3
    if flat.any():
        raise InputError(
            f"The lags are not identified: other values of "
            f"{describe_labels(np.array(mean.names[k:])[flat])} give the same mean response. They "
            "show only in how the regressors of neighbours move that mean, so the model needs a "
            "regressor whose spatial lags are not among its other terms or absorbed by its "
            "effects. Add one, or fit fewer lags."
        )


def _separation_notices(mean: ExponentialMean, plain: SlopeFit, peak: LagPeak) -> list[Notice]:
    fit, messages = peak.fit, []
    if mean.empty.any():
        outcome = (
            "Only the lags keep that effect finite, which may pull them towards zero. Compare a "
            "fit that leaves those out of the data and the weights"
            if mean.filters_effects
            else "That effect is −∞ and their mean is zero; they say nothing of the coefficients"
        )
        messages.append(
            f"An effect has only zeros among its responses, for {mean.describe(mean.empty)}. "
            f"{outcome}."
        )
    found = fit if (fit.separated & ~mean.empty).any() else plain
    if (cells := found.separated & ~mean.empty).any():
        culprits = describe_labels(np.array(mean.names[: mean.k])[found.runaway != 0])
        outcome = (
            "Their mean is zero in the limit, and the data put no bound on the parameters that "
            "take it there"
            if found is fit
            else "Only the lags keep such a parameter finite, so it is poorly determined"
        )
        messages.append(
            f"The zeros of {mean.describe(cells)} are perfectly predicted by "
            f"{culprits or 'the effects'}. {outcome}. Drop the term or merge rare categories."
        )
    if peak.ran_off:
        messages.append(
            "The lags shrink to keep those zeros from spreading to the neighbours, so they say "
            "nothing of the dependence and have no standard errors. Leave the zeros that are "
            "perfectly predicted out of the model, or fit it without lags."
        )
    return [Notice("separation", f"Separation: {one}", IdentificationWarning) for one in messages]


def _boundary_notices(mean: ExponentialMean, peak: LagPeak) -> list[Notice]:
    if not peak.on_edge:
        return []
    lags = zip(mean.names[mean.k :], peak.x, strict=True)
    message = (
        "The pseudo-likelihood rises towards the boundary of the parameter space, and the search "
        f"stopped beside it, at {', '.join(f'{name} = {value:.4g}' for name, value in lags)}. The "
        "standard errors assume an interior maximum and do not hold."
    )
    return [Notice("boundary", message, BoundaryWarning)]


def _weak_notices(equations: PseudoEquations, fit: SlopeFit) -> list[Notice]:
    """A notice unless the slopes are clearly not zero."""
    mean, k = equations.mean, equations.mean.k
    if not len(fit.x) or fit.runaway.any():
        return []
    varies = np.array([np.ptp(x[mean.live]) > 0 for x in mean.regressors()], dtype=bool)
    # Slopes and lags trade off against each other, so the test holds the lags.
    bread = solve_scaled(equations.jacobian()[:k, :k], np.eye(k))[varies]
    covariance = bread @ equations.robust_variance().matrix[:k, :k] @ bread.T
    beta = fit.beta[varies]
    if len(beta) and chdtrc(len(beta), beta @ solve_scaled(covariance, beta)) < _STRONG_SLOPES:
        return []
    message = (
        "The regressors explain little, and the lags of a model of the mean rest on them. "
        "Do not rely on the lags or on their standard errors."
    )
    return [Notice("weak_identification", message, IdentificationWarning)]


def _unit_notices(equations: PseudoEquations) -> list[Notice]:
    """A note if other units of the response would be another model; a warning if a better one."""
    if not equations.mean.depends_on_units:
        return []
    message = (
        "The estimates depend on the units of the response and of any exposure, since the "
        "weights do not have one sum in all rows of the model."
    )
    if not chdtrc(1, equations.level_statistic()) < _WRONG_UNITS:
        return [Notice("unit_dependence", message, None)]
    message += (
        " The data reject these units, which distorts the lags. Rescale the response, or use "
        "row-standardised weights with no islands and, for flows, no pairs outside the model."
    )
    return [Notice("unit_dependence", message, IdentificationWarning)]


def profile(
    mean: ExponentialMean,
    params: FloatArray,
    errors: FloatArray,
    name: str | None,
    values: ArrayLike | None,
    progress: bool | None,
) -> pd.Series:
    """The pseudo-log-likelihood with one lag held, about estimates with these standard errors."""
    name, held = profiled_name(name, mean.names[mean.k :])
    lags = params[mean.k :]
    floor = separation_floor(mean, fit_slopes(mean, 0 * lags, mean.regressors(), tol=1e-2))

    def height(value: float, start: FloatArray) -> tuple[float, FloatArray]:
        start = np.where(np.arange(len(lags)) == held, value, start)
        if not mean.contains(start):
            start = np.where(np.arange(len(lags)) == held, value, 0.0)
        peak = climb(mean, start, None, 1e-4, 100, floor, held)
        return (_loglik(mean, peak.fit) if peak.converged and not peak.on_edge else np.nan), peak.x

    grid = grid_around(lags[held], errors[mean.k + held], mean.scales[held] / 4, 21)
    return profile_curve(
        height, lags, name=name, centre=lags[held], values=values, default=grid, progress=progress
    )
