"""The best β and α at given lags, a concave problem, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.inference.exponential.mean import (
    EffectProjection,
    ExponentialMean,
    solve_scaled,
    weighted_gram,
)

# The relative error of the projections within a step, which later steps mend.
STEP_TOL = 1e-3
# The last step moves no log mean by more than this, and leaves an error of about its square.
_LAST_STEP = 1e-4
# Under separation each step lowers some log means by about one, and in the end moves no other.
_FALLING, _STILL = 1e-3, 1e-7
# The share of the total that such means keep. Much less would leave the equations singular.
_GONE = 1e-8
_MAX_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class SlopeFit:
    """β and α at the lags `x`, with η. `value` is −deviance / 2Σy.

    Under separation, `separated` marks the cells whose mean is falling to zero, and `runaway` is
    the step in β that takes them there, with zero for the coefficients that have a limit.
    """

    x: FloatArray
    beta: FloatArray
    effects: FloatArray
    index: FloatArray
    value: float
    dispersion: float
    converged: bool
    iterations: int
    separated: BoolArray
    runaway: FloatArray

    @property
    def params(self) -> FloatArray:
        return np.concatenate([self.beta, self.x])


def fit_slopes(
    mean: ExponentialMean,
    lags: FloatArray,
    filtered: FloatArray,
    warm: SlopeFit | None = None,
    tol: float = 1e-6,
    max_iter: int = 100,
) -> SlopeFit:
    """Climb from the means of `warm`, or else from the response. `filtered` is (ZX)ᵀ."""
    y, total, positive = mean.y, mean.y.sum(), np.flatnonzero(mean.y)
    counts = y[positive]
    saturated = np.log(counts) - np.broadcast_to(mean.offset, y.shape)[positive]

    def height(index: FloatArray, mu: FloatArray) -> float:
        with np.errstate(over="ignore"):
            return float(counts @ (index[positive] - saturated) - mu.sum()) / total + 1

    beta, effects = np.zeros(mean.k), np.zeros(mean.dummies.size if mean.dummies else 0)
    index = np.zeros(len(y))
    if warm is None or warm.separated.any():
        warm, target = None, _first_index(mean)
    else:
        target = warm.index
        if mean.filters_effects:
            # Projections are then inexact, so they are given as little as possible to explain.
            beta, effects = warm.beta, warm.effects
            index = mean.index(np.append(beta, lags), effects)
    # The first step is the weighted regression of the target on this design, and is taken whole.
    mu, value = mean.means(target), -np.inf
    within, explained = filtered.copy(), np.zeros((mean.k, len(effects)))
    separated, runaway = np.zeros(len(y), dtype=bool), np.zeros(mean.k)
    converged, dispersion, iteration = False, 1.0, 0
    while not converged and iteration <= max_iter:
        project, residual = EffectProjection(mean, lags, mu), y - mu
        # The floor keeps rounding error from passing for distance where the fit is perfect.
        dispersion = float(residual @ residual / total + 1e-8 * total)
        if not iteration:
            residual += mu * (target - index)
        explained += project.remove(within, STEP_TOL if iteration else STEP_TOL**2)
        beta_step = solve_scaled(weighted_gram(within, mu), within @ residual)
        (effects_step,), (step,) = project(residual[None], STEP_TOL if iteration else STEP_TOL**2)
        effects_step -= beta_step @ explained
        step += beta_step @ within

        moves = np.where(mean.live, step, 0.0)
        if iteration and moves.min() < -0.5:
            falling = (moves < -_FALLING) & (y == 0)
            if np.abs(moves[~falling]).max() <= _STILL and mu[falling].sum() <= _GONE * total:
                converged, separated = True, falling
                runaway = beta_step * (np.abs(beta_step) * np.abs(filtered).max(axis=1) > _FALLING)
        elif iteration and np.abs(moves).max() <= _LAST_STEP:
            converged = bool(moves**2 @ mu <= dispersion * max(100 * tol, 1e-6) ** 2)

        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = index + length * step
            mu = mean.means(trial)
            if (new := height(trial, mu)) > value - 1e-12 * (1 - value):
                break
        else:
            if not iteration:
                raise ParameterSpaceError(f"The means overflow at the lags {lags.tolist()}.")
            break
        if not iteration and warm is not None and new < 2 * warm.value - 1:
            return fit_slopes(mean, lags, filtered, None, tol, max_iter)
        beta, effects = beta + length * beta_step, effects + length * effects_step
        index, value, iteration = trial, new, iteration + 1
    return SlopeFit(
        lags, beta, effects, index, value, dispersion, converged, iteration - 1, separated, runaway
    )


def _first_index(mean: ExponentialMean) -> FloatArray:
    """η halfway between the response and what the offset and the effects' own totals predict."""
    guess = mean.means(np.zeros(len(mean.y)))
    guess *= mean.y.sum() / guess.sum()
    if (dummies := mean.dummies) is not None:
        observed, expected = dummies.sums(np.array([mean.y, guess]))
        ratios = np.divide(observed, expected, out=np.ones(dummies.size), where=observed > 0)
        guess *= np.exp(dummies.spread(np.log(ratios)[None])[0])
        guess *= mean.y.sum() / guess.sum()
    return np.log((mean.y + guess) / 2, out=np.zeros(len(guess)), where=mean.live) - mean.offset
