"""A fitted spatial ordered probit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from spcore._base.aliases import At, RowLabels, Table
from spcore._base.checks import check_option
from spcore._base.labels import describe_labels
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import EffectRequest, Multipliers
from spcore.inference.fitted import EffectsOf
from spcore.inference.pairwise.results import LatentResult
from spcore.ordered.multipliers import GradeMultipliers
from spcore.ordered.problem import OrderedProblem, cut_names


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderedProbitResult(LatentResult):
    """What `OrderedProbit.fit` returns. `loglik` is the pairwise log-likelihood.

    Attributes
    ----------
    model
        The `OrderedProbit` that was fitted.
    iterations, simulation_error, cutoff
        As in `ProbitResult`.

    Examples
    --------
    >>> import pandas as pd, spcore as sp
    >>> from spcore.demo import house_sales
    >>> sales, w = house_sales()
    >>> sales["band"] = pd.qcut(sales["price"], 3, labels=["low", "mid", "high"])
    >>> result = sp.OrderedProbit("band ~ nbath", sales, lag=w).fit()
    >>> effects = result.marginal_effects("nbath")
    >>> bool(effects.loc[("high", "nbath", "total"), "conf_low"] > 0)
    True
    """

    _problem: OrderedProblem

    @property
    def grades(self) -> pd.Index:
        """The grades, from the lowest."""
        return self._problem.grades.copy()

    def impacts(
        self,
        level: float = 0.95,
        *,
        at: str = "average",
        kind: str = "probability",
        grade: Hashable | None = None,
    ) -> pd.DataFrame:
        """The average effects of each term that varies on the probability of each grade.

        Parameters
        ----------
        level, at
            As in `ProbitResult.impacts`.
        kind
            "probability", or "reduced" for the effects on the mean grade that `predict` gives.
        grade
            One grade, whose probability alone is wanted.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (grade, term, effect). With `grade` or "reduced" it
            has no level for the grade.
        """
        x = self._regressors_at(at)
        return self._by_grade(lambda of: self._impacts(level, x, of), kind, grade)

    def unit_impacts(
        self,
        *,
        at: str = "average",
        std_errors: bool = False,
        kind: str = "probability",
        grade: Hashable | None = None,
    ) -> pd.DataFrame:
        """Each unit's impacts: direct, spill_in and spill_out, as in `ProbitResult.unit_impacts`.

        Parameters
        ----------
        at, kind, grade
            As in `impacts`.
        std_errors
            Whether to give the standard errors in place of the impacts.

        Returns
        -------
        DataFrame
            A row for each id, in columns (grade, term, effect).
        """
        x = self._regressors_at(at)
        return self._by_grade(
            lambda of: self._unit_impacts(std_errors, x, of), kind, grade, 1, std_errors
        )

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        at: At = None,
        by: RowLabels | None = None,
        *,
        level: float = 0.95,
        kind: str = "probability",
        grade: Hashable | None = None,
    ) -> pd.DataFrame:
        """The average effects of variables on each grade's probability, through all their terms.

        Parameters
        ----------
        variables, at, by, level
            As in `ProbitResult.marginal_effects`.
        kind, grade
            As in `impacts`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (grade, variable, effect). A level for `by` follows
            the grade.
        """
        return self._by_grade(
            lambda of: self._marginal_effects(variables, at, by, level, of), kind, grade
        )

    def predict(
        self, data: Table | ArrayLike | None = None, *, kind: str = "reduced"
    ) -> pd.Series | pd.DataFrame:
        """Predict from the regressors alone: the observed responses play no part.

        Parameters
        ----------
        data
            New regressors for the same units: a table, or an array after `from_arrays`.
        kind
            "reduced" is the mean grade, in which categories count 0, 1, 2, …; "probability" the
            chance of each grade; "grade" the likeliest; "latent" the mean of y*; and "trend" Xβ.

        Returns
        -------
        Series or DataFrame
            For "probability", a column for each grade.
        """
        check_option("kind", kind, ("reduced", "probability", "grade", "latent", "trend"))
        problem, (x, index, place) = self._problem, self._new_x(data)
        if kind in ("latent", "trend"):
            return pd.Series(self._linear(x, kind)[place], index=index, name=kind)
        chances = problem.probabilities(self.estimates, x)[place]
        if kind == "probability":
            return pd.DataFrame(chances, index=index, columns=self.grades)
        if kind == "grade":
            return pd.Series(problem.grades[chances.argmax(axis=1)], index=index, name=kind)
        return pd.Series(chances @ problem.values, index=index, name=kind)

    def residuals(self, kind: str = "reduced") -> pd.Series:
        """The residuals.

        Parameters
        ----------
        kind
            "reduced" is the grade less its mean, and "generalized" the mean of the standardised
            noise given the grade.

        Returns
        -------
        Series
        """
        check_option("kind", kind, ("reduced", "generalized"))
        problem, codes = self._problem, self._problem.y.astype(np.intp)
        if kind == "reduced":
            mean = problem.probabilities(self.estimates, problem.x) @ problem.values
            return self._inputs.rows.series(problem.values[codes] - mean, "residual")
        limits = problem.limits(self.estimates, problem.x)
        lower, upper = limits[np.arange(len(codes)), np.array([codes, codes + 1])]
        return self._inputs.rows.series(_mean_between(lower, upper), "residual")

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """Draw a response at the estimates.

        Parameters
        ----------
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Grades, indexed like the data.
        """
        return self._inputs.rows.series(self._problem.draw(self.estimates, rng), self.response)

    def _by_grade(
        self,
        table: Callable[[EffectsOf], pd.DataFrame],
        kind: str,
        grade: Hashable | None,
        axis: int = 0,
        slopes: bool = True,
    ) -> pd.DataFrame:
        check_option("kind", kind, ("probability", "reduced"))
        grades = self._problem.grades.tolist()

        @cache
        def shared(*params: float) -> GradeMultipliers:
            return GradeMultipliers(self._inputs, self._problem, np.array(params), slopes)

        def multipliers(values: FloatArray, request: EffectRequest) -> Multipliers:
            def at(params: FloatArray) -> Multipliers:
                return shared(*params).on(values, request)

            # With two grades the tables are the probit's.
            return self._skewed(at, request) if len(grades) > 2 else at(self.estimates)

        def on(values: FloatArray) -> pd.DataFrame:
            return table(lambda request, changes: map(multipliers(values, request), changes))

        if grade is None and kind == "reduced":
            return on(self._problem.values)
        if grade is None:
            tables = map(on, np.eye(len(grades)))
            return pd.concat(tables, axis=axis, keys=grades, names=["grade"])
        if kind == "reduced":
            raise InputError('grade applies only to kind="probability".')
        if grade not in grades:
            raise InputError(f"grade must be one of {describe_labels(grades, 12)}, not {grade!r}.")
        return on(np.eye(len(grades))[grades.index(grade)])

    def _multipliers(self, request: EffectRequest) -> Multipliers:
        shared = GradeMultipliers(self._inputs, self._problem, self.estimates, request.slopes)
        return shared.on(self._problem.values, request)

    def _tested(self) -> list[str]:
        cuts = cut_names(len(self._problem.grades))
        return [name for name in super()._tested() if name not in cuts]

    def _title(self) -> str:
        return self._spatial_title("ordered probit")

    def _details(self) -> list[tuple[str, Any]]:
        counts = zip(self._problem.grades, np.bincount(self._problem.y.astype(int)), strict=True)
        grades = " < ".join(f"{grade} ({count:,})" for grade, count in counts)
        return [("Grades", grades), *super()._details()]


def _mean_between(lower: FloatArray, upper: FloatArray) -> FloatArray:
    """The mean of a standard normal variable within limits, worked out in the lower tail."""
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    ends = np.sort(sign * np.array([lower, upper]), axis=0)
    logs = log_ndtr(ends)
    heights = np.exp(-(ends**2) / 2 - logs[1]) / np.sqrt(2 * np.pi)
    return sign * (heights[1] - heights[0]) / np.expm1(logs[0] - logs[1])
