"""Probes that read a matrix's diagonal blocks for many units at once.

Units of one colour share a probe, each with a random sign. What they pass to one another is noise
with mean zero, and it is small because they lie far apart in the network.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.linalg.probes import random_signs
from spcore.panel.problem import PanelProblem
from spcore.panel.regression import column_blocks


@dataclass(frozen=True, eq=False)
class Colouring:
    """One of `count` colours for each unit, and a sign."""

    count: int
    colours: IntArray
    signs: FloatArray

    @classmethod
    def distinct(cls, units: int) -> Self:
        """A colour for each unit, which leaves no noise."""
        return cls(units, np.arange(units), np.ones(units))

    @classmethod
    def of(
        cls,
        problem: PanelProblem,
        count: int,
        rng: np.random.Generator,
        members: sparse.csr_array | None = None,
    ) -> Self:
        """Each unit in turn takes the colour of which it has the least nearby.

        Given `members`, with a row for each unit, its columns are coloured instead.
        """
        units = problem.units if members is None else members.shape[1]
        if count >= units:
            return cls.distinct(units)
        near = _closeness(problem, reach=2 * count)
        if members is not None:
            near = sparse.csr_array(members.T @ near @ members)
        starts, others, weights = near.indptr.tolist(), near.indices, near.data
        colours, ties = np.full(units, count), 1e-9 * weights.max() * rng.random((units, count))
        for unit in range(units):
            row = slice(starts[unit], starts[unit + 1])
            nearby = np.bincount(colours[others[row]], weights[row], count + 1)
            colours[unit] = (nearby[:count] + ties[unit]).argmin()
        return cls(count, colours, random_signs(rng, (units,)))

    @property
    def exact(self) -> bool:
        return self.count == len(self.colours)

    def with_new_signs(self, rng: np.random.Generator) -> Self:
        return replace(self, signs=random_signs(rng, self.signs.shape))

    def blocks(self, height: int) -> int:
        """How many blocks `probes` yields."""
        return len(list(column_blocks(self.count, height)))

    def probes(self, height: int) -> Iterator[FloatArray]:
        """A column of signs by unit for each colour, in blocks that suit `height` rows."""
        for block in column_blocks(self.count, height):
            yield (self.colours[:, None] == block) * self.signs[:, None]


def _closeness(problem: PanelProblem, reach: int) -> sparse.csr_array:
    """Weights between units that fall with each step apart, for about `reach` others of each."""
    units = problem.units
    step = sparse.eye_array(units, format="csr")
    for process in (problem.lag, problem.error):
        for matrix, scale in zip(process.matrices, process.scales, strict=False):
            links, copies = matrix.tocoo(), matrix.shape[0] // units
            entries = np.abs(links.data) / (8 * scale * copies)
            joined = sparse.csr_array(
                (entries, (links.row // copies, links.col // copies)), shape=step.shape
            )
            step = step + joined + joined.T
    near = step
    for _ in range(8):
        # Hubs would fill the next product.
        work = np.diff(step.indptr)[near.indices].sum()
        if near.nnz >= reach * units or work > 50 * reach * units:
            break
        near = near @ step
    return sparse.csr_array(near)
