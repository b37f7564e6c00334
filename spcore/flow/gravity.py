"""Flows without lags, whose places need no weights and whose rows need nothing of each other."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.aliases import Table
from spcore._base.labels import describe_labels, factorize_labels, find_ids, match_ids, sort_order
from spcore._base.tables import as_frame, column
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.effects import TwoWayEffects
from spcore.flow.inputs import Network, TableSource, read_attributes
from spcore.flow.table import Places, TableFormat, require_room
from spcore.flow.terms import Geography
from spcore.linalg import KroneckerFilter
from spcore.weights import Weights


def unlinked(shape: tuple[int, ...], ids: tuple[pd.Index, pd.Index] | None = None) -> Network:
    """Destinations and origins that have no neighbours."""
    if len(shape) != 2 or not all(shape):
        raise InputError(f"The flows must have destinations and origins, but have shape {shape}.")
    require_room((shape[0], shape[1]), 0)
    matrices = [sparse.csr_array((n, n)) for n in shape]
    sides = [Weights(one, ids=own) for one, own in zip(matrices, ids or (None, None), strict=True)]
    if shape[0] == shape[1] and (ids is None or (find_ids(*ids) >= 0).all()):
        return Network(sides[0], sides[0], KroneckerFilter(matrices[0]))
    return Network(sides[0], sides[1], KroneckerFilter(*matrices))


def listed_places(frame: pd.DataFrame, table_format: TableFormat) -> Network:
    """The places that a table of flows names, without neighbours."""

    def listed(name: Hashable, role: str) -> pd.Index:
        ids = factorize_labels(column(frame, name, role), f'data["{name}"]')[1]
        return ids[sort_order(ids)]

    ids = listed(table_format.destination, "destination"), listed(table_format.origin, "origin")
    return unlinked((len(ids[0]), len(ids[1])), ids)


def trend_of_rows(
    source: TableSource,
    beta: FloatArray,
    effects: TwoWayEffects | None,
    data: Table,
    places: Table | None,
) -> pd.Series:
    """Xβ + effects for any pairs, in any number. Without effects their places may be new."""
    frame, form, geography = as_frame(data), source.format, source.geography
    if not len(frame):
        raise InputError("The new data have no rows.")
    network, known = listed_places(frame, form), source.places
    sides = (network.destination.ids, known.destinations), (network.origin.ids, known.origins)
    if effects is None and any((find_ids(*side) < 0).any() for side in sides):
        known = Places.of(network.destination.ids, network.origin.ids)
        if places is None and geography.attributes is not None:
            raise InputError("The data name places that the fit did not see. Give places= too.")
        geography = Geography(known, None, network.filter, fitted=False)
    if places is not None:
        attributes = read_attributes(places, source.unit, known)
        geography = Geography(known, attributes, geography.filter, geography.fitted)

    def positions(name: Hashable, ids: pd.Index, role: str) -> IntArray:
        where = f"the {role}s that have an effect"
        return match_ids(column(frame, name, role), ids, what=f'data["{name}"]', where=where)

    into = positions(form.destination, known.destinations, "destination")
    out = positions(form.origin, known.origins, "origin")
    if not form.diagonal:
        kept = known.origin_numbers[out] != into
        frame, into, out = frame[kept], into[kept], out[kept]
    values = source.formula.trend(beta, frame, into * known.shape[1] + out, geography)
    if effects is not None:
        if (apart := _apart(source.present, into, out)).any():
            raise InputError(
                "The fitted pairs do not connect the origin and the destination of the rows "
                f"{describe_labels(frame.index[apart])}, so the sum of their effects is unknown."
            )
        values += effects.destination[into] + effects.origin[out]
    return pd.Series(values, frame.index)


def _apart(present: BoolArray, into: IntArray, out: IntArray) -> BoolArray:
    """Whether no chain of the `present` pairs leads from each destination to its origin."""
    from scipy.sparse.csgraph import connected_components

    if present[into, out].all():
        return np.zeros(len(into), dtype=bool)
    links = sparse.csr_array(present)
    parts = connected_components(sparse.block_array([[None, links], [links.T, None]]), False)[1]
    return np.asarray(parts[into] != parts[len(present) + out])
