"""The Tobit model of origin-destination flows."""

from collections.abc import Hashable, Sequence
from typing import Self

from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, Table
from spcore._base.checks import check_option
from spcore._data import (
    StartsLike,
    capture_context,
)
from spcore._data.censoring import read_censoring_point
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._typing import Seed
from spcore.flow.arrays import ArraySource
from spcore.flow.base import BaseFlowModel, Lags
from spcore.flow.dependence import read_pair_dependence
from spcore.flow.estimation import ErrorOptions, estimate_tobit
from spcore.flow.inputs import TableSource, read_weights
from spcore.flow.options import (
    read_correction,
    read_has_effects,
    read_settings,
    read_starts,
)
from spcore.flow.search import Route
from spcore.flow.table import TableFormat
from spcore.flow.tobit_results import FlowTobitResult
from spcore.inference import resolve_cov_type, warn
from spcore.weights import WeightsLike


@staged_methods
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
        order: int | None = None,
        links: int | None = None,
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
    ) -> FlowTobitResult:
        """Estimate by maximum likelihood within the stable region.

        Parameters
        ----------
        method
            "ml".
        bias_correction
            For the bias that estimated effects cause. "analytical" is the paper's. "leverage"
            counts what the effects take from the uncensored flows, and corrects the standard
            errors too. True takes "leverage" if most flows are censored, and otherwise
            "analytical". "bootstrap" and False are as in `Flow.fit`.
        order, links
            Either one makes True mean "analytical". That correction sums scores over the places
            within `order` steps (1 by default), along each place's `links` strongest links (all by
            default). Dense weights need `links`, or another correction.
        route
            How to find the log-determinant on the uncensored flows: ``"complement"`` for few
            censored ones, ``"sparse"`` for few uncensored ones, the simulated ``"series"``, or
            ``"auto"`` for the cheapest.
        cov_type
            "observed" inverts the observed information, and "none" gives no standard errors.
            "cluster" and "hac" allow correlated errors, each still normal with the same variance.
        cluster, coords, cutoff, neighbours, kernel, metric, radius, small_sample
            As in `Flow.fit`.
        starts, tol, max_iter, draws, rng, n_jobs, progress
            As in `Flow.fit`.

        Returns
        -------
        FlowTobitResult
        """
        source, problem = self._source, self._problem
        require_response(source.response)
        check_option("method", method, ("ml",))
        shared = resolve_cov_type(cov_type, ("observed", "cluster", "hac"))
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
        methods = ("analytical", "leverage", "bootstrap")
        correction = read_correction(
            bias_correction, draws, n_jobs, progress, order, links, methods
        )
        with self._blas_threads():
            found = estimate_tobit(
                problem, self.names, points, settings, correction, errors, source.places
            )
        result = FlowTobitResult.of(self, found, settings, method, shared, source, problem)
        warn(result.notices)
        return result
