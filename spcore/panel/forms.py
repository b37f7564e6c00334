"""The variance of the scores, as linear-quadratic forms (2.10) in the innovations.

A score is aᵀε + εᵀΦε in the whitened errors ε, with Φ = PFP, except that a lag adds PFN, where N
maps ε to the error of the estimated effects. N's share of tr(ΦΦᵀ) equals the bias that
Corollary 2.1 takes off the plug-in variance, so leaving it out of the traces *is* the correction.

Everything needed is a sum over the columns of some matrix, and so follows from applying that
matrix to probes: every unit vector for the exact value, or a few vectors of random signs.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import progress_bar
from spcore.panel.scores import Point, column_blocks, unit_vectors

BATCH = 7
# A batch is the seven products of three sign vectors. Numbered 1 to 7 by the bits of their
# factors, any two are independent, and the sets below multiply to one. So for probes zᵢ in such a
# set, the product of the Qzᵢ is unbiased for the row sums of Q's third or fourth powers.
_TRIPLES = [(i, j, i ^ j) for i in range(1, 8) for j in range(i + 1, 8) if i ^ j > j]
_QUADRUPLES = [tuple(i for i in range(1, 8) if i not in triple) for triple in _TRIPLES]
_SIGNS = np.array([[(-1.0) ** (i & j).bit_count() for j in range(1, 8)] for i in range(8)])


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
    cubes, fourths, variances = 0.0, 0.0, np.zeros(len(point.residuals))
    for block in progress_bar(list(column_blocks(size, size)), progress, label="Covariance"):
        block_traces, images, q = _probe(point, unit_vectors(size, block))
        traces += block_traces
        diagonals[block] = np.transpose([image[block].diagonal() for image in images])
        squares = q * q
        cubes += float(np.vdot(squares, q))
        fourths += float(np.vdot(squares, squares))
        variances += np.einsum("ij->i", squares)
    powers = np.array([cubes, fourths, variances @ variances])
    return FormSums(traces, linear.T @ diagonals, diagonals.T @ diagonals, powers)


def simulated_sums(point: Point, linear: FloatArray, rng: np.random.Generator) -> FormSums:
    """Unbiased estimates of the sums from one batch of random signs."""
    probes = _SIGNS[rng.integers(8, size=len(linear))]
    traces, images, q = _probe(point, probes)
    draws = [image * probes for image in images]
    diagonals = np.transpose([np.einsum("ij->i", draw) for draw in draws])
    # Only products of different probes are free of the noise's own variance.
    pairs = BATCH * (BATCH - 1)
    products = (diagonals.T @ diagonals - _gram(draws)) / pairs
    q = np.ascontiguousarray(q.T)
    squares = q * q
    variances = squares.sum(axis=0)
    powers = [
        np.mean([(q[i - 1] * q[j - 1]) @ q[k - 1] for i, j, k in _TRIPLES]),
        np.mean([(q[i - 1] * q[j - 1]) @ (q[k - 1] * q[m - 1]) for i, j, k, m in _QUADRUPLES]),
        (variances @ variances - np.vdot(squares, squares)) / pairs,
    ]
    return FormSums(traces / BATCH, linear.T @ diagonals / BATCH, products, np.array(powers))


def _probe(point: Point, z: FloatArray) -> tuple[FloatArray, list[FloatArray], FloatArray]:
    """For probes z: their terms of the traces, Φ̃z for matrices with the diagonals φ, and Qz."""
    projection, serial, dummies = point.projection, point.serial, point.problem.dummies
    p = projection.residual(serial.rotate(z))
    backward = point.transposed_actions(p)
    halves = [
        projection.residual((a + b) / 2) for a, b in zip(point.actions(p), backward, strict=True)
    ] + [p]
    traces = 2 * _gram(halves)
    if len(point.problem.moved_effects):
        for k in range(len(point.problem.lag)):
            # NᵀFᵀPz, where N keeps the effects' part of the fit on Z.
            loads = projection.loads(backward[k])
            loads[: len(dummies.missing)] = 0
            halves[k] += projection.expand(projection.factor.solve(loads))
    images = [serial.rotate(half, transpose=True) for half in halves]
    return traces, images, point.lag.apply(point.whiten(p, True), True)


def _gram(arrays: Iterable[FloatArray]) -> FloatArray:
    flat = [array.ravel() for array in arrays]
    gram = np.empty((len(flat), len(flat)))
    for i, left in enumerate(flat):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = left @ flat[j]
    return gram
