"""Errors whose correlation fades with distance (Kelejian and Prucha, 2007) or with time.

Over N units or periods, the correction divides by 1 − ΣK/N² and refers to t on N²/ΣK² − 1 degrees
of freedom. Those are the mean and Satterthwaite's spread of the estimate for independent scores
that sum to zero. For equal clusters they are G/(G − 1) and G − 1.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spcore._threads import thread_count
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference.dependence import ErrorDependence, group_sums, semi_definite
from spcore.inference.equations import ScoreVariance
from spcore.inference.notices import Notice
from spcore.weights._points import Points

KERNELS = ("triangular", "parzen", "uniform")
_BLOCK_LINKS = 1 << 19
_FEW_STRETCHES = 10


def kernel_weights(kernel: str, z: FloatArray) -> FloatArray:
    """K(z) at distances z ≥ 0, in bandwidths."""
    if kernel == "uniform":
        return (z <= 1).astype(float)
    rest = np.maximum(1 - z, 0)
    if kernel == "triangular":
        return rest
    return np.where(z <= 0.5, 1 - 6 * z * z * rest, 2 * rest * rest * rest)


@dataclass(frozen=True, eq=False)
class KernelDependence(ErrorDependence):
    """Scores are summed by the sites in `codes`, and a kernel weights the pairs of sites."""

    kernel: str
    # Each term costs a search for neighbours.
    _negligible: ClassVar[float] = 0.01

    @property
    @abstractmethod
    def sizes(self) -> FloatArray:
        """How many units or periods each site stands for."""

    @property
    @abstractmethod
    def reach(self) -> str:
        """The argument that sets the bandwidth."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[IntArray, Any]]:
        """The kernel's matrix over the sites, as some of its rows at a time."""

    def variance(self, scores: FloatArray, fitted: int | None = None) -> ScoreVariance:
        sizes = self.sizes
        sums = group_sums(self.codes[:, 0], scores, len(sizes))
        matrix, mass, squares = np.zeros((sums.shape[1],) * 2), 0.0, 0.0
        for sites, weights in self.blocks():
            matrix += sums[sites].T @ (weights @ sums)
            mass += sizes[sites] @ (weights @ sizes)
            weights.data **= 2
            squares += sizes[sites] @ (weights @ sizes)
        pairs = sizes.sum() ** 2
        if mass > 0.9 * pairs:
            raise InputError(
                "The kernel treats nearly all observations as one cluster, whose scores sum to "
                f"zero. Lower {self.reach}."
            )
        remedy = f'Try kernel="parzen", or change {self.reach}.'
        variance = semi_definite([matrix], sums.T @ sums, remedy)
        notices = self._notices(pairs / squares, alone=bool(mass <= sizes @ sizes))
        variance = replace(variance, notices=variance.notices + notices)
        df = max(int(pairs / squares + 1e-9) - 1, 1)
        return self._corrected(variance, 1 - mass / pairs, df, fitted)

    def products(self, scores: FloatArray) -> FloatArray:
        sums = group_sums(self.codes[:, 0], scores, len(self.sizes))
        flat, total = sums.reshape(len(sums), -1), np.zeros(())
        for sites, weights in self.blocks():
            near = (weights @ flat).reshape(len(sites), *sums.shape[1:])
            total = total + sums[sites].transpose(1, 2, 0) @ near.swapaxes(0, 1)
        return (total + total.mT) / 2

    def near_sums(self, values: FloatArray) -> FloatArray:
        sums = group_sums(self.codes[:, 0], values, len(self.sizes))
        near = np.zeros(sums.shape)
        for sites, weights in self.blocks():
            near[sites] += weights @ sums
        return near[self.codes[:, 0]] * (self.codes[:, :1] >= 0)

    def share_within(self, weights: sparse.sparray) -> float:
        links, count = sparse.coo_array(weights), len(self.sizes)
        ends = self.codes[links.row, 0], self.codes[links.col, 0]
        between = sparse.csr_array((np.abs(links.data), ends), shape=(count, count))
        inside = sum(between[sites].multiply(kernel).sum() for sites, kernel in self.blocks())
        return float(inside / between.sum())

    def _notices(self, stretches: float, alone: bool) -> tuple[Notice, ...]:
        if stretches < _FEW_STRETCHES:
            message = (
                f"The kernel leaves the data as good as {stretches:.0f} independent clusters: too "
                f"few for intervals and tests to keep their level. Lower {self.reach} if the "
                "correlation allows it."
            )
            return (Notice("few_clusters", message),)
        if alone and self.reach != "max_lag":
            message = (
                "The kernel gives no weight to any pair of places, so the errors of different "
                f"places count as independent. Raise {self.reach}."
            )
            return (Notice("empty_kernel", message, DataWarning),)
        return ()


