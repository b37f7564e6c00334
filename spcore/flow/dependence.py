"""Which pairs' errors may be correlated: the arguments of ``fit``, read over a table of flows.

A pattern lies over the flattened [destination, origin] table, and ignores the cells outside the
model. So its `variance` takes scores of shape (n·m, k).
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.labels import factorize_labels
from spcore._data import UnitRows
from spcore._data.rows import is_name
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.inputs import FlowSource, TableSource
from spcore.inference.arguments import check_arguments, read_dependence
from spcore.inference.clusters import Clusters
from spcore.inference.dependence import ErrorDependence, semi_definite
from spcore.inference.equations import ScoreVariance
from spcore.inference.hac import DistanceKernel

_AT_ONE_END = re.compile(r"(orig|dest)\((.+)\)")


@dataclass(frozen=True, eq=False)
class PairKernel(ErrorDependence):
    """Two pairs are dependent if their destinations are near, or their origins are.

    With a kernel K between places the weight is K_dest + K_orig − K_dest K_orig, which for a
    kernel that reaches no other place is clustering by origin and destination. `sites` numbers
    the destinations and the origins as `places` does, and `codes` does so for each cell.
    """

    places: DistanceKernel
    sites: tuple[IntArray, IntArray]

    def describe(self) -> str:
        return f"{self.places.describe()}, at the origin or the destination"

    def variance(self, scores: FloatArray, fitted: int | None = None) -> ScoreVariance:
        ends = [self._end(way).variance(scores, fitted) for way in range(2)]
        unit = sparse.eye_array(len(self.places.units), format="csc")
        kernel = sparse.csr_array(sum(unit[:, rows] @ part for rows, part in self.places.blocks()))
        left, right = (kernel[sites][:, sites] for sites in self.sites)
        scores = np.where(self.codes[:, :1] < 0, 0.0, scores)
        tables = scores.T.reshape(-1, left.shape[0], right.shape[0])
        both = np.array([(left @ table @ right.T).ravel() @ scores for table in tables])
        total = ends[0].matrix + ends[1].matrix - both
        mended = semi_definite([total], scores.T @ scores, f"Change {self.places.reach}.")
        fewer = max(ends, key=lambda end: end.factor)
        notices = fewer.notices + mended.notices
        return replace(fewer, matrix=mended.matrix, details=self.describe(), notices=notices)

    def _end(self, way: int) -> DistanceKernel:
        units = np.bincount(self.sites[way], minlength=len(self.places.units)).astype(float)
        # A count of neighbours refers to all places, whichever end they serve.
        units = units if self.places.neighbours is None else self.places.units
        return replace(self.places, codes=self.codes[:, way : way + 1], units=units)


def read_pair_dependence(
    cov_type: str,
    source: FlowSource,
    *,
    cluster: Any = None,
    small_sample: bool = True,
    **distances: Any,
) -> ErrorDependence | None:
    """The pattern that a resolved `cov_type` asks for, or None.

    `distances` are coords, cutoff, neighbours, kernel, metric and radius, for the places. Call it
    for every `cov_type`, before the fit, since it refuses arguments that do not belong.
    """
    check_arguments(cov_type, small_sample, cluster=cluster, **distances)
    if cov_type == "cluster":
        return _read_clusters(source, cluster, small_sample)
    if cov_type != "hac":
        return None
    places, attributes = source.places, _attributes(source)
    rows = UnitRows.of_table(attributes.set_axis(places.ids), None)
    kernel = read_dependence(cov_type, rows, small_sample=small_sample, **distances)
    assert isinstance(kernel, DistanceKernel)
    sites = kernel.codes[: places.shape[0], 0], kernel.codes[places.origin_numbers, 0]
    codes = [_spread(source.present, sites[0][:, None]), _spread(source.present, sites[1])]
    return PairKernel(np.column_stack(codes), small_sample, kernel, sites)


def count_unnested(dependence: ErrorDependence, present: BoolArray) -> int:
    """The two-way effects that count among the `fitted`: one, and those not nested in clusters."""
    count = 1
    if isinstance(dependence, Clusters):
        for axis, numbers in enumerate(np.indices(present.shape)):
            if not dependence.nests(numbers.ravel()):
                count += int(present.any(axis=1 - axis).sum()) - 1
    return count


def _read_clusters(source: FlowSource, cluster: Any, small_sample: bool) -> Clusters:
    """By both ends unless told otherwise. A column of the places stands for both of its ends."""
    listed = isinstance(cluster, list | tuple) and len(cluster) < min(6, source.present.sum())
    if cluster is None:
        ways = [_at_end(source, end, None) for end in ("orig", "dest")]
    else:
        given = cluster if listed else [cluster]
        if isinstance(cluster, pd.DataFrame) and cluster.shape != source.present.shape:
            given = [values for _, values in cluster.items()]
        ways = [way for one in given for way in _ways(source, one)]
    if len(ways) not in (1, 2):
        raise InputError(
            f"cluster takes one or two ways of clustering, but has {len(ways)}. A column x of "
            'places counts as two; write "orig(x)" or "dest(x)" for one end alone.'
        )
    return Clusters.of([codes for codes, _ in ways], [name for _, name in ways], small_sample)


def _ways(source: FlowSource, given: Any) -> list[tuple[IntArray, str]]:
    """The codes of the cells, and a name, for the one or two ways that `given` stands for."""
    columns = source.data.columns if isinstance(source, TableSource) else ()
    if is_name(given) and given not in columns:
        attributes = _attributes(source).columns
        if given in ("origin", "destination"):
            return [_at_end(source, given[:4], None)]
        if given in attributes:
            return [_at_end(source, end, given) for end in ("orig", "dest")]
        if (found := _AT_ONE_END.fullmatch(str(given))) and found[2] in attributes:
            return [_at_end(source, found[1], found[2])]
    cells, labels = source.pair_labels(given, "cluster")
    codes = np.full(source.present.size, -1)
    codes[cells] = factorize_labels(labels, "cluster")[0]
    return [(codes, "the given labels" if labels.name is None else str(labels.name))]


def _at_end(source: FlowSource, end: str, column: Any) -> tuple[IntArray, str]:
    """Clusters by the place at one `end`, or by its value in a `column` of the places."""
    places = source.places
    numbers = places.origin_numbers if end == "orig" else np.arange(places.shape[0])
    name = "origin" if end == "orig" else "destination"
    if column is not None:
        labels = _attributes(source)[column].iloc[numbers]
        numbers, name = factorize_labels(labels, f'places["{column}"]')[0], f"{end}({column})"
    return _spread(source.present, numbers if end == "orig" else numbers[:, None]), name


def _attributes(source: FlowSource) -> pd.DataFrame:
    attributes = source.geography.attributes if isinstance(source, TableSource) else None
    return pd.DataFrame(index=source.places.ids) if attributes is None else attributes


def _spread(present: BoolArray, codes: IntArray) -> IntArray:
    return np.where(present, codes, -1).ravel()
