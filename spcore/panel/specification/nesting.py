"""Tests of a panel against one that is nested in it: with fewer effects, or fewer terms."""

from dataclasses import replace

import numpy as np
from scipy import special

from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, Notice, warn
from spcore.panel.effects import EFFECT_NAMES
from spcore.panel.estimation import estimate
from spcore.panel.problem import PanelProblem
from spcore.panel.random_effects.estimation import maximum_likelihood
from spcore.panel.random_effects.problem import RandomProblem, fixed_part
from spcore.panel.random_effects.regression import RandomRegression
from spcore.panel.regression import PanelRegression
from spcore.panel.specification.fitted import AnyRegression, FittedPanel

_TOL, _MAX_ITER = 1e-4, 100


def on_bound(test: HypothesisTest) -> HypothesisTest:
    """A likelihood ratio of which one restriction puts a variance at zero (Self and Liang, 1987).

    It follows χ² with its degrees of freedom half of the time, and with one fewer otherwise.
    """
    assert test.df is not None
    fewer = special.chdtrc(test.df - 1, test.statistic) if test.df > 1 else test.statistic <= 0
    return replace(test, p_value=float(test.p_value + fewer) / 2)


def effects_test(fit: FittedPanel, tested: str | None) -> HypothesisTest:
    """The test that the `tested` effects are absent; by default, all that the model has."""
    options = fit.inputs.options
    fit.require_exogenous("The test of the effects")
    own = "unit" if options.by_likelihood else options.effects
    assert own is not None
    tested = tested or own
    if tested != own and own != "twoway":
        remedy = f"Fit a model with {EFFECT_NAMES[tested]} effects to test them."
        if options.by_likelihood:
            remedy = "Put the periods in the formula, and test them with wald_test."
        raise InputError(f"This fit can test only its {EFFECT_NAMES[own]} effects. {remedy}")
    null = f"no {EFFECT_NAMES[tested]} effects"
    if fit.dependence and tested == "unit" and not fit.problem.ma:
        return _covariance_test(fit, _without(fit, tested), null)
    if fit.dependence:
        message = (
            "This test takes the innovations to have one variance, which the fit's covariance does "
            'not. effects_test("unit") does without that, in a model without ma=.'
        )
        warn([Notice("ignored_dependence", message)])
    if options.by_likelihood:
        larger, smaller = (_by_likelihood(fit, fit.problem, random) for random in (True, False))
        statistic = 2 * (larger.objective()[0] - smaller.objective()[0]) if larger.ratio else 0.0
        return on_bound(
            HypothesisTest.chi_squared(max(statistic, 0), 1, "Likelihood-ratio test", null)
        )
    return _f_test(fit, tested, null)


def _f_test(fit: FittedPanel, tested: str, null: str) -> HypothesisTest:
    """The usual F, with the ratio of the sums of squares read off the two likelihoods."""
    if fit.problem.ma:
        raise InputError("Fixed effects bias the likelihood of a moving average: fit without ma=.")
    points = _direct(fit, fit.problem), _without(fit, tested)
    larger, smaller = (_residual_df(point) for point in points)
    gain = 2 * (points[0].objective()[0] - points[1].objective()[0]) / fit.problem.gaps.nobs
    df = smaller - larger
    if df < 1:
        raise InputError("The absorbed categories already hold these effects: leave out absorb=.")
    statistic = max(float(np.expm1(gain)), 0) * larger / df
    p_value = float(special.fdtrc(df, larger, statistic))
    return HypothesisTest(statistic, df, p_value, "F test", null, larger)


def _covariance_test(fit: FittedPanel, point: AnyRegression, null: str) -> HypothesisTest:
    """Wooldridge's (2010, section 10.4.4) one-sided test of the covariances within units."""
    observed = fit.problem.gaps.observed
    v = point.residuals[: observed.size, 0].reshape(observed.shape) * observed
    products = v.sum(axis=1) ** 2 - (v * v).sum(axis=1)
    z = float(products.sum() / np.linalg.norm(products))
    return HypothesisTest(z, None, float(special.ndtr(-z)), "Wooldridge's test", null)


def _residual_df(point: AnyRegression) -> int:
    problem = point.problem if isinstance(point, PanelRegression) else point.base
    return problem.degrees_of_freedom - len(point.beta) - len(point.delta)


def _without(fit: FittedPanel, tested: str) -> AnyRegression:
    """The direct maximum of the likelihood without the `tested` effects."""
    inputs, options = fit.inputs, fit.inputs.options
    if options.by_likelihood:
        return _by_likelihood(fit, fit.problem, False)
    left = {"unit": "time", "time": "unit"}.get(tested) if options.effects == "twoway" else None
    if left:
        kept = replace(options, effects=left)
        return _direct(fit, PanelProblem.of(replace(inputs, options=kept)))
    if inputs.absorb:
        raise InputError(
            "A model without effects cannot absorb others. Put those in the formula, or test "
            'one kind of two-way effects, as in effects_test("unit").'
        )
    design, pooled = inputs.design, replace(options, effects=None, constraint=None)
    design = replace(design, x=np.insert(design.x, 0, 1.0, axis=2), names=("1", *design.names))
    return _by_likelihood(fit, fixed_part(replace(inputs, design=design, options=pooled)), False)


def _direct(fit: FittedPanel, problem: PanelProblem) -> PanelRegression:
    solution = estimate(problem, False, fit.delta[None], _TOL, _MAX_ITER)
    _require(solution.converged)
    return solution.point


def _by_likelihood(fit: FittedPanel, base: PanelProblem, random: bool) -> RandomRegression:
    options, names = fit.inputs.options, fit.inputs.parameters.searched
    problem = RandomProblem(base, options.filter_effects or not random)
    solution = maximum_likelihood(problem, names, random, fit.delta[None], _TOL, _MAX_ITER)
    _require(solution.converged)
    return solution.point


def _require(converged: bool) -> None:
    if not converged:
        raise InputError("A fit that the test needs did not converge. Try a simpler model.")
