"""A fitted spatial probit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from spcore._base.arrays import float_array
from spcore._base.checks import check_option
from spcore._base.labels import counted
from spcore._base.tables import as_frame
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import EFFECTS, Result, delta_method, impact_table, weights_label
from spcore.inference.old_multipliers import UNIT_EFFECTS
from spcore.probit.effects import MarginalEffects
from spcore.probit.estimation import profile_along

if TYPE_CHECKING:
    from spcore.probit.model import Probit

# Direct, indirect and total effects from the means of direct, spill_in and spill_out.
_AVERAGES = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0]])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProbitResult(Result):
    """Estimates of a `Probit`. `loglik` is the pairwise log-likelihood, summed over the pairs.

    Attributes
    ----------
    simulation_error : the largest relative Monte Carlo error among the standard errors.
    interpolation_error : the relative error of the model on which a bootstrap refitted.
    failed_draws : bootstrap refits left out because they were separated or did not converge.
    cutoff : the reach of Conley's kernel.
    """

    model: "Probit"
    iterations: int
    simulation_error: float | None
    interpolation_error: float | None
    failed_draws: int
    cutoff: float | None
    _refits: FloatArray | None

    full_likelihood: ClassVar[bool] = False

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The estimates of each successful bootstrap refit, if the covariance came from them."""
        if self._refits is None:
            return None
        return pd.DataFrame(self._refits, columns=self.names, copy=True)

    def impacts(self, *, at: str = "average", level: float = 0.95) -> pd.DataFrame:
        """Direct, indirect and total effects on P(y = 1), equation (20), averaged over the units.

        With `at` "average" each unit keeps its own regressors; with "mean" all have the sample
        means. Every effect is a derivative, also that of a dummy.
        """
        effects, columns = self._effects(at)
        values = np.empty((len(columns), len(EFFECTS)))
        gradients = np.empty((*values.shape, len(self.names)))
        for row, column in enumerate(columns):
            values[row], gradients[row] = (_AVERAGES @ p.mean(axis=0) for p in effects.of(column))
        terms = [self.names[column] for column in columns]
        return impact_table(terms, EFFECTS, values, gradients, self.covariance, level)

    def unit_impacts(self, *, at: str = "average", std_errors: bool = False) -> pd.DataFrame:
        """Each unit's effects, or their standard errors, by id and in columns (term, effect).

        ``spill_in`` is the effect on a unit's probability of a rise everywhere else, and
        ``spill_out`` the summed effect on all others of a rise there. Both average to the indirect
        effect.
        """
        effects, columns = self._effects(at)
        rows = self.model._rows
        table = np.empty((self.nobs, len(columns), len(UNIT_EFFECTS)))
        for j, column in enumerate(columns):
            values, gradients = effects.of(column)
            table[rows.order, j] = (
                delta_method(gradients, self.covariance) if std_errors else values
            )
        terms = [self.names[column] for column in columns]
        header = pd.MultiIndex.from_product([terms, UNIT_EFFECTS], names=["term", "effect"])
        return pd.DataFrame(
            table.reshape(self.nobs, len(header)), index=rows.labels, columns=header
        )

    @serial_blas()
    def _effects(self, at: str) -> tuple[MarginalEffects, list[int]]:
        """The effects, and the columns of the regressors that vary."""
        check_option("at", at, ("average", "mean"))
        model, design = self.model, self.model._design
        own = design.x[:, : len(design.names) - len(design.durbin)]
        x = design.x
        if at == "mean":
            x = design.with_lags(np.tile(own.mean(axis=0), (self.nobs, 1)), model._durbin)
        effects = MarginalEffects.at(model._field, design, x, model._durbin, self.estimates)
        return effects, np.flatnonzero(np.ptp(own, axis=0) > 0).tolist()

    def predict(self, data: Any = None, *, kind: str = "probability") -> pd.Series:
        """P(y = 1) given the regressors, equation (3); for `kind` "latent", the mean of y*.

        `data` holds new regressors for the same units: a table, or an array for a model made by
        `from_arrays`. The observed responses play no part.
        """
        check_option("kind", kind, ("probability", "latent"))
        model, design, rows = self.model, self.model._design, self.model._rows
        x, index, place = design.x, rows.index, rows.place
        if data is not None and design.spec is not None:
            frame = as_frame(data)
            index, x = frame.index, design.spec.transform(frame)
            place = place[rows.locate(frame, x, design.x[place, : x.shape[1]])]
            x = design.with_lags(x[np.argsort(place)], model._durbin)
        elif data is not None:
            if np.shape(data)[:1] != (self.nobs,):
                raise InputError(f"x needs {self.nobs:,} rows, but has shape {np.shape(data)}.")
            found, index = rows.locate_array(data, "x")
            table = data if isinstance(data, pd.DataFrame) else np.reshape(data, (self.nobs, -1))
            place = place[found]
            x = design.new_x(table.take(np.argsort(place), axis=0), model._durbin)
        values = self._latent_mean(x) if kind == "latent" else ndtr(self._index_values(x))
        return pd.Series(values[place], index=index, name=kind)

    def residuals(self, kind: str = "response") -> pd.Series:
        """y − p; "pearson" divides by √(p(1 − p)); "generalized" is E[standardised noise | y]."""
        check_option("kind", kind, ("response", "pearson", "generalized"))
        sign = 2 * self.model._design.y - 1
        z = sign * self._index_values(self.model._design.x)
        if kind == "response":
            size = ndtr(-z)
        elif kind == "pearson":
            size = np.exp((log_ndtr(-z) - log_ndtr(z)) / 2)
        else:
            size = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        return self.model._rows.series(sign * size, "residual")

    def _latent_mean(self, x: FloatArray) -> FloatArray:
        beta, delta = self.model._split(self.estimates)
        lag = self.model._field.lag_factor(delta)
        return x @ beta if lag is None else lag.solve(x @ beta)

    def _index_values(self, x: FloatArray) -> FloatArray:
        delta = self.model._split(self.estimates)[1]
        return self._latent_mean(x) / self.model._field.spread(delta).sd[0]

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """One 0/1 response drawn from the fitted model."""
        return self.model.simulate(self.estimates, rng=rng)

    @serial_blas()
    def profile(self, name: str | None = None, values: Any = None) -> pd.Series:
        """The pairwise log-likelihood along one spatial coefficient, maximised over the rest."""
        model, likelihood = self.model, self.model._likelihood
        name = model._spatial_names[0] if name is None else name
        check_option("name", name, model._spatial_names)
        axis = model._spatial_names.index(name)
        beta, delta = model._split(likelihood.from_user @ self.estimates)
        if values is None:
            limit = 0.98 * model._field.scale[axis]
            values = np.union1d(np.linspace(min(-limit, delta[axis]), limit, 25), delta[axis])
        grid = float_array(values, "values").ravel()
        signs = likelihood.signs(model._design.y)
        heights = [profile_along(likelihood, signs, beta, delta, axis, value) for value in grid]
        return pd.Series(heights, index=pd.Index(grid, name=name), name="loglik", dtype=float)

    def _title(self) -> str:
        kinds = {"lag": "Spatial lag", "error": "Spatial error", "lag error": "SARAR"}
        durbin = " with Durbin terms" if self.model._design.durbin else ""
        return f"{kinds[' '.join(self.model._spatial_names)]} probit{durbin}"

    def _details(self) -> list[tuple[str, Any]]:
        model = self.model
        weights = [(weights_label(name), text) for name, text in model._descriptions.items()]
        return [
            ("Observations", f"{self.nobs:,} ({int(model._design.y.sum()):,} ones)"),
            ("Covariance", self._describe_covariance()),
            ("Pairs", self._describe_pairs()),
            *weights,
        ]

    def _describe_pairs(self) -> str:
        count, efficiency = self.model._likelihood.n_pairs, self.model.matching_efficiency
        parts = [f"{count:,} {self.model._pairing}"]
        if efficiency is not None:
            share = np.floor(1000 * efficiency) / 10
            parts[0] += (
                " (optimal)" if efficiency == 1 else f" (at least {share}% of the best gain)"
            )
        if alone := self.nobs - 2 * count:
            parts.append(f"{counted(alone, 'unit')} alone")
        return ", ".join(parts)

    def _describe_covariance(self) -> str:
        parts = [self.cov_type.replace("_", " ")]
        if self.cutoff is not None:
            parts.append(f"cutoff {self.cutoff:.4g}")
        if self._refits is not None:
            parts.append(f"{len(self._refits):,} refits")
        if self.simulation_error is not None:
            parts.append(f"simulation error {self.simulation_error:.1%}")
        return ", ".join(parts)
