"""Which of the three spatial coefficients are free, and how the others follow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import InputError

LAG_NAMES = ("lag_dest", "lag_origin", "lag_both")


@dataclass(frozen=True)
class LagRestriction:
    """The map from the free coefficients φ to δ = (λ, γ, ρ).

    Coefficients that are not `free` keep their `fixed` value, except that ρ = −λγ if `separable`.
    """

    free: tuple[int, ...] = (0, 1, 2)
    fixed: tuple[float, ...] = (0.0, 0.0, 0.0)
    separable: bool = False

    @classmethod
    def parse(cls, lags: str | Iterable[str]) -> "LagRestriction":
        """Read a model's `lags` option."""
        chosen = [lags] if isinstance(lags, str) or not isinstance(lags, Iterable) else list(lags)
        if chosen == ["all"]:
            return cls()
        if chosen == ["separable"]:
            return cls(free=(0, 1), separable=True)
        if any(name not in LAG_NAMES for name in chosen):
            raise InputError(
                f"lags must be 'all', 'separable' or a list drawn from {list(LAG_NAMES)}, "
                f"not {lags!r}."
            )
        return cls(free=tuple(i for i, name in enumerate(LAG_NAMES) if name in chosen))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(LAG_NAMES[i] for i in self.free)

    def holding(self, name: str, value: float) -> "LagRestriction":
        """This restriction with one more coefficient held at a value."""
        held = LAG_NAMES.index(name)
        fixed = tuple(value if i == held else old for i, old in enumerate(self.fixed))
        return replace(self, free=tuple(i for i in self.free if i != held), fixed=fixed)

    def expand(self, free: FloatArray) -> FloatArray:
        """δ(φ)."""
        delta = np.array(self.fixed)
        delta[list(self.free)] = free
        if self.separable:
            delta[2] = -delta[0] * delta[1]
        return delta

    def jacobian(self, free: FloatArray) -> FloatArray:
        """∂δ/∂φ′, with three rows."""
        jacobian = np.eye(3)
        if self.separable:
            jacobian[2, :2] = -self.expand(free)[1::-1]
        return jacobian[:, list(self.free)]

    def curvature(self, gradient: FloatArray) -> FloatArray:
        """Σₐ gradientₐ ∂²δₐ/∂φ∂φ′: what the restriction's bend adds to a Hessian."""
        if self.separable and len(self.free) == 2:
            return -gradient[2] * np.array([[0.0, 1.0], [1.0, 0.0]])
        return np.zeros((len(self.free), len(self.free)))

    def chain(
        self, free: FloatArray, gradient: FloatArray, hessian: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A function's gradient and Hessian in φ, from those in δ."""
        jacobian = self.jacobian(free)
        return jacobian.T @ gradient, jacobian.T @ hessian @ jacobian + self.curvature(gradient)
