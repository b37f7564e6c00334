"""Weights from geometry: nearest neighbours, distance bands, lattices, polygons and groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import check_count, check_option
from spcore._base.containers import keep_index, to_pandas
from spcore._base.identity import Identity
from spcore._base.labels import counted, factorize_labels, sort_order
from spcore._memory import require_memory
from spcore._threads import thread_count
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._contiguity import contiguity
from spcore.weights._convert import canonical, describe_links
from spcore.weights._geometry import find_shapes
from spcore.weights._points import Points, identify

_QUERY_ENTRIES = 2**20
_BYTES_PER_LINK = 48
_ROOK = ((-1, 0), (0, -1), (0, 1), (1, 0))
_BISHOP = ((-1, -1), (-1, 1), (1, -1), (1, 1))
_LATTICE_STEPS = {"rook": _ROOK, "queen": _ROOK + _BISHOP, "bishop": _BISHOP}


def _search_tree(points: Points) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points.coordinates, balanced_tree=False)


def _pattern(neighbours: np.ndarray, counts: IntArray) -> sparse.csr_array:
    indptr = np.concatenate([[0], np.cumsum(counts)])
    shape = (len(counts), len(counts))
    return canonical(sparse.csr_array((np.ones(len(neighbours)), neighbours, indptr), shape=shape))


def nearest_neighbours(points: Points, k: int, skip: int) -> sparse.csr_array:
    """Links from each point to its neighbours of rank skip + 1 to k; ties go to the lower id."""
    check_count("k", k, 1)
    check_count("skip", skip, 0)
    n, k, skip = points.n, int(k), int(skip)
    if k >= n:
        raise InputError(f"k={k} needs at least {k + 1} points, and there are {n}.")
    if skip >= k:
        raise InputError(
            f"skip={skip} leaves none of k={k} neighbours. k is the outer rank of the ring: "
            "skip=20, k=50 keeps ranks 21 to 50."
        )
    require_memory(24 * n * (k - skip), f"linking {n:,} points to {k - skip:,} neighbours each")
    tree = _search_tree(points)
    by_priority = np.arange(n) if points.ids is None else sort_order(points.ids)
    priority = np.empty(n, dtype=np.int64)
    priority[by_priority] = np.arange(n)
    neighbours = np.empty((n, k - skip), dtype=np.int32)
    # The tree's own order keeps consecutive queries in cache.
    pending, width = tree.indices, min(k + 2, n)
    while len(pending):
        unsettled = []
        step = max(1, _QUERY_ENTRIES // width)
        for start in range(0, len(pending), step):
            block = pending[start : start + step]
            ranked, settled = _rank_candidates(tree, points, block, priority, k, width)
            neighbours[block] = by_priority[ranked[:, skip:]]
            unsettled.append(block[~settled])
        pending, width = np.concatenate(unsettled), min(2 * width, n)
    return _pattern(neighbours.ravel(), np.full(n, k - skip))


def _rank_candidates(
    tree: Any, points: Points, block: IntArray, priority: IntArray, k: int, width: int
) -> tuple[IntArray, BoolArray]:
    """Priorities of the k best among the `width` nearest, and whether all ties were in view."""
    distances, found = tree.query(
        points.coordinates[block], width, p=points.norm, workers=thread_count()
    )
    shell = np.cumsum(np.diff(distances, axis=1, prepend=0) > points.resolution, axis=1)
    keys = shell * points.n + priority[found]
    # With repeated coordinates a point need not come first in its own list.
    keys[found == block[:, None]] = -1
    keys.sort(axis=1)
    return keys[:, 1 : k + 1] % points.n, (shell[:, -1] > shell[:, k]) | (width == points.n)


def _pairs_within(points: Points, threshold: float) -> tuple[IntArray, FloatArray]:
    """The pairs i < j at most `threshold` apart, and their straight-line distances."""
    if not threshold > 0:
        raise InputError(f"threshold must be a positive distance, not {threshold}.")
    tree = _search_tree(points)
    reach = points.chord(threshold) + points.resolution
    sample = points.coordinates[tree.indices[:: max(1, points.n // 200)]]
    links = points.n * tree.query_ball_point(sample, reach, points.norm, return_length=True).mean()
    require_memory(
        _BYTES_PER_LINK * links, f"a matrix of about {links:,.0f} links", "Lower the threshold."
    )
    pairs = tree.query_pairs(reach, p=points.norm, output_type="ndarray")
    gaps = points.coordinates[pairs[:, 0]] - points.coordinates[pairs[:, 1]]
    return pairs, np.linalg.norm(gaps, ord=points.norm, axis=1)


def _symmetric(pairs: IntArray, weights: FloatArray, n: int) -> sparse.csr_array:
    upper = sparse.coo_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(n, n)).tocsr()
    return canonical(upper + upper.T)


def distance_band(points: Points, threshold: float, inner: float | None) -> sparse.csr_array:
    """Links of weight one between points with inner < distance ≤ threshold."""
    if inner is not None and not 0 <= inner < threshold:
        raise InputError(f"inner must lie between 0 and threshold={threshold}, not at {inner}.")
    pairs, chords = _pairs_within(points, threshold)
    if inner is not None:
        pairs = pairs[chords > points.chord(inner) + points.resolution]
    return _symmetric(pairs, np.ones(len(pairs)), points.n)


def inverse_distance(
    points: Points, threshold: float | None, power: float, min_distance: float
) -> sparse.csr_array:
    """Links of weight max(distance, min_distance)^(−power) up to `threshold`."""
    if not 0 < power < np.inf:
        raise InputError(f"power must be positive (the weight is 1 / distance^power), not {power}.")
    if not 0 <= min_distance < np.inf:
        raise InputError(f"min_distance must be a distance, not {min_distance}.")
    pairs, chords = _pairs_within(points, np.inf if threshold is None else threshold)
    repeated = pairs[chords <= points.resolution]
    if len(repeated) and min_distance == 0:
        ids = pd.RangeIndex(points.n) if points.ids is None else points.ids
        links = describe_links(repeated[:, 0], repeated[:, 1], ids)
        raise InputError(
            f"Repeated coordinates would give an infinite weight to "
            f"{counted(len(repeated), 'pair')} of points: {links}. Set "
            "min_distance, or keep one point at each location."
        )
    return _symmetric(pairs, np.maximum(points.arc(chords), min_distance) ** -power, points.n)


def lattice(rows: int, cols: int, kind: str, torus: bool) -> sparse.csr_array:
    """Contiguity among the cells of a grid, numbered row by row."""
    check_count("rows", rows, 1)
    check_count("cols", cols, 1)
    check_option("kind", kind, _LATTICE_STEPS)
    if torus and min(rows, cols) < 3:
        raise InputError("A torus needs at least 3 rows and 3 columns.")
    steps = sorted(_LATTICE_STEPS[kind])
    n = int(rows) * int(cols)
    require_memory(32 * n * len(steps), f"a lattice of {n:,} cells")
    cells = np.arange(n, dtype=np.int32 if n < 2**31 else np.int64).reshape(rows, cols)
    padded = np.pad(cells, 1, "wrap") if torus else np.pad(cells, 1, constant_values=-1)
    shifted = [padded[1 + i : 1 + i + rows, 1 + j : 1 + j + cols] for i, j in steps]
    neighbours: np.ndarray = np.stack(shifted, axis=-1).reshape(n, -1)
    inside = neighbours >= 0
    return _pattern(neighbours[inside], inside.sum(axis=1))


def touching(polygons: Any, kind: str, ids: Any) -> tuple[sparse.csr_array, Identity]:
    """Contiguity among polygons, and which units they are."""
    polygons = keep_index(polygons)
    shapes = find_shapes(polygons)
    if shapes is None:
        raise TypeError(
            "polygons must be a GeoDataFrame, a GeoSeries or a sequence of shapely polygons, but "
            f"this {type(polygons).__name__} holds none. They come with pip install 'spcore[geo]'."
        )
    n = len(shapes.geometries)
    if n == 0:
        raise InputError("There are no polygons.")
    units = identify(polygons, polygons, ids, n, "polygon")
    return contiguity(shapes, kind, units.labels), units


def groups(labels: Any, ids: Any) -> tuple[sparse.csr_array, Identity]:
    """Links within each group, and which units they join."""
    if isinstance(labels, Mapping):
        if ids is not None:
            raise InputError("The keys of labels are the ids, so leave ids out.")
        labels, ids = list(labels.values()), list(labels)
    if isinstance(labels, str | set | frozenset):
        raise TypeError(f"labels must hold each unit's group, not be a {type(labels).__name__}.")
    source = keep_index(labels)
    labels = to_pandas(source, "labels")
    if isinstance(labels, pd.DataFrame):
        if labels.shape[1] != 1:
            raise InputError(
                "labels must be one column. Combine several with groupby([...]).ngroup()."
            )
        labels = labels.iloc[:, 0]
    codes, _ = factorize_labels(labels, "The group")
    n = len(codes)
    if n == 0:
        raise InputError("labels is empty.")
    units = identify(source, labels, ids, n, "label")
    sizes = np.bincount(codes)
    links = int(sizes @ (sizes - 1))
    require_memory(32 * links, f"a matrix of {links:,} links", "Use smaller groups.")
    members = sparse.csr_array((np.ones(n), codes, np.arange(n + 1)))
    return canonical(members @ members.T - sparse.eye_array(n, format="csr")), units
