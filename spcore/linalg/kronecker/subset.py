"""The principal submatrix S₂₂ of a flow filter on a set of cells."""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError
from spcore.linalg.kronecker.complement import ComplementRoute
from spcore.linalg.kronecker.product import checked_mask, checked_tables
from spcore.linalg.kronecker.routes import (
    MAX_DENSE_ORDER,
    Route,
    SeriesRoute,
    SparseRoute,
    SpectralRoute,
    combine,
    entry_count,
    series_cost,
)
from spcore.linalg.kronecker.spectrum import EDGE, LogDeterminant
from spcore.linalg.kronecker.traces import FilterTraces, Projector, dense_traces, simulated_traces
from spcore.linalg.kronecker.whole import WholeTable, check_solve, clears_edge
from spcore.linalg.sparse.filter import SpatialFilter

# Up to this many cells the submatrix is inverted outright.
_DENSE_CELLS = 2500
# Probes times cells; the relative error of a simulated trace is about one over its square root.
_PROBED_CELLS = 2_000_000

# Costs are in floating-point operations at the speed of a dense product.
_NEGLIGIBLE_COST = 2e8
_TOLERABLE_COST = 2e11
_MAX_ENTRIES = 20_000_000


class KroneckerSubset:
    """A flow filter on some of its cells, made by `KroneckerFilter.restrict`.

    Tables keep their full shape. Cells outside the set are ignored on input and zero on output.

    Parameters
    ----------
    filter : KroneckerFilter
        The filter on all cells.
    mask : array_like of bool
        A table that is true on the cells to keep.
    seed : int
        Fixes the probes.
    route : {"auto", "complement", "sparse", "series"}
        As for `KroneckerFilter.restrict`.

    Attributes
    ----------
    filter : KroneckerFilter
        The filter on all cells.
    mask : ndarray of bool
        The table of the cells in the set.
    size : int
        Their number.
    route : {"spectral", "complement", "sparse", "series"}
        How the log-determinant is computed.

    Examples
    --------
    >>> from spcore.linalg import KroneckerFilter
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> subset = pair.restrict([[True, True], [True, False]])
    >>> subset.size, round(subset.logdet([0.5, 0, 0]).value, 4)
    (3, -0.2877)
    """

    def __init__(self, filter: WholeTable, mask: ArrayLike, seed: int, route: str = "auto") -> None:
        if not isinstance(route, str) or route not in ("auto", *_ROUTES):
            raise InputError(f"route must be one of {('auto', *_ROUTES)}, not {route!r}.")
        cells = checked_mask(filter, mask).copy()
        cells.flags.writeable = False
        if not cells.any():
            raise InputError("mask selects no cell.")
        if cells.all() and route in ("auto", "complement"):
            self._route: Route = SpectralRoute(filter, cells, seed)
        else:
            make = _cheapest_route if route == "auto" else _ROUTES[route]
            self._route = make(filter, cells, seed)
        self.filter, self.mask = filter, cells
        self.size, self.route = self._route.size, self._route.name

    def logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """log |S₂₂| with its gradient and Hessian, or `ParameterSpaceError`.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        LogDeterminant
            With standard errors, which are zero on an exact route.
        """
        return self._route.checked_logdet(coefficients)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """A cheap stand-in for `logdet`, exact to second order at zero, to find starting values.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        LogDeterminant
            The value and its derivatives in (λ, γ, ρ).
        """
        return self._route.approximate_logdet(coefficients)

    def refined(self) -> "KroneckerSubset":
        """The same with four times the probes, so half the error; an exact route returns itself.

        Returns
        -------
        KroneckerSubset
            A subset on the same cells, whose first probes are these.
        """
        finer = self._route.refined()
        if finer is self._route:
            return self
        subset = copy(self)
        subset._route = finer
        return subset

    def solve(
        self,
        coefficients: ArrayLike,
        tables: ArrayLike,
        *,
        transpose: bool = False,
        tol: float = 1e-12,
    ) -> FloatArray:
        """S₂₂⁻¹B, or S₂₂⁻ᵀB, for a table or a stack of tables.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).
        tables : array_like
            A table indexed [destination, origin], or a stack of them along a first axis.
        transpose : bool
            Whether to use S₂₂ᵀ.
        tol : float
            The error allowed in any cell, relative to the largest cell of the solution.

        Returns
        -------
        ndarray
            In the shape of `tables`, and zero outside the set.
        """
        delta = self._route.defined(coefficients)
        b = checked_tables(self.filter, tables, "The right-hand side")
        if self.size < self.mask.size:
            b = np.where(self.mask, b, 0.0)
        check_solve(b, tol)
        return self._route.solve(delta, b, transpose, tol)

    def traces(self, coefficients: ArrayLike, *, project: Projector | None = None) -> FilterTraces:
        """Traces and diagonals of Q G_a, where G_a = (A_a)₂₂ S₂₂⁻¹.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).
        project : callable, optional
            Applies the symmetric projector Q to a stack of tables; without it Q = I.

        Returns
        -------
        FilterTraces
            Exact up to 2,500 cells, and beyond that simulated from fixed probes.
        """
        if project is None and self.route == "spectral":
            return self.filter.traces(coefficients)
        delta = self._route.defined(coefficients)
        projector = project or (lambda tables: tables)
        if traces_are_exact(self):
            return dense_traces(self.filter, self.mask, delta, projector)
        return simulated_traces(
            self.filter,
            self.mask,
            delta,
            projector,
            lambda b, transpose: self._route.solve(delta, b, transpose, 1e-5),
            max(_PROBED_CELLS // self.mask.size, 16),
            self._route.seed,
            self._route.logdet(delta) if project is None and self.route != "series" else None,
        )


_ROUTES: dict[str, type[Route]] = {
    "complement": ComplementRoute,
    "sparse": SparseRoute,
    "series": SeriesRoute,
}


def assembled(subset: KroneckerSubset) -> SpatialFilter:
    """The filter on the subset's cells, in their order by rows, for the sparse engine."""
    route = subset._route
    if not isinstance(route, SparseRoute):
        route = SparseRoute(subset.filter, subset.mask, route.seed)
    return route.engine


def traces_are_exact(subset: KroneckerSubset) -> bool:
    """Whether the subset is small enough for its `traces` to come from a dense inverse."""
    return subset.size <= _DENSE_CELLS


def continued_logdet(subset: KroneckerSubset, tol: float) -> Callable[[FloatArray], LogDeterminant]:
    """`logdet` for one search, which on a large table with few cells left out is needed only once.

    The gap between it and the whole table's is then a tiny part of it. Within a short step of the
    last evaluation, that gap's Taylor series moves an estimate by about `tol` standard errors at
    most, and a standard error by about that share.
    """
    if subset.route != "complement":
        return subset.logdet
    filter, cells, left_out = subset.filter, subset.mask.size, subset.mask.size - subset.size
    reach = min(tol * cells / left_out, np.sqrt(tol * np.sqrt(cells) / left_out))
    anchors: list[tuple[FloatArray, LogDeterminant]] = []

    def logdet(delta: FloatArray) -> LogDeterminant:
        whole = filter.logdet(delta)
        for anchor, gap in anchors[-1:]:
            step = delta - anchor
            if clears_edge(filter, anchor, filter.contraction_bound(step) / reach + EDGE):
                value = gap.value + step @ (gap.gradient + gap.hessian @ step / 2)
                moved = LogDeterminant.exact(value, gap.gradient + gap.hessian @ step, gap.hessian)
                return combine(whole, 1.0, moved)
        exact = subset.logdet(delta)
        anchors.append((delta.copy(), combine(exact, -1.0, whole)))
        return exact

    return logdet


def _cheapest_route(filter: WholeTable, mask: BoolArray, seed: int) -> Route:
    """The cheaper exact route, unless it is both slow and far slower than the series."""
    inside = int(np.count_nonzero(mask))
    outside = mask.size - inside
    complement = 9.0 * outside**3 + 1500.0 * outside**2 if outside <= MAX_DENSE_ORDER else np.inf
    if complement <= _NEGLIGIBLE_COST and outside <= inside:
        return ComplementRoute(filter, mask, seed)
    budget = max(_TOLERABLE_COST, 4 * series_cost(filter))
    factored = SparseRoute(filter, mask, seed)
    if 15.0 * inside**3 <= min(complement, budget):
        return factored
    # A large set that fills much of the table is a lattice in four dimensions: its factor is
    # nearly dense, and ordering it would take long only to say so.
    hopeful = inside <= 20_000 or inside <= mask.size / 8
    if hopeful and outside > inside / 3 and entry_count(filter, mask) <= _MAX_ENTRIES / 4:
        engine = factored.engine
        if (35 if engine.symmetric else 70) * engine.analysis.flops <= min(complement, budget):
            return factored
    return (ComplementRoute if complement <= budget else SeriesRoute)(filter, mask, seed)
