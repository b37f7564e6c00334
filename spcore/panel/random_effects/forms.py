"""The sums in the variance of the scores, which are forms aᵀe + eᵀΦe with Φ = QFQ.

The entries of e are of two kinds, each with a skewness and a kurtosis of its own: the innovations,
and the unit effects. As for fixed effects, Φ is only applied to probes: every unit vector for the
exact sums, or a few vectors of random signs.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import form_covariance, progress_bar
from spcore.linalg.probes import PRODUCTS, QUADRUPLES, TRIPLES, sign_products, unit_vectors
from spcore.panel.random_effects.regression import RandomRegression
from spcore.panel.regression import column_blocks


@dataclass(frozen=True, eq=False)
class KindSums:
    """The arguments of `form_covariance`, with a first axis for the kind in all but `traces`.

    There is a Φ for each searched coefficient, and last Q/2σ² for σ².
    """

    traces: FloatArray  # 2 tr(ΦᵢΦⱼ)
    mixed: FloatArray  # aᵢᵀdiag(Φⱼ)
    diagonals: FloatArray  # diag(Φᵢ)ᵀdiag(Φⱼ)
    cubes: FloatArray  # Σ q³ over each of the four blocks of Q
    fourths: FloatArray  # Σ q⁴ likewise

    @classmethod
    def mean(cls, parts: list[Self]) -> Self:
        return cls(*(np.mean([getattr(p, f.name) for p in parts], axis=0) for f in fields(cls)))


class ScoreForms:
    """The scores' forms at the regression `point`, in the independent entries of e."""

    def __init__(self, point: RandomRegression) -> None:
        self.point, base = point, point.base
        innovations = base.units * (base.periods + base.ma)
        self.size = innovations + base.units
        self.kinds = slice(innovations), slice(innovations, self.size)
        self.linear = self._to_entries(point.linear)
        self._gram = self.linear.T @ self.linear

    def exact(self, progress: bool | None) -> KindSums:
        """The sums from every unit vector, or from one period's where all periods are alike."""
        base, count = self.point.base, len(self.point.searched) + 1
        traces, diagonals = np.zeros((count, count)), np.zeros((self.size, count))
        copies = base.periods if base.separable and not base.ma else 1, 1
        entries = [
            np.arange(self.size)[kind][::m] for kind, m in zip(self.kinds, copies, strict=True)
        ]
        blocks = [
            (j, own[block])
            for j, own in enumerate(entries)
            for block in column_blocks(len(own), self.size)
        ]
        powers = np.zeros((2, 2, 2))
        for j, block in progress_bar(blocks, progress, label="Covariance"):
            images = self._images(self._projected(unit_vectors(self.size, block)))
            traces += 2 * copies[j] * np.tensordot(images, images, ((1, 2), (1, 2)))
            alike = block + np.arange(copies[j])[:, None]
            diagonals[alike] = images[:, block, np.arange(len(block))].T
            q = 2 * self.point.sigma2 * images[-1]
            squares = q * q
            for i, kind in enumerate(self.kinds):
                powers[:, i, j] += [
                    copies[j] * np.vdot(squares[kind], x[kind]) for x in (q, squares)
                ]
        mixed = np.array([self.linear[kind].T @ diagonals[kind] for kind in self.kinds])
        products = np.array([diagonals[kind].T @ diagonals[kind] for kind in self.kinds])
        return KindSums(traces, mixed, products, *powers)

    def simulated(self, rng: np.random.Generator) -> KindSums:
        """Unbiased estimates of the sums from one batch of random signs."""
        probes, powers, parts = sign_products(rng, self.size), np.zeros((2, 2, 2)), []
        for j, kind in enumerate(self.kinds):
            own = np.zeros(probes.shape)
            own[kind] = probes[kind]
            parts.append(self._projected(own))
            q = np.ascontiguousarray(self._to_entries(parts[-1]).T)
            cubes = sum(q[a] * q[b] * q[c] for a, b, c in TRIPLES) / len(TRIPLES)
            fourths = sum(q[a] * q[b] * q[c] * q[d] for a, b, c, d in QUADRUPLES) / len(QUADRUPLES)
            powers[:, :, j] = np.add.reduceat([cubes, fourths], [0, self.kinds[1].start], axis=1)
        images = self._images(parts[0] + parts[1])
        traces = 2 * np.tensordot(images, images, ((1, 2), (1, 2))) / PRODUCTS
        mixed, products = [], []
        for kind in self.kinds:
            # z ∘ Φz estimates the diagonal. A probe's product with itself would add its noise.
            readings = images[:, kind] * probes[kind]
            totals, own = readings.sum(axis=2), np.tensordot(readings, readings, ((1, 2), (1, 2)))
            mixed.append((totals @ self.linear[kind]).T / PRODUCTS)
            products.append((totals @ totals.T - own) / (PRODUCTS * (PRODUCTS - 1)))
        return KindSums(traces, np.array(mixed), np.array(products), *powers)

    def shapes(self, sums: KindSums) -> tuple[FloatArray, FloatArray]:
        """Each kind's skewness and excess kurtosis, from the moments of the residuals r = Qe."""
        sigma2, kinds = self.point.sigma2, 1 + (self.point.ratio is not None)
        r = self._to_entries(self.point.residuals[:, :1])[:, 0] / np.sqrt(sigma2)
        third, fourth = (np.array([np.sum(r[kind] ** p) for kind in self.kinds]) for p in (3, 4))
        fourth -= 3 * (2 * sigma2) ** 2 * sums.diagonals[:, -1, -1]
        skewness, kurtosis = (
            np.linalg.lstsq(powers[:kinds, :kinds], moments[:kinds], rcond=1e-6)[0]
            for powers, moments in ((sums.cubes, third), (sums.fourths, fourth))
        )
        # No distribution lies outside these limits, which keep the variance positive.
        kurtosis = np.maximum(kurtosis, -2)
        return np.clip(skewness, -np.sqrt(kurtosis + 2), np.sqrt(kurtosis + 2)), kurtosis

    def variance(self, sums: KindSums, normal: bool) -> FloatArray:
        """The variance of the scores. For `normal` errors it is the expected information."""
        sigma2 = self.point.sigma2
        matrix = form_covariance(self._gram, sums.traces, sigma2=sigma2)
        for j, (skewness, kurtosis) in enumerate(() if normal else np.transpose(self.shapes(sums))):
            matrix += form_covariance(
                0 * self._gram,
                0 * sums.traces,
                sums.mixed[j],
                sums.diagonals[j],
                sigma2=sigma2,
                skewness=skewness,
                kurtosis=kurtosis,
            )
        return matrix / sigma2**2

    def _projected(self, entries: FloatArray) -> FloatArray:
        innovations, units = (entries[kind] for kind in self.kinds)
        errors = np.vstack([self.point.serial.rotate(innovations), units])
        return self.point.projection.residual(errors)

    def _to_entries(self, rows: FloatArray) -> FloatArray:
        if not self.point.base.ma:
            return rows
        cells, units = np.split(rows, [self.point.cells])
        return np.vstack([self.point.serial.rotate(cells, transpose=True), units])

    def _images(self, projected: FloatArray) -> FloatArray:
        """Φz for each form, from Qz."""
        point = self.point
        images = [*map(point.projection.residual, point.symmetric_forms(projected))]
        return np.array([self._to_entries(x) for x in (*images, projected / (2 * point.sigma2))])
