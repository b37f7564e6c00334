"""Effects on the probability of a grade, or on the mean grade."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, Multipliers
from spcore.inference.latent import Link
from spcore.inference.multipliers import InverseFilter
from spcore.inference.pairwise.multipliers import (
    NormalLink,
    lag_inverse,
    link_multipliers,
    reciprocal,
)
from spcore.ordered.problem import OrderedProblem


@dataclass(frozen=True, eq=False)
class GradeLink(Link):
    """Σ wⱼ P(y* > cutⱼ), from each weight and its link: any mean over grades, up to a constant."""

    steps: tuple[tuple[float, NormalLink], ...]

    def mean(self, index: FloatArray) -> FloatArray:
        return sum((weight * link.mean(index) for weight, link in self.steps), 0 * index)

    def slope(self, index: FloatArray) -> FloatArray:
        return sum((weight * link.slope(index) for weight, link in self.steps), 0 * index)


@dataclass(frozen=True, eq=False)
class GradeMultipliers:
    """What the effects on all grades share. Without `slopes` they treat δ as known."""

    inputs: CrossSection
    problem: OrderedProblem
    estimates: FloatArray
    slopes: bool = True

    def on(self, values: FloatArray, request: EffectRequest) -> Multipliers:
        """The effects on the mean of a variable that has these `values` in the grades."""
        cuts = self.problem.cuts(self.estimates)
        table = np.zeros((len(cuts), 1 + len(self.estimates)))
        table[:, 0], table[1:, table.shape[1] - len(cuts) + 1 :] = cuts, np.eye(len(cuts) - 1)
        steps = zip(np.diff(values), table, strict=True)
        link = GradeLink(tuple((rise, NormalLink(self._scale, cut)) for rise, cut in steps if rise))
        return link_multipliers(self.inputs, self._inverse, link, self.estimates, request)

    @cached_property
    def _scale(self) -> FloatArray:
        return reciprocal(self.problem.latent_sd(self.estimates, slopes=self.slopes))

    @cached_property
    def _inverse(self) -> InverseFilter:
        return lag_inverse(self.inputs, self.problem.field, self.estimates, self.slopes)
