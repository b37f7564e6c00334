"""The moments as piecewise polynomials in δ, so that a refit needs no factorization."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.inference.pairwise.likelihood import PairMoments
from spcore.probit.likelihood import PairLikelihood

_DEGREE = 7
_CELL_WIDTH = 1.25
_CACHE_BYTES = 1e9
# Lobatto nodes include the ends, so that neighbouring cells agree where they meet.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = np.arange(_DEGREE + 1)
# Applied to (1, u, u², …), these give each node's Lagrange polynomial and two derivatives in t.
_DIFFERENTIATE = np.diag(_POWERS[1:] * 2 / _CELL_WIDTH, 1)
_LAGRANGE = np.array([np.linalg.matrix_power(_DIFFERENTIATE, i) @ _TO_POWERS for i in range(3)])
# With two coefficients, the order of derivative in each for every row of `PairMoments`.
_ORDERS = ([0, 1, 0, 2, 1, 1, 0], [0, 0, 1, 0, 1, 1, 2])


@dataclass(frozen=True, eq=False)
class _Cell:
    """At each node, the flattened moments and the k × k map from γ to β.

    `error` is the relative size of the last Chebyshev coefficients.
    """

    values: FloatArray
    maps: FloatArray
    error: float


class InterpolatedMoments:
    """Chebyshev interpolation in t = log((δ − lower)/(upper − δ)), on cells built when first met.

    The logarithm sends the poles at the edges of the parameter space to infinity, so one width of
    cell serves everywhere. A cell's content depends on `centre` alone, never on which were built
    before, so every worker computes the same numbers.

    The design is made orthonormal at each t, and its coefficients are called γ. The likelihood is
    much closer to a quadratic in (γ, t) than in (β, δ), which halves the number of Newton steps.
    """

    def __init__(self, likelihood: PairLikelihood, centre: FloatArray) -> None:
        self._likelihood = likelihood
        self._lower, self._upper = likelihood.field.edges
        self._origin = self.to_t(centre).tolist()
        self._groups = likelihood.members.shape[1]
        self._split = 2 * self._groups * likelihood.k
        size = 8 * len(_NODES) ** len(centre) * (self._split + self._groups)
        require_memory(3 * size, f"a bootstrap of {likelihood.field.n:,} units")
        self._capacity = max(2, int(_CACHE_BYTES // size))
        self._cells: dict[tuple[int, ...], _Cell] = {}

    def to_t(self, delta: FloatArray) -> FloatArray:
        """The coordinate t of δ."""
        return np.log((delta - self._lower) / (self._upper - delta))

    def to_delta(self, t: FloatArray) -> FloatArray:
        """The inverse of `to_t`."""
        odds = np.exp(t)
        return (self._lower + odds * self._upper) / (1 + odds)

    def __call__(self, t: FloatArray) -> PairMoments:
        """The moments for γ, with two orders of derivative in t."""
        cell, weights = self._locate(t)
        flat = weights @ cell.values
        design = flat[:, : self._split].reshape(len(flat), 2, self._groups, -1)
        return PairMoments(design, flat[:, self._split :])

    def to_beta(self, t: FloatArray) -> tuple[FloatArray, float]:
        """The matrix that takes γ to β, and an estimate of the interpolation's relative error."""
        cell, weights = self._locate(t)
        return (weights[0] @ cell.maps).reshape(self._likelihood.k, -1), cell.error

    def _locate(self, t: FloatArray) -> tuple[_Cell, FloatArray]:
        """The cell that holds t, and its nodes' weights for each row of `PairMoments`."""
        places = [
            (x - zero) / _CELL_WIDTH for x, zero in zip(t.tolist(), self._origin, strict=True)
        ]
        keys = tuple(map(round, places))
        bases = [(2 * (place - round(place))) ** _POWERS @ _LAGRANGE for place in places]
        weights = bases[0]
        if len(bases) == 2:
            first, second = (basis[orders] for basis, orders in zip(bases, _ORDERS, strict=True))
            weights = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        return self._cells.get(keys) or self._build(keys), weights

    def _build(self, keys: tuple[int, ...]) -> _Cell:
        values = np.empty((len(_NODES) ** len(keys), self._split + self._groups))
        k = self._likelihood.k
        maps = np.empty((len(values), k * k))
        for i, node in enumerate(product(_NODES, repeat=len(keys))):
            t = self._origin + _CELL_WIDTH * (np.array(keys) + np.array(node) / 2)
            moments = self._likelihood.moments(self.to_delta(t))
            design = moments.design.reshape(-1, k)
            to_beta = np.linalg.inv(np.linalg.cholesky(design.T @ design / len(design))).T
            values[i] = np.append(design @ to_beta, moments.correlation)
            maps[i] = to_beta.ravel()
        table = values.reshape(*(len(_NODES),) * len(keys), -1)
        last = (np.tensordot(_TO_COEFFICIENTS[-1], table, (0, axis)) for axis in range(len(keys)))
        error = max(np.abs(part).max() for part in last) / np.abs(values).max()
        if len(self._cells) >= self._capacity:
            self._cells = {}
        cell = self._cells[keys] = _Cell(values, maps, float(error))
        return cell
