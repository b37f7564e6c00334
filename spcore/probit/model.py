"""The spatial probit model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import check_count, check_option
from spcore._base.tables import as_frame
from spcore._data import (
    Design,
    SpatialTerms,
    UnitRows,
    build_design,
    capture_context,
    parameter_vector,
    read_arrays,
)
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import Draws, fixed_seed, warn
from spcore.inference.optimize import check_stopping_rule
from spcore.probit import inputs
from spcore.probit.fitting import COV_TYPES, CovarianceOptions, fit_pairwise
from spcore.probit.latent import LatentField
from spcore.probit.likelihood import PairLikelihood
from spcore.probit.pairing import Matching, match, pair_gains
from spcore.probit.results import ProbitResult
from spcore.probit.simulation import bootstrap, draw_response
from spcore.weights import take


class Probit:
    """y = 1(y* > 0), where y* = ρWy* + Xβ + u, u = λMu + ε and ε is standard normal.

    It is fitted by the pairwise likelihood of Billé and Leorato (2020), Econometric Reviews 39(5).

    Parameters
    ----------
    formula, data : the response is 0/1, boolean, or has two categories, the second counting as 1.
    lag, error : the weights W and M. Give either or both.
    durbin : True, or the terms whose spatial lags join the regressors.
    durbin_weights : weights for those lags, or a list; by default `lag`, or else `error`.
    unit : the column of ids that meet the weights' ids; by default the index.
    pairs : "matched", by the paper's Kullback–Leibler rule; "correlated", which joins the most
        correlated units; "consecutive" rows; or ids in two columns. A unit in no pair enters with
        its own probability.
    match_at : the spatial coefficients at which pairs are matched. The default is halfway to the
        upper edge of their space, which is 0.5 for row-standardised weights.

    Attributes
    ----------
    names : the parameters' names.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        lag: Any = None,
        error: Any = None,
        durbin: Any = None,
        durbin_weights: Any = None,
        unit: Hashable | None = None,
        pairs: Any = "matched",
        match_at: Any = None,
    ) -> None:
        frame = as_frame(data)
        design = build_design(formula, frame, context=capture_context(1), binary_response=True)
        spatial = inputs.spatial_terms(lag, error, durbin, durbin_weights)
        self._set_up(
            design, UnitRows.of_table(frame, unit, spatial.weights), spatial, pairs, match_at
        )

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any,
        *,
        lag: Any = None,
        error: Any = None,
        durbin: Any = None,
        durbin_weights: Any = None,
        names: Sequence[str] | None = None,
        pairs: Any = "matched",
        match_at: Any = None,
    ) -> Self:
        """A model for arrays in the weights' order, or for a Series and DataFrame by their index.

        No intercept is added, and pairs are positions among the rows.
        """
        model = cls.__new__(cls)
        spatial = inputs.spatial_terms(lag, error, durbin, durbin_weights)
        design, rows = read_arrays(y, x, names, spatial.weights, binary_response=True)
        model._set_up(design, rows, spatial, pairs, match_at)
        return model

    def _set_up(
        self, design: Design, rows: UnitRows, spatial: SpatialTerms, pairs: Any, match_at: Any
    ) -> None:
        matrices = spatial.matrices(rows.matrix)
        design = spatial.add_durbin(design, matrices.durbin)
        inputs.check_design(design, spatial.names)

        # Neither ties in the matching nor simulated draws may depend on the order of the rows.
        self._rows = rows = rows.in_fixed_order()
        lag, error, self._durbin = ([take(m, rows.order) for m in group] for group in matrices)
        self._design = replace(design, y=design.y[rows.order], x=design.x[rows.order])
        self._spatial_names = spatial.names
        self.names = (*design.names, *spatial.names)
        self._descriptions = {item.name: item.describe() for item in spatial.distinct}

        given = inputs.given_pairs(pairs, rows)
        self._given_pairs = None if given is None else rows.place[given]
        self._pairing = pairs if isinstance(pairs, str) else "given"
        if match_at is not None and given is not None:
            raise InputError("match_at applies only to pairs='matched' and pairs='correlated'.")
        if match_at is not None:
            match_at = inputs.spatial_values(match_at, self._spatial_names, "match_at")
        self._match_at = match_at
        self._field = LatentField(next(iter(lag), None), next(iter(error), None), self._given_pairs)

    def __repr__(self) -> str:
        terms = ", ".join(self.names)
        return f"<Probit: {self._design.response} in {self._field.n:,} units; {terms}>"

    @cached_property
    def _matching(self) -> Matching:
        delta = self._field.scale / 2 if self._match_at is None else self._match_at
        return match(pair_gains(self._field, delta, self._pairing))

    @cached_property
    def _likelihood(self) -> PairLikelihood:
        pairs = self._matching.pairs if self._given_pairs is None else self._given_pairs
        return PairLikelihood(self._field, self._design.x, pairs)

    @property
    def pairs(self) -> pd.DataFrame:
        """The ids of each pair. Another model of the same units takes this table as `pairs`."""
        labels, likelihood = inputs.pair_labels(self._rows)[self._rows.order], self._likelihood
        first, second = likelihood.members[:, : likelihood.n_pairs]
        return pd.DataFrame({"first": labels[first], "second": labels[second]})

    @property
    def unpaired(self) -> pd.Index:
        """The ids of the units that enter alone."""
        return inputs.pair_labels(self._rows)[np.sort(self._rows.order[self._likelihood.alone])]

    @property
    def matching_efficiency(self) -> float | None:
        """The share of the best possible gain that matched pairs are certain to reach."""
        return self._matching.efficiency if self._given_pairs is None else None

    @serial_blas()
    def fit(
        self,
        method: str = "pairwise",
        *,
        cov_type: str = "sandwich",
        draws: int = 1000,
        coords: Any = None,
        cutoff: float | None = None,
        starts: Any = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ProbitResult:
        """Maximise the pairwise likelihood and estimate the covariance.

        Parameters
        ----------
        cov_type : "sandwich", which allows for the model's dependence across pairs; "conley";
            "latent_bootstrap"; or "pair_bootstrap", which treats the pairs as independent.
        draws : latent fields simulated for the sandwich, or refits in a bootstrap.
        coords, cutoff : for "conley", planar coordinates, as an array in the rows' order or a
            table on the data's index, and the distance along each axis at which the kernel ends.
        starts : values of the spatial coefficients to start from, or a list of them. By default
            the search starts from each peak of a coarse grid.
        tol : the remaining distance to the maximum, in standard errors, at which to stop.
        rng, n_jobs, progress : the seed, which is fixed by default; joblib workers; the bar.
        """
        check_option("method", method, ("pairwise",))
        check_option("cov_type", cov_type, COV_TYPES)
        check_count("draws", draws, 2)
        check_stopping_rule(tol, max_iter)
        if np.ptp(self._design.y) == 0:
            raise InputError(f"The response {self._design.response!r} has only one value.")
        if cov_type == "conley":
            coords = inputs.coordinates(coords, self._rows)
            if cutoff is not None and not 0 < cutoff < np.inf:
                raise InputError(f"cutoff must be a positive distance, not {cutoff!r}.")
        elif coords is not None or cutoff is not None:
            raise InputError("coords and cutoff apply only to cov_type='conley'.")
        if starts is not None:
            starts = inputs.starting_values(starts, self._spatial_names)
            for start in starts:
                self._field.check(start)
        options = CovarianceOptions(
            cov_type, draws, coords, cutoff, fixed_seed(rng), n_jobs, progress
        )
        result = fit_pairwise(self, starts, tol, max_iter, options)
        warn(result.notices)
        return result

    def loglik(self, params: Any) -> float:
        """The pairwise log-likelihood, summed over pairs, at the given parameters."""
        likelihood = self._likelihood
        beta, delta = self._split(likelihood.from_user @ parameter_vector(params, self.names))
        signs = likelihood.signs(self._design.y)
        return float(likelihood.evaluate(likelihood.moments(delta), beta, signs).value)

    def simulate(self, params: Any, *, rng: Seed = None) -> pd.Series:
        """One 0/1 response drawn from the model with the given parameters."""
        beta, delta = self._split(parameter_vector(params, self.names))
        filters = self._field.filters(delta)
        y = draw_response(filters, filters.mean(self._design.x @ beta), np.random.default_rng(rng))
        return self._rows.series(y.astype(np.int64), self._design.response)

    @serial_blas()
    def simulate_estimates(
        self,
        params: Any,
        draws: int = 1000,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Draws:
        """The estimates from responses simulated at `params`: a Monte Carlo study of this design.

        Each refit starts at `params`, keeps the pairs, and costs no factorization.
        """
        theta = self._likelihood.from_user @ parameter_vector(params, self.names)
        self._field.check(self._split(theta)[1])
        runs, _ = bootstrap(
            self._likelihood,
            theta,
            latent=True,
            draws=draws,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        return replace(runs, names=pd.Index(self.names))

    def _split(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        k = len(self._design.names)
        return theta[:k], theta[k:]
