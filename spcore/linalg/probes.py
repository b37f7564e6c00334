"""Random probes: for signs z, E[zᵀAz] = tr(A) and E[z ∘ Az] = diag(A) (Hutchinson, 1990)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spcore._progress import progress_bar
from spcore._typing import FloatArray, IntArray

# Probes are stacked up to this many cells, enough to make Python's overhead negligible.
_STACK_CELLS = 1 << 18

REPLICATES = 16
"""The number of independent sets in which `Probes` come."""

PRODUCTS = 7
"""The number of probes that `sign_products` gives."""

TRIPLES = [(i - 1, j - 1, (i ^ j) - 1) for i in range(1, 8) for j in range(i + 1, 8) if i ^ j > j]
"""The sets of three columns of `sign_products` that multiply to one."""

QUADRUPLES = [tuple(i for i in range(PRODUCTS) if i not in triple) for triple in TRIPLES]
"""The sets of four that do."""

# Row i is one outcome of three signs, and column j − 1 the product of those that j's bits select.
_PRODUCT_TABLE = np.array([[(-1.0) ** (i & j).bit_count() for j in range(1, 8)] for i in range(8)])


def random_signs(rng: int | np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Independent draws of −1 and 1, from a seed or a generator."""
    return np.random.default_rng(rng).integers(0, 2, shape) * 2.0 - 1.0


def numbered_signs(seed: int, numbers: range, shape: tuple[int, ...]) -> FloatArray:
    """A stack of probes, each fixed by the seed and its number, however they are batched."""
    bits = [np.random.default_rng([seed, k]).integers(0, 2, shape, np.int8) for k in numbers]
    return (2 * np.array(bits) - 1).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Probes:
    """`count` probes. `places` gives each unit its position in an order that fixes its signs."""

    count: int
    seed: int
    places: IntArray | None = None

    def blocks(self, size: int) -> Iterator[FloatArray]:
        """The probes in blocks, each with one column for every replicate."""
        for batch in progress_bar(range(self.count // REPLICATES), label="probes"):
            [signs] = numbered_signs(self.seed, range(batch, batch + 1), (size, REPLICATES))
            yield signs if self.places is None else signs[self.places]


def sign_products(rng: np.random.Generator, size: int) -> FloatArray:
    """The seven products of three vectors of random signs, as columns.

    Any two are independent. Over the columns z of a set in `TRIPLES` or `QUADRUPLES`, the product
    of the Az has as its mean the row sums of the third or fourth powers of A's entries.
    """
    return _PRODUCT_TABLE[rng.integers(8, size=size)]


def probe_batches(count: int, cells: int) -> list[range]:
    """The numbers of `count` probes of `cells` entries each, cut into stacks."""
    width = max(_STACK_CELLS // cells, 1)
    return [range(first, min(first + width, count)) for first in range(0, count, width)]


def mean_and_error(readings: FloatArray, axis: int = 0) -> tuple[FloatArray, FloatArray]:
    """The mean of independent probes' readings along `axis`, and its standard error."""
    return readings.mean(axis), readings.std(axis, ddof=1) / np.sqrt(readings.shape[axis])


def deviations(readings: FloatArray) -> FloatArray:
    """Independent readings, one to a row, as E such that EᵀE is the covariance of their mean."""
    return (readings - readings.mean(axis=0)) / np.sqrt(len(readings) * (len(readings) - 1))


def unit_vectors(size: int, positions: IntArray) -> FloatArray:
    """Those columns of the identity, with a column of zeros for a position of −1."""
    vectors = np.zeros((size, len(positions)))
    vectors[positions, np.arange(len(positions))] = positions >= 0
    return vectors
