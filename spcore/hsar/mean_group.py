"""Mean-group estimates (section 4), and the half-panel jackknife of Chudik and Pesaran (2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.hsar.concentration import concentrate
from spcore.hsar.estimation import HSARSearch, HSARSolution, solve
from spcore.hsar.scores import MeanGroupEquations
from spcore.inference import coefficient_table, covariance_of, standard_errors
from spcore.inference.impacts import Groups
from spcore.inference.restrictions import read_restrictions


def mean_group(
    names: Sequence[str], values: FloatArray, errors: bool
) -> tuple[FloatArray, FloatArray, IntArray]:
    """The means (26), their covariance (27) if `errors`, and their counts, from one row a unit."""
    equations = MeanGroupEquations(names, values)
    covariance = covariance_of(equations, "robust" if errors else "none")
    return equations.means, covariance.matrix, equations.counts


def mean_group_table(
    values: pd.DataFrame, groups: Groups, errors: bool, level: float
) -> pd.DataFrame:
    """The mean group of each column, within each group of units."""
    array, terms = values.to_numpy(), values.columns
    found = [mean_group(list(terms), array[groups.codes == g], errors) for g in range(len(groups))]
    means, covariances, counts = (np.array(part) for part in zip(*found, strict=True))
    index = terms if groups.labels is None else pd.MultiIndex.from_product([groups.labels, terms])
    spread = standard_errors(covariances.diagonal(axis1=1, axis2=2))
    return coefficient_table(index, means, spread, level).assign(units=counts.ravel())


def combine(
    values: pd.DataFrame, combinations: Any, covariances: FloatArray | None = None
) -> tuple[pd.DataFrame, FloatArray]:
    """The units' estimates followed by their linear combinations, and the standard errors of all.

    `combinations` is an expression, a list of them, or a mapping from labels to them.
    """
    names, array = list(values.columns), values.to_numpy()
    if not isinstance(combinations, Mapping):
        listed = [combinations] if isinstance(combinations, str) else combinations or []
        combinations = {text: text for text in listed}
    forms = {name: (row, 0.0) for name, row in zip(names, np.eye(len(names)), strict=True)}
    forms |= {label: _linear_form(names, text) for label, text in combinations.items()}
    estimates, variances = np.full((2, len(array), len(forms)), np.nan)
    for j, (weights, constant) in enumerate(forms.values()):
        used = np.flatnonzero(weights)
        estimates[:, j] = array[:, used] @ weights[used] + constant
        if covariances is not None:
            variances[:, j] = covariances[:, used[:, None], used] @ weights[used] @ weights[used]
    frame = pd.DataFrame(estimates, index=values.index, columns=pd.Index(list(forms), name="term"))
    return frame, standard_errors(variances)


def _linear_form(names: Sequence[str], text: Any) -> tuple[FloatArray, float]:
    if not isinstance(text, str):
        raise TypeError(f"A combination is text such as 'lag + space_time_lag', not {text!r}.")
    found = read_restrictions(text, names, np.ones(len(names)))
    if not found.linear:
        raise InputError(f"{text!r} is not a linear combination of the parameters.")
    if len(found.gaps) != 1:
        raise InputError(f"{text!r} holds several combinations: give them as a list.")
    return found.jacobian[0], found.gaps[0] - found.jacobian.sum()


def half_panel_solutions(solution: HSARSolution, search: HSARSearch) -> list[HSARSolution]:
    """Fits to each half of the periods; the second half takes its lags from the first."""
    problem = solution.problem
    middle = problem.presample + problem.periods // 2
    halves = []
    for periods in (slice(0, middle), slice(middle - problem.presample, None)):
        half = replace(problem, y=problem.y[:, periods], x=problem.x[:, periods])
        try:
            concentration = concentrate(half, search.bounded | problem.simultaneous)
        except InputError as error:
            raise InputError(f"The jackknife cannot fit half of the periods. {error}") from None
        halves.append(solve(half, concentration, search, progress=None))
    return halves


def jackknife(solution: HSARSolution, halves: Sequence[HSARSolution]) -> FloatArray:
    """2θ̂ − (θ̂ₐ + θ̂_b)/2 for every unit, which removes the bias of order 1/T."""
    first, second = (half.parameters() for half in halves)
    return 2 * solution.parameters() - (first + second) / 2
