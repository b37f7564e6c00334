"""What two-way effects do to a Tobit in which most flows are censored.

A place then has only a few informative flows, and its effect fits them closely. Write h for the
cells' weights, D for the dummies and V = D(D′HD)⁻D′. By Stein's lemma the effects use up
p = Σ V_cc degrees of freedom over the U uncensored cells, and lower the score of lag a by

    Λₐ = tr(H Wₐ S₂₂⁻¹ V).

Both are the linear model's terms if nothing is censored. Unlike the paper's correction they take
no products of residuals, which the overfit shrinks. With k coefficients, f = U/(U − p − k) restores
σ², and scales the covariance and the lags' correction, which are both proportional to it.
"""

from dataclasses import dataclass

import numpy as np

from spcore._typing import FloatArray
from spcore.flow.search import GOAL, wanted_probes
from spcore.flow.tobit import TobitFit
from spcore.linalg.probes import mean_and_error, numbered_signs, probe_batches

# Λ is exact if a table for each effect comes to no more cells than this.
_EXACT_CELLS = 4_000_000
_FIRST_PROBES, _MAX_PROBES = 8, 256


@dataclass(frozen=True)
class Overfit:
    """Corrected `params`, the `stretch` of each standard error, and the simulation `error`."""

    params: FloatArray
    stretch: FloatArray
    error: float = 0.0


def mostly_censored(fit: TobitFit) -> bool:
    """Whether the fit has effects, and more censored flows than not."""
    problem = fit.likelihood.problem
    return problem.effects and 2 * int(np.count_nonzero(fit.likelihood.uncensored)) < problem.size


def correct_overfit(fit: TobitFit, covariance: FloatArray, seed: int) -> tuple[Overfit, Overfit]:
    """The whole correction, and that of σ² alone, given the inverse observed information."""
    problem, params = fit.likelihood.problem, fit.params
    dummies, count = fit.dummies, np.count_nonzero(fit.likelihood.uncensored)
    left = dummies.residual_diagonal[fit.likelihood.uncensored].sum() - (len(params) - 1)
    factor = count / max(left, 1.0)

    def with_variance(moved: FloatArray, error: float) -> Overfit:
        moved = np.append(moved[:-1], factor * moved[-1])
        ratio = moved[-1] / params[-1]
        return Overfit(moved, np.sqrt(factor) * np.append(np.ones(len(moved) - 1), ratio), error)

    alone, lags = with_variance(params, 0.0), slice(problem.x.count, -1)
    own = covariance[lags, lags]
    if not problem.restriction.free or not np.isfinite(own).all():
        return alone, alone
    response = factor * own @ problem.restriction.jacobian(params[lags]).T
    moves = response / np.sqrt(factor * own.diagonal())[:, None]
    shortfall, error = _lag_shortfall(fit, moves, seed)
    step = response @ shortfall + factor * covariance[lags, -1] * (count - left) / (2 * params[-1])
    # The other parameters follow the lags along the profile likelihood, in which σ² also curves.
    pull = np.linalg.solve(own, step)
    moved = params + np.nan_to_num(covariance[:, lags]) @ pull
    moved[-1] += params[-1] * (step @ pull) / count
    return with_variance(moved, error), alone


def _lag_shortfall(fit: TobitFit, moves: FloatArray, seed: int) -> tuple[FloatArray, float]:
    """Λ, and the simulation error of the estimates that `moves` makes of it."""
    problem, dummies, weight = fit.likelihood.problem, fit.dummies, fit.point.cells.weight
    (n, m), delta = weight.shape, problem.split(fit.params)[1]

    def tables(destination: FloatArray, origin: FloatArray) -> FloatArray:
        return destination.T[:, :, None] + origin.T[:, None, :]

    def read(left: FloatArray, right: FloatArray) -> FloatArray:
        lagged = problem.filter.lags(fit.filter.solve(delta, right))
        return np.einsum("akij,kij->ka", lagged, weight * left)

    readings, wanted = np.empty((0, 3)), _FIRST_PROBES
    while wanted < n + m and (n + m) * weight.size > _EXACT_CELLS:
        for some in probe_batches(wanted - len(readings), weight.size):
            numbers = range(len(readings), len(readings) + len(some))
            signs = numbered_signs(seed, numbers, weight.shape) * np.sqrt(weight)
            # These have the covariance V.
            probes = tables(*dummies.solve(signs.sum(axis=2).T, signs.sum(axis=1).T))
            readings = np.vstack([readings, read(probes, probes)])
        error = float(mean_and_error(readings @ moves.T)[1].max())
        if not error > GOAL or wanted == _MAX_PROBES:
            return readings.mean(axis=0), error
        wanted = min(wanted_probes(wanted, error), _MAX_PROBES)

    inverse = dummies.solve(*np.split(np.eye(n + m), [n]))
    total = np.zeros(3)
    for some in probe_batches(n + m, weight.size):
        destination, origin = (part[:, some] for part in inverse)
        units = np.split(np.eye(n + m, len(some), -some.start), [n])
        total += read(tables(destination, origin), tables(*units)).sum(axis=0)
    return total, 0.0
