"""The arrays, grades and pairs of a spatial ordered probit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from spcore._typing import FloatArray, Seed
from spcore.inference.pairwise.problem import LatentProblem
from spcore.inference.pairwise.search import profile_height
from spcore.ordered.likelihood import GradeLikelihood, check_cuts


@dataclass(frozen=True, eq=False)
class OrderedProblem(LatentProblem):
    """`y` holds positions among `grades`. The parameters are β, δ and the cuts after the first."""

    grades: pd.Index

    @cached_property
    def likelihood(self) -> GradeLikelihood:
        return GradeLikelihood(self.pairing, self.x, len(self.grades))

    @property
    def response(self) -> FloatArray:
        """The response, as the likelihood takes it."""
        return self.likelihood.response(self.y)

    @property
    def values(self) -> FloatArray:
        """What each grade counts in a mean: its integer, or a category's position from 0."""
        named = isinstance(self.grades, pd.CategoricalIndex)
        return np.array(range(len(self.grades)) if named else self.grades, dtype=float)

    def cuts(self, theta: FloatArray) -> FloatArray:
        """All the cuts, beginning with 0."""
        free = theta[self.x.shape[1] + self.field.size :]
        check_cuts(free)
        return np.append(0.0, free)

    def limits(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """Each unit's standardised cuts between −∞ and ∞, in a row."""
        cuts = np.r_[-np.inf, self.cuts(theta), np.inf]
        return (cuts - self.latent_mean(theta, x)[:, None]) / self.latent_sd(theta)[:, :1]

    def probabilities(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """Each unit's chance of each grade, taken from the nearer tail."""
        limits = self.limits(theta, x)
        return np.abs(np.where(limits[:, :-1] > 0, np.diff(ndtr(-limits)), np.diff(ndtr(limits))))

    def draw(self, theta: FloatArray, rng: Seed) -> pd.Index:
        """The grade in which each y* falls."""
        return self.grades[np.searchsorted(self.cuts(theta), self.draw_latent(theta, rng))]

    def height(self, theta: FloatArray, axis: int, value: float) -> float:
        return profile_height(self.likelihood, self.response, theta, axis, value)


def cut_names(count: int) -> tuple[str, ...]:
    """The names of the free cuts among `count` grades."""
    return tuple(f"cut[{number}]" for number in range(2, count))
