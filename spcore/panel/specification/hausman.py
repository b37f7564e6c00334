"""Whether random effects are uncorrelated with the regressors."""

from dataclasses import replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, Notice, Result, warn
from spcore.inference.hypotheses import wald_test
from spcore.inference.instruments import orthonormal
from spcore.inference.restrictions import read_restrictions
from spcore.panel.effects import demean
from spcore.panel.random_effects.estimation import maximum_likelihood
from spcore.panel.random_effects.problem import RandomProblem
from spcore.panel.random_effects.scores import RandomEquations, random_covariance
from spcore.panel.scores import Probing
from spcore.panel.specification.fitted import FittedPanel

_NULL = "effects that are uncorrelated with the regressors"


def regression_test(fit: FittedPanel) -> HypothesisTest:
    """Mundlak's (1978) form: the Wald test of the units' means of the regressors, added to them."""
    inputs, base = fit.inputs, fit.problem
    means = _unit_means(fit)
    k, count = base.data.shape[1] - 1, means.shape[1]
    problem = RandomProblem.of(replace(base, data=np.hstack([base.data, means])), inputs.options)
    searched = inputs.parameters.searched
    solution = maximum_likelihood(problem, searched, True, np.empty((0, len(searched))), 1e-5, 100)
    point = solution.point
    # The regressors that take degrees of freedom from the variation between units.
    columns = np.insert(problem.base.data[:, 1:], [0] * bool(inputs.options.fixed), 1.0, axis=1)
    between = np.linalg.matrix_rank(base.unit_sums(orthonormal(columns)), 1e-7)
    units = int(base.gaps.observed.any(axis=1).sum())
    free = units - int(between)
    if not solution.converged or free < 1:
        raise InputError(
            "The model cannot be fitted with the units' means of its regressors, which the test "
            "needs. Use fewer regressors, or pass a fit with fixed effects."
        )
    added = [f"mean_{j}" for j in range(count)]
    variances = ("sigma2_unit", "sigma2")[point.ratio is None :]
    names = (*inputs.design.names, *added, *searched, *variances)
    probing = Probing(None, None, np.random.default_rng(0), False)
    equations = RandomEquations(names, point)
    found = random_covariance(equations, "observed", fit.dependence, probing).covariance
    block = slice(k, k + count)
    restrictions = read_restrictions(added, added, point.beta[block])
    # The likelihood takes the variance between units over n, where least squares has `free`.
    # Clusters have already been corrected for one degree of freedom.
    classical = fit.dependence is None
    df = free if classical else found.df
    factor = 1.0 if df is None else (units - (not classical)) / free
    test = wald_test(restrictions, factor * found.matrix[block, block], df=df, classical=classical)
    return replace(test, name="Hausman test", null=_NULL)


def _unit_means(fit: FittedPanel) -> FloatArray:
    """By cell, a basis of what the regressors' means add to them and to any time effects."""
    base, present = fit.problem, fit.problem.gaps.present
    x = fit.inputs.design.x * present[..., None]
    counts = np.maximum(present.sum(axis=1), 1)[:, None, None]
    means = x.sum(axis=1, keepdims=True) / counts * present[..., None]
    before = means.reshape(len(base.data), -1)
    if fit.inputs.options.fixed:
        x, means = demean(x, present, "time"), demean(means, present, "time")
    basis, added = orthonormal(x.reshape(before.shape)), means.reshape(before.shape)
    added = orthonormal(added - basis @ (basis.T @ added), before)
    if not added.shape[1]:
        raise InputError(
            "The Hausman test needs a regressor that varies both over time and between units."
        )
    return added


def contrast_test(fixed: Result, random: Result, names: list[str]) -> HypothesisTest:
    """Hausman's (1978) form, dᵀ(V_fixed − V_random)⁻¹d for the difference d in the `names`."""
    gaps = (fixed.params[names] - random.params[names]).to_numpy()
    wide, narrow = (fit.cov.loc[names, names].to_numpy() for fit in (fixed, random))
    if not np.isfinite(wide + narrow).all():
        raise InputError('The test needs both covariances: fit without cov_type="none".')
    scales = np.sqrt(wide.diagonal())
    values, vectors = np.linalg.eigh((wide - narrow) / np.outer(scales, scales))
    if not values[0] > 1e-10:
        message = (
            "The difference of the two covariances is not positive definite, so the statistic "
            "need not follow χ². Use the regression form: hausman_test() on the random fit."
        )
        warn([Notice("indefinite_covariance", message)])
    kept = np.abs(values) > 1e-10
    statistic = np.sum((gaps / scales @ vectors[:, kept]) ** 2 / values[kept])
    return HypothesisTest.chi_squared(statistic, int(kept.sum()), "Hausman test", _NULL)
