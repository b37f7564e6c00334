"""The `Weights` class."""

import os
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse as sps

from spcore._base.aliases import Table
from spcore._base.arrays import real_array
from spcore._base.checks import check_option
from spcore._base.identity import (
    Identity,
    Kind,
    counts_from_one,
    find_rows,
    ids_along,
    ids_named_by,
    index_of,
    match_rows,
)
from spcore._base.labels import (
    as_index,
    counted,
    describe_labels,
    is_row_numbers,
    match_ids,
    unique_ids,
)
from spcore._base.tables import as_frame, column
from spcore._progress import staged_methods
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg.eigenvalues import spectral_radius
from spcore.weights import _builders
from spcore.weights._convert import canonical, check_values, from_links, to_csr
from spcore.weights._lag import spatial_lag
from spcore.weights._points import Points, as_points

# How far from one a row sum may lie: in single precision, and when printed to three decimals.
_EXACT_ROW_SUM = 1e-6
_ROUNDED_ROW_SUM = 5e-3


@staged_methods
class Weights:
    """An immutable spatial weights matrix with the ids of its units.

    Row i lists the neighbours of unit i. The values are used as given: nothing is standardised
    unless you call `standardize`.

    Parameters
    ----------
    matrix
        A SciPy sparse matrix, a square array, a square DataFrame labelled on both axes, a
        libpysal ``Graph`` or ``W``, or other `Weights`. It is copied.
    ids
        One distinct id for each row, in the matrix's order. They replace any that `matrix`
        carries. A Series that is indexed by the old ids, or by remembered rows, follows its index.
        Without ids, a cross-section meets the weights by position.
    allow_negative
        Accept negative weights, which are otherwise taken for a mistake.

    Examples
    --------
    >>> w = Weights([[0, 1, 1], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
    >>> w.standardize("row")
    <Weights: 3 units, 4 links, row-standardised>
    """

    _matrix: sps.csr_array
    _identity: Identity
    _scaling: str | None = None

    def __init__(
        self, matrix: "WeightsLike", ids: ArrayLike | None = None, *, allow_negative: bool = False
    ) -> None:
        if isinstance(matrix, Weights):
            self._matrix, self._identity = matrix._matrix, matrix._identity
            self._scaling, allow_negative = matrix._scaling, True
        else:
            self._matrix, self._identity = to_csr(matrix)
        if ids is not None:
            self._identity = Identity(self._relabel(ids), Kind.STATED)
        check_values(self._matrix, self.ids, allow_negative)

    def _relabel(self, given: Any) -> pd.Index:
        own = self._identity
        by_id = isinstance(given, pd.Series) and Identity.of_index(given.index).stated
        if own.labelled and by_id and (found := find_rows(own.labels, given.index)) is not None:
            return unique_ids(given.iloc[found])
        ids = unique_ids(given)
        if len(ids) != self.n:
            raise InputError(f"The weights have {counted(self.n, 'row')} but {len(ids):,} ids.")
        if isinstance(given, pd.Series) and (own.kind is Kind.ROW_NUMBERS or own.shuffled):
            return ids_along(own, given)
        old = own.ids
        if own.stated:
            ids = ids_along(own, given)
        if is_row_numbers(old) or old.equals(ids) or not ids.isin(old).all():
            return ids
        raise InputError(
            "The matrix already has these ids in another order, and ids= would rename its "
            "units. To reorder them, use Weights(matrix).subset(ids)."
        )

    @classmethod
    def _adopt(cls, matrix: sps.csr_array, ids: Identity | pd.Index | None) -> Self:
        """Wrap a canonical matrix that nobody else holds, without copying it."""
        weights = cls.__new__(cls)
        if isinstance(ids, pd.Index):
            ids = Identity(ids, Kind.STATED)
        weights._matrix, weights._identity = matrix, ids or Identity.of_positions(matrix.shape[0])
        return weights

    @classmethod
    def _on_points(cls, matrix: sps.csr_array, points: Points) -> Self:
        weights = cls._adopt(matrix, points.units)
        check_values(matrix, weights.ids, allow_negative=False)
        return weights

    @classmethod
    def from_edges(
        cls,
        frame: Table,
        source: str = "from",
        target: str = "to",
        weight: str | None = "weight",
        ids: ArrayLike | None = None,
        *,
        allow_negative: bool = False,
    ) -> Self:
        """Weights from a table with one row for each link: W[source, target] = weight.

        Links are directed, so list both directions of a mutual one.

        Parameters
        ----------
        frame
            The edge list.
        source, target, weight
            Its columns. With ``weight=None``, or only two columns, every link has weight one.
        ids
            All units in the order wanted, including those without links; by default the ids that
            occur, sorted.
        allow_negative
            Accept negative weights.

        Returns
        -------
        Weights
        """
        frame = as_frame(frame, "The edge list")
        ends = column(frame, source, "source"), column(frame, target, "target")
        if weight is None or (weight == "weight" and frame.shape[1] == 2 and weight not in frame):
            values = np.ones(len(frame))
        else:
            values = real_array(column(frame, weight, "weight"), f"Column {weight!r}")
        matrix, labels = from_links(*ends, values, None if ids is None else unique_ids(ids))
        check_values(matrix, labels, allow_negative)
        return cls._adopt(matrix, labels)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        format: str | None = None,
        *,
        ids: ArrayLike | None = None,
        values: str | None = None,
        columns: Sequence[str | int] | None = None,
        header: bool | None = None,
        sheet: str | int | None = None,
        variable: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        allow_negative: bool = False,
    ) -> Self:
        """Weights from a file, which may be gzipped.

        Parameters
        ----------
        path
            The file.
        format
            "gal", "gwt", "inla", "mtx", "stata" (text), "csv", "excel", "dta", "dbf", "swm",
            "mat", "parquet" or "npz"; "edges" and "matrix" fix the layout of any table. The
            default goes by the suffix and the content.
        ids
            All units in the order wanted, including islands that the file leaves out. For a
            file without ids, the ids of its rows.
        values
            What to make of the file's numbers: "weight" keeps them, "distance" takes their
            inverses and "binary" keeps only the links. The default keeps them, with a warning
            where they may be distances, as in a GWT file.
        columns
            The names, or else the positions from 0, of an edge list's source, target and,
            optionally, weight columns.
        header
            Whether a table's first row holds names, where the file leaves that in doubt.
        sheet, variable
            A workbook's sheet, by name or position, and a MATLAB or NumPy file's variable. They
            are needed where there are several.
        encoding, decimal
            The code page, and "." or ",", for files that leave them in doubt.
        allow_negative
            Accept negative weights. The .npz, .csv and .parquet files of `write` do not need it.

        Returns
        -------
        Weights
            With the file's ids, if it has any.
        """
        from spcore.weights._files import Options, read_weights

        options = Options(None, columns, header, encoding, decimal, sheet, variable)
        found = read_weights(path, format, ids, values, allow_negative, options)
        weights = cls._adopt(found.matrix, found.identity)
        weights._scaling = found.scaling
        return weights if ids is None or found.identity.stated else cls(weights, ids)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the weights. A file at `path` is replaced only once the new one is complete.

        Parameters
        ----------
        path
            Its suffix sets the format. From .npz, .csv and .parquet, `read` returns the same ids,
            order, islands and values. Other programs' formats, .gal, .gwt and .mtx, warn or refuse
            where they would lose something. Add .gz to compress text.
        """
        from spcore.weights._files import Contents, write_weights

        write_weights(Contents(self._matrix, self._identity, self._scaling), path)

    @classmethod
    def knn(
        cls,
        coords: Table | ArrayLike,
        k: int,
        skip: int = 0,
        ids: ArrayLike | None = None,
        metric: str | None = None,
        *,
        radius: float | None = None,
    ) -> Self:
        """Binary weights on each point's k nearest neighbours, less the nearest `skip`.

        Parameters
        ----------
        coords
            An array or table with a row for each point, or a GeoDataFrame, a GeoSeries or shapely
            geometries, whose centroids are used.
        k, skip
            The ranks kept are skip + 1 to k, so ``skip=20, k=50`` gives 30 neighbours. Equal
            distances go to the lower id, or to the earlier row where there are no ids. Points
            at one location are neighbours at distance zero; none is its own neighbour.
        ids
            The points' ids. The default is the index of a pandas table, unless that merely
            numbers the rows.
        metric
            "euclidean", "manhattan", or "great_circle" (also called "haversine") for longitude
            and latitude in degrees. By default a geographic CRS is measured on the sphere, and
            all else as a plane.
        radius
            The sphere's radius, which sets the unit of great-circle distances: km by default.

        Returns
        -------
        Weights
        """
        points = as_points(coords, ids, metric, radius)
        return cls._on_points(_builders.nearest_neighbours(points, k, skip), points)

    @classmethod
    def distance_band(
        cls,
        coords: Table | ArrayLike,
        threshold: float,
        ids: ArrayLike | None = None,
        metric: str | None = None,
        *,
        inner: float | None = None,
        radius: float | None = None,
    ) -> Self:
        """Binary weights on points at most `threshold` apart and, if given, beyond `inner`.

        Parameters
        ----------
        coords, ids, metric, radius
            As in `knn`.
        threshold, inner
            Distances in the unit of the coordinates, or in km with ``metric="great_circle"``.

        Returns
        -------
        Weights
        """
        points = as_points(coords, ids, metric, radius, lengths=True)
        return cls._on_points(_builders.distance_band(points, threshold, inner), points)

    @classmethod
    def inverse_distance(
        cls,
        coords: Table | ArrayLike,
        threshold: float | None = None,
        ids: ArrayLike | None = None,
        metric: str | None = None,
        *,
        power: float = 1.0,
        min_distance: float = 0.0,
        radius: float | None = None,
    ) -> Self:
        """Weights 1 / distance^power on points at most `threshold` apart, or on all pairs.

        Parameters
        ----------
        coords, ids, metric, radius
            As in `knn`.
        threshold
            A distance in the unit of the coordinates, or in km with ``metric="great_circle"``.
        power
            The exponent, which is positive.
        min_distance
            Shorter distances count as this, which repeated coordinates need.

        Returns
        -------
        Weights
        """
        points = as_points(coords, ids, metric, radius, lengths=True)
        matrix = _builders.inverse_distance(points, threshold, power, min_distance)
        return cls._on_points(matrix, points)

    @classmethod
    def contiguity(
        cls, polygons: pd.DataFrame | ArrayLike, kind: str = "queen", ids: ArrayLike | None = None
    ) -> Self:
        """Binary weights on polygons that touch or overlap, also across the antimeridian.

        Parameters
        ----------
        polygons
            A GeoDataFrame, a GeoSeries, or a sequence of shapely polygons and multipolygons.
        kind
            "queen" needs one point in common, and "rook" a stretch of border.
        ids
            As in `knn`.

        Returns
        -------
        Weights
        """
        return cls._adopt(*_builders.touching(polygons, kind, ids))

    @classmethod
    def groups(cls, labels: ArrayLike, ids: ArrayLike | None = None) -> Self:
        """Binary weights that link each unit to all others of its group.

        Parameters
        ----------
        labels
            Each unit's group, or a mapping from ids to groups. A group of one is an island.
        ids
            As in `knn`.

        Returns
        -------
        Weights
        """
        return cls._adopt(*_builders.groups(labels, ids))

    @classmethod
    def lattice(
        cls,
        rows: int,
        cols: int,
        kind: str = "rook",
        *,
        ids: ArrayLike | None = None,
        torus: bool = False,
    ) -> Self:
        """Binary "rook", "queen" or "bishop" contiguity on a grid numbered row by row.

        Parameters
        ----------
        rows, cols
            The size of the grid.
        kind
            Whether neighbours share an edge, an edge or a corner, or only a corner.
        ids
            The cells' ids, row by row.
        torus
            Join the opposite edges of the grid.

        Returns
        -------
        Weights
        """
        weights = cls._adopt(_builders.lattice(rows, cols, kind, torus), None)
        return weights if ids is None else cls(weights, ids)

    @property
    def n(self) -> int:
        """The number of units."""
        return self._matrix.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape, (n, n)."""
        return self._matrix.shape

    @property
    def sparse(self) -> sps.csr_array:
        """A copy of the matrix, in the order of `ids`, with sorted indices and no stored zeros."""
        return self._matrix.copy()

    @property
    def labelled(self) -> bool:
        """Whether the units have ids of their own."""
        return self._identity.labelled

    @property
    def ids(self) -> pd.Index:
        """The units' ids in the matrix's order: 0 to n − 1 for unlabelled weights."""
        return self._identity.ids

    @property
    def islands(self) -> pd.Index:
        """The ids of units without neighbours, whose rows are zero."""
        return self.ids[np.diff(self._matrix.indptr) == 0]

    @property
    def cardinalities(self) -> pd.Series:
        """Each unit's number of neighbours."""
        return pd.Series(np.diff(self._matrix.indptr), index=self.ids, name="neighbours")

    @cached_property
    def normalization(self) -> str:
        """How the values are scaled, in words: "row-standardised", "binary" and so on."""
        if self._matrix.nnz == 0:
            return "empty"
        sums = self._row_sums()[np.diff(self._matrix.indptr) > 0]
        if (error := np.abs(sums - 1).max()) <= _ROUNDED_ROW_SUM:
            return "row-standardised" + (" up to rounding" if error > _EXACT_ROW_SUM else "")
        if self._scaling is not None:
            return self._scaling
        if (self._matrix.data == 1).all():
            return "binary, not standardised"
        low, high = f"{sums.min():.4g}", f"{sums.max():.4g}"
        return f"not standardised (row sums {low if low == high else f'{low} to {high}'})"

    def _row_sums(self) -> FloatArray:
        return self._matrix @ np.ones(self.n)

    def describe(self) -> str:
        """One line on the size, the normalisation and any islands, as summaries show it.

        Returns
        -------
        str
        """
        parts = [counted(self.n, "unit"), counted(self._matrix.nnz, "link"), self.normalization]
        if islands := np.count_nonzero(np.diff(self._matrix.indptr) == 0):
            parts.append(counted(int(islands), "island"))
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<Weights: {self.describe()}>"

    def standardize(self, kind: str = "row") -> Self:
        """Rescaled weights. Islands keep their rows of zeros.

        Parameters
        ----------
        kind
            "row" makes each row sum to one, and "binary" sets every link to one. "spectral" divides
            by the spectral radius, and "minmax" by the smaller of the largest absolute row and
            column sums; both keep symmetry and the links' relative sizes.

        Returns
        -------
        Weights
        """
        check_option("kind", kind, ("row", "binary", "spectral", "minmax"))
        matrix = self._matrix.copy()
        if kind == "row":
            counts, sums = np.diff(matrix.indptr), self._row_sums()
            if (bad := (counts > 0) & (sums <= 0)).any():
                raise InputError(
                    f"The rows of {describe_labels(self.ids[bad])} have no positive sum to divide "
                    'by. Use standardize("spectral") for signed weights.'
                )
            matrix.data /= np.repeat(sums, counts)
        elif kind == "binary":
            matrix.data[:] = 1
        elif kind == "spectral":
            if (radius := spectral_radius(matrix)) == 0:
                raise InputError(
                    "Every eigenvalue of the weights is zero, so there is none to divide by. "
                    'Weights without a cycle, such as a river network, take "row" or "minmax".'
                )
            matrix.data /= radius
        else:
            matrix.data /= min(abs(matrix).sum(axis=axis).max() for axis in (0, 1))
        weights = self._adopt(matrix, self._identity)
        weights._scaling = f"{kind}-normalised" if kind in ("spectral", "minmax") else None
        return weights

    def subset(self, ids: ArrayLike | pd.Index | pd.Series) -> Self:
        """The weights among some of the units. Rows are not standardised again.

        Parameters
        ----------
        ids
            The units to keep, in the order wanted. For weights built from a pandas table without
            ids, pass the index of the rows to keep. Or a Boolean mask with an entry for each unit,
            which meets the weights as a model's data do.

        Returns
        -------
        Weights
            Labelled with those ids. Under a mask, weights without ids remember its rows.
        """
        if hasattr(ids, "__len__") and as_index(ids).inferred_type == "boolean":
            return self._masked(ids)
        wanted, own = unique_ids(ids), self._identity
        if len(wanted) == 0:
            raise InputError("subset needs the ids to keep, but was given none.")
        numbered = isinstance(ids, pd.Index) and not Identity.of_index(ids).stated
        what = "the subset"
        known = ids_named_by(own, wanted, what=what, where="the weights", from_index=numbered)
        order = match_ids(wanted, known, what=what)
        from_one = numbered and own.stated and counts_from_one(known) and wanted.max() < self.n
        kept = Identity(known[order], Kind.STATED, from_one or own.cut_from_one)
        return self._adopt(take(self._matrix, order), kept)

    def _masked(self, mask: Any) -> Self:
        own, index, keep = self._identity, index_of(mask), real_array(mask, "The mask")
        if len(keep) != self.n or np.isnan(keep).any() or not keep.any():
            raise InputError(
                f"A mask needs True or False for each of the {self.n:,} units, and some True."
            )
        rows, order = own, np.arange(self.n)
        if index is not None:
            rows = Identity.of_index(index)
            try:
                order = match_rows(own, rows, what="the index of the mask", where="the weights")
            except InputError as error:
                raise InputError(f"{error} If a column holds the ids, pass those.") from None
        order = order[keep > 0]
        if own.labelled:
            kept = Identity(own.labels[order], Kind.STATED, own.cut_from_one)
        else:
            marks = own.marks and replace(own.marks, digests=own.marks.digests[order])
            kept = replace(Identity.of_index(rows.labels[keep > 0]), marks=marks)
        return self._adopt(take(self._matrix, order), kept)

    def symmetrize(self) -> Self:
        """Weights in which every link is mutual, with the larger of its two values.

        Returns
        -------
        Weights
        """
        forward, back = self._matrix, self._matrix.T.tocsr()
        if (forward.data < 0).any():
            raise InputError("symmetrize is not defined for negative weights.")
        return self._adopt(canonical(forward.maximum(back)), self._identity)

    def without_diagonal(self) -> Self:
        """The weights with no unit its own neighbour. Rows are not standardised again.

        Returns
        -------
        Weights
        """
        matrix = self._matrix - sps.diags_array(self._matrix.diagonal(), format="csr")
        return self._adopt(canonical(matrix), self._identity)

    def lag(
        self,
        values: ArrayLike | pd.Series | pd.DataFrame,
        *,
        unit: Hashable | ArrayLike | None = None,
        time: Hashable | ArrayLike | None = None,
    ) -> FloatArray | pd.Series | pd.DataFrame:
        """The spatial lag W·values, of a cross-section or within each period of a long panel.

        Parameters
        ----------
        values
            An array in the weights' order, or a Series or table, which meets the weights as a
            model's data do. An index of two levels, unit and period, makes it a panel.
        unit, time
            Each row's id and period: the name of a column or index level, or one label a row.
            Columns named here are left out of the result.

        Returns
        -------
        ndarray, Series or DataFrame
            In the order of `values` and on its index. The lag is NaN where a neighbour's value is
            missing, or the neighbour has no row in that period.
        """
        return spatial_lag(self._matrix, self._identity, values, unit, time)

    def to_edges(self) -> pd.DataFrame:
        """The links as an edge list.

        Returns
        -------
        DataFrame
            The columns from, to and weight.
        """
        links, ids = self._matrix.tocoo(), self.ids
        return pd.DataFrame({"from": ids[links.row], "to": ids[links.col], "weight": links.data})