@dataclass(frozen=True, eq=False)
class PeriodKernel(KernelDependence):
    """Driscoll and Kraay (1998): any correlation between rows at most `max_lag` periods apart."""

    max_lag: int

    @property
    def sizes(self) -> FloatArray:
        return (np.bincount(self.codes[:, 0] + 1)[1:] > 0).astype(float)

    @property
    def reach(self) -> str:
        return "max_lag"

    def describe(self) -> str:
        return f"{self.kernel} kernel over {self.sizes.sum():,.0f} periods, max_lag {self.max_lag}"

    def blocks(self) -> Iterator[tuple[IntArray, Any]]:
        count = len(self.sizes)
        lags = np.arange(-min(self.max_lag, count - 1), min(self.max_lag, count - 1) + 1)
        weights = kernel_weights(self.kernel, np.abs(lags) / (self.max_lag + 1))
        band = sparse.diags_array(list(weights), offsets=list(lags), shape=(count, count))
        yield np.arange(count), band.tocsr()


@dataclass(frozen=True, eq=False)
class DistanceKernel(KernelDependence):
    """Any correlation between rows whose places are near, in whichever periods.

    `points` are the distinct places, and `units` counts the units at each. A row's bandwidth is
    `cutoff`, or else the distance to the last of its unit's nearest `neighbours`.
    """

    points: Points
    units: FloatArray
    cutoff: float | None
    neighbours: int | None

    @property
    def sizes(self) -> FloatArray:
        return self.units * (np.bincount(self.codes[:, 0] + 1, minlength=self.points.n + 1)[1:] > 0)

    @property
    def reach(self) -> str:
        return "neighbours" if self.cutoff is None else "cutoff"

    def describe(self) -> str:
        reach = (
            f"{self.neighbours} neighbours" if self.cutoff is None else f"cutoff {self.cutoff:g}"
        )
        metric = ", Manhattan" * (self.points.norm == 1)
        return f"{self.kernel} kernel, {reach}{', great-circle' if self.points.radius else metric}"

    def blocks(self) -> Iterator[tuple[IntArray, Any]]:
        from scipy.spatial import KDTree

        tree = KDTree(self.points.coordinates, balanced_tree=False)
        if self.cutoff is not None:
            return self._within(tree, self.cutoff)
        assert self.neighbours is not None
        return self._nearest(tree, self.neighbours)

    def _within(self, tree: Any, cutoff: float) -> Iterator[tuple[IntArray, Any]]:
        points, order, stride = self.points, tree.indices, 16
        reach = points.chord(cutoff) + points.resolution
        # Places that are next in the tree's order have about as many links, so a sample will do.
        sample = points.coordinates[order[::stride]]
        links = stride * tree.query_ball_point(sample, reach, points.norm, return_length=True)
        cuts = stride * (1 + np.flatnonzero(np.diff(links.cumsum() // _BLOCK_LINKS)))
        for sites in np.split(order, cuts):
            block = type(tree)(points.coordinates[sites], balanced_tree=False)
            near = block.sparse_distance_matrix(tree, reach, points.norm, output_type="ndarray")
            weights = kernel_weights(self.kernel, np.minimum(points.arc(near["v"]) / cutoff, 1))
            yield sites, sparse.coo_array((weights, (near["i"], near["j"])), (len(sites), points.n))

    def _nearest(self, tree: Any, count: int) -> Iterator[tuple[IntArray, Any]]:
        points, pending, width = self.points, tree.indices, min(count + 2, self.points.n)
        shared, resolution = self.units.max() > 1, points.resolution
        while len(pending):
            tied, step = [], max(_BLOCK_LINKS // width, 1)
            for sites in np.split(pending, range(step, len(pending), step)):
                chords, found = tree.query(
                    points.coordinates[sites], width, p=points.norm, workers=thread_count()
                )
                last = (
                    (self.units[found].cumsum(axis=1) > count).argmax(axis=1) if shared else count
                )
                edge = chords[np.arange(len(sites)), last][:, None] + resolution
                weights = kernel_weights(self.kernel, points.arc(chords) / points.arc(edge))
                # The uniform kernel counts all who tie for the last rank, and more may be unseen.
                if self.kernel == "uniform" and width < points.n:
                    unsettled = weights[:, -1] > 0
                    weights[unsettled] = 0
                    tied.append(sites[unsettled])
                entries = weights.ravel(), found.ravel(), width * np.arange(len(sites) + 1)
                yield sites, sparse.csr_array(entries, shape=(len(sites), points.n))
            pending, width = np.concatenate([pending[:0], *tied]), min(2 * width, points.n)
