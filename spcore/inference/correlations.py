"""Statistics on the correlations between the series of all pairs of units.

Values are units by periods, with NaN in the gaps. A pair's correlation r is over the Tᵢⱼ periods
that both units have, and counts if there are three or more in which both vary.
"""

from collections.abc import Iterator

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import progress_bar
from spcore.linalg.probes import random_signs

_BLOCK_PAIRS = 1 << 19
_FEWEST_PERIODS = 3


def cd_statistic(values: FloatArray, studentised: bool = False) -> float:
    """Pesaran's CD, Σ √Tᵢⱼ rᵢⱼ over the root of the number of pairs.

    `studentised` divides by the root of Σ Tᵢⱼ rᵢⱼ² instead, which stays right with few periods
    and under serial correlation.
    """
    x, (n, periods) = _centred(values), values.shape
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    if periods >= _FEWEST_PERIODS and n > 1 and lengths.all() and not np.isnan(values).any():
        z = x / lengths
        gram = z.T @ z if periods < n else z @ z.T
        total, pairs = np.sqrt(periods) * (np.sum(z.sum(axis=0) ** 2) - n) / 2, n * (n - 1) / 2
        squares = periods * (np.vdot(gram, gram) - n) / 2
    else:
        total = squares = pairs = 0.0
        for _, r, counts in _pairs(values):
            scaled = np.sqrt(counts) * r
            total, squares = total + scaled.sum(), squares + np.vdot(scaled, scaled)
            pairs += np.count_nonzero(counts)
    return _ratio(total, squares if studentised else pairs)


def weighted_cd_statistic(values: FloatArray, rng: np.random.Generator) -> float:
    """Juodis and Reese's (2022) CD, for series from which the periods' means were removed.

    Each unit gets a random sign, and the power comes from adding every |r| above 2√(log n / Tᵢⱼ).
    That limit is widened by Bartlett's factor for the series' mean autocorrelations.
    """
    x, (n, periods) = _centred(values), values.shape
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    z = np.divide(x, lengths, out=np.zeros(x.shape), where=lengths > 0)
    gram = z.T @ z / max(np.count_nonzero(lengths), 1)
    widening = 1 + 2 * sum(gram.trace(lag) ** 2 for lag in range(1, periods))
    signs, limit = random_signs(rng, (n,)), 2 * np.sqrt(widening * np.log(n))
    total = squares = strong = 0.0
    for first, r, counts in _pairs(values):
        scaled = np.sqrt(counts) * r
        total += float(signs[first : first + len(r)] @ scaled @ signs[first:])
        squares += np.vdot(scaled, scaled)
        strong += np.abs(r[np.abs(scaled) > limit]).sum()
    return _ratio(total, squares) + float(strong)


def _centred(values: FloatArray) -> FloatArray:
    """Deviations from each unit's mean, with zero in the gaps."""
    seen = ~np.isnan(values)
    means = np.nansum(values, axis=1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    return np.where(seen, values - means, 0)


def _pairs(values: FloatArray) -> Iterator[tuple[int, FloatArray, FloatArray]]:
    """r and Tᵢⱼ between a few units from `first` on and all later ones; zero for no pair."""
    x, seen, n = _centred(values), 1.0 - np.isnan(values), len(values)
    squares, height = x * x, max(_BLOCK_PAIRS // n, 1)
    for first in progress_bar(range(0, n, height), None, label="Correlations"):
        own, rest = slice(first, first + height), slice(first, None)
        counts = seen[own] @ seen[rest].T
        shares = 1 / np.maximum(counts, 1)
        left, right = x[own] @ seen[rest].T, seen[own] @ x[rest].T
        usable, spread = np.triu(counts >= _FEWEST_PERIODS, 1), np.ones(counts.shape)
        for sums, raw in (
            (left, squares[own] @ seen[rest].T),
            (right, seen[own] @ squares[rest].T),
        ):
            centred = raw - sums * sums * shares
            usable &= centred > 1e-12 * raw
            spread *= centred
        products = x[own] @ x[rest].T - left * right * shares
        yield first, usable * products / np.sqrt(np.where(usable, spread, 1)), usable * counts


def _ratio(total: float, variance: float) -> float:
    if not variance > 0:
        raise InputError(
            f"The CD test needs two units that vary over the same {_FEWEST_PERIODS} periods."
        )
    return float(total / np.sqrt(variance))
