"""Building candidate weights from earlier flows, and weighing the fits that use them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._base.aliases import Table
from spcore._base.arrays import float_array
from spcore._base.labels import describe_labels, factorize_labels, match_ids, sort_order, unique_ids
from spcore._base.tables import as_frame, column
from spcore.exceptions import InputError
from spcore.inference import Result
from spcore.weights import Weights


def share_weights(
    data: Table,
    flow: Hashable = "flow",
    *,
    origin: Hashable = "origin",
    destination: Hashable = "destination",
    ids: ArrayLike | None = None,
) -> tuple[Weights, Weights]:
    """The migration-share weights Wᴵ and Mᴼ of section 6, as `weights` and `origin_weights`.

    Row i of the first holds each other place's share of the flows into i; row j of the second holds
    each other place's share of the flows out of j. Flows within a place are not counted, and an
    absent pair is zero.

    Parameters
    ----------
    data
        A row for each pair, from a period before the one modelled, since weights must not depend on
        the response.
    flow, origin, destination
        Its columns.
    ids
        The places and their order; by default those of the data, sorted.

    Returns
    -------
    Weights, Weights
    """
    frame = as_frame(data)
    into, out_of = column(frame, destination, "destination"), column(frame, origin, "origin")
    amounts = float_array(column(frame, flow, "flow"), f'data["{flow}"]')
    if (amounts < 0).any():
        raise InputError(
            f'data["{flow}"] is negative in rows {describe_labels(frame.index[amounts < 0])}.'
        )
    if ids is None:
        found = factorize_labels(pd.concat([into, out_of]), "An origin or destination")[1]
        ids = found[sort_order(found)]
    places = unique_ids(ids)
    n = len(places)
    rows = match_ids(into, places, what=f'data["{destination}"]', where="ids")
    cols = match_ids(out_of, places, what=f'data["{origin}"]', where="ids")
    if (repeated := pd.Index(rows * n + cols).duplicated()).any():
        raise InputError(
            f"The data have duplicate pairs, in rows {describe_labels(frame.index[repeated])}."
        )
    table = sparse.csr_array((amounts * (rows != cols), (rows, cols)), shape=(n, n))
    return Weights(table, places).standardize("row"), Weights(table.T, places).standardize("row")


def akaike_weights(results: Mapping[Any, Result] | Sequence[Result]) -> pd.DataFrame:
    """exp(−ΔAIC/2) for fits to the same flows, scaled to sum to one (section 5.2).

    Parameters
    ----------
    results
        The fits, in a list or by name.

    Returns
    -------
    DataFrame
        A row for each fit, in their order: loglik, aic, delta_aic and weight.
    """
    if not isinstance(results, Mapping | Sequence):
        raise TypeError("results must be a list or a dict of fitted models.")
    fits = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    if not fits or not all(
        isinstance(fit, Result) and fit.aic is not None for fit in fits.values()
    ):
        raise InputError("Akaike weights need one or more fitted models with a full likelihood.")
    if len({(type(fit), fit.response, fit.nobs) for fit in fits.values()}) > 1:
        raise InputError(
            "Akaike weights compare fits of one kind of model to the same response and pairs."
        )
    table = pd.DataFrame(
        [(fit.loglik, fit.aic) for fit in fits.values()], list(fits), ["loglik", "aic"]
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    relative = np.exp(-table["delta_aic"] / 2)
    return table.assign(weight=relative / relative.sum())
