"""The filter A = I − Σ δₖWₖ of a panel whose lags reach across periods.

With L the shift by one period, each Wₖ is W ⊗ I, I ⊗ L^q or W ⊗ L^q. So A is block triangular over
time: its determinant is that of the contemporaneous filter S, and a solve runs through the periods.
A *path* is an array of shape (units, periods, columns), with any number of periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.inference.dynamics import PastTerm
from spcore.linalg import SpatialFilter
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.filters import Filter, Matrices, SpatialProcess


class DynamicProcess(SpatialProcess):
    """The spatial lags, which alone make `static`, followed by the `past` terms.

    Attributes
    ----------
    terms : the order in time of each coefficient, and the number of its matrix or None.
    presample : the number of periods before the first equation that the terms reach.
    """

    def __init__(
        self, matrices: Matrices, past: Sequence[PastTerm], units: int, periods: int
    ) -> None:
        super().__init__(matrices, "autoregressive", units * periods)
        self.static = SpatialProcess(matrices, self.form, self.cells)
        self.terms: list[tuple[int, int | None]] = [(0, m) for m in range(len(matrices))]
        self.terms += [(term.order, term.matrix) for term in past]
        self.units, self.periods = units, periods
        self.presample = max(term.order for term in past)

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def analysed(self) -> SpatialFilter:
        return self.static.analysed

    @cached_property
    def scales(self) -> FloatArray:
        return np.array([1.0 if m is None else self.static.scales[m] for _, m in self.terms])

    @cached_property
    def norms(self) -> FloatArray:
        """‖W‖∞ for each term."""
        return np.array([abs(self.matrix(m)).sum(axis=1).max() for _, m in self.terms])

    def at(self, coefficients: FloatArray) -> "DynamicFilter":
        return DynamicFilter(self, coefficients, self.static.at(coefficients[: len(self.static)]))

    def matrix(self, number: int | None) -> sparse.csr_array:
        """The weights of that number, or the identity for None."""
        return self._identity if number is None else self.matrices[number]

    def lagged(self, path: FloatArray, transpose: bool = False) -> list[FloatArray]:
        """Each term's values along a path that has no past. `transpose` applies to W alone."""
        spread = [rows.times(path) for rows in self.static.rows[transpose]]
        found = []
        for order, m in self.terms:
            values = source = path if m is None else spread[m]
            if order:
                values = np.zeros(path.shape)
                values[:, order:] = source[:, :-order]
            found.append(values)
        return found

    def products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """leftᵀWₖright for each term and each column of two paths."""
        spread, end = [rows.times(right) for rows in self.static.rows[0]], right.shape[1]
        pairs = (
            (left[:, order:], (right if m is None else spread[m])[:, : max(end - order, 0)])
            for order, m in self.terms
        )
        return np.array([np.einsum("itc,itc->c", a, b) for a, b in pairs])

    def columns(self, cells: IntArray) -> list[sparse.csr_array]:
        """Numbers from nT on stand for the cells of the presample, unit by unit."""
        earlier = cells >= self.cells
        units, periods = np.divmod(
            cells - earlier * self.cells, np.where(earlier, self.presample, self.periods)
        )
        periods -= earlier * self.presample
        return [self.placed(m, units, periods + order) for order, m in [(0, None), *self.terms]]

    def placed(self, number: int | None, units: IntArray, periods: IntArray) -> sparse.csr_array:
        """The matrix's column for each of `units`, on the cells of its period if there is one."""
        links = self.matrix(number)[:, units].tocoo()
        period = periods[links.col]
        kept = (period >= 0) & (period < self.periods)
        rows = links.row.astype(np.int64) * self.periods + period
        entries = links.data[kept], (rows[kept], links.col[kept])
        return sparse.csr_array(entries, shape=(self.cells, len(units)))

    @cached_property
    def _identity(self) -> sparse.csr_array:
        return sparse.eye_array(self.units, format="csr")


