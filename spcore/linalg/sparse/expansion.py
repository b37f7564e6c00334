"""The traces of one sparse W, from derivatives of the factorization itself."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.linalg.sparse.resolvent import Resolvent

# The identity G = (Z − I)/δ loses too many digits below this |δ| · ‖W‖.
_NEAR_ZERO = 1e-5


class ExpandedResolvent(Resolvent):
    """Second-order traces in one pass up the tree, which gives tr(G) too and stores nothing.

    V = RWR⁻¹ is the matrix that is factorized, and D = R².
    """

    _traces: FloatArray | None = None

    def _expand(self, directions: FloatArray, pairs: Sequence[tuple[int, int]]) -> float:
        """`Decomposition.traces` for directions that begin with V."""
        first, second = self.inner.decomposition.traces(directions, pairs)
        self._traces = first[:1]
        return second

    @property
    def _is_near_zero(self) -> bool:
        return bool(abs(self.delta[0]) * self.weights.norms[0] <= _NEAR_ZERO)

    def traces(self) -> FloatArray:
        return super().traces() if self._traces is None else self._traces.copy()

    @cached_property
    def cross_traces(self) -> FloatArray:
        return np.array([[self._expand(self.weights.working, [(0, 0)])]])

    def gram_traces(self) -> FloatArray:
        """tr(GᵀG) = (tr(WZZᵀ) − tr(G))/δ, without the wider pattern of SᵀS."""
        weights, an = self.weights, self.weights.analysis
        if self._is_near_zero or (weights.symmetric and weights.scaling is None):
            return super().gram_traces()
        outer = self.factor.inverse_product(an.identity, self.factor, (False, True))
        return np.array([(weights.values @ outer.values - self.traces()) / self.delta])

    @cached_property
    def product_traces(self) -> FloatArray:
        """For a symmetric V and its own Z, tr(GᵀG) is (tr(Z VD Z D⁻¹) − tr(G))/δ."""
        weights, an = self.weights, self.weights.analysis
        if weights.scaling is None or self._is_near_zero or "cross_traces" in vars(self):
            return self.cross_traces + self.gram_traces()
        balance, directions = weights.scaling**2, np.zeros((3, an.nnz))
        directions[0] = weights.working[0]
        # Only the symmetric part of VD counts, and the pair comes in both orders.
        np.multiply(directions[0], balance[an.indices], out=directions[1])
        directions[1] += directions[1, an.mirror]
        directions[2, an.diagonal] = 1 / (4 * self.delta[0] * balance)
        total = self._expand(directions, [(0, 0), (1, 2), (2, 1)])
        return np.array([total - self.traces() / self.delta])
