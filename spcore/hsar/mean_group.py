"""Mean-group estimates (section 4), and the half-panel jackknife of Chudik and Pesaran (2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError
from spcore.hsar.concentration import concentrate
from spcore.hsar.covariances import HSARCovariance
from spcore.hsar.estimation import HSARSearch, HSARSolution, solve
from spcore.hsar.notices import convergence_notices
from spcore.hsar.scores import MeanGroupEquations
from spcore.inference import (
    Covariance,
    Notice,
    coefficient_table,
    covariance_of,
    sandwich_of,
    standard_errors,
    warn,
)
from spcore.inference.impacts import Groups
from spcore.inference.restrictions import read_restrictions


@dataclass(frozen=True, eq=False)
class Averaging:
    """How `params` is made: with any `halves` of the jackknife, and without any `on_bound`."""

    halves: tuple[HSARSolution, ...]
    drops_bounded: bool
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, solution: HSARSolution, search: HSARSearch, paper: bool) -> Self:
        """The paper's choices, or else all units, jackknifed if the model is dynamic."""
        if paper or not solution.problem.presample:
            return cls((), paper)
        try:
            halves, notices = fit_halves(solution, search)
        except InputError as error:
            message = (
                "The mean group keeps its bias of order 1/T, which lowers the time lags, and so do "
                f'the effects. {error} To accept that, pass mean_group="paper".'
            )
            return cls((), False, (Notice("uncorrected_bias", message),))
        return cls(halves, False, notices)

    def kept(self, solution: HSARSolution) -> BoolArray:
        """Which units count."""
        return ~(solution.unit_on_bound & self.drops_bounded)


def mean_group(
    names: Sequence[str], values: FloatArray, kept: BoolArray, kind: HSARCovariance
) -> tuple[MeanGroupEquations, Covariance]:
    """The means (26) over the `kept` rows of `values`, and their covariance, by default (27)."""
    equations = MeanGroupEquations(names, values[kept])
    if kind.across is None or not kept.any():
        return equations, covariance_of(equations, "none" if kind.units == "none" else "robust")
    try:
        variance = equations.dependent_variance(kind.across.select(np.flatnonzero(kept)))
    except InputError as error:
        notice = Notice("few_clusters", f"A mean group has no standard errors. {error}")
        return equations, replace(covariance_of(equations, "none"), notices=(notice,))
    return equations, sandwich_of(equations, variance)


def mean_group_table(
    values: pd.DataFrame, groups: Groups, kind: HSARCovariance, level: float
) -> pd.DataFrame:
    """The mean group of each column. Groups may be small, so theirs use t on units − 1."""
    array, terms, tables = values.to_numpy(), values.columns, []
    notices: dict[str, Notice] = {}
    for group in range(len(groups)):
        equations, covariance = mean_group(list(terms), array, groups.codes == group, kind)
        errors = standard_errors(covariance.matrix.diagonal())
        plain = kind.across is None and groups.labels is not None
        df = np.maximum(equations.counts - 1, 1) if plain else covariance.df
        table = coefficient_table(terms, equations.means, errors, level, df)
        tables.append(table.assign(units=equations.counts))
        notices |= {notice.flag: notice for notice in covariance.notices}
    warn(notices.values())
    index = terms if groups.labels is None else pd.MultiIndex.from_product([groups.labels, terms])
    return pd.concat(tables).set_axis(index)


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


def fit_halves(
    solution: HSARSolution, search: HSARSearch
) -> tuple[tuple[HSARSolution, ...], tuple[Notice, ...]]:
    """Fits to each half of the periods, and any notice. The second has its lags from the first."""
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
    converged = halves[0].converged & halves[1].converged
    notices = tuple(
        replace(notice, message=f"In a half of the jackknife: {notice.message}")
        for notice in convergence_notices(replace(solution, converged=converged))
    )
    return tuple(halves), notices


def unit_values(solution: HSARSolution, halves: Sequence[HSARSolution]) -> FloatArray:
    """Each unit's θ̂, or with `halves` 2θ̂ − (θ̂ₐ + θ̂_b)/2, which has no bias of order 1/T."""
    values = solution.parameters()
    return 2 * values - (halves[0].parameters() + halves[1].parameters()) / 2 if halves else values