@dataclass(frozen=True, eq=False)
class DynamicFilter(Filter):
    """S yₜ − Σ A_q yₜ₋q on the fitted cells, with S in `static` and nothing before the first."""

    process: DynamicProcess
    static: Filter

    def apply(self, x: FloatArray, transpose: bool = False) -> FloatArray:
        terms = zip(self.coefficients, self.slopes(x, transpose), strict=True)
        return x - sum(coefficient * values for coefficient, values in terms)

    def solve(self, x: FloatArray, transpose: bool = False) -> FloatArray:
        # A transpose runs backwards in time.
        order = slice(None, None, -1 if transpose else 1)
        return self.run(self._path(x)[:, order], transpose=transpose)[:, order].reshape(x.shape)

    def slopes(self, x: FloatArray, transpose: bool = False) -> list[FloatArray]:
        order = slice(None, None, -1 if transpose else 1)
        lagged = self.process.lagged(self._path(x)[:, order], transpose)
        return [values[:, order].reshape(x.shape) for values in lagged]

    def transposed_multipliers(self, x: FloatArray) -> list[FloatArray]:
        if len(self.process.matrices) > 1:
            return super().transposed_multipliers(x)
        # With one matrix all terms commute, and share a solve.
        return self.slopes(self.solve(x, True), True)

    def logdet(self) -> tuple[float, FloatArray]:
        return self._for_all_terms(*self.static.logdet())

    def log_gain(self) -> tuple[float, FloatArray]:
        return self._for_all_terms(*self.static.log_gain())

    def run(
        self, inputs: FloatArray, history: FloatArray | None = None, transpose: bool = False
    ) -> FloatArray:
        """The path that follows `history` under `inputs`. `transpose` applies to W alone."""
        first = 0 if history is None else history.shape[1]
        parts = [inputs] if history is None else [history, inputs]
        path = np.empty((first + inputs.shape[1], len(inputs), inputs.shape[2]))
        np.concatenate([part.swapaxes(0, 1) for part in parts], out=path)
        for t in range(first, len(path)):
            for order, matrix in self._past[transpose]:
                if order <= t:
                    path[t] += matrix.times(path[t - order])
            path[t] = self.static.solve(path[t], transpose)
        return np.ascontiguousarray(path[first:].swapaxes(0, 1))

    def past_input(self, y: FloatArray) -> FloatArray:
        """Σ A_q yₜ₋q in the periods of an (n, periods) table that follow its presample."""
        first, end = self.process.presample, y.shape[1]
        terms = [matrix.times(y[:, first - order : end - order]) for order, matrix in self._past[0]]
        return np.sum(terms, axis=0)

    def operator(self, order: int) -> sparse.csr_array:
        """The matrix that multiplies y `order` periods back."""
        process = self.process
        terms = zip(self.coefficients, process.terms, strict=True)
        chosen = (c * process.matrix(m) for c, (q, m) in terms if q == order)
        return sparse.csr_array(sum(chosen, sparse.csr_array((process.units,) * 2)))

    @cached_property
    def _past(self) -> list[list[tuple[int, CompressedRows]]]:
        """Each order with its A_q, and the same with transposes."""
        process, n = self.process, self.process.units
        indptr, indices = np.arange(n + 1), np.arange(n)
        diagonal = mirror = indices
        if process.matrices:
            an = process.analysed.analysis
            indptr, indices, diagonal, mirror = an.indptr, an.indices, an.diagonal, an.mirror
        sums = {order: np.zeros(len(indices)) for order, _ in process.terms if order}
        for coefficient, (order, m) in zip(self.coefficients, process.terms, strict=True):
            if m is None:
                sums[order][diagonal] += coefficient
            elif order:
                sums[order] += coefficient * process.analysed.values[m]
        return [
            [(order, CompressedRows(indptr, indices, v[at], n)) for order, v in sums.items()]
            for at in (slice(None), mirror)
        ]

    def _path(self, x: FloatArray) -> FloatArray:
        return x.reshape(self.process.units, self.process.periods, x.size // self.process.cells)

    def _for_all_terms(self, value: float, gradient: FloatArray) -> tuple[float, FloatArray]:
        return value, np.r_[gradient, np.zeros(len(self.process) - len(gradient))]
