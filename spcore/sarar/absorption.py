"""What absorbing fixed effects does to the innovations, and to quadratic forms in them.

With dummies D the model is RSy = RXβ + RDα + v. Π projects on RD, and H = I − Π. The residuals Hv
are correlated, so a form in them has a mean that does not vanish while the groups stay small.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.inference.clusters import SymmetricForms
from spcore.linalg.probes import random_signs
from spcore.linalg.projection import SparseColumns, SparseProjection

# Traces are exact while they need a block of at most this many cells.
_EXACT_CELLS = 300_000
_PROBE_CELLS = 100_000


class EffectColumns:
    """The filtered dummies RD, for any ρ.

    `places` gives each row its position in an order that the caller's does not change, and so
    fixes its random signs.
    """

    def __init__(
        self, dummies: sparse.csr_array, error: Sequence[sparse.csr_array], places: IntArray
    ) -> None:
        self.dummies, self._error, self._places = dummies, error, places
        self.n, self.rank = dummies.shape
        self._columns = SparseColumns(dummies)
        self.unfiltered = Absorption(self, SparseProjection(self._columns, dummies.data))
        self._recent: dict[bytes, Absorption] = {}

    def at(self, rho: FloatArray) -> "Absorption":
        """The projection on R(ρ)D."""
        if not rho.any():
            return self.unfiltered
        # A search ends by asking again for its last point, or for the small steps from it.
        recent, (columns, values) = self._recent, self._lagged
        found = recent.get(rho.tobytes())
        if found is None:
            found = Absorption(self, SparseProjection(columns, values[0] - rho @ values[1:]))
            self._recent = dict([*list(recent.items())[-rho.size :], (rho.tobytes(), found)])
        return found

    @cached_property
    def _lagged(self) -> tuple[SparseColumns, FloatArray]:
        return SparseColumns.covering([self.dummies, *(m @ self.dummies for m in self._error)])

    @property
    def probe_count(self) -> int:
        """The number of random probes for traces with Π, or zero if those are exact."""
        wanted = min(400 * self.rank / (self.n - self.rank), max(64, 2e6 / self.n))
        count = math.ceil(max(wanted, _PROBE_CELLS / self.n, 8))
        return 0 if self.rank <= count or self.n * self.rank <= _EXACT_CELLS else count

    @cached_property
    def probes(self) -> FloatArray:
        """Z with E[ZZᵀ] = I: by category for one set of effects, and otherwise by row.

        Signs by category leave no noise from what a group does to itself, which is the most. So
        the rows' signs give way to those of their smallest category, along its dummy.
        """
        count, d = self.probe_count, self.dummies
        signs = random_signs(1, (self.rank, count)) / math.sqrt(count)
        if self._columns.is_orthogonal:
            return signs
        sizes = np.bincount(d.indices)[d.indices]
        first = np.lexsort([sizes, self._columns.rows])[d.indptr[:-1]]
        groups, values = d.indices[first], d.data[first]
        values = values / np.sqrt(np.bincount(groups, values**2)[groups])
        basis = sparse.csr_array((values, groups, np.arange(self.n + 1)), shape=d.shape)
        rows = random_signs(3, (self.n, count))[self._places] / math.sqrt(count)
        return rows + basis @ (signs - basis.T @ rows)

    @cached_property
    def row_probes(self) -> FloatArray:
        """Z with E[ZZᵀ] = I, for variances. It leaves about 0.5% in a standard error."""
        if self.n**2 <= _EXACT_CELLS:
            return np.eye(self.n)
        count = max(_PROBE_CELLS // self.n, 2)
        return random_signs(2, (self.n, count))[self._places] / math.sqrt(count)

    @cached_property
    def refinements(self) -> int:
        """The steps of `Absorption.unmix`.

        In groups of m rows a step leaves 1/(m − 1) of the mixing. They go on until the bias that
        remains is small beside a standard error.
        """
        free = self.unfiltered.free
        taken = 1 - free[free > 0]
        share = (taken @ taken) / max(taken.sum(), 1e-9)
        rate = np.clip(share / (1 - share), 1e-9, 0.5)
        return math.ceil(math.log(min(0.05, 5 / math.sqrt(self.n))) / math.log(rate)) - 1


class NoAbsorption:
    """H = I, with the parts of `Absorption` that all models use."""

    def residuals(self, b: FloatArray) -> FloatArray:
        return b

    def variances(self, residuals: FloatArray) -> FloatArray:
        return residuals**2

    def linear_variance(self, linear: FloatArray, residuals: FloatArray) -> FloatArray:
        return linear.T @ (residuals[:, None] ** 2 * linear)


class Absorption:
    """H at one ρ."""

    def __init__(self, effects: EffectColumns, projection: SparseProjection) -> None:
        self.effects, self.projection = effects, projection

    def residuals(self, b: FloatArray) -> FloatArray:
        """Hb."""
        return self.projection.residuals(b)

    @cached_property
    def free(self) -> FloatArray:
        """diag(H), with an exact zero in the rows that the effects fit exactly."""
        free = 1 - self.projection.leverages
        return np.where(free > 1e-8, free, 0.0)

    @cached_property
    def inflation(self) -> FloatArray:
        """1/diag(H), or zero."""
        return 1 / np.where(self.free > 0, self.free, np.inf)

    def variances(self, residuals: FloatArray) -> FloatArray:
        """eᵢ²/Hᵢᵢ, whose mean is σ² if the variances are equal."""
        return residuals**2 * self.inflation

    def mix(self, variances: FloatArray) -> FloatArray:
        """(H ∘ H)σ², the mean of the squared residuals."""
        return (2 * self.free - 1) * variances + self.projection.spread(variances)

    def unmix(self, squares: FloatArray) -> FloatArray:
        """(H ∘ H)⁻¹ times `squares`, by a symmetric iteration.

        Of squared residuals it gives unbiased variances (Hartley, Rao and Kiefer, 1969). Of
        d = diag(Q) it gives the weights κ for which Σκᵢeᵢ² has the mean of vᵀQv.
        """
        out = squares * self.inflation
        for _ in range(self.effects.refinements):
            out = out + (squares - self.mix(out)) * self.inflation
        return out

    def linear_variance(self, linear: FloatArray, residuals: FloatArray) -> FloatArray:
        """The covariance of Aᵀv for any variances, where HA = A."""
        plain, unbiased = (
            linear.T @ (variances[:, None] * linear)
            for variances in (self.variances(residuals), self.unmix(residuals**2))
        )
        # Unbiased variances can be negative, which in a small sample may outweigh the rest.
        scale = np.sqrt(np.where(plain.diagonal() > 0, plain.diagonal(), 1.0))
        margin = (unbiased - plain / 4) / scale / scale[:, None]
        return unbiased if np.linalg.eigvalsh(margin).min(initial=0) > -1e-9 else plain

    @cached_property
    def factors(self) -> tuple[FloatArray, FloatArray]:
        """F and G in the range of Π, for which FGᵀ is Π or has it as its mean."""
        effects, b = self.effects, self.projection.matrix
        if not effects.probe_count:
            return b @ self.projection.solve(np.eye(effects.rank)), b.toarray()
        if len(effects.probes) == effects.n:
            return (self.projection.fitted(effects.probes),) * 2
        lengths = np.sqrt(effects.dummies.power(2).sum(axis=0))[:, None]
        return b @ self.projection.solve(effects.probes * lengths), b @ (effects.probes / lengths)

    def taken(self, images: FloatArray) -> FloatArray:
        """diag(ΠP) for each P, from the stack of PᵀG."""
        return np.einsum("im,aim->ai", self.factors[0], images)

    def taken_twice(self, images: FloatArray) -> FloatArray:
        """diag(P) − diag(HPH) for each symmetric P, from the stack of PG."""
        twice = [image + self.residuals(image) for image in images]
        return self.taken(np.reshape(twice, images.shape))

    def centred(self, forms: SymmetricForms, centring: FloatArray) -> SymmetricForms:
        """H(P − diag(κ))H, with a row κ of `centring` for each form."""

        def apply(b: FloatArray) -> FloatArray:
            b = self.residuals(b)
            images = forms(b) - centring[:, :, None] * b
            return np.reshape([self.residuals(image) for image in images], images.shape)

        return apply

    def products(self, forms: SymmetricForms, variances: FloatArray) -> FloatArray:
        """2 tr(ΣQₐΣQ_b), the covariance of the forms vᵀQv."""
        root = np.sqrt(variances)[:, None]
        images = root * forms(root * self.effects.row_probes)
        return 2 * np.tensordot(images, images, ((1, 2), (1, 2)))

    def trace_noise(self, images: FloatArray, variances: FloatArray) -> FloatArray:
        """The covariance that the probes add to the forms' means, from the stack of PᵀG."""
        if not (count := self.effects.probe_count):
            return np.zeros((len(images),) * 2)
        readings = np.einsum("i,im,aim->am", variances, self.factors[0], images)
        readings -= readings.mean(axis=1, keepdims=True)
        return readings @ readings.T * count / (count - 1)
