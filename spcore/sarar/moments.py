"""The two moment estimators that the paper compares with: GS2SLS and the best robust GMM.

Both set linear forms aᵀv and quadratic forms vᵀQv to zero. Each Q has a zero diagonal, which is
what makes them robust to heteroskedasticity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from spcore._data.design import is_explained
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, Optimum, maximize
from spcore.sarar import starts
from spcore.sarar.likelihood import SumOfSquares
from spcore.sarar.operators import score_operators
from spcore.sarar.problem import Matrices, SARARProblem, filtered
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import MomentEquations, whitener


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


def _stack(problem: SARARProblem, columns: FloatArray) -> FloatArray:
    return np.hstack([columns, *(m @ columns for m in problem.error)])


def _minimize(
    problem: SARARProblem,
    moments: PolynomialMoments,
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

    search = partial(maximize, objective, start, tol=options.tol, max_iter=options.max_iter)
    free = search()
    if _is_inside(problem, free):
        return free
    reach = np.append(np.full(problem.k, np.inf), problem.scales)[-start.size :]
    boxed = search(lower=-reach, upper=reach)
    return boxed if not boxed.at_bound.any() and _is_inside(problem, boxed) else free


def _is_inside(problem: SARARProblem, optimum: Optimum) -> bool:
    """Whether a search converged to a point whose spatial coefficients are admissible."""
    count = problem.p + problem.q
    padded = np.append(np.zeros(count), optimum.x)
    return optimum.converged and problem.contains(padded[padded.size - count :])


def _off_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def form_products(left: Matrices, right: Matrices, variances: FloatArray) -> FloatArray:
    """tr(ΣAΣ(B + Bᵀ)), the covariance of vᵀAv and vᵀBv when the diagonals are zero."""
    both_ways = [b + b.T for b in right]
    products = [[variances @ (a.multiply(b) @ variances) for b in both_ways] for a in left]
    return np.reshape(products, (len(left), len(right)))


def _orthonormal(columns: FloatArray) -> FloatArray:
    """A basis of the columns' span, whatever their units, without the redundant ones."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns[:, :0]
    scaled = columns[:, lengths > 0] / lengths[lengths > 0]
    basis, triangle, _ = linalg.qr(scaled, mode="economic", pivoting=True)
    return basis[:, np.abs(triangle.diagonal()) > 1e-9]


def instruments(problem: SARARProblem) -> FloatArray:
    """A basis of [X, WᵢX*, Wᵢ²X*], where X* leaves out the constant (footnote 11).

    With categories and unequal row sums X* keeps it, or the basis would depend on the reference.
    """
    varying, ones = problem.x[:, np.ptp(problem.x, axis=0) > 0], np.ones((problem.n, 1))
    lags = [w @ varying for w in problem.lag]
    for i, w in enumerate(problem.lag):
        if problem.has_reference and not is_explained(sums := w @ ones, []):
            lags[i] = np.hstack([lags[i], sums])
    squares = [w @ lag for w, lag in zip(problem.lag, lags, strict=True)]
    return _orthonormal(np.hstack([problem.x, *lags, *squares]))


