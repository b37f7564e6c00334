"""Removing seasonal and common factors before a spatial model is fitted (appendix F)."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.aliases import RowLabels, Table
from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.labels import counted, describe_labels, match_ids
from spcore._base.tables import as_frame
from spcore._data import PanelRows
from spcore._data.panel_rows import named_by, named_by_table
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.layout import balanced_rows, groups_of_units
from spcore.hsar.regressions import orthogonalize
from spcore.weights import WeightsLike, as_weights


def defactor(
    data: Table,
    variables: str | Sequence[str],
    *,
    unit: Hashable,
    time: Hashable,
    season: int | str | None = None,
    national: bool = True,
    region: RowLabels | None = None,
    local: WeightsLike | None = None,
    spatial_lags: Mapping[str, WeightsLike] | None = None,
    observed: str | Sequence[str] = (),
) -> pd.DataFrame:
    """A copy of a balanced panel in which `variables` are replaced by residuals from factors.

    Each variable is regressed, unit by unit, on a constant and on what follows. The averages are
    those of all `variables`, as in Pesaran's common correlated effects.

    Parameters
    ----------
    data, variables
        A long table, and the columns to filter.
    unit, time
        The columns that hold the unit and the period.
    season
        The number of periods in a year, or a column that names the season, for dummies.
    national
        Include the averages over all units.
    region
        Include the averages over the unit's own region: a column's name, labels by unit, or a list
        of column names for several levels.
    local
        Weights, to include the unit's own weighted averages. They should reach well beyond those of
        the spatial model, or its spillovers are removed with the factors.
    spatial_lags
        ``{variable: weights}``: spatial lags whose national and regional averages also count.
    observed
        Columns that hold observed factors, such as an interest rate.

    Returns
    -------
    DataFrame
    """
    frame = as_frame(data)
    names = _names(variables)
    if not names:
        raise InputError("variables is empty.")
    rows = balanced_rows(frame, unit, time, None)
    series = _series(rows, names)
    lagged = [
        _lag(w, frame, rows, _series(rows, [name])) for name, w in (spatial_lags or {}).items()
    ]
    averaged = np.concatenate([series, *lagged], axis=1)

    factors = [np.ones((1, 1, 1))]
    if season is not None:
        factors.append(_season_dummies(season, rows))
    if national:
        factors.append(averaged.mean(axis=0, keepdims=True))
    levels = [] if region is None else region if isinstance(region, list | tuple) else [region]
    factors += [_region_means(averaged, level, rows) for level in levels]
    if local is not None:
        factors.append(_lag(local, frame, rows, series))
    if _names(observed):
        factors.append(_series(rows, _names(observed)))

    residuals, filtered = _residuals(series, factors, names, rows), frame.copy()
    for j, name in enumerate(names):
        filtered[name] = rows.to_rows(residuals[:, j], name).to_numpy()
    return filtered


def _names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _series(rows: PanelRows, names: Sequence[str]) -> FloatArray:
    """Columns of the table as an array of shape (units, names, periods)."""
    grids = []
    for name in names:
        values = float_array(rows.column(name, "variable"), repr(name), allow_nan=True)
        grids.append(rows.to_grid(values))
        if (missing := np.isnan(grids[-1])).any():
            raise InputError(
                f"{name!r} is missing at {rows.grid.describe_cells(missing)}. After "
                "differencing, drop the first period."
            )
    return np.stack(grids, axis=1)


def _lag(source: Any, frame: pd.DataFrame, rows: PanelRows, series: FloatArray) -> FloatArray:
    """Spatial lags under weights that may leave out units, which then have none."""
    weights = as_weights(source, "The weights of a factor")
    where = f'data["{rows.unit}"]'
    names = rows.units[pd.unique(rows.grid.unit_index)]
    by_names = partial(named_by, weights, names, where, "factor's")
    ids = named_by_table(weights, frame, rows.column(rows.unit, "unit"), "factor's", by_names).ids
    at = match_ids(ids, rows.units, what="the weights", where=where)
    lagged = np.zeros(series.shape)
    lagged[at] = (weights.sparse @ series[at].reshape(len(at), -1)).reshape(series[at].shape)
    return lagged


def _season_dummies(season: int | str, rows: PanelRows) -> FloatArray:
    if isinstance(season, str):
        codes = rows.to_grid(rows.column(season, "season").factorize()[0])
        if (codes < 0).any():
            raise InputError(f"{season!r} is missing at {rows.grid.describe_cells(codes < 0)}.")
    else:
        check_count("season", season, 1)
        rows.grid.require_consecutive("seasonal dummies")
        codes = np.arange(rows.grid.shape[1])[None] % season
    if codes.max() >= codes.shape[1]:
        raise InputError(f"{season!r} has more seasons than the panel has periods.")
    return codes[:, None] == np.arange(1, codes.max() + 1)[:, None]


def _region_means(series: FloatArray, region: Any, rows: PanelRows) -> FloatArray:
    codes = groups_of_units(region, rows).codes
    sizes = np.bincount(codes)
    if (alone := sizes[codes] == 1).any():
        raise InputError(
            f"A unit that is alone in its region is that region's average, and nothing of it would "
            f"be left: {describe_labels(rows.units[alone])}. Merge such regions with others."
        )
    sums = np.zeros((len(sizes), *series.shape[1:]))
    np.add.at(sums, codes, series)
    return (sums / sizes[:, None, None])[codes]


def _residuals(
    series: FloatArray, factors: list[FloatArray], names: Sequence[str], rows: PanelRows
) -> FloatArray:
    n, _, periods = series.shape
    count = sum(factor.shape[1] for factor in factors)
    if count >= periods:
        raise InputError(f"There are too few periods: {periods}, for {count} factors and dummies.")
    require_memory(8 * n * periods * (count + 4 * len(names)), "removing the factors")
    columns = [np.broadcast_to(factor, (n, factor.shape[1], periods)) for factor in factors]
    basis = orthogonalize(np.concatenate(columns, axis=1, out=np.empty((n, count, periods)))).basis
    residuals = series - (series @ basis.mT) @ basis
    gone = np.linalg.norm(residuals, axis=2) <= 1e-10 * np.linalg.norm(series, axis=2)
    for name, units in zip(names, gone.T, strict=True):
        if units.any():
            raise InputError(
                f"The factors leave nothing of {name!r} in {counted(int(units.sum()), 'unit')}: "
                f"{describe_labels(rows.units[units])}. Pass a common series as observed=."
            )
    return residuals
