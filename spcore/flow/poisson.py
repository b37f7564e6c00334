"""The model of the mean of flows in levels, by Poisson pseudo-likelihood."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, Table
from spcore._base.checks import check_option
from spcore._base.tables import as_frame
from spcore._data import StartsLike, ValuesLike, capture_context, parameter_vector
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.flow.arrays import ArraySource
from spcore.flow.base import BaseFlowModel, Lags
from spcore.flow.columns import Columns
from spcore.flow.dependence import read_pair_dependence
from spcore.flow.gravity import listed_places, unlinked
from spcore.flow.inputs import FlowSource, PairValues, TableSource, read_effects, read_weights
from spcore.flow.options import read_has_effects, read_starts
from spcore.flow.poisson_problem import FlowMean
from spcore.flow.poisson_results import FlowPoissonResult, poisson_result
from spcore.flow.restrictions import LagRestriction
from spcore.flow.table import TableFormat
from spcore.inference import resolve_cov_type, warn
from spcore.inference.exponential.estimation import estimate
from spcore.inference.exponential.mean import check_response, draw_counts
from spcore.inference.exponential.scores import PseudoErrors
from spcore.inference.optimize import check_stopping_rule
from spcore.weights import WeightsLike


@staged_methods
class FlowPoisson(BaseFlowModel):
    """A gravity model of flows in levels, with spatial lags of their log mean.

    With E Y = exp(H), and H[i, j] for the flow from origin j to destination i,

        H = lag_dest · WH + lag_origin · HM + lag_both · WHM + regressors + effects.

    Only that mean must be right: a flow may be any non-negative number, with any variance.

    Parameters
    ----------
    formula, data, origin, destination, weights, origin_weights, places, unit
        As in `Flow`. The response is the flow itself, and not its logarithm.
    effects, lags, absent, diagonal
        As in `Flow`. With ``lags=[]``, or without `weights`, it is the usual gravity model. The
        default is "all" if there are weights. If not, the places are those that `data` names.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(6, 6).standardize("row")
    >>> data = pd.DataFrame(np.ndindex(36, 36), columns=["origin", "destination"])
    >>> data["x"] = np.random.default_rng(0).normal(size=len(data))
    >>> data["y"] = sp.FlowPoisson("~ x", data, weights=w).simulate([3, 1, 0.3, 0.2, -0.1], rng=1)
    >>> sp.FlowPoisson("y ~ x", data, weights=w, effects="twoway").fit().lags.round(1).to_dict()
    {'lag_dest': 0.3, 'lag_origin': 0.2, 'lag_both': -0.1}
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        weights: WeightsLike | None = None,
        origin: Hashable = "origin",
        destination: Hashable = "destination",
        origin_weights: WeightsLike | None = None,
        places: Table | None = None,
        unit: Hashable | None = None,
        effects: str | None = None,
        lags: Lags | None = None,
        absent: str | None = None,
        diagonal: bool = True,
    ) -> None:
        lags, frame = _read_lags(lags, weights, origin_weights), as_frame(data)
        form = TableFormat(origin, destination, absent, diagonal)
        read = TableSource.read(
            formula,
            frame,
            form,
            listed_places(frame, form)
            if weights is None
            else read_weights(weights, origin_weights),
            places=places,
            unit=unit,
            effects=read_has_effects(effects),
            floor=None,
            context=capture_context(1),
        )
        self._use(*read, effects, lags)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        weights: WeightsLike | None = None,
        origin_weights: WeightsLike | None = None,
        names: Sequence[str] | None = None,
        dest: Table | None = None,
        orig: Table | None = None,
        effects: str | None = None,
        lags: Lags | None = None,
        present: ArrayLike | None = None,
    ) -> Self:
        """A model from arrays.

        Parameters
        ----------
        y, x, names, dest, orig, present
            As in `Flow.from_arrays`.
        weights, origin_weights, effects, lags
            As for the class.

        Returns
        -------
        FlowPoisson
        """
        read_has_effects(effects)
        model, lags = cls.__new__(cls), _read_lags(lags, weights, origin_weights)
        network = (
            unlinked(np.shape(y)) if weights is None else read_weights(weights, origin_weights)
        )
        read = ArraySource.read(y, x, network, names, dest, orig, present)
        model._use(*read, effects, lags)
        return model

    def _use(
        self, source: FlowSource, y: FloatArray, x: Columns, effects: str | None, lags: Lags
    ) -> None:
        self._set_up(source, y, x, effects, lags, None)
        self.names = (*source.names, *self._problem.restriction.names)
        if not source.names and not effects:
            raise InputError("The model needs a regressor, an intercept or effects.")
        self._mean = FlowMean.of(self._problem, source.places, self.names)
        if source.response:
            check_response(self._mean, source.response)

    def fit(
        self,
        method: str = "ppml",
        *,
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
        tol: float = 1e-6,
        max_iter: int = 100,
        progress: bool | None = None,
    ) -> FlowPoissonResult:
        """Estimate by Poisson pseudo-maximum likelihood.

        Parameters
        ----------
        method
            "ppml", the only estimator.
        cov_type
            "robust" (the default) for independent flows with any variances; "cluster" or "hac"
            for correlated ones; or "none".
        cluster
            For "cluster", by default both ends: "origin", "destination", a column of the data or of
            the places, or a label for each pair; or a list of two.
        coords, cutoff, neighbours, kernel, metric, radius
            For "hac", which relates pairs whose origins or destinations are near: the places'
            coordinates; the distance, or else the number of neighbours, at which correlation ends;
            "triangular", "parzen" or "uniform"; and how to measure, as in `Weights.knn`.
        small_sample
            Whether to allow for the leverage of the effects and regressors, and for the number of
            clusters. False gives the plain sandwich and normal quantiles.
        starts
            More starting points than zero: an integer for that many, or values of the free lags.
        tol, max_iter
            The search stops within about `tol` standard errors of the maximum.
        progress
            Whether to show a bar.

        Returns
        -------
        FlowPoissonResult
        """
        require_response(self._source.response)
        check_option("method", method, ("ppml",))
        cov_type = resolve_cov_type(cov_type, ("robust", "cluster", "hac"))
        check_stopping_rule(tol, max_iter)
        dependence = read_pair_dependence(
            cov_type,
            self._source,
            cluster=cluster,
            coords=coords,
            cutoff=cutoff,
            neighbours=neighbours,
            kernel=kernel,
            metric=metric,
            radius=radius,
            small_sample=small_sample,
        )
        errors = PseudoErrors(cov_type, dependence, small_sample)
        with self._blas_threads():
            fit = estimate(self._mean, read_starts(starts, self._problem), errors, tol, max_iter)
            result = poisson_result(self, self._source, self._mean, errors, fit)
        warn(result.notices)
        return result

    def simulate(
        self,
        params: ValuesLike,
        *,
        effects: pd.DataFrame | Sequence[ArrayLike] | None = None,
        rng: Seed = None,
    ) -> PairValues:
        """Draw an independent Poisson count for every pair.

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
        source, mean, values = self._source, self._mean, parameter_vector(params, self.names)
        trend = mean.trend(self._problem.x, values)
        if effects is not None:
            trend += np.where(
                source.present, read_effects(effects, source, None).table(), 0
            ).ravel()
        index = mean.filter(values[mean.k :]).solve(trend[None])[0]
        counts = draw_counts(np.where(mean.present, index, -np.inf), rng)
        return source.label(counts.reshape(source.present.shape), source.response or "y")


def _read_lags(
    lags: Lags | None, weights: WeightsLike | None, origin_weights: WeightsLike | None
) -> Lags:
    if weights is not None:
        return "all" if lags is None else lags
    if origin_weights is not None or (lags is not None and LagRestriction.parse(lags).free):
        raise InputError("lags and origin_weights need weights=. Leave them out for no lags.")
    return []
