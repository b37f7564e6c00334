"""The system of unit equations, in one form that covers every variant of the model.

Unit i's equation is y_it = Σ_c θ_ic z_ict + ε_it. Each column z_c is the response or a regressor,
perhaps some periods back, and perhaps multiplied by a weights matrix. Coefficients for single
links are the case of one matrix for every unit's first neighbour, one for its second, and so on.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.inference.dynamics import TimeLags
from spcore.linalg import Analysis, analyze


@dataclass(frozen=True, eq=False)
class UnitTerm:
    """One column: `matrix` times the regressor `source`, or the response, `order` periods back."""

    name: str
    source: int | None = None
    order: int = 0
    matrix: sparse.csr_array | None = None

    @property
    def simultaneous(self) -> bool:
        """Whether this is a contemporaneous spatial lag of the response."""
        return self.source is None and self.order == 0

    @property
    def dynamic(self) -> bool:
        """Whether this is a time lag of the response."""
        return self.order > 0

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """The spatial lag of `values`, or the values themselves for a term without weights."""
        if self.matrix is None:
            return values
        return (self.matrix.T if transpose else self.matrix) @ values


@dataclass(frozen=True, eq=False)
class HSARProblem:
    """The terms with their data: y is (units, periods) and x (units, periods, regressors).

    Coefficients are held in arrays of shape (units, terms), with zero where a unit lacks a term.
    Several terms may share a name; the parameter of that name is then their sum.
    """

    terms: tuple[UnitTerm, ...]
    y: FloatArray
    x: FloatArray
    units: pd.Index

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self.y)

    @cached_property
    def presample(self) -> int:
        """The number of first periods that serve only as lags."""
        return max(term.order for term in self.terms)

    @property
    def periods(self) -> int:
        """T, the number of periods in the likelihood."""
        return self.y.shape[1] - self.presample

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, with the variance last."""
        return (*dict.fromkeys(term.name for term in self.terms), "sigma2")

    @property
    def lag_names(self) -> tuple[str, ...]:
        """The names of the contemporaneous spatial coefficients."""
        return tuple(dict.fromkeys(term.name for term in self.terms if term.simultaneous))

    @cached_property
    def totals(self) -> FloatArray:
        """The 0/1 matrix that adds the terms, followed by the variance, up to the parameters."""
        labels = [*(term.name for term in self.terms), "sigma2"]
        return np.array([[label == name for name in self.names] for label in labels], dtype=float)

    @cached_property
    def present(self) -> BoolArray:
        """Which terms each unit has: a spatial term needs a neighbour."""
        present = np.ones((self.n, len(self.terms)), dtype=bool)
        for j, term in enumerate(self.terms):
            if term.matrix is not None:
                present[:, j] = np.diff(term.matrix.indptr) > 0
        return present

    @cached_property
    def simultaneous(self) -> BoolArray:
        """Which terms are contemporaneous spatial lags of the response."""
        return np.array([term.simultaneous for term in self.terms])

    @property
    def isolated(self) -> BoolArray:
        """Which units have no neighbour in any contemporaneous weights."""
        return np.logical_not(self.present[:, self.simultaneous].any(axis=1))

    def columns(self, order: Sequence[int] | IntArray) -> FloatArray:
        """The terms in `order` and then the response, as a new (units, columns, T) array."""
        end = self.y.shape[1]
        columns = np.empty((self.n, len(order) + 1, self.periods))
        for j, position in enumerate(order):
            term = self.terms[position]
            values = self.y if term.source is None else self.x[:, :, term.source]
            columns[:, j] = term.apply(values[:, self.presample - term.order : end - term.order])
        columns[:, -1] = self.y[:, self.presample :]
        return columns

    @cached_property
    def pattern(self) -> Analysis:
        """The analysed pattern that holds every term's matrix."""
        return analyze(links(self.terms))

    @cached_property
    def complex_pattern(self) -> tuple[Analysis, IntArray]:
        """`pattern` with a block [[a, −b], [b, a]] for each entry a + bi, and where those lie.

        The positions have a row for each of a, b, −b and a.
        """
        rows, columns = self.pattern.rows, self.pattern.indices
        cells = 2 * rows + [[0], [1], [0], [1]], 2 * columns + [[0], [0], [1], [1]]
        paired = analyze(sparse.coo_array((np.ones(4 * len(rows)), tuple(map(np.ravel, cells)))))
        return paired, paired.locate(*cells)

    @cached_property
    def ranks(self) -> IntArray:
        """Each unit's number within its connected component of `pattern`."""
        graph = self.pattern.matrix(np.ones(self.pattern.nnz))
        component = connected_components(graph, directed=False)[1]
        return pd.Series(component).groupby(component).cumcount().to_numpy()

    def on_pattern(
        self, coefficients: FloatArray, source: int | None = None, order: int = 0
    ) -> FloatArray:
        """Σ diag(θ_c) W_c over the terms in regressor `source`, or in y, `order` periods back."""
        total = np.zeros(self.pattern.nnz)
        for j, term in enumerate(self.terms):
            if (term.source, term.order) == (source, order):
                positions, units, weights = self._entries[j]
                total[positions] += coefficients[:, j][units] * weights
        return total

    def term_values(self, term: int) -> FloatArray:
        """One term's W_c on `pattern`."""
        positions, _, weights = self._entries[term]
        return np.bincount(positions, weights, self.pattern.nnz).astype(float, copy=False)

    @cached_property
    def _entries(self) -> list[tuple[IntArray, IntArray, FloatArray]]:
        """The entries of each W_c: their places in `pattern`, their rows and their values."""
        identity = sparse.eye_array(self.n, format="coo")
        matrices = (identity if t.matrix is None else t.matrix.tocoo() for t in self.terms)
        return [(self.pattern.locate(w.row, w.col), w.row, w.data) for w in matrices]


def links(terms: Iterable[UnitTerm]) -> sparse.csr_array:
    """A matrix with an entry wherever one of `terms` joins two units."""
    matrices = [abs(term.matrix) for term in terms if term.matrix is not None]
    return sum(matrices[1:], matrices[0])


def lag_terms(
    names: Sequence[str], matrices: Sequence[sparse.csr_array], lags: TimeLags, by_link: bool
) -> list[UnitTerm]:
    """The response's terms in equation (2), or in (4) if `by_link`."""
    terms = [
        UnitTerm(name, matrix=part)
        for name, matrix in zip(names, matrices, strict=True)
        for part in (single_links(matrix) if by_link else [matrix])
    ]
    return terms + [
        UnitTerm(name, order=order, matrix=None if number is None else matrices[number])
        for name, order, number in lags.terms(names)
    ]


def single_links(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Binary matrices, of which the j-th holds each unit's link to its j-th neighbour."""
    counts = np.diff(matrix.indptr)
    parts = []
    for j in range(counts.max()):
        has = counts > j
        neighbours = matrix.indices[matrix.indptr[:-1][has] + j]
        indptr = np.concatenate([[0], np.cumsum(has)])
        parts.append(sparse.csr_array((np.ones(has.sum()), neighbours, indptr), matrix.shape))
    return parts
