"""The linear and the Tobit model of origin-destination flows."""

from collections.abc import Hashable, Sequence
from typing import Self

from numpy.typing import ArrayLike

from spcore._base.aliases import Table
from spcore._base.checks import check_option
from spcore._data import (
    StartsLike,
    capture_context,
)
from spcore._data.censoring import read_censoring_point
from spcore._data.design import require_response
from spcore._typing import Seed
from spcore.flow.arrays import ArraySource
from spcore.flow.base import BaseFlowModel, Lags
from spcore.flow.estimation import estimate_linear, estimate_tobit
from spcore.flow.inputs import TableSource, read_weights
from spcore.flow.linear_results import FlowResult
from spcore.flow.options import (
    read_correction,
    read_has_effects,
    read_settings,
    read_starts,
)
from spcore.flow.results import COV_ALIASES
from spcore.flow.search import Route
from spcore.flow.table import TableFormat
from spcore.flow.tobit_results import FlowTobitResult
from spcore.inference import resolve_cov_type, warn
from spcore.weights import WeightsLike


class Flow(BaseFlowModel):
    """The spatial autoregressive flow model of Jeong, Lin and Lee (2021).

    With Y[i, j] the flow from origin j to destination i,

        Y = lag_dest · WY + lag_origin · YM + lag_both · WYM + regressors + effects + ε.

    Parameters
    ----------
    formula, data
        A formula on a table with one row per pair; without a left side, the model can only
        simulate. The terms ``dest(x)``, ``orig(x)``,
        ``intra(x)``, ``dest_lag(x)``, ``orig_lag(x)``, ``intra_lag(x)``, ``absdiff(x)``,
        ``distance(x, y)`` and ``great_circle(lon, lat)`` read `places`; ``intra()`` marks the
        within-place pairs.
    origin, destination
        The columns of `data` that hold the ids of a pair's two ends.
    weights, origin_weights
        W among the destinations, and M′ among the origins (by default W). In both, row i lists
        the neighbours of place i. Their ids are the model's destinations and origins.
    places, unit
        Attributes of the places, indexed by id or with the ids in the column `unit`.
    effects
        None, or ``"twoway"`` for an effect of each destination and each origin.
    lags
        ``"all"``, ``"separable"`` for lag_both = −lag_dest · lag_origin, or the names of the lags
        to estimate; the others are zero.
    absent
        What a pair without a row means: ``"zero"`` for no flow, ``"outside"`` for a pair that is
        no part of the model. By default it is an error.
    diagonal
        False puts the within-place pairs outside the model, whether or not they have rows.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(6, 6).standardize("row")
    >>> data = pd.DataFrame(np.ndindex(36, 36), columns=["origin", "destination"])
    >>> data["x"] = np.random.default_rng(0).normal(size=len(data))
    >>> data["y"] = sp.Flow("~ x", data, weights=w).simulate([1, 2, 0.3, 0.2, -0.1, 0.01], rng=1)
    >>> sp.Flow("y ~ x", data, weights=w).fit().lags.round(1).to_dict()
    {'lag_dest': 0.3, 'lag_origin': 0.2, 'lag_both': -0.1}
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        weights: WeightsLike,
        origin: Hashable = "origin",
        destination: Hashable = "destination",
        origin_weights: WeightsLike | None = None,
        places: Table | None = None,
        unit: Hashable | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        absent: str | None = None,
        diagonal: bool = True,
    ) -> None:
        read = TableSource.read(
            formula,
            data,
            TableFormat(origin, destination, absent, diagonal),
            read_weights(weights, origin_weights),
            places=places,
            unit=unit,
            effects=read_has_effects(effects),
            floor=None,
            context=capture_context(1),
        )
        self._set_up(*read, effects, lags, None)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        weights: WeightsLike,
        origin_weights: WeightsLike | None = None,
        names: Sequence[str] | None = None,
        dest: Table | None = None,
        orig: Table | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        present: ArrayLike | None = None,
    ) -> Self:
        """A model of y on x as given, with no intercept added.

        Arrays are in the weights' order; a Series or DataFrame meets them by its labels, and arrays
        beside a labelled y share its order. Predictions and simulations come back as (n, m) arrays
        in that order.

        Parameters
        ----------
        y, x, names
            Of shapes (n, m), as [destination, origin], and (n, m, k); and x's k names.
        dest, orig
            Place attributes by name, of lengths n and m.
        present
            A Boolean table. Cells where it is False lie outside the model, and may hold NaN.
        weights, origin_weights, effects, lags
            As for the class.

        Returns
        -------
        Flow
        """
        read_has_effects(effects)
        model = cls.__new__(cls)
        read = ArraySource.read(
            y, x, read_weights(weights, origin_weights), names, dest, orig, present
        )
        model._set_up(*read, effects, lags, None)
        return model

    def fit(
        self,
        method: str = "qml",
        *,
        bias_correction: bool | str = True,
        cov_type: str | None = None,
        starts: StartsLike | None = None,
        route: Route = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> FlowResult:
        """Estimate by quasi-maximum likelihood.

        Parameters
        ----------
        method
            "qml", which may also be called "ml".
        bias_correction
            True or ``"analytical"`` removes the bias that estimated effects cause, and does nothing
            without effects. ``"bootstrap"`` estimates the bias from `draws` simulated tables.
        cov_type
            "sandwich" (the default, also called "robust") allows for skewness and kurtosis, but not
            for unequal variances. "expected" and "observed" invert the information under
            normality, and "none" saves the cost.
        starts
            More starting points than zero: an integer for that many, or values of the free lags.
        route
            How to find the log-determinant when some pairs lie outside the model: ``"auto"``,
            ``"complement"``, ``"sparse"`` or the simulated ``"series"``.
        tol, max_iter
            The search stops within `tol` standard errors of the maximum.
        draws, rng, n_jobs, progress
            The bootstrap's tables, the seed of all that is simulated, the number of joblib workers,
            and whether to show a bar.

        Returns
        -------
        FlowResult
        """
        source, problem = self._source, self._problem
        require_response(source.response)
        check_option("method", method, ("qml", "ml"))
        shared = resolve_cov_type(cov_type, ("sandwich", "expected", "observed"), COV_ALIASES)
        settings, points = read_settings(tol, max_iter, route, rng), read_starts(starts, problem)
        correction = read_correction(bias_correction, draws, n_jobs, progress)
        with self._blas_threads():
            found = estimate_linear(problem, self.names, points, settings, correction, shared)
        result = FlowResult.of(self, found, settings, method, cov_type or shared, source, problem)
        warn(result.notices)
        return result


class FlowTobit(BaseFlowModel):
    """The flow model with flows censored from below (Jeong, Lin and Lee 2021, section 3).

        Y = max(censor_at, lag_dest · WY + lag_origin · YM + lag_both · WYM + ... + ε)

    The lags are those of the observed flows, and the errors are normal.

    Parameters
    ----------
    formula, data, origin, destination, weights, origin_weights, places, unit
        As in `Flow`.
    effects, lags, absent, diagonal
        As in `Flow`. Under ``absent="zero"`` a pair without a row is censored.
    censor_at
        On the scale of the formula's response. A flow equal to it is censored.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(6, 6).standardize("row")
    >>> data = pd.DataFrame(np.ndindex(36, 36), columns=["origin", "destination"])
    >>> data["x"] = np.random.default_rng(0).normal(size=len(data))
    >>> truth = [0, 2, 0.3, 0.2, -0.1, 0.01]
    >>> data["y"] = sp.FlowTobit("~ x", data, weights=w).simulate(truth, rng=1)
    >>> sp.FlowTobit("y ~ x", data, weights=w).fit().lags.round(1).to_dict()
    {'lag_dest': 0.3, 'lag_origin': 0.2, 'lag_both': -0.1}
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        weights: WeightsLike,
        origin: Hashable = "origin",
        destination: Hashable = "destination",
        origin_weights: WeightsLike | None = None,
        places: Table | None = None,
        unit: Hashable | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        absent: str | None = None,
        diagonal: bool = True,
        censor_at: float = 0.0,
    ) -> None:
        floor = read_censoring_point(censor_at)
        read = TableSource.read(
            formula,
            data,
            TableFormat(origin, destination, absent, diagonal),
            read_weights(weights, origin_weights),
            places=places,
            unit=unit,
            effects=read_has_effects(effects),
            floor=floor,
            context=capture_context(1),
        )
        self._set_up(*read, effects, lags, floor)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        weights: WeightsLike,
        origin_weights: WeightsLike | None = None,
        names: Sequence[str] | None = None,
        dest: Table | None = None,
        orig: Table | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        present: ArrayLike | None = None,
        censor_at: float = 0.0,
    ) -> Self:
        """A model from arrays.

        Parameters
        ----------
        y, x, names, dest, orig, present
            As in `Flow.from_arrays`.
        weights, origin_weights, effects, lags, censor_at
            As for the class.

        Returns
        -------
        FlowTobit
        """
        read_has_effects(effects)
        model = cls.__new__(cls)
        read = ArraySource.read(
            y, x, read_weights(weights, origin_weights), names, dest, orig, present
        )
        model._set_up(*read, effects, lags, read_censoring_point(censor_at))
        return model

    def fit(
        self,
        method: str = "ml",
        *,
        bias_correction: bool | str = True,
        order: int = 1,
        links: int | None = None,
        cov_type: str | None = None,
        starts: StartsLike | None = None,
        route: Route = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> FlowTobitResult:
        """Estimate by maximum likelihood within the stable region.

        Parameters
        ----------
        method
            "ml".
        order, links
            The analytical correction sums scores over the places within `order` steps, along each
            place's `links` strongest links (all by default). Dense weights need `links`, or
            ``bias_correction="bootstrap"``.
        route
            How to find the log-determinant on the uncensored flows: ``"complement"`` for few
            censored ones, ``"sparse"`` for few uncensored ones, the simulated ``"series"``, or
            ``"auto"`` for the cheapest.
        cov_type
            "observed" inverts the observed information, and "none" gives no standard errors.
        bias_correction, starts, tol, max_iter, draws, rng, n_jobs, progress
            As in `Flow.fit`.

        Returns
        -------
        FlowTobitResult
        """
        source, problem = self._source, self._problem
        require_response(source.response)
        check_option("method", method, ("ml",))
        cov_type = resolve_cov_type(cov_type, ("observed",))
        settings, points = read_settings(tol, max_iter, route, rng), read_starts(starts, problem)
        correction = read_correction(bias_correction, draws, n_jobs, progress, order, links)
        with self._blas_threads():
            found = estimate_tobit(
                problem, self.names, points, settings, correction, cov_type, source.places
            )
        result = FlowTobitResult.of(self, found, settings, method, cov_type, source, problem)
        warn(result.notices)
        return result
