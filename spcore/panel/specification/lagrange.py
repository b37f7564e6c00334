"""Score tests of a panel without spatial coefficients against a lag, an error process or both."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._data import read_spatial
from spcore._data.panel_rows import read_long
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest
from spcore.inference.instruments import orthonormal, quadratic_statistic
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.dependence import dependent_variance, unit_colourings
from spcore.panel.effects import demean
from spcore.panel.filters import SpatialProcess
from spcore.panel.gaps import find_gaps
from spcore.panel.network import network_matrix
from spcore.panel.random_effects.dependence import patterned_variance
from spcore.panel.random_effects.forms import KindSums, ScoreForms
from spcore.panel.random_effects.regression import RandomRegression
from spcore.panel.scores import PanelEquations, Probing
from spcore.panel.specification.fitted import FittedPanel
from spcore.weights import WeightsLike, relabelled

# Beyond the exact sizes, these batches of probes leave about 0.5% in a statistic.
_BATCHES = 8
_LAG, _ERROR = 0, 1
# Each test's coefficients, and those that it allows for.
_TESTS: dict[str, tuple[list[int], list[int]]] = {
    "error": ([_ERROR], []),
    "lag": ([_LAG], []),
    "robust_error": ([_ERROR], [_LAG]),
    "robust_lag": ([_LAG], [_ERROR]),
    "both": ([_LAG, _ERROR], []),
}


def lm_tests(fit: FittedPanel, weights: WeightsLike, small_sample: bool) -> pd.DataFrame:
    """The tests of Anselin, Bera, Florax and Yoon (1996), on the scores of the model with both."""
    fit.require_exogenous("An LM test")
    if len(fit.problem.lag) or len(fit.problem.error):
        raise InputError(
            "An LM test is for a fit without lag= and error=. Fit that, or test this fit's own "
            "coefficients with wald_test or lr_test."
        )
    matrix = _test_matrix(fit, weights)
    scores, information, variance = (_adjusted if small_sample else _textbook)(fit, matrix)
    # What the lag adds to an error process is its shift of the mean. Without one they are alike.
    alike = not np.linalg.det(information) > 1e-10 * information.diagonal().prod()
    rows = []
    for name, (tested, allowed) in _TESTS.items():
        contrast = np.eye(2)[tested]
        for other in allowed:
            contrast[:, other] = -information[tested, other] / information[other, other]
        statistic = quadratic_statistic(contrast @ scores, contrast @ variance @ contrast.T)
        if alike and len(tested + allowed) == 2:
            statistic = np.nan
        test = HypothesisTest.chi_squared(statistic, len(tested), name)
        rows.append((test.statistic, test.df, test.p_value))
    index = pd.Index(_TESTS, name="test")
    return pd.DataFrame(rows, index=index, columns=["statistic", "df", "p_value"])


def _test_matrix(fit: FittedPanel, weights: WeightsLike) -> sparse.csr_array:
    """The weights on the fit's grid, met by id as a model's own would be."""
    rows, absent = fit.inputs.rows, fit.inputs.options.absent
    spatial = read_spatial(weights, None, None, None, by_period=True)
    if len(spatial.lag) != 1:
        raise InputError("An LM test takes one set of weights. Test each of a list in turn.")
    spatial = replace(spatial, lag=(replace(spatial.lag[0], name="test"),))
    if (axes := rows.axes) is not None:
        ids = rows.units[axes.rows.place]
        spatial = spatial.map(
            lambda w, name: relabelled(w, ids[np.argsort(axes.rows.positions(w, name))])
        )
    else:
        assert rows.frame is not None
        arguments = rows.frame, rows.unit, rows.time, spatial
        spatial = read_long(*arguments, allow_absent_units=absent != "error")[1]
    return network_matrix(spatial.lag[0], rows, absent == "rescale")


def _adjusted(fit: FittedPanel, matrix: sparse.csr_array) -> tuple[FloatArray, ...]:
    """The two scores, their information and their variance, net of all other parameters."""
    problem, fixed, dependence = fit.problem, fit.inputs.options.fixed, fit.dependence
    process = SpatialProcess([matrix], "autoregressive", len(problem.data))
    if fixed:
        # It refuses the gaps that a lag with these weights could not be fitted with.
        find_gaps(fit.inputs.rows.grid, problem.gaps.observed, fixed, process)
    effects = replace(problem.effects, invariant=np.arange(0))
    data, observed = problem.data.copy(), problem.gaps.observed.ravel()
    if process.keeps_constants and (fixed or (np.ptp(data[:, 1:], axis=0) == 0).any()):
        # The response's level then changes no score, but would swamp the lag's variance.
        data[observed, 0] -= data[observed, 0].mean()
    problem = replace(problem, data=data, lag=process, error=process, effects=effects)
    point = replace(fit, problem=problem, delta=np.r_[0.0, 0.0, fit.delta]).regression()
    probing = Probing(None, None, np.random.default_rng(0), False)
    exact, k = probing.is_exact(len(problem.data)), len(point.beta)
    colourings = unit_colourings(problem, probing) if dependence else []
    if isinstance(point, RandomRegression):
        forms, scores = ScoreForms(point), point.scores(point.sigma2)
        batches = (forms.simulated(probing.rng) for _ in range(_BATCHES))
        sums = forms.exact(False) if exact else KindSums.mean(list(batches))
        information = forms.variance(sums, normal=True)
        found = dependence and patterned_variance(point, dependence, colourings)
    else:
        probing = probing if exact else replace(probing, draws=7 * _BATCHES)
        equations = PanelEquations([""] * (k + len(point.delta) + 1), point, probing)
        terms = equations.cell_scores()
        scores, information = terms.sum(axis=0), equations.model_variance(normal=True).matrix
        found = dependence and dependent_variance(point, terms, dependence, colourings, False)
    variance = found.factor * found.matrix if found else information
    # Each score less its regression on the scores of the parameters that were estimated.
    own, scales = np.array([k, k + 1]), np.sqrt(information.diagonal())
    if not (scales[own] > 0).all():
        raise InputError("These weights link no observed responses, so there is nothing to test.")
    rest, scaled = np.delete(np.arange(len(scores)), own), information / np.outer(scales, scales)
    net = np.eye(len(scores))[own]
    net[:, rest] = -np.linalg.solve(scaled[np.ix_(rest, rest)], scaled[np.ix_(rest, own)]).T
    net /= scales
    if not (net @ information @ net.T).diagonal().min() > 1e-9:
        raise InputError(
            "The effects absorb these weights, as time effects do when every unit is a neighbour "
            "of every other, so there is nothing to test."
        )
    return net @ scores, net @ information @ net.T, net @ variance @ net.T


def _textbook(fit: FittedPanel, matrix: sparse.csr_array) -> tuple[FloatArray, ...]:
    """The same for a pooled regression of the demeaned data, as in Elhorst (2014)."""
    problem, options = fit.problem, fit.inputs.options
    if options.random or problem.ma or not problem.separable or matrix.shape[0] != problem.units:
        raise InputError(
            "The textbook tests are for a balanced panel with constant weights, and without random "
            "effects, ma=, absorb= or obs_weights=. Leave out small_sample=False."
        )
    data, lagged = problem.data, CompressedRows.of(matrix).times
    if options.fixed:
        cells = data.reshape(problem.units, problem.periods, -1)
        data = demean(cells, problem.gaps.observed, options.fixed).reshape(data.shape)
    y, basis = data[:, 0], orthonormal(data[:, 1:])
    e = y - basis @ (basis.T @ y)
    shift, sigma2 = lagged(y - e), e @ e / len(e)
    shift -= basis @ (basis.T @ shift)
    information = np.full((2, 2), problem.periods * matrix.multiply(matrix + matrix.T).sum())
    information[_LAG, _LAG] += shift @ shift / sigma2
    return np.array([e @ lagged(y), e @ lagged(e)]) / sigma2, information, information
