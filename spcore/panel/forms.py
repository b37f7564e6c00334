"""The variance of the scores, as linear-quadratic forms (2.10) in the innovations.

A score is aᵀε + εᵀΦε in the whitened errors ε, with Φ = PFP, except that a lag adds PFN, where N
maps ε to the error of the estimated effects. N's share of tr(ΦΦᵀ) equals the bias that
Corollary 2.1 takes off the plug-in variance, so leaving it out of the traces *is* the correction.

Everything needed is a sum over the columns of some matrix, and so follows from applying that
matrix to probes: every unit vector for the exact value, or a few vectors of random signs.
"""

from dataclasses import dataclass, fields

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import progress_bar
from spcore.linalg.probes import PRODUCTS, QUADRUPLES, TRIPLES, sign_products
from spcore.panel.scores import Point, column_blocks, unit_vectors


@dataclass(frozen=True, eq=False)
class FormSums:
    """The sums in the variance of the scores. φᵢ = diag(Φᵢ) for δ's coefficients and then σ².

    Q = (LBA)ᵀPLΥ maps the innovations to the residuals of (2.11) and (2.12).
    """

    traces: FloatArray  # tr(PFᵢP(Fⱼ + Fⱼᵀ))
    mixed: FloatArray  # aᵢᵀφⱼ
    diagonals: FloatArray  # φᵢᵀφⱼ
    powers: FloatArray  # Σ q³, Σ q⁴ and Σⱼ(Σₖ qⱼₖ²)²

    @classmethod
    def mean(cls, parts: list["FormSums"]) -> "FormSums":
        return cls(*(np.mean([getattr(p, f.name) for p in parts], axis=0) for f in fields(cls)))


def exact_sums(point: Point, linear: FloatArray, progress: bool | None) -> FormSums:
    """The sums from every unit vector, a block at a time. `linear` holds the aᵢ as columns."""
    size, forms = len(linear), len(point.delta) + 1
    traces, diagonals = np.zeros((forms, forms)), np.empty((size, forms))
    projection, dummies, lags = point.projection, point.problem.dummies, len(point.problem.lag)
    cubes, fourths, variances = 0.0, 0.0, np.zeros(len(point.residuals))
    for block in progress_bar(list(column_blocks(size, size)), progress, label="Covariance"):
        z = point.serial.rotate(unit_vectors(size, block))
        fit = projection.coefficients(z)
        p = z - projection.expand(fit)
        backward, halves = _symmetric_parts(point, p)
        # Only products of projected columns are wanted, so they are never formed.
        loads = [projection.loads(half) for half in halves]
        traces += 2 * _gram([*halves, p], [*halves, p])
        traces[:-1, :-1] -= 2 * _gram(loads, [projection.factor.solve(one) for one in loads])
        # A lag's form acts on Pz + Nz, and the others on Pz.
        widened = p + point.whiten(dummies.effects @ fit[len(dummies.missing) :])
        for k, column in enumerate([*backward, p]):
            diagonals[block, k] = np.einsum("ij,ij->j", column, widened if k < lags else p)
        q = point.to_responses(p)
        squares = q * q
        cubes += float(np.vdot(squares, q))
        fourths += float(np.vdot(squares, squares))
        variances += np.einsum("ij->i", squares)
    powers = np.array([cubes, fourths, variances @ variances])
    return FormSums(traces, linear.T @ diagonals, diagonals.T @ diagonals, powers)


def simulated_sums(point: Point, linear: FloatArray, rng: np.random.Generator) -> FormSums:
    """Unbiased estimates of the sums from one batch of random signs."""
    probes = sign_products(rng, len(linear))
    projection = point.projection
    p = projection.residual(point.serial.rotate(probes))
    backward, halves = _symmetric_parts(point, p)
    images = [*map(projection.residual, halves), p]
    traces = 2 * _gram(images, images)
    if len(point.problem.moved_effects):
        for k in range(len(point.problem.lag)):
            # NᵀFᵀPz, since PFN has the diagonal of its transpose.
            loads = projection.loads(backward[k])
            loads[: len(point.problem.dummies.missing)] = 0
            images[k] += projection.expand(projection.factor.solve(loads))
    draws = [point.serial.rotate(image, transpose=True) * probes for image in images]
    diagonals = np.transpose([np.einsum("ij->i", draw) for draw in draws])
    # Only products of different probes are free of the noise's own variance.
    pairs = PRODUCTS * (PRODUCTS - 1)
    products = (diagonals.T @ diagonals - _gram(draws, draws)) / pairs
    q = np.ascontiguousarray(point.to_responses(p).T)
    squares = q * q
    variances = squares.sum(axis=0)
    powers = [
        np.mean([(q[i] * q[j]) @ q[k] for i, j, k in TRIPLES]),
        np.mean([(q[i] * q[j]) @ (q[k] * q[m]) for i, j, k, m in QUADRUPLES]),
        (variances @ variances - np.vdot(squares, squares)) / pairs,
    ]
    return FormSums(traces / PRODUCTS, linear.T @ diagonals / PRODUCTS, products, np.array(powers))


def _symmetric_parts(point: Point, p: FloatArray) -> tuple[list[FloatArray], list[FloatArray]]:
    """Fᵀp, and ½(F + Fᵀ)p, for each coefficient."""
    backward = point.transposed_actions(p)
    return backward, [(a + b) / 2 for a, b in zip(point.actions(p), backward, strict=True)]


def _gram(left: list[FloatArray], right: list[FloatArray]) -> FloatArray:
    """The inner products of two lists of arrays, known to form a symmetric matrix."""
    gram = np.empty((len(left), len(left)))
    for i, j in zip(*np.tril_indices(len(left)), strict=True):
        gram[i, j] = gram[j, i] = np.vdot(left[i], right[j])
    return gram
