"""Linear and quadratic moments as functions of the parameters, and the least of their norm.

The forms aᵀv and vᵀQv have mean zero. Each Q has a zero diagonal, which is what makes them robust
to heteroskedasticity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.inference import Optimum, maximize
from spcore.inference.clusters import SymmetricForms
from spcore.sarar.absorption import Absorption
from spcore.sarar.problem import SARARProblem, filtered
from spcore.sarar.records import SearchOptions
from spcore.sarar.terms import CentredForms


@dataclass(frozen=True, eq=False)
class PolynomialMoments:
    """Moments of v = R(ρ)(u − Zδ) as functions of (δ, ρ), reduced to small matrices.

    v = Cc, where C = [Z, u, M₁Z, M₁u, …] and c = (1, −ρ) ⊗ (−δ, 1). Moment r is then
    ``linear[r] @ c + c @ quadratic[r] @ c``.
    """

    linear: FloatArray
    quadratic: FloatArray
    q: int

    @classmethod
    def build(
        cls, columns: FloatArray, instruments: FloatArray, images: Sequence[FloatArray], q: int
    ) -> "PolynomialMoments":
        """From C, the vectors a as columns, and the products QC."""
        count, size = instruments.shape[1], columns.shape[1]
        linear = np.zeros((count + len(images), size))
        linear[:count] = instruments.T @ columns
        quadratic = np.zeros((len(linear), size, size))
        for r, image in enumerate(images, count):
            product = columns.T @ image
            quadratic[r] = (product + product.T) / 2
        return cls(linear, quadratic, q)

    def expand(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The moments with their first and second derivatives."""
        split = theta.size - self.q
        outer, inner = np.append(1.0, -theta[split:]), np.append(-theta[:split], 1.0)
        c = np.kron(outer, inner)
        slopes = -np.vstack(
            [np.kron(outer, np.eye(split + 1)[:-1]), np.kron(np.eye(self.q + 1)[1:], inner)]
        )
        half = self.quadratic @ c
        pulls = self.linear + 2 * half
        second = 2 * slopes @ self.quadratic @ slopes.T
        cross = pulls.reshape(len(pulls), self.q + 1, split + 1)[:, 1:, :-1]
        second[:, split:, :split] += cross
        second[:, :split, split:] += cross.transpose(0, 2, 1)
        return (self.linear + half) @ c, pulls @ slopes.T, second


class ProjectedMoments:
    """The same moments of HR(ρ)(u − Zδ) for `columns` = [Z, u], with absorbed effects.

    Each form P, of which `diagonals` holds the diagonal, loses a diagonal matrix so as to keep a
    mean of zero. That and H change with ρ, whose derivatives are therefore differences.
    """

    def __init__(
        self,
        problem: SARARProblem,
        columns: FloatArray,
        instruments: FloatArray,
        forms: SymmetricForms,
        diagonals: FloatArray,
    ) -> None:
        self._problem, self._columns, self._instruments = problem, columns, instruments
        self._forms, self._diagonals = forms, diagonals
        self._known: dict[bytes, tuple[Absorption, FloatArray, FloatArray]] = {}

    def forms(self, rho: FloatArray, residuals: FloatArray) -> CentredForms:
        """The forms at ρ."""
        within, centring, images = self._at(rho)
        forms, variances = within.centred(self._forms, centring), within.variances(residuals)
        noise = within.trace_noise(images, variances)
        return CentredForms(forms, lambda: within.products(forms, variances), noise)

    def expand(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The moments with their derivatives, and zeros in place of the second ones."""
        problem = self._problem
        delta, rho = np.split(theta, [theta.size - problem.q])
        values, slopes = self._moments(delta, rho)
        for step in np.diag(1e-6 * problem.scales[problem.p :]):
            change = (self._moments(delta, rho + step)[0] - values) / step.sum()
            slopes = np.column_stack([slopes, change])
        return values, slopes, np.zeros((*slopes.shape, theta.size))

    def _moments(self, delta: FloatArray, rho: FloatArray) -> tuple[FloatArray, FloatArray]:
        within, centring, _ = self._at(rho)
        columns = within.residuals(filtered(self._problem.error, rho, self._columns))
        e = columns @ np.append(-delta, 1.0)
        halves = self._forms(e[:, None])[:, :, 0] - centring * e
        values = np.concatenate([e @ self._instruments, halves @ e])
        return values, -np.vstack([self._instruments.T, 2 * halves]) @ columns[:, :-1]

    def _at(self, rho: FloatArray) -> tuple[Absorption, FloatArray, FloatArray]:
        if (key := rho.tobytes()) not in self._known:
            assert self._problem.effects is not None
            within = self._problem.effects.at(rho)
            images = self._forms(within.factors[1])
            diagonals = self._diagonals - within.taken_twice(images)
            centring = np.reshape([within.unmix(d) for d in diagonals], diagonals.shape)
            # A point and its steps are asked for again at the end of a search.
            recent = list(self._known.items())[-rho.size :]
            self._known = dict([*recent, (key, (within, centring, images))])
        return self._known[key]


def with_error_lags(problem: SARARProblem, columns: FloatArray) -> FloatArray:
    """[B, M₁B, …, M_q B]."""
    return np.hstack([columns, *(m @ columns for m in problem.error)])


def minimize(
    problem: SARARProblem,
    moments: PolynomialMoments | ProjectedMoments,
    root: FloatArray,
    start: FloatArray,
    options: SearchOptions,
    origin: FloatArray | float = 0.0,
) -> Optimum:
    """Minimise ‖Lg‖² over (β, γ), or over ρ alone, for moments whose zero is at `origin`.

    The moments are polynomials, so the search needs no guard. If it leaves the parameter space,
    a minimum among small coefficients is preferred, should there be one.
    """

    def objective(theta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        values, first, second = moments.expand(theta - origin)
        g, slopes = root @ values, root @ first
        hessian = slopes.T @ slopes + np.tensordot(g @ root, second, 1)
        return -float(g @ g) / 2, -g @ slopes, -hessian

    # Differences leave the slopes too rough for less than 0.0001 of a standard error.
    tol = max(options.tol, 1e-4) if isinstance(moments, ProjectedMoments) else options.tol
    search = partial(maximize, objective, start, tol=tol, max_iter=options.max_iter)
    free = search()
    if is_inside(problem, free):
        return free
    reach = np.append(np.full(problem.k, np.inf), problem.scales)[-start.size :]
    boxed = search(lower=-reach, upper=reach)
    return boxed if not boxed.at_bound.any() and is_inside(problem, boxed) else free


def is_inside(problem: SARARProblem, optimum: Optimum) -> bool:
    """Whether a search converged to a point whose spatial coefficients are admissible."""
    count = problem.p + problem.q
    padded = np.append(np.zeros(count), optimum.x)
    return optimum.converged and problem.contains(padded[padded.size - count :])


def off_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix without its diagonal."""
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
