"""What the caller gave a panel, laid on its grid of units by periods."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.labels import find_ids
from spcore._base.tables import as_frame
from spcore._data import (
    Absorbed,
    Design,
    PanelRows,
    Parameters,
    SpatialTerms,
    read_absorb,
    read_obs_weights,
)
from spcore._data.spatial import SpatialMatrices
from spcore._data.variables import variables_without_a_column
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.inference.dynamics import TimeLags
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.absorb import within_effects
from spcore.panel.effects import EFFECT_NAMES
from spcore.panel.filters import FORMS
from spcore.panel.network import ABSENT, network_matrix
from spcore.panel.random_effects.intercept import with_intercept

# The kinds of random effects, and the fixed ones beside each.
_RANDOM = {"random": None, "random+time": "time"}
_ABSENT_ADVICE = (
    "If the unit is there and only its response is unknown, add a row with the regressors and a "
    'NaN response. If it is not in the network in that period, pass absent="unlink" or "rescale".'
)


@dataclass(frozen=True)
class PanelOptions:
    """The arguments of `Panel` that choose among models."""

    effects: str | None
    ma: int
    form: str
    absent: str
    constraint: str | None
    lags: TimeLags
    filter_effects: bool = False

    def __post_init__(self) -> None:
        check_option("effects", self.effects, (*EFFECT_NAMES, *_RANDOM, None))
        check_count("ma", self.ma, 0)
        check_option("form", self.form, FORMS)
        check_option("absent", self.absent, ABSENT)
        check_option("constraint", self.constraint, (None, "orthogonal"))
        check_option("filter_effects", self.filter_effects, (False, True))
        if self.filter_effects and not (self.random and self.form == "autoregressive"):
            raise InputError(
                'filter_effects=True needs random effects and form="autoregressive". Leave it out.'
            )
        if self.constraint and self.by_likelihood:
            raise InputError(
                f"constraint= is for fixed unit effects. With effects={self.effects!r} regressors "
                "that never change need none: leave it out."
            )

    @property
    def random(self) -> bool:
        return self.effects in _RANDOM

    @property
    def by_likelihood(self) -> bool:
        """Whether the unit effects are random, or there are no effects at all."""
        return self.random or self.effects is None

    @property
    def fixed(self) -> str | None:
        """The kind of the fixed effects."""
        return _RANDOM.get(self.effects, self.effects) if self.effects else None


@dataclass(frozen=True, eq=False)
class PanelInputs:
    """The design has the shape (n, T), with y NaN where it is missing and x zero where absent."""

    design: Design
    rows: PanelRows
    spatial: SpatialTerms
    matrices: SpatialMatrices
    options: PanelOptions
    parameters: Parameters
    absorb: Absorbed | None
    obs_weights: FloatArray | None
    added_intercept: bool = False

    @classmethod
    def of(
        cls,
        design: Design,
        rows: PanelRows,
        spatial: SpatialTerms,
        options: PanelOptions,
        absorb: Any,
        obs_weights: Any,
    ) -> Self:
        """From a design on the grid and without its Durbin columns."""
        if options.absent == "error":
            rows.grid.require_balanced(_ABSENT_ADVICE)
        _check_periods(rows, options)
        absorb, obs_weights = read_absorb(absorb, rows), read_obs_weights(obs_weights, rows)
        if absorb and options.by_likelihood:
            raise InputError(
                f"absorb= needs fixed effects. With effects={options.effects!r}, put the "
                "categories in the formula, as in C(region)."
            )
        if design.instruments and options.by_likelihood:
            raise InputError(
                f"With effects={options.effects!r} every regressor must be exogenous. For "
                'instruments use fixed effects: effects="unit", "time" or "twoway".'
            )
        if absorb and options.constraint:
            raise InputError(
                "constraint= needs unit and time effects that are determined, and absorb= leaves "
                "them open. Use one or the other."
            )
        if obs_weights is not None and options.ma:
            raise InputError(
                "obs_weights cannot be combined with ma=, since an error then mixes innovations "
                'of several periods. Leave out ma=, and fit with method="robust".'
            )
        given = len(design.names)
        design = design if options.fixed else with_intercept(design, rows.grid.row >= 0)
        added, rescale = len(design.names) > given, options.absent == "rescale"
        matrices = spatial.matrices(lambda item: network_matrix(item, rows, rescale))
        lags = [CompressedRows.of(matrix).times for matrix in matrices.durbin]
        within = partial(
            _left_by_effects, observed=~np.isnan(design.y), options=options, absorb=absorb
        )
        design = spatial.add_durbin(design, lags, number_one=False, within=within)
        serial = ("ma",) if options.ma == 1 else tuple(f"ma[{j + 1}]" for j in range(options.ma))
        variance = ("sigma2_unit",) * options.random + ("sigma2",)
        parameters = Parameters.of(design, spatial, serial=serial, variance=variance)
        past = tuple(term.name for term in options.lags.terms(parameters.lag))
        parameters = replace(parameters, lag=parameters.lag + past)
        return cls(design, rows, spatial, matrices, options, parameters, absorb, obs_weights, added)

    def absorbed(self, estimated: IntArray) -> list[str]:
        """The variables that the effects explain, unless an `estimated` column stands for them."""
        present, found = self.rows.grid.row >= 0, []
        for name, values in variables_without_a_column(self.design):
            if np.isin(self.design.variables[name], estimated).any():
                continue
            cells = self.rows.to_grid(values[:, None], 0)
            left = within_effects(cells, present, self.options.fixed, self.absorb)
            if np.abs(left).max() <= 1e-10 * np.abs(cells).max():
                found.append(name)
        return found

    def new_regressors(self, data: Any) -> tuple[PanelRows, FloatArray]:
        """The rows of other data for the same cells, and their regressors."""
        design, rows = self.design, self.rows
        if design.spec is not None:
            frame = as_frame(data)
            rows = rows.same_cells(frame)
            x = rows.to_grid(rows.naming_cells(design.spec.transform, frame), 0.0)
            for one in self.absorb.sets if self.absorb else ():
                if one.is_column and one.name in frame:
                    codes = find_ids(pd.Index(rows.column(one.name, "absorb")), one.levels)
                    if not np.array_equal(codes, one.codes[rows.cells]):
                        raise InputError(
                            f"The new data change {one.name!r}, but the cells must keep their "
                            "absorbed categories, whose effects are not told from the others."
                        )
        else:
            assert rows.axes is not None
            axes = rows.axes.like(data, "x", later=True)
            x = float_array(axes.to_model(data), "x", allow_nan=True)
            x = x[..., None] if x.ndim == 2 else x
            shape = (
                *rows.grid.shape,
                len(design.names) - len(design.durbin) - self.added_intercept,
            )
            if x.shape != shape:
                raise InputError(f"x must be an array of shape {shape}, not {x.shape}.")
            x[rows.grid.row < 0] = 0
            x = np.insert(x, [0] * self.added_intercept, 1.0, axis=2)
            rows, x = replace(rows, axes=axes), float_array(x, "x")
        return rows, design.with_lags(x, [CompressedRows.of(w).times for w in self.matrices.durbin])


def _left_by_effects(
    x: FloatArray, observed: BoolArray, options: PanelOptions, absorb: Absorbed | None
) -> FloatArray:
    """What can identify coefficients: under a constraint, the effects absorb no regressor."""
    x = x * observed[..., None]
    return x if options.constraint else within_effects(x, observed, options.fixed, absorb)


def _check_periods(rows: PanelRows, options: PanelOptions) -> None:
    periods = rows.grid.shape[1]
    if periods < 2:
        raise InputError("A panel needs at least two periods. For a cross-section, use SARAR.")
    if options.ma:
        rows.require_consecutive("a moving average")
        needed = options.ma + 1 + (options.effects not in ("time", None))
        if periods < needed:
            kind = EFFECT_NAMES.get(options.effects or "", options.effects or "no")
            raise InputError(
                f"ma={options.ma} with {kind} effects needs at least "
                f"{needed} periods, but the data have {periods}."
            )
