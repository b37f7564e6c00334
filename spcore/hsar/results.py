"""A fitted heterogeneous panel: units' estimates, mean groups, and what follows from them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.labels import match_ids
from spcore._typing import BoolArray, FloatArray, IntArray, Seed
from spcore.exceptions import (
    InputError,
)
from spcore.hsar.covariance import UnitCovariance, influence, unit_covariance
from spcore.hsar.estimation import Search, Solution, profile
from spcore.hsar.impacts import Timing, impact_table, impulse_table, unit_impact_table
from spcore.hsar.information import DENSE_INFORMATION
from spcore.hsar.intervals import CoefficientDraws, Intervals
from spcore.hsar.layout import read_groups
from spcore.hsar.mean_group import (
    combine,
    half_panel_solutions,
    jackknife,
    mean_group,
    mean_group_table,
)
from spcore.hsar.notices import convergence_notices, covariance_notices, solution_notices
from spcore.hsar.options import DEFAULT_BOUND, by_unit
from spcore.hsar.prediction import forecast, predict
from spcore.hsar.simulation import Stability, System
from spcore.inference import Result, coefficient_table, standard_errors, warn, weights_label

if TYPE_CHECKING:
    from spcore.hsar.model import HSAR


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HSARResult(Result):
    """The fit of an `HSAR` model.

    `params`, `std_errors` and the tests on them are mean groups over the units that are not on a
    bound. Each unit's own estimates are in `unit_params`, `unit_std_errors` and `unit_tidy`.
    """

    model: "HSAR"
    solution: Solution
    search: Search
    progress: bool | None = None
    unit_covariance: UnitCovariance | None = None

    @property
    def n_params(self) -> int:
        """The number of coefficients and variances of all units together."""
        return int(self.solution.equations.present.sum()) + len(self.model.units)

    @property
    def unit_params(self) -> pd.DataFrame:
        """The estimates, one row a unit. An isolated unit has NaN for its spatial terms."""
        return self._by_unit(self.solution.parameters())

    @property
    def unit_std_errors(self) -> pd.DataFrame:
        """The standard errors of `unit_params`, with NaN throughout for a unit on a bound."""
        return self._by_unit(standard_errors(self._unit_matrices().diagonal(axis1=1, axis2=2)))

    @property
    def unit_flags(self) -> pd.DataFrame:
        """For each unit: on_bound, isolated, large_time_lag (0.995 or more), not_converged."""
        solution, equations = self.solution, self.solution.equations
        dynamic = solution.coefficients[:, [term.dynamic for term in equations.terms]]
        flags = {
            "on_bound": solution.unit_on_bound,
            "isolated": equations.isolated,
            "large_time_lag": (np.abs(dynamic) >= DEFAULT_BOUND).any(axis=1),
            "not_converged": ~solution.converged,
        }
        return pd.DataFrame(flags, index=self.model.units)

    @property
    def truncation_error(self) -> float:
        """The largest row sum dropped from the scaled information; zero but in huge panels."""
        return self._covariance.truncation

    def unit_tidy(self, combinations: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """`tidy` for every unit, indexed by (unit, term); `combinations` are as in `mean_group`."""
        values, errors = combine(self.unit_params, combinations, self._unit_matrices())
        index = pd.MultiIndex.from_product([values.index, values.columns])
        return coefficient_table(index, values.to_numpy(), errors, level)

    def link_tidy(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` for the coefficient of each link, indexed by (from, to), if ``lag_by="link"``."""
        if self.model.lag_by != "link":
            raise InputError('Links have coefficients of their own only with lag_by="link".')
        equations, ids = self.solution.equations, self.model.units
        cells = equations.present & equations.simultaneous
        links = self.model.weights[0].sparse.tocoo()
        index = pd.MultiIndex.from_arrays([ids[links.row], ids[links.col]], names=["from", "to"])
        errors = standard_errors(self._term_matrices().diagonal(axis1=1, axis2=2)[:, :-1])
        return coefficient_table(index, self.solution.coefficients[cells], errors[cells], level)

    def mean_group(
        self,
        by: Any = None,
        *,
        combinations: Any = None,
        exclude: Any = "on_bound",
        jackknife: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Averages of the units' estimates, in `tidy`'s columns and with the number of `units`.

        Parameters
        ----------
        by
            A column of the data, or each unit's group as a Series or mapping.
        combinations
            Linear combinations to add, such as ``{"net": "lag + space_time_lag"}``.
        exclude
            The units to leave out: one or more columns of `unit_flags`, a Boolean Series, or None.
        jackknife
            Remove the bias of order 1/T by refitting each half of the periods.
        """
        codes, groups = self._groups(by, exclude)
        values = self._by_unit(self._jackknifed) if jackknife else self.unit_params
        return mean_group_table(combine(values, combinations)[0], codes, groups, level)

    def impacts(
        self,
        horizons: int | Sequence[int] | None = None,
        *,
        cumulative: bool = False,
        long_run: bool = False,
        by: Any = None,
        per: str = "unit",
        exclude: Any = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effects of a change in each regressor, with simulated intervals.

        Parameters
        ----------
        horizons
            The last horizon, or a list of them. By default the effect in the same period.
        cumulative, long_run
            Add up the effects until each horizon, or for ever.
        by, exclude
            As in `mean_group`. Groups have direct, within, spill_in, spill_out and total effects.
            The name of the unit column gives each unit's direct, spill_in and spill_out effects.
        per
            "unit" divides indirect effects by the number of units; "pair", as the paper does, by
            the number of pairs of units.
        draws
            The number of draws of the coefficients; 0 gives the estimates alone.
        """
        check_option("per", per, ("unit", "pair"))
        codes, groups = self._groups(by, exclude)
        timing = Timing.of(horizons, cumulative, long_run)
        intervals = self._intervals(draws, level, rng, n_jobs, progress)
        return impact_table(
            self._system(timing.long_run), timing, codes, groups, per == "pair", intervals
        )

    def unit_impacts(
        self,
        horizons: int | Sequence[int] | None = None,
        *,
        cumulative: bool = False,
        long_run: bool = False,
    ) -> pd.DataFrame:
        """Each unit's direct, spill_in and spill_out effects, in columns by term and effect."""
        timing = Timing.of(horizons, cumulative, long_run)
        return unit_impact_table(self._system(timing.long_run), timing)

    def impulse_response(
        self,
        unit: Hashable,
        horizons: int | Sequence[int] = 12,
        *,
        size: float | None = None,
        cumulative: bool = False,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Every unit's response to a shock to `unit`, of one standard deviation or of `size`."""
        position = self._position(unit)
        impulse = np.zeros(len(self.model.units))
        deviation = np.sqrt(self.solution.variances[position])
        impulse[position] = deviation if size is None else float_array(size, "size")
        timing = Timing.of(horizons, cumulative, False)
        intervals = self._intervals(draws, level, rng, n_jobs, progress)
        return impulse_table(self._system(), impulse, timing, intervals)

    def stability(self) -> Stability:
        """Whether shocks die out, judged by the largest eigenvalue of the fitted dynamics."""
        return Stability(self._system().spectral_radius())

    def forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Forecast the periods after the sample, with intervals for shocks and estimation error.

        `data` holds the regressors of every unit in those periods. A model whose regressors are
        constant needs only the number of `steps`.
        """
        intervals = self._intervals(draws, level, rng, n_jobs, progress)
        return forecast(self.model, self._system(), self.solution.variances, data, steps, intervals)

    def predict(self, data: Any = None, *, kind: str = "reduced") -> Any:
        """Fitted values given the observed past; NaN in the periods that serve only as lags.

        "reduced" solves for all units' responses together, and "structural" takes the neighbours'
        as observed. New `data` need the response wherever it enters; for arrays, pass (y, x).
        """
        check_option("kind", kind, ("reduced", "structural"))
        return predict(self.model, self._system(), data, kind)

    def residuals(self, kind: str = "structural") -> Any:
        """The response less `predict`. The "structural" ones estimate the errors ε."""
        observed = self.model._rows.to_rows(self.solution.equations.y, self.response)
        return observed - self.predict(kind=kind)

    def simulate(self, *, rng: Seed = None) -> Any:
        """Draw a response from the fitted model, with normal errors."""
        return self.model._simulate(self.solution.coefficients, self.solution.variances, rng)

    def profile(self, name: str, values: Any = None, *, unit: Hashable) -> pd.Series:
        """The profile log-likelihood of one unit's spatial coefficient `name`."""
        equations, position = self.solution.equations, self._position(unit)
        check_option("name", name, self.model.lag_names if self.model.lag_by == "unit" else ())
        term = [term.name for term in equations.terms].index(name)
        if not equations.present[position, term]:
            raise InputError(f"Unit {unit!r} has no neighbour, and so no {name!r}.")
        if values is None:
            ends = self.search.lower[position, term], self.search.upper[position, term]
            centre = self.solution.coefficients[position, term]
            low, high = np.where(np.isinf(ends), centre + np.sign(ends), ends)
            values = np.linspace(low, high, 41)
        grid = float_array(values, "values").ravel()
        heights = profile(self.solution, self.search, position, term, grid)
        return pd.Series(heights, index=pd.Index(grid, name=name), name="loglik")

    @cached_property
    def _covariance(self) -> UnitCovariance:
        if self.unit_covariance is not None:
            return self.unit_covariance
        found = unit_covariance(self.solution, self.cov_type, self.progress)
        warn(covariance_notices(found, self.model.units))
        return found

    @cached_property
    def _coefficient_draws(self) -> CoefficientDraws:
        series = influence(self.solution, self.progress)[0][:, :-1]
        bounds = self.search.lower, self.search.upper
        return CoefficientDraws(self.solution.coefficients, series, *bounds)

    @cached_property
    def _jackknifed(self) -> FloatArray:
        if not (grid := self.model._rows.grid).order_is_known:
            grid.require_consecutive("the half-panel jackknife")
        halves = half_panel_solutions(self.solution, self.search)
        warn(notice for half in halves for notice in convergence_notices(half))
        return jackknife(self.solution, halves)

    def _system(self, long_run: bool = False) -> System:
        if long_run and not (stability := self.stability()):
            raise InputError(f"There are no long-run effects. {stability}")
        return System(self.solution.equations, self.solution.coefficients, long_run=long_run)

    def _intervals(
        self, draws: int, level: float, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Intervals:
        check_count("draws", draws, 0 if draws == 0 else 2)
        sampler = self._coefficient_draws if draws else None
        return Intervals(sampler, draws, level, rng, n_jobs, progress)

    def _term_matrices(self) -> FloatArray:
        unknown = self.solution.unit_on_bound | self._covariance.undetermined
        return np.where(unknown[:, None, None], np.nan, self._covariance.matrices)

    def _unit_matrices(self) -> FloatArray:
        totals, absent = self.solution.equations.totals, np.isnan(self.solution.parameters())
        matrices = totals.T @ self._term_matrices() @ totals
        return np.where(absent[:, :, None] | absent[:, None], np.nan, matrices)

    def _by_unit(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.model.units, columns=self._index(), copy=True)

    def _position(self, unit: Hashable) -> int:
        return int(match_ids([unit], self.model.units, what="unit", where="the panel")[0])

    def _groups(self, by: Any, exclude: Any) -> tuple[IntArray, pd.Index | None]:
        """Each unit's group number, or −1 if it is left out, and the groups."""
        excluded = self._excluded(exclude)
        if excluded.all():
            raise InputError("exclude leaves no unit.")
        if by is None:
            return np.where(excluded, -1, 0), None
        codes, groups = read_groups(by, self.model._rows)
        kept = np.unique(codes[~excluded])
        return np.where(excluded, -1, np.searchsorted(kept, codes)), groups[kept]

    def _excluded(self, exclude: Any) -> BoolArray:
        flags = self.unit_flags
        names = () if exclude is None else [exclude] if isinstance(exclude, str) else exclude
        if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
            for name in names:
                check_option("Each flag in exclude", name, list(flags.columns))
            return flags[list(names)].any(axis=1).to_numpy(dtype=bool)
        mask = by_unit(exclude, self.model.units, "exclude")
        if mask.dtype.kind != "b":
            raise TypeError("exclude must name flags, or be True or False for every unit.")
        return mask

    def _title(self) -> str:
        return "Heterogeneous spatial panel: mean-group estimates"

    def _details(self) -> list[tuple[str, Any]]:
        equations, model = self.solution.equations, self.model
        averaged = np.count_nonzero(~self.solution.unit_on_bound)
        return [
            ("Covariance", f"spread of the units' estimates (units: {self.cov_type})"),
            ("Units, periods", f"{equations.n:,}, {equations.periods:,}"),
            ("Units averaged", f"{averaged:,}"),
            *(
                (weights_label(name), weights.describe())
                for name, weights in zip(model.lag_names, model.weights, strict=True)
            ),
            *(("Durbin weights", weights.describe()) for weights in model.durbin_weights),
        ]


def make_result(
    model: "HSAR",
    solution: Solution,
    search: Search,
    cov_type: str,
    unit_errors: bool | None,
    progress: bool | None,
) -> HSARResult:
    """Average the units' estimates and collect the notices."""
    equations, on_bound = solution.equations, solution.unit_on_bound
    notices = solution_notices(solution)
    if unit_errors is None:
        unit_errors = max(block.m for block in solution.blocks) <= DENSE_INFORMATION
    found = unit_covariance(solution, cov_type, progress) if unit_errors else None
    if found is not None:
        notices += covariance_notices(found, equations.units)
    means, covariance, _ = mean_group(solution.parameters()[~on_bound])
    return HSARResult(
        names=equations.names,
        estimates=means,
        covariance=covariance,
        nobs=equations.n * equations.periods,
        converged=bool(solution.converged.all()),
        loglik=solution.loglik,
        notices=tuple(notices),
        response=model.response,
        method="qml",
        cov_type=cov_type,
        model=model,
        solution=solution,
        search=search,
        progress=progress,
        unit_covariance=found,
    )
