"""What the two flow models share."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._data import (
    ValuesLike,
    check_regressor_names,
    parameter_vector,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.flow.columns import Columns
from spcore.flow.inputs import FlowSource, PairValues, read_effects
from spcore.flow.options import (
    censored_at,
)
from spcore.flow.problem import FlowProblem, check_regressors
from spcore.flow.restrictions import LAG_NAMES, LagRestriction
from spcore.flow.simulation import draw_flows

_THREADED_CELLS = 50_000
Lags = str | Iterable[str]


@staged_methods
class BaseFlowModel:
    """What the two models share: their data, their parameters' names and simulation."""

    names: tuple[str, ...]
    _source: FlowSource
    _problem: FlowProblem

    def _set_up(
        self,
        source: FlowSource,
        y: FloatArray,
        x: Columns,
        effects: str | None,
        lags: Lags,
        floor: float | None,
    ) -> None:
        restriction = LagRestriction.parse(lags)
        check_regressor_names(source.names, [*LAG_NAMES, "sigma2"])
        if floor is not None and source.response:
            y = censored_at(y, floor, source)
        self._source = source
        self._problem = FlowProblem(
            y, x, source.present, source.filter, restriction, bool(effects), floor
        )
        self.names = (*source.names, *restriction.names, "sigma2")
        if source.response:
            check_regressors(self._problem, source.names)

    @property
    def flows(self) -> pd.DataFrame:
        """The response as a table of destinations by origins, with NaN outside the model."""
        places = self._source.places
        require_response(self._source.response)
        table = np.where(self._problem.present, self._problem.y, np.nan)
        return pd.DataFrame(
            table, places.destinations.rename("destination"), places.origins.rename("origin")
        )

    def simulate(
        self,
        params: ValuesLike,
        *,
        effects: pd.DataFrame | Sequence[ArrayLike] | None = None,
        rng: Seed = None,
    ) -> PairValues:
        """Draw one response for every pair, with normal errors.

        Parameters
        ----------
        params
            By name, or in the order of `names`.
        effects
            A table like a result's ``effects``, or two arrays: destinations' and origins'.
        rng
            A seed or a generator.

        Returns
        -------
        Series or ndarray
        """
        source, values = self._source, parameter_vector(params, self.names)
        given = None if effects is None else read_effects(effects, source, self._problem.floor)
        return source.label(draw_flows(self._problem, values, given, rng), source.response or "y")

    def _blas_threads(self) -> AbstractContextManager[None]:
        """Only the products of large tables gain from BLAS threads."""
        return serial_blas() if self._problem.y.size < _THREADED_CELLS else nullcontext()

    def __repr__(self) -> str:
        n, m = self._problem.y.shape
        return (
            f"<{type(self).__name__}: {self._source.response or 'no response'} on "
            f"{self._problem.size:,} pairs of {m:,} origins and {n:,} destinations>"
        )
