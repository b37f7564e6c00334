"""The arrays of a SARAR(p, q) model, and the regression that is left once γ is given.

The model is Sy = Xβ + u and Ru = v, with S = I − Σ λᵢWᵢ and R = I − Σ ρⱼMⱼ. Throughout this
package γ = (λ, ρ), and equation numbers are those of Bao, "Indirect Inference Estimation of
Higher-order Spatial Autoregressive Models".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spcore._data import Instruments
from spcore._data.parameters import spread
from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import ParameterSpaceError
from spcore.inference.probing import Simulation
from spcore.linalg import Analysis, FilterFactor, SpatialFilter, analyze
from spcore.linalg.sparse.fill import SMALL
from spcore.linalg.sparse.products import radius_bounds, same_matrix, sparse_product
from spcore.sarar.absorption import Absorption, EffectColumns, NoAbsorption
from spcore.sarar.regression import Regression, divided, orthonormalized, triangle_of

Matrices = tuple[sparse.csr_array, ...]

_SMALL = 100
# A product, its analysed pattern and a few vectors of values on it.
_BYTES_PER_ENTRY = 80


def filtered(matrices: Sequence[Any], coefficients: FloatArray, b: FloatArray) -> FloatArray:
    """(I − Σ cₖWₖ) b."""
    out = b
    for coefficient, matrix in zip(coefficients, matrices, strict=True):
        out = out - coefficient * (matrix @ b)
    return out


def filter_matrix(matrices: Matrices, coefficients: FloatArray, n: int) -> sparse.csr_array:
    """I − Σ cₖWₖ."""
    out = sparse.eye_array(n, format="csr")
    for coefficient, matrix in zip(coefficients, matrices, strict=True):
        out = out - coefficient * matrix
    return out


def rescaled(matrix: sparse.csr_array, roots: FloatArray) -> sparse.csr_array:
    """TWT⁻¹ for T = diag(roots): what W becomes when each row of the data is multiplied by T."""
    data = matrix.data * np.repeat(roots, np.diff(matrix.indptr)) / roots[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def wide_product(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    """ab, unless a sample of its rows shows that it could not be analysed in the memory here."""
    sample = a[:: max(a.shape[0] // 64, 1)] @ b
    require_memory(
        _BYTES_PER_ENTRY * sample.nnz / sample.shape[0] * a.shape[0],
        "the product of these weights",
        'For maximum likelihood, cov_type="observed" does without it.',
    )
    return sparse_product(a, b)


@dataclass(frozen=True, eq=False)
class SARARProblem:
    """Validated arrays in one row order. Symbolic analyses are made on demand and kept.

    `has_reference` says that x codes categories against a reference, which the intercept holds.
    `dummies` are those of `EffectColumns`, and `places` finds the order that fixes each row's
    random signs. A problem with observation weights is its `plain` one with each row multiplied
    by the weights' `roots`.
    """

    y: FloatArray
    x: FloatArray
    lag: Matrices
    error: Matrices
    has_reference: bool = False
    instruments: Instruments | None = None
    dummies: sparse.csr_array | None = None
    places: Callable[[], IntArray] | None = None
    roots: FloatArray | None = None
    plain: "SARARProblem | None" = None
    simulation: Simulation = field(default_factory=Simulation)

    def __reduce__(self) -> tuple[Any, ...]:
        return SARARProblem, tuple(getattr(self, one.name) for one in fields(self))

    def weighted(self, weights: FloatArray) -> "SARARProblem":
        """The problem whose innovations have one variance if these have σ²/weights."""
        roots, found = np.sqrt(weights), self.instruments
        matrices = {id(w): rescaled(w, roots) for w in self.lag + self.error}
        return SARARProblem(
            roots * self.y,
            roots[:, None] * self.x,
            tuple(matrices[id(w)] for w in self.lag),
            tuple(matrices[id(m)] for m in self.error),
            self.has_reference,
            found and found.with_values(roots[:, None] * found.values),
            None if self.dummies is None else sparse.csr_array(self.dummies * roots[:, None]),
            self.places,
            roots,
            self,
        )

    def under(self, simulation: Simulation) -> "SARARProblem":
        """The problem with this choice between exact and simulated filters."""
        if simulation == self.simulation:
            return self
        return replace(
            self, simulation=simulation, plain=self.plain and self.plain.under(simulation)
        )

    @property
    def draws(self) -> int:
        """The number of probes, or zero if every filter is exact."""
        exact = self.simulation.exact
        if exact or (exact is None and self.n <= SMALL):
            return 0
        return max((filt.draws for filt in self.unweighted.filters), default=0)

    @property
    def unweighted(self) -> "SARARProblem":
        """The problem in the caller's units. It has the same determinants and parameter space."""
        return self.plain or self

    @property
    def rank(self) -> int:
        """The number of fixed effects."""
        return 0 if self.dummies is None else int(self.dummies.shape[1])

    @cached_property
    def effects(self) -> EffectColumns | None:
        if self.dummies is None or self.places is None:
            return None
        return EffectColumns(self.dummies, self.error, self.places())

    def within(self, rho: FloatArray | None = None) -> Absorption | NoAbsorption:
        """What takes the fixed effects out of the model, once it is filtered by any R(ρ)."""
        if self.effects is None:
            return NoAbsorption()
        return self.effects.unfiltered if rho is None else self.effects.at(rho)

    @property
    def n(self) -> int:
        return self.y.size

    @property
    def k(self) -> int:
        return self.x.shape[1]

    @property
    def p(self) -> int:
        return len(self.lag)

    @property
    def q(self) -> int:
        return len(self.error)

    @property
    def is_small(self) -> bool:
        """Whether exact dense determinants cost less than setting up anything cleverer."""
        return self.n <= _SMALL and not self.draws

    @cached_property
    def shares_weights(self) -> bool:
        """Whether the lag and the error process use the same matrices."""
        return self.p == self.q and all(map(same_matrix, self.lag, self.error))

    @property
    def has_one_matrix(self) -> bool:
        """Whether a single W serves the whole model, so that S, R and W commute."""
        return self.p + self.q == 1 or (self.p == 1 and self.shares_weights)

    @cached_property
    def lag_filter(self) -> SpatialFilter:
        return self.simulation.of(SpatialFilter(list(self.lag)), self.places)

    @cached_property
    def error_filter(self) -> SpatialFilter:
        if self.shares_weights:
            return self.lag_filter
        return self.simulation.of(SpatialFilter(list(self.error)), self.places)

    @cached_property
    def parts(self) -> tuple[slice, ...]:
        """The part of γ that belongs to each filter that the model has."""
        both = slice(0, self.p), slice(self.p, self.p + self.q)
        return tuple(part for part in both if part.stop > part.start)

    @cached_property
    def filters(self) -> tuple[SpatialFilter, ...]:
        """The filter of each of `parts`."""
        return tuple(
            self.lag_filter if part.start < self.p else self.error_filter for part in self.parts
        )

    @cached_property
    def scales(self) -> FloatArray:
        """One over a bound on each matrix's spectral radius: its coefficient's natural unit."""
        groups = self.unweighted.lag, self.unweighted.error
        return 1 / np.concatenate([[], *(radius_bounds(group) for group in groups if group)])

    @cached_property
    def columns(self) -> FloatArray:
        """Z = [X, W₁y, …, W_p y, y], so that u = Z (−β, −λ, 1)."""
        return np.column_stack([self.x, *(w @ self.y for w in self.lag), self.y])

    @cached_property
    def triangle(self) -> FloatArray:
        """T in the QR decomposition of [Z, M₁Z, …, M_q Z], with fixed effects out as at ρ = 0."""
        within = self.within().residuals
        z = within(self.columns)
        return triangle_of(np.hstack([z, *(within(m @ z) for m in self.error)]) if self.q else z)

    @cached_property
    def _x_factors(self) -> tuple[FloatArray, FloatArray]:
        """U and T of X = UT at ρ = 0. Those of RX follow from them at a fraction of the cost."""
        top, x = self.triangle[: self.k, : self.k], self.within().residuals(self.x)
        basis, mend = orthonormalized(divided(x, top))
        return basis, mend @ top

    @cached_property
    def dense_weights(self) -> FloatArray:
        """W₁ … W_p, M₁ … M_q as one dense stack, for small problems or dense weights."""
        require_memory(8 * self.n**2 * (3 * (self.p + self.q) + 4), "a fit with dense weights")
        stack = [w.toarray() for w in self.lag + self.error]
        return np.reshape(stack, (len(stack), self.n, self.n))

    @cached_property
    def spectra(self) -> list[FloatArray | None]:
        """For each of `parts` of a small problem, its eigenvalues where they come cheaply."""
        groups = (self.dense_weights[part] for part in self.parts)
        return [_symmetric_spectrum(group[0]) if len(group) == 1 else None for group in groups]

    @cached_property
    def reach(self) -> sparse.csr_array:
        """A positive matrix on the pattern of RS."""
        lag, error = (
            filter_matrix(tuple(map(abs, group)), -np.ones(len(group)), self.n)
            for group in (self.lag, self.error)
        )
        return wide_product(error, lag)

    @cached_property
    def product_analysis(self) -> Analysis:
        """The analysis of RS."""
        return analyze(self.reach) if self.p and self.q else self.filters[0].analysis

    def factor(self, gamma: FloatArray) -> list[FilterFactor]:
        """The factors of `filters`."""
        return [
            filt.factor(gamma[part]) for filt, part in zip(self.filters, self.parts, strict=True)
        ]

    def part_contains(self, number: int, coefficients: FloatArray) -> bool:
        """Whether one of `parts` is in its filter's space. Most are, without asking the filter."""
        reach = np.abs(coefficients / self.scales[self.parts[number]]).sum()
        return reach < 1 - 1e-9 or self.unweighted.filters[number].contains(coefficients)

    def contains(self, gamma: FloatArray) -> bool:
        """Whether γ is in the parameter space."""
        return all(self.part_contains(i, gamma[part]) for i, part in enumerate(self.parts))

    def require_inside(self, gamma: FloatArray) -> None:
        if not self.contains(gamma):
            raise ParameterSpaceError(
                f"The spatial coefficients {np.round(gamma, 6).tolist()} are outside the "
                "parameter space: the region around zero in which the filters can be inverted."
            )

    def spread(self, count: int) -> FloatArray:
        """`count` fixed points of the parameter space, beginning with zero."""
        return spread(count, (self.p, self.q, 0), self.scales)

    def errors(self, values: FloatArray) -> FloatArray:
        """u = Sy − Xβ at the coefficients (β, γ), with any fixed effects still in it."""
        return self.columns @ np.append(-values[: self.k + self.p], 1.0)

    def innovations(self, values: FloatArray) -> FloatArray:
        """v = Ru at the coefficients (β, γ), without any fixed effects."""
        rho = values[self.k + self.p :]
        return self.within(rho).residuals(filtered(self.error, rho, self.errors(values)))

    def regress(
        self, gamma: FloatArray, within: Absorption | NoAbsorption | None = None
    ) -> Regression:
        """The regression at γ. `within` saves making the absorption there again."""
        lag, error = gamma[: self.p], gamma[self.p :]
        absorption = within or self.within(error)

        def transformed(b: FloatArray) -> FloatArray:
            return absorption.residuals(filtered(self.error, error, b))

        response = self.columns[:, self.k :] @ np.append(-lag, 1.0)
        basis, triangle = self._x_factors
        if error.any():
            basis, mend = orthonormalized(transformed(basis))
            triangle = mend @ triangle
        beta = np.asarray(np.linalg.solve(triangle, basis.T @ transformed(response)), np.float64)
        errors = response - self.x @ beta
        return Regression(beta, errors, transformed(errors), basis, triangle)


def _symmetric_spectrum(w: FloatArray) -> FloatArray | None:
    """The eigenvalues of a matrix that is symmetric, or whose links were before standardising."""
    largest = np.abs(w).max(axis=1, keepdims=True)
    links = w / np.where(largest > 0, largest, 1)
    if (w == w.T).all() or (links == links.T).all():
        return np.linalg.eigvalsh(np.copysign(np.sqrt(w * w.T), w))
    return None
