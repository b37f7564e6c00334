"""The linear model of origin-destination flows."""

from collections.abc import Hashable, Sequence
from typing import Self

from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, Table
from spcore._base.checks import check_option
from spcore._data import (
    StartsLike,
    capture_context,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._typing import Seed
from spcore.exceptions import InputError
from spcore.flow.arrays import ArraySource
from spcore.flow.base import BaseFlowModel, Lags
from spcore.flow.dependence import read_pair_dependence
from spcore.flow.estimation import ErrorOptions, estimate_linear, estimate_robust
from spcore.flow.inputs import TableSource, read_weights
from spcore.flow.linear_results import COV_ALIASES, FlowResult
from spcore.flow.options import (
    read_correction,
    read_has_effects,
    read_settings,
    read_starts,
)
from spcore.flow.search import Route
from spcore.flow.table import TableFormat
from spcore.inference import resolve_cov_type, warn
from spcore.weights import WeightsLike


@staged_methods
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
        cluster: ClusterLabels | None = None,
        coords: Coordinates | None = None,
        cutoff: float | None = None,
        neighbours: int | None = None,
        kernel: str = "triangular",
        metric: str | None = None,
        radius: float | None = None,
        small_sample: bool = True,
        starts: StartsLike | None = None,
        route: Route = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> FlowResult:
        """Estimate the model, and flag the assumptions that its residuals contradict.

        Parameters
        ----------
        method
            "qml", also called "ml", is quasi-maximum likelihood, for errors with one variance.
            "robust" allows any variances, in the estimates and in their covariance. Its scores
            need no bias correction, and its sigma2 is the mean variance.
        bias_correction
            True or ``"analytical"`` removes the bias that estimated effects cause, and does nothing
            without effects. ``"bootstrap"`` estimates the bias from `draws` simulated tables.
        cov_type
            Under "qml", "sandwich" (the default) allows for skewness and kurtosis; "robust" is
            there only another name for it, and does not allow for unequal variances. "expected"
            and "observed" invert the information under normality. Under ``method="robust"`` the
            default is "robust", which does. Both methods take "cluster", "hac" and "none".
        cluster
            By default, origin and destination. Otherwise one or two of: "origin", "destination",
            a column of the data, a label for each pair, and "orig(x)" or "dest(x)" for a column x
            of the places. "x" alone stands for both.
        coords, cutoff, neighbours, kernel, metric, radius
            For "hac", in which two pairs may be correlated if their origins or their destinations
            are near: columns of the places or a table of coordinates; a distance or a number of
            places; "triangular", "parzen" or "uniform"; and the distance, as in `Weights.knn`.
        small_sample
            False leaves out the corrections for leverage and for few clusters, and uses normal
            quantiles.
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
        check_option("method", method, ("qml", "ml", "robust"))
        robust = method == "robust"
        own = ("robust",) if robust else ("sandwich", "expected", "observed")
        shared = resolve_cov_type(
            cov_type, (*own, "cluster", "hac"), None if robust else COV_ALIASES
        )
        dependence = read_pair_dependence(
            shared,
            source,
            cluster=cluster,
            coords=coords,
            cutoff=cutoff,
            neighbours=neighbours,
            kernel=kernel,
            metric=metric,
            radius=radius,
            small_sample=small_sample,
        )
        errors = ErrorOptions(shared, dependence, small_sample)
        settings, points = read_settings(tol, max_iter, route, rng), read_starts(starts, problem)
        correction = read_correction(bias_correction, draws, n_jobs, progress)
        if robust and not correction.automatic:
            raise InputError(
                'method="robust" removes the bias of estimated effects within its own equations. '
                "Leave out bias_correction."
            )
        with self._blas_threads():
            if robust:
                found = estimate_robust(problem, self.names, points, settings, errors)
            else:
                found = estimate_linear(problem, self.names, points, settings, correction, errors)
        result = FlowResult.of(self, found, settings, method, cov_type or shared, source, problem)
        warn(result.notices)
        return result