def fit_gs2sls(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Kelejian and Prucha's (2010) estimator.

    Two-stage least squares gives residuals, and their moments a first ρ. The filtered model is
    fitted again for δ = (β, λ), and the optimally weighted moments of its residuals give ρ.
    """
    basis = instruments(problem)
    size, q = problem.k + problem.p, problem.q
    if basis.shape[1] < size:
        raise InputError(
            f"GS2SLS needs {size} instruments and has {basis.shape[1]}: they are spatial lags of "
            'regressors that vary. Use method="ii", "gmm" or "ml".'
        )
    # The first step weights the moments equally, so the matrices must be on one scale.
    error = tuple(
        m * scale for m, scale in zip(problem.error, problem.scales[problem.p :], strict=True)
    )
    forms = error + tuple(
        _off_diagonal(error[j].T @ error[i]) for j in range(q) for i in range(j, q)
    )
    rho = np.zeros(q)
    delta, u = _two_stage(problem, basis, rho)
    searches = []
    if q:
        equal = np.eye(len(forms)) * np.sqrt(problem.n) / (u @ u)
        moments = _error_moments(problem, forms, u)
        searches.append(_minimize(problem, moments, equal, rho, options))
        rho = searches[-1].x
        delta, u = _two_stage(problem, basis, rho)
        moments = _error_moments(problem, forms, u)
        root = whitener(_gs2sls_variance(problem, basis, forms, rho, u)[size:, size:])
        searches.append(_minimize(problem, moments, root, rho, options))
        rho = searches[-1].x

    variance = _gs2sls_variance(problem, basis, forms, rho, u)
    slopes = moments.expand(rho)[1] if q else np.empty((0, 0))
    return SARAREstimate(
        values=np.concatenate([delta, rho]),
        converged=not q or searches[-1].converged,
        notices=searches[-1].notices if q else (),
        equations=MomentEquations.two_step(options.names, slopes, variance, problem.k, forms),
    )


def _influence(problem: SARARProblem, basis: FloatArray, regressors: FloatArray) -> FloatArray:
    """The n × (k + p) matrix A for which two-stage least squares is δ̂ − δ = Aᵀv."""
    # Without a lag nothing is endogenous, and the filtered regressors instrument themselves.
    fitted = basis @ (basis.T @ regressors) if problem.p else regressors
    orthogonal, triangle = np.linalg.qr(fitted)
    return orthogonal @ np.linalg.inv(triangle).T


def _two_stage(
    problem: SARARProblem, basis: FloatArray, rho: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """δ from the model filtered by R(ρ), and the unfiltered residuals u."""
    columns = filtered(problem.error, rho, problem.columns)
    delta = columns[:, -1] @ _influence(problem, basis, columns[:, :-1])
    return delta, problem.columns @ np.append(-delta, 1.0)


def _error_moments(problem: SARARProblem, forms: Matrices, u: FloatArray) -> PolynomialMoments:
    columns = _stack(problem, u[:, None])
    return PolynomialMoments.build(columns, columns[:, :0], [a @ columns for a in forms], problem.q)


def _gs2sls_variance(
    problem: SARARProblem, basis: FloatArray, forms: Matrices, rho: FloatArray, u: FloatArray
) -> FloatArray:
    """The joint covariance of δ̂ and the quadratic moments, which δ̂ moves through the residuals."""
    regressors = filtered(problem.error, rho, problem.columns[:, :-1])
    v = filtered(problem.error, rho, u)
    influence = _influence(problem, basis, regressors)
    size = influence.shape[1]
    linear = np.hstack([influence, np.zeros((problem.n, len(forms)))])
    if problem.p:
        for r, a in enumerate(forms, size):
            linear[:, r] = -influence @ (regressors.T @ (a @ v + a.T @ v))
    variance = linear.T @ (v[:, None] ** 2 * linear)
    variance[size:, size:] += form_products(forms, forms, v**2)
    return variance


def initial_gmm(problem: SARARProblem, options: SearchOptions) -> FloatArray:
    """A consistent (β, γ) from moments that need no estimate.

    They are footnote 11's instruments, and quadratic forms in each matrix and its square. Should
    their minimum lie outside the parameter space, the starting point stands in for it.
    """
    squares = SumOfSquares(problem)
    candidates = [point for _, point in starts.approximate_peaks(problem, squares)]
    weights = problem.lag if problem.shares_weights else problem.lag + problem.error
    forms = weights + tuple(_off_diagonal(w @ w) for w in weights)
    center = np.concatenate([squares.beta(candidates[0]), candidates[0]])
    columns, v, origin = _centered_columns(problem, center)
    basis = instruments(problem)
    moments = PolynomialMoments.build(columns, basis, [a @ columns for a in forms], problem.q)
    variance = linalg.block_diag(
        basis.T @ (v[:, None] ** 2 * basis), form_products(forms, forms, v**2)
    )
    root = whitener(variance)
    searches = [
        _minimize(problem, moments, root, np.append(squares.beta(g), g), options, origin)
        for g in (candidates[0], *options.starts)
    ]
    minima = [optimum for optimum in searches if _is_inside(problem, optimum)]
    return max(minima, key=lambda optimum: optimum.value).x if minima else center


def _centered_columns(problem: SARARProblem, center: FloatArray) -> tuple[FloatArray, ...]:
    """C with the residuals at `center` in place of y, which keeps CᵀQC accurate.

    Also v at `center`, and the (β, γ) that is then the moments' origin.
    """
    size = problem.k + problem.p
    u = problem.columns @ np.append(-center[:size], 1.0)
    columns = _stack(problem, np.column_stack([problem.columns[:, :-1], u]))
    return (
        columns,
        filtered(problem.error, center[size:], u),
        np.append(center[:size], np.zeros(problem.q)),
    )


def fit_gmm(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Optimally weighted GMM on the moments (19), built at a consistent first estimate."""
    k, p = problem.k, problem.p
    initial = initial_gmm(problem, options)
    columns, v, origin = _centered_columns(problem, initial)
    forms = score_operators(problem, initial[k:])
    x = filtered(problem.error, initial[k + p :], problem.x)
    shifts = forms.apply((x @ initial[:k])[:, None])[:p, :, 0].T
    basis = _orthonormal(np.hstack([x, shifts]))
    images = forms.apply(columns) - forms.diagonals[:, :, None] * columns
    moments = PolynomialMoments.build(columns, basis, list(images), problem.q)
    diagonal = forms.diagonals * v**2
    variance = linalg.block_diag(
        basis.T @ (v[:, None] ** 2 * basis), forms.second_order(v**2)[1] - 2 * diagonal @ diagonal.T
    )
    root = whitener(variance)
    optimum = _minimize(problem, moments, root, initial, options, origin)
    values = optimum.x

    slopes = moments.expand(values - origin)[1]
    test, spare = None, len(root) - values.size
    if spare > 0:
        test = HypothesisTest.chi_squared(-2 * optimum.value, spare, "J test", "valid moments")
    return SARAREstimate(
        values=values,
        converged=optimum.converged,
        notices=optimum.notices,
        equations=MomentEquations.weighted(options.names, slopes, variance, k, basis.shape[1]),
        overidentification=test,
    )
