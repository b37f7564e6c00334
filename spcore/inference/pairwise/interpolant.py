"""The moments of a field with one coefficient, as a polynomial through exact evaluations.

Each evaluation of a large field costs a factorization and more, and a derivative three times that.
A search on the polynomial, which gains a node wherever the search ends, needs a few values only.
"""

from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from spcore._typing import FloatArray
from spcore.inference.pairwise.likelihood import PairMoments, PairwiseLikelihood

REACH = 0.97
"""The polynomial serves up to this multiple of the coefficient's natural scale."""

# Nodes closer than this in t would magnify rounding.
_SPACING = 2e-4


@dataclass(frozen=True, eq=False)
class MomentInterpolant:
    """The design, artanh r and log sd at `nodes` in t = artanh(δ / scale), one row each.

    The change of variable sends the poles at ±scale to infinity.
    """

    likelihood: PairwiseLikelihood
    nodes: FloatArray
    table: FloatArray

    @classmethod
    def at_zero(cls, likelihood: PairwiseLikelihood) -> Self:
        """The constant through δ = 0, which costs nothing."""
        return cls(likelihood, np.zeros(1), _flattened(likelihood.independent_moments())[None])

    def _to_t(self, delta: FloatArray) -> float:
        return float(np.arctanh(delta / self.likelihood.field.scale)[0])

    def has_node(self, delta: FloatArray) -> bool:
        """Whether the values at δ are exact."""
        return bool(np.abs(self.nodes - self._to_t(delta)).min() < 1e-12)

    def with_node(self, delta: FloatArray) -> Self:
        """The polynomial of one degree more, with a node at δ or as near it as the others allow."""
        t = self._to_t(delta)
        trials = (t + sign * step * _SPACING for step in count() for sign in (1, -1))
        node = next(one for one in trials if np.abs(self.nodes - one).min() > _SPACING / 2)
        place = delta if node == t else np.tanh(node) * self.likelihood.field.scale
        row = _flattened(self.likelihood.moments(place))
        return type(self)(self.likelihood, np.r_[self.nodes, node], np.vstack([self.table, row]))

    def __call__(self, delta: FloatArray, *, slopes: bool = False) -> PairMoments:
        """A stand-in for `PairwiseLikelihood.moments`."""
        t, likelihood = self._to_t(delta), self.likelihood
        weights = _lagrange(self.nodes, t)
        weights[1] *= np.cosh(t) ** 2 / likelihood.field.scale[0]
        flat, groups = weights[: 1 + slopes] @ self.table, likelihood.members.shape[1]
        design, r, sd = np.split(flat, [-3 * groups, -2 * groups], axis=1)
        r[0], sd[0] = np.tanh(r[0]), np.exp(sd[0])
        r[1:] *= 1 - r[0] ** 2
        sd[1:] *= sd[0]
        design = np.ascontiguousarray(design).reshape(len(flat), 2, groups, -1)
        return likelihood.with_sd(design, np.ascontiguousarray(r), sd.reshape(len(flat), 2, groups))

    def error(self, delta: FloatArray) -> float:
        """About how many standard errors the polynomial's own error could move a peak at δ.

        The yardstick is the polynomial without the farthest node. An error in the values may shift
        every pair's score one way, while one in the slopes only reweights scores of mean zero.
        """
        t = self._to_t(delta)
        kept = np.arange(len(self.nodes)) != np.abs(self.nodes - t).argmax()
        weights = _lagrange(self.nodes, t)
        change = weights.copy()
        change[:, kept] -= _lagrange(self.nodes[kept], t)
        rows = np.vstack([change, weights[1]]) @ self.table
        values, slopes, size = np.sqrt(np.vecdot(rows, rows) / rows.shape[1])
        return float(np.sqrt(self.likelihood.field.n) * values + slopes / (size or 1))


def _flattened(moments: PairMoments) -> FloatArray:
    assert moments.sd is not None
    parts = moments.design[0], np.arctanh(moments.correlation[0]), np.log(moments.sd)
    return np.concatenate(parts, axis=None)


def _lagrange(nodes: FloatArray, t: float) -> FloatArray:
    """The nodes' weights in the polynomial's value at t, and in a second row in its slope."""
    value, slope = np.ones(len(nodes)), np.zeros(len(nodes))
    for j, node in enumerate(nodes):
        others = np.arange(len(nodes)) != j
        gaps = nodes[others] - node
        slope[others] = (slope[others] * (t - node) + value[others]) / gaps
        value[others] *= (t - node) / gaps
    return np.array([value, slope])
