"""Impacts of the regressors on the flows, and the multipliers in S⁻¹."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.flow.inputs import Source
from spcore.flow.problem import Problem
from spcore.flow.responses import SeriesResponses, SolvedResponses, impulses, series_length
from spcore.inference import EFFECTS, impact_table, numerical_jacobian
from spcore.linalg import KroneckerSubset
from spcore.linalg.probes import mean_and_error, random_signs

PLACE_EFFECTS = ("origin", "destination", "within", "network", "total")
# From the sums over a place's column, its row, its own cell and everything, to those effects.
_SPLIT = np.array([[1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, 0], [-1, -1, 1, 1], [0, 0, 0, 1]]).T
# Without the series, exact impacts take a solve per place. Above this many, probes stand in.
_EXACT_PLACES = 150
_PROBES = 16
# Entries of S⁻¹ that `multipliers` looks at.
_MULTIPLIER_ENTRIES = 10_000_000


class Impacts:
    """The derivatives of the flows at given parameters, when only the `moving` cells can adjust.

    Sums of responses are divided by the number of pairs in the model, so that a total impact is the
    mean change in a flow when the regressor rises by one everywhere.
    """

    def __init__(
        self,
        problem: Problem,
        source: Source,
        params: FloatArray,
        moving: BoolArray,
        *,
        seed: int = 0,
        progress: bool | None = False,
    ) -> None:
        self._problem, self._source, self._params, self._moving = problem, source, params, moving
        self._seed, self._progress = seed, progress
        self._beta, self._delta, _ = problem.split(params)
        self._free = params[len(self._beta) : -1]
        self._attributes = list(dict.fromkeys(column.attribute for column in source.attributes))
        self._functions = list(dict.fromkeys(column.function for column in source.attributes))
        # loadings[attribute, channel] @ β is the attribute's coefficient in that channel.
        self._loadings = np.zeros((len(self._attributes), len(self._functions), len(self._beta)))
        for attribute, function, slot in source.attributes:
            self._loadings[
                self._attributes.index(attribute), self._functions.index(function), slot
            ] = 1

    def table(self, covariance: FloatArray, level: float, probes: int | None) -> pd.DataFrame:
        """The impacts of the pair regressors, then those of the place attributes."""
        parts = [self._pair_table(covariance, level)]
        if self._attributes:
            parts.append(self._place_table(covariance, level, probes))
        table = pd.concat([part for part in parts if len(part)] or parts)
        if "simulation_error" in table:
            table["simulation_error"] = table["simulation_error"].fillna(0.0)
        return table

    def by_place(self) -> pd.DataFrame:
        """Each place's own impacts, whose mean over places is the attribute's impact."""
        ids = self._source.places.ids
        columns = pd.MultiIndex.from_product(
            [self._attributes, PLACE_EFFECTS], names=["term", "effect"]
        )
        if not self._attributes:
            return pd.DataFrame(index=ids, columns=columns, dtype=float)
        responses = (self._series or self._by_solves(np.eye(len(ids))))(self._delta) @ _SPLIT
        values = np.einsum("ac,cre->rae", self._loadings @ self._beta, responses)
        return pd.DataFrame(
            values.reshape(len(ids), -1) * len(ids) / self._problem.size, ids, columns
        )

    def multipliers(self) -> pd.DataFrame:
        """The mean and quartiles of the entries of S⁻¹ on and off its diagonal (Table 6)."""
        cells = np.flatnonzero(self._moving)
        size = len(cells)
        count = min(size, max(4, _MULTIPLIER_ENTRIES // self._moving.size))
        chosen = np.random.default_rng(self._seed).permutation(size)[:count]
        own, cross = np.empty(count), np.empty((count, size - 1))
        for batch in np.array_split(np.arange(count), min(count, 8)):
            columns = self.inverse_columns(cells[chosen[batch]]).reshape(len(batch), -1)[:, cells]
            diagonal = chosen[batch, None] == np.arange(size)
            own[batch], cross[batch] = columns[diagonal], columns[~diagonal].reshape(len(batch), -1)
        if count < size and self._moving.all():
            own = self._problem.filter.inverse_diagonal(self._delta)
        trace, total = self._inverse_sums[0]
        table = pd.DataFrame(
            {
                "own": [trace / size, *np.quantile(own, [0.25, 0.5, 0.75])],
                "cross": [
                    (total - trace) / (size * (size - 1)),
                    *np.quantile(cross, [0.25, 0.5, 0.75]),
                ],
            },
            index=["mean", "25%", "50%", "75%"],
        )
        table.attrs["share_of_columns"] = count / size
        return table

    def inverse_columns(self, cells: IntArray) -> FloatArray:
        """The columns of S⁻¹ for flat cell numbers, each as a table."""
        units = np.zeros((len(cells), self._moving.size))
        units[np.arange(len(cells)), cells] = 1.0
        return self._filter.solve(self._delta, units.reshape(-1, *self._moving.shape))

    @cached_property
    def _filter(self) -> KroneckerSubset:
        return self._problem.filter.restrict(self._moving, rng=self._seed)

    @cached_property
    def _inverse_sums(self) -> tuple[FloatArray, FloatArray, float]:
        """tr S⁻¹ and 1′S⁻¹1, their gradients in δ, and the trace's simulation error."""
        delta, ones = self._delta, self._moving.astype(np.float64)
        logdet = self._filter.logdet(delta)
        forward, backward = (self._filter.solve(delta, ones, transpose=t) for t in (False, True))
        values = np.array([ones.sum() - delta @ logdet.gradient, forward.sum()])
        through_lags = np.tensordot(self._problem.filter.lags(forward), backward)
        gradients = np.array([-logdet.gradient - logdet.hessian @ delta, through_lags])
        return values, gradients, float(np.abs(delta) @ logdet.gradient_error)

    def _pair_table(self, covariance: FloatArray, level: float) -> pd.DataFrame:
        problem, k = self._problem, len(self._beta)
        constant = problem.x.constant(problem.present)
        slots = [slot for slot in problem.x.pair.slots if constant is None or slot != constant[0]]
        split = np.array([[1, 0], [-1, 1], [0, 1]]) / problem.size
        values, gradients, error = self._inverse_sums
        beta = self._beta[slots]
        jacobian = np.zeros((len(slots), 3, len(self._params)))
        jacobian[np.arange(len(slots)), :, slots] = split @ values
        lag_slopes = split @ gradients @ problem.restriction.jacobian(self._free)
        jacobian[..., k:-1] = beta[:, None, None] * lag_slopes
        names = [self._source.names[slot] for slot in slots]
        table = impact_table(
            names, EFFECTS, np.outer(beta, split @ values), jacobian, covariance, level
        )
        if error:
            table["simulation_error"] = np.abs(np.outer(beta, split[:, 0] * error)).ravel()
        return table

    def _place_table(
        self, covariance: FloatArray, level: float, probes: int | None
    ) -> pd.DataFrame:
        problem, k = self._problem, len(self._beta)
        signs = None if self._series else self._signs(probes)
        respond = self._series or self._by_solves(
            np.eye(len(self._source.places.ids)) if signs is None else signs
        )

        def channel_impacts(free: FloatArray) -> FloatArray:
            return respond(problem.restriction.expand(free)).sum(axis=1) @ _SPLIT / problem.size

        channels, coefficients = channel_impacts(self._free), self._loadings @ self._beta
        jacobian = np.zeros((len(self._attributes), len(PLACE_EFFECTS), len(self._params)))
        jacobian[..., :k] = np.einsum("ack,ce->aek", self._loadings, channels)
        if len(self._free):
            # A lag's scale is set by its weights, which need not be standardised.
            scales = [problem.filter.contraction_bound(unit) for unit in np.eye(3)]
            step = 1e-5 / np.array(scales)[list(problem.restriction.free)]
            slopes = numerical_jacobian(channel_impacts, self._free, step=step)
            jacobian[..., k:-1] = np.tensordot(coefficients, slopes, axes=1)
        table = impact_table(
            self._attributes, PLACE_EFFECTS, coefficients @ channels, jacobian, covariance, level
        )
        if signs is not None:
            readings = self._solved.by_probe(self._delta, signs).sum(axis=2) @ _SPLIT[:3]
            by_probe = np.tensordot(coefficients, readings / problem.size, axes=1)
            table["simulation_error"] = mean_and_error(by_probe, axis=1)[1].ravel()
        return table

    def _signs(self, probes: int | None) -> FloatArray | None:
        """Random probes, or None where one solve per place is no dearer."""
        count = len(self._source.places.ids)
        if count <= (_EXACT_PLACES if probes is None else probes):
            return None
        return random_signs(self._seed, (probes or _PROBES, count))

    @cached_property
    def _series(self) -> SeriesResponses | None:
        flows, places = self._problem.filter, self._source.places
        length = series_length(flows, self._delta) if self._moving.all() else None
        if length is None:
            return None
        channels = [impulses(function, places, flows) for function in self._functions]
        entries = sum(len(channel.place) for channel in channels)
        require_memory(48 * length * entries, "computing the impacts of lagged attributes")
        return SeriesResponses(flows, places, channels, length)

    @cached_property
    def _solved(self) -> SolvedResponses:
        places = self._source.places
        channels = [
            impulses(function, places, self._problem.filter) for function in self._functions
        ]
        return SolvedResponses(self._filter, self._moving, places, channels, self._progress)

    def _by_solves(self, probes: FloatArray) -> Callable[[FloatArray], FloatArray]:
        return lambda delta: self._solved(delta, probes)