class HasSparse(Protocol):
    """A libpysal ``W`` or ``Graph``."""

    @property
    def sparse(self) -> Any: ...


WeightsLike: TypeAlias = Weights | HasSparse | sps.sparray | sps.spmatrix | pd.DataFrame | ArrayLike


def as_weights(source: Any, name: str = "lag") -> Weights:
    """`source` as `Weights`, with errors that name the argument it came from."""
    if isinstance(source, Weights):
        return source
    try:
        return Weights(source)
    except (InputError, TypeError) as error:
        raise type(error)(f"{name}: {error}") from None


def identity_of(weights: Weights) -> Identity:
    """What the weights know of their units."""
    return weights._identity


def shared_matrix(weights: Weights) -> sps.csr_array:
    """The weights' own matrix, not a copy: do not change it."""
    return weights._matrix


def relabelled(weights: Weights, ids: pd.Index) -> Weights:
    """The same weights under other ids, which are known to be right."""
    renamed = copy(weights)
    renamed._identity = Identity(ids, Kind.STATED)
    return renamed


def take(matrix: sps.csr_array, order: IntArray) -> sps.csr_array:
    """The rows and columns at the positions `order`; the matrix itself if that changes nothing."""
    if np.array_equal(order, np.arange(matrix.shape[0])):
        return matrix
    return canonical(matrix[order][:, order])
