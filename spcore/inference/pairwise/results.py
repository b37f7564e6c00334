"""What the results of the models with a latent field have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from spcore._base.checks import check_option
from spcore._data import CrossSection
from spcore._threads import serial_blas
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.inference import (
    COV_TYPES,
    EffectRequest,
    ModelResult,
    Multipliers,
    profile_curve,
    progress_bar,
    weights_label,
)
from spcore.inference.impacts import UNIT_EFFECTS
from spcore.inference.pairwise.estimation import PairwiseFit
from spcore.inference.pairwise.problem import LatentProblem
from spcore.inference.profiles import accepted_range, profiled_name
from spcore.inference.skewness import with_skewness


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LatentResult(ModelResult):
    """The fit of a `LatentProblem`."""

    iterations: int
    simulation_error: float | None
    cutoff: float | None
    _inputs: CrossSection
    _problem: LatentProblem
    _fit: PairwiseFit

    full_likelihood: ClassVar[bool] = False

    @serial_blas()
    def profile(
        self,
        name: str | None = None,
        values: ArrayLike | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.Series:
        """`loglik` maximised over everything but one spatial coefficient.

        Parameters
        ----------
        name
            The coefficient; by default the first.
        values
            Its values; by default the estimate and a grid that runs from −0.98 to 0.98 for
            row-standardised weights.
        progress
            Whether to show a bar.

        Returns
        -------
        Series
            Indexed by `values`, with NaN where there is no maximum.
        """
        problem = self._problem
        name, axis = profiled_name(name, self._inputs.spatial.names)
        centre, limit = problem.split(self.estimates)[1][axis], 0.98 * problem.field.scale[axis]
        # Every climb starts from the estimates, so that a height does not depend on the grid.
        return profile_curve(
            lambda value, start: (problem.height(start, axis, value), start),
            self.estimates,
            name=name,
            centre=centre,
            values=values,
            default=np.union1d(np.linspace(min(-limit, centre), limit, 25), centre),
            progress=progress,
        )

    @serial_blas()
    def spatial_intervals(
        self, level: float = 0.95, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Intervals for the spatial coefficients that hold where their estimates are not normal.

        They are those of the profile of `loglik`. A pairwise likelihood's ratio is first divided by
        the coefficient's variance over the one that the curvature implies, so it follows
        `cov_type`. Where the accepted values lie in two pieces, an interval spans both.

        Parameters
        ----------
        level
            The coverage of the intervals.
        progress
            Whether to show a bar.

        Returns
        -------
        DataFrame
            A row for each spatial coefficient: conf_low and conf_high.
        """
        names, scale = list(self._inputs.spatial.names), self._problem.field.scale
        table, errors = self.conf_int(level).loc[names], self.std_errors[names].to_numpy()
        if not (self.converged and (self._fit.inflation > 0).all() and (errors > 0).all()):
            raise InputError("These intervals need a fit that converged and has standard errors.")
        critical = -special.stdtrit(self.cov_df or np.inf, (1 - level) / 2)
        seeds = list(self._fit.peaks)
        seeds.append((seeds[0] / scale)[::-1] * scale)
        steps = np.minimum(1.2 * critical * errors, 0.3 * scale)
        for a in progress_bar(range(len(names)), progress, label="Intervals"):
            table.iloc[a] = accepted_range(partial(self._ratio, a), seeds, a, steps[a], critical)
        return table

    def _ratio(self, axis: int, value: float, guess: FloatArray) -> tuple[float, FloatArray]:
        """The root of the adjusted likelihood ratio for δ[axis] = `value`, as a `Test`."""
        fit = self._fit
        if value == fit.peaks[0, axis]:
            return 0.0, guess
        height = self._problem.height(self.estimates, axis, value)
        return np.sqrt(2 * np.maximum(fit.loglik - height, 0) / fit.inflation[axis]), guess

    def _skewed(
        self, multipliers_at: Callable[[FloatArray], Multipliers], request: EffectRequest
    ) -> Multipliers:
        """The multipliers at the estimates, with what a table's intervals need to be skewed."""
        field, lag = self._problem.field, self._problem.x.shape[1]
        if (
            field.lag is None
            or request.kinds == UNIT_EFFECTS
            or np.isnan(self.covariance[lag, lag])
        ):
            return multipliers_at(self.estimates)
        return with_skewness(multipliers_at, self.estimates, self.covariance, lag, field.scale[0])

    def _regressors_at(self, at: str) -> FloatArray | None:
        """The unlagged regressors, or None for the design's own."""
        check_option("at", at, ("average", "mean"))
        if at == "average":
            return None
        design = self._inputs.design
        own = design.x[:, : len(design.names) - len(design.durbin)]
        return np.tile(own.mean(axis=0), (self.nobs, 1))

    def _new_x(self, data: Any) -> tuple[FloatArray, pd.Index, IntArray]:
        """`CrossSection.new_x`, which without data is the model's own."""
        rows = self._inputs.rows
        return (
            (self._problem.x, rows.index, rows.place) if data is None else self._inputs.new_x(data)
        )

    def _linear(self, x: FloatArray, kind: str) -> FloatArray:
        """The "trend" or the "latent" mean."""
        if kind == "trend":
            return x @ self._problem.split(self.estimates)[0]
        return self._problem.latent_mean(self.estimates, x)

    def _spatial_title(self, model: str) -> str:
        kinds = {"lag": "Spatial lag", "error": "Spatial error", "lag error": "SARAR"}
        durbin = " with Durbin terms" if self._inputs.design.durbin else ""
        return f"{kinds[' '.join(self._inputs.spatial.names)]} {model}{durbin}"

    def _details(self) -> list[tuple[str, Any]]:
        return [
            ("Covariance", self._describe_covariance()),
            *([] if self.full_likelihood else [("Pairs", self._problem.pairing.describe())]),
            *((weights_label(w.name), w.describe()) for w in self._inputs.spatial.distinct),
        ]

    def _describe_covariance(self, *more: str) -> str:
        if self.cov_type in ("none", "observed"):
            return COV_TYPES[self.cov_type]
        parts = [self.cov_type.replace("_", " "), *more]
        if self.cutoff is not None:
            parts.append(f"cutoff {self.cutoff:.4g}")
        if self.simulation_error is not None:
            parts.append(f"simulation error {self.simulation_error:.1%}")
        return ", ".join(parts)


def result_fields(
    model: object, inputs: CrossSection, problem: LatentProblem, fit: PairwiseFit
) -> dict[str, Any]:
    """The fields of a `LatentResult`, but for its names, method and cov_type."""
    covariance = fit.covariance
    return {
        "estimates": fit.estimates,
        "covariance": covariance.matrix,
        "nobs": problem.field.n,
        "converged": fit.converged,
        "loglik": fit.loglik,
        "notices": fit.notices,
        "response": inputs.design.response,
        "cov_details": covariance.details,
        "cov_df": covariance.df,
        "model": model,
        "iterations": fit.iterations,
        "simulation_error": covariance.simulation_error,
        "cutoff": covariance.cutoff,
        "_inputs": inputs,
        "_problem": problem,
        "_fit": fit,
    }
