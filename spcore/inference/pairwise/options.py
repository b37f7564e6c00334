"""The arguments that the pairwise models share: their weights, and the options of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import check_count, check_option
from spcore._data import Parameters, SpatialTerms, UnitRows, read_spatial, read_weights
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import Draws, ErrorDependence, monte_carlo, read_dependence
from spcore.inference.kernels import conley_coordinates
from spcore.inference.optimize import check_stopping_rule
from spcore.inference.pairwise.field import LatentField
from spcore.inference.resampling import Task


@dataclass(frozen=True, eq=False)
class DrawOptions:
    """How many `draws` to make, and how."""

    draws: int
    rng: Seed
    n_jobs: int
    progress: bool | None

    def run(self, task: Task, count: int, label: str) -> Draws:
        """`monte_carlo` with these options."""
        return monte_carlo(
            task, count, rng=self.rng, n_jobs=self.n_jobs, progress=self.progress, label=label
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PairOptions:
    """The checked arguments of a pairwise `fit`. With `grid`, the grid's peaks join `starts`."""

    names: tuple[str, ...]
    cov_type: str
    coords: FloatArray | None
    cutoff: float | None
    dependence: ErrorDependence | None
    simulation: DrawOptions
    starts: FloatArray
    grid: bool
    tol: float
    max_iter: int

    @classmethod
    def read(
        cls,
        parameters: Parameters,
        rows: UnitRows,
        field: LatentField,
        *,
        method: str,
        cov_type: str,
        coords: Any,
        cutoff: float | None,
        simulation: DrawOptions,
        starts: Any,
        tol: float,
        max_iter: int,
        **pattern: Any,
    ) -> Self:
        """Check the caller's arguments, of which `cov_type` is already resolved.

        `pattern` holds the further arguments of `read_dependence`.
        """
        check_option("method", method, ("pairwise",))
        check_count("draws", simulation.draws, 2)
        check_stopping_rule(tol, max_iter)
        places = None
        if cov_type == "conley":
            places = conley_coordinates(coords, rows)
            if cutoff is not None and not 0 < cutoff < np.inf:
                raise InputError(f"cutoff must be a positive distance, not {cutoff!r}.")
        elif cov_type != "hac" and (coords is not None or cutoff is not None):
            raise InputError("coords and cutoff apply only to cov_type='conley' and 'hac'.")
        dependence = read_dependence(cov_type, rows, coords=coords, cutoff=cutoff, **pattern)
        points, grid = read_starts(starts, parameters, field)
        return cls(
            names=parameters.names,
            cov_type=cov_type,
            coords=places,
            cutoff=cutoff,
            dependence=dependence,
            simulation=simulation,
            starts=points,
            grid=grid,
            tol=tol,
            max_iter=max_iter,
        )


def read_starts(starts: Any, parameters: Parameters, field: LatentField) -> tuple[FloatArray, bool]:
    """The points that `starts` stands for, and whether the grid is searched too."""
    grid = starts is None or (isinstance(starts, Integral) and int(starts) > 0)
    if not grid and not isinstance(starts, Mapping | pd.Series | pd.DataFrame):
        starts = list(starts) if np.iterable(starts) else [starts]
        # Unless the numbers make up one point, each is a point with that value throughout.
        if len(starts) != field.size or not all(map(np.isscalar, starts)):
            starts = [[one] * field.size if np.isscalar(one) else one for one in starts]
    points = parameters.read_starts(starts, field.scale)
    if not (grid or len(points)):
        raise InputError("starts is empty. Leave it out to search from a grid.")
    for point in points:
        field.check(point)
    return points, grid


def single_terms(
    model: str, lag: Any, error: Any, durbin: Any, durbin_weights: Any
) -> SpatialTerms:
    """The weights that were given: at most one for the lag and one for the error."""
    single = []
    for name, source in (("lag", lag), ("error", error)):
        listed = read_weights(source, name)
        if len(listed) > 1:
            raise InputError(f"A {model} takes one {name} matrix, not a list of {len(listed)}.")
        single.append(listed[0].weights if listed else None)
    if single == [None, None]:
        raise InputError(f"A spatial {model} needs weights: give lag=, error= or both.")
    return read_spatial(single[0], single[1], durbin, durbin_weights)
