"""What two-way effects do to a Tobit in which most flows are censored.

A place then has only a few informative flows, and its effect fits them closely. Write h for the
cells' weights, D for the dummies and V = D(D′HD)⁻D′. By Stein's lemma the effects use up
p = Σ V_cc degrees of freedom over the U uncensored cells, and lower the score of lag a by

    Λₐ = tr(H Wₐ S₂₂⁻¹ V).

Both are the linear model's terms if nothing is censored. A censored cell, whose log-likelihood has
the slope s at z, adds ½ V_cc (s(1 − h) + h(z + s)) x̃ to each score, for the columns x̃ less their
projection on D. Unlike the paper's correction these take no products of residuals, which the
overfit shrinks. It shrinks σ² too, so with k coefficients the covariance grows by
f = U/(U − p − k), and the estimates move by that covariance times the scores' shortfall.
"""

from dataclasses import dataclass

import numpy as np

from spcore._typing import FloatArray
from spcore.flow.search import GOAL, wanted_probes
from spcore.flow.tobit import TobitFit
from spcore.flow.tobit_bias import profile_score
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

    def as_overfit(moved: FloatArray, error: float = 0.0) -> Overfit:
        ratio = moved[-1] / params[-1]
        return Overfit(moved, np.sqrt(factor) * np.append(np.ones(len(moved) - 1), ratio), error)

    alone, lags = (
        as_overfit(np.append(params[:-1], factor * params[-1])),
        slice(problem.x.count, -1),
    )
    known = np.isfinite(covariance.diagonal())
    if not known[problem.x.count :].all():
        return alone, alone
    response, error = factor * np.nan_to_num(covariance), 0.0
    shortfall = -profile_score(fit, _censored_loadings(fit))
    shortfall[-1] += (count - left) / (2 * params[-1])
    if problem.restriction.free:
        to_free = problem.restriction.jacobian(params[lags]).T
        moves = response[known, lags] @ to_free / np.sqrt(response.diagonal()[known])[:, None]
        traces, error = _lag_shortfall(fit, moves, seed)
        shortfall[lags] += to_free @ traces
    moved = params + response @ shortfall
    return as_overfit(moved, error) if moved[-1] > 0 else alone, alone


def _censored_loadings(fit: TobitFit) -> FloatArray:
    cells = fit.point.cells
    s, h = cells.slope, cells.weight
    # V_cc is the leverage over h. The ratio s/h tends to 1/z where both vanish.
    ratio = np.divide(s, h, out=np.zeros(h.shape), where=h > 0)
    return fit.dummies.leverage() * (ratio * (1 - h) + cells.z + s) / 2 * ~fit.likelihood.uncensored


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
