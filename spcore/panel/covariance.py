"""The corrected plug-in covariance (section 2.3), and the errors of effects and predictions.

Parameters run β, γ, δ, σ², where γ holds the coefficients of the invariant regressors. The
estimating equations, each multiplied by a power of σ², are

    X̃ᵀv,    Cφ̂ − γ,    vᵀd − σ² tr(PF),    vᵀv − N₁σ².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import ApproximationWarning
from spcore.inference import Notice, numerical_jacobian, progress_bar, sandwich, standard_errors
from spcore.linalg.probes import PRODUCTS
from spcore.panel.forms import FormSums, exact_sums, simulated_sums
from spcore.panel.scores import Point

# The paper's largest panel, n = 400 and T = 10, is still exact.
EXACT_CELLS = 4000
# The simulation stops once its own error is below this share of every standard error.
_GOAL = 0.005
_PROMISE = 0.02
_MIN_BATCHES = 4
_MAX_BATCHES = 150


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The estimating equations near the estimates.

    Attributes
    ----------
    jacobian : their derivative in the parameters.
    linear : the vectors a of their linear parts aᵀe in the innovations, as columns.
    dummy_slopes : the derivative of the coefficients on Z.
    """

    point: Point
    jacobian: FloatArray
    linear: FloatArray
    dummy_slopes: FloatArray


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix with the error moments in it. `draws` is zero if it is exact."""

    matrix: FloatArray
    skewness: float
    kurtosis: float
    notices: tuple[Notice, ...]
    draws: int = 0
    error: float = 0.0


def linearise(point: Point) -> Linearisation:
    """Exact derivatives in β, γ and σ², and differences of the exact scores in δ."""
    problem, projection = point.problem, point.projection
    k, p, gaps = len(point.beta), len(point.delta), len(problem.dummies.missing)
    g = len(problem.effects.invariant)
    contrasts = np.pad(problem.effects.contrasts[:g], ((0, 0), (gaps, 0)))

    def equations(at: Point) -> FloatArray:
        """Those of β, δ and σ² at the estimated β and σ², then the coefficients on Z."""
        w = np.r_[1.0, at.beta - point.beta]
        quadratic = at.moments @ w @ w - point.sigma2 * np.r_[at.traces, at.count]
        return np.r_[at.moments[-1, 1:] @ w, quadratic, at.coefficients @ w]

    slopes = np.zeros((k + p + 1 + problem.dummies.count, k + g + p + 1))
    slopes[:, :k] = -np.vstack(
        [point.moments[-1, 1:, 1:], 2 * point.moments[:, 0, 1:], point.coefficients[:, 1:]]
    )
    if p:
        slopes[:, k + g : -1] = numerical_jacobian(
            lambda delta: equations(Point(problem, delta, point.adjusted)),
            point.delta,
            step=2e-7 / problem.scales,
            value=equations(point),
        )
    slopes[k : k + p + 1, -1] = -np.r_[point.traces, point.count]
    dummy_slopes = slopes[k + p + 1 :]
    invariant = contrasts @ dummy_slopes - np.eye(g, k + g + p + 1, k)
    jacobian = np.vstack([slopes[:k], invariant, slopes[k : k + p + 1]])

    means = [projection.residual(mean) for mean in point.lag_actions(point.trend)]
    duals = projection.expand(projection.factor.solve(contrasts.T))
    none = np.zeros((len(duals), p + 1 - len(means)))
    linear = np.hstack([point.residuals[:, 1:], duals, *means, none])
    return Linearisation(point, jacobian, point.serial.rotate(linear, True), dummy_slopes)


class _Sandwich:
    """The covariance as a function of the sums that may be simulated."""

    def __init__(self, expansion: Linearisation, names: Sequence[str], normal: bool) -> None:
        point = expansion.point
        self._jacobian, self._names, self._normal = expansion.jacobian, names, normal
        # QML's own σ² is inconsistent, and would carry its bias into every standard error.
        self._variance = point.sum_of_squares / point.problem.degrees_of_freedom
        self._count = point.problem.gaps.nobs
        self._gram = expansion.linear.T @ expansion.linear
        v = point.to_responses(point.residuals[:, :1]).ravel()
        v = v / np.sqrt(self._variance)
        self._third, self._fourth = (v * v) @ v, (v * v) @ (v * v)

    def _shape(self, sums: FormSums) -> tuple[float, float]:
        """Skewness (2.11) and excess kurtosis (2.12)."""
        if self._normal:
            return 0.0, 0.0
        cubes, fourths, squared_variances = sums.powers
        # Two periods with unit effects leave differences, which say nothing of skewness.
        informative = abs(cubes) > 0.05 * self._count**0.25 * abs(fourths) ** 0.75
        skewness = self._third / cubes if informative else 0.0
        return float(skewness), float(max((self._fourth - 3 * squared_variances) / fourths, -2))

    def __call__(self, sums: FormSums) -> Covariance:
        skewness, kurtosis = self._shape(sums)
        forms = len(sums.traces)
        half = self._variance / 2 * self._gram
        half[:, -forms:] += self._variance**1.5 * skewness * sums.mixed
        half[-forms:, -forms:] += self._variance**2 / 2 * (sums.traces + kurtosis * sums.diagonals)
        matrix, notices = sandwich(self._jacobian, half + half.T, self._names)
        return Covariance(matrix, skewness, kurtosis, notices)


def exact_covariance(
    expansion: Linearisation, names: Sequence[str], normal: bool, progress: bool | None
) -> Covariance:
    """Σ⁻¹ΓΣ⁻ᵀ of Corollary 2.2; with `normal`, skewness and excess kurtosis are zero."""
    sums = exact_sums(expansion.point, expansion.linear, progress)
    return _Sandwich(expansion, names, normal)(sums)


def simulated_covariance(
    expansion: Linearisation,
    names: Sequence[str],
    normal: bool,
    draws: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> Covariance:
    """`exact_covariance` from random probes: `draws` of them, or as many as the goal takes."""
    covariance = _Sandwich(expansion, names, normal)
    limit = _MAX_BATCHES if draws is None else max(ceil(draws / PRODUCTS), 2)
    check = _MIN_BATCHES if draws is None else limit
    batches = []
    for _ in progress_bar(iter(range(limit)), progress, label="Covariance"):
        batches.append(simulated_sums(expansion.point, expansion.linear, rng))
        if len(batches) == check:
            error = _jackknife_error(covariance, batches)
            if error <= _GOAL:
                break
            check = min(2 * check, limit)
    found = covariance(FormSums.mean(batches))
    notices = found.notices
    if error > _PROMISE:
        message = (
            f"The standard errors are simulated, with an error of {error:.1%} of their size. "
            "Raise draws, or pass exact=True."
        )
        notices += (Notice("approximation", message, ApproximationWarning),)
    return Covariance(
        found.matrix, found.skewness, found.kurtosis, notices, PRODUCTS * len(batches), error
    )


def _jackknife_error(covariance: _Sandwich, batches: list[FormSums]) -> float:
    """The largest simulation error of any standard error, as a share of it."""
    others = (FormSums.mean(batches[:i] + batches[i + 1 :]) for i in range(len(batches)))
    errors = np.array([standard_errors(covariance(sums).matrix.diagonal()) for sums in others])
    errors = errors[:, (errors > 0).all(axis=0)]
    spread = errors.std(axis=0) * np.sqrt(len(batches) - 1) / errors.mean(axis=0)
    return float(spread.max(initial=0))


def dummy_errors(expansion: Linearisation, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Standard errors of the predicted responses, and of the reported effects.

    At the true parameters the coefficients on Z miss by H⁻¹Zᵀε, of variance σ²H⁻¹. The delta
    method adds the parameters' share; under normality the two are uncorrelated.
    """
    point = expansion.point
    problem, factor, effects = point.problem, point.projection.factor, point.problem.effects
    gaps = len(problem.dummies.missing)
    diagonal = factor.inverse().diagonal()
    spread = factor.solve(np.pad(effects.contrasts, ((0, 0), (gaps, 0))).T)[gaps:]
    overlap = 2 * (effects.embedding @ spread) - effects.loadings @ (effects.contrasts @ spread)
    reported = effects.embedding @ diagonal[gaps:] - (effects.loadings * overlap).sum(axis=1)
    slopes = expansion.dummy_slopes[:, :-1]
    slopes = np.vstack([slopes[:gaps], effects.report(slopes[gaps:])])
    variances = ((slopes @ covariance[:-1, :-1]) * slopes).sum(axis=1)
    variances += np.r_[diagonal[:gaps], np.maximum(reported, 0)] * (
        point.sum_of_squares / problem.degrees_of_freedom
    )
    errors = standard_errors(variances)
    return errors[:gaps], errors[gaps:]
