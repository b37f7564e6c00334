"""What keeps its standard error when some coefficients run off to infinity."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from spcore._typing import BoolArray, FloatArray
from spcore.inference.impacts import Effect

# A unit step along a direction moves an effect that has a limit by less than this many errors.
_STILL = 0.01


@dataclass(frozen=True, eq=False)
class Separation:
    """The rows of `directions` lower the index of the separated rows by about one, and no other.

    `covariance` is right for functions that do not change along them, and arbitrary for the rest.
    """

    directions: FloatArray
    covariance: FloatArray

    @property
    def unbounded(self) -> BoolArray:
        """The parameters that have no limit."""
        return np.asarray(self.directions.any(axis=0))

    def blanked(self) -> FloatArray:
        """The covariance with NaN for those."""
        return np.where(self.unbounded | self.unbounded[:, None], np.nan, self.covariance)

    def settled(self, effect: Effect, columns: ArrayLike) -> Effect:
        """The effect of a change in these `columns`, with errors wherever the data bound it.

        An effect on the mean depends on every coefficient, but the separated rows add nothing.
        """
        errors = effect.std_errors(self.covariance)
        drift = np.abs(effect.gradient @ self.directions[:, effect.positions].T).max(axis=-1)
        loose = (drift > _STILL * errors) | np.isin(columns, np.flatnonzero(self.unbounded)).any()
        shared = {one.name: getattr(effect, one.name) for one in fields(Effect)}
        return _SettledEffect(**shared, errors=np.where(loose, np.nan, errors))


@dataclass(frozen=True, eq=False, kw_only=True)
class _SettledEffect(Effect):
    errors: FloatArray

    def std_errors(self, covariance: FloatArray) -> FloatArray:
        return self.errors
