"""The model log E y = offset + η, where η = Z(Xβ + Dα), Z = (I − A(δ))⁻¹ and D holds dummies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import gammaln, kl_div, xlogy

from spcore._base.checks import check_option
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.exceptions import ConvergenceError, InputError

T = TypeVar("T")

# The largest logarithms of a mean that a float can hold, and that NumPy can draw a count from.
_LARGEST, _LARGEST_COUNT = 709.0, 43.0
_MAX_GRADIENT_STEPS = 2000
# Up to this many effects, and entries in all, a solve for each costs less than the iterations.
_FEW_EFFECTS, _FEW_ENTRIES = 120, 10_000_000
_RIDGE = 1e-12


class EffectDummies(ABC):
    """The matrix D of a model's effects, which has `size` columns. Its methods map rows."""

    size: int

    @abstractmethod
    def spread(self, effects: FloatArray) -> FloatArray:
        """Dα."""

    @abstractmethod
    def sums(self, values: FloatArray) -> FloatArray:
        """Dᵀv."""

    @abstractmethod
    def solver(self, weight: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """Multiplication by a generalised inverse of DᵀHD, for H = diag(weight)."""

    @abstractmethod
    def leverage(self, weight: FloatArray) -> FloatArray:
        """The diagonal of HD(DᵀHD)⁻Dᵀ."""


class LagFilter(ABC):
    """I − A(δ) at one δ in the parameter space. Its methods map rows."""

    @abstractmethod
    def solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """Zv or Zᵀv, in a new array."""

    def solve_to(self, tol: float, values: FloatArray, transpose: bool = False) -> FloatArray:
        """`solve`, which an iteration may stop at that relative error."""
        return self.solve(values, transpose)

    @abstractmethod
    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """(I − A)v or its transpose."""

    @abstractmethod
    def slopes(self, vector: FloatArray, transpose: bool = False) -> FloatArray:
        """∂A/∂δₐ, or its transpose, times one vector: a row for each a."""

    def curvature(self, left: FloatArray, right: FloatArray) -> FloatArray | float:
        """leftᵀ(∂²A/∂δ∂δᵀ)right."""
        return 0.0


@dataclass(frozen=True, eq=False)
class ExponentialMean(ABC):
    """A model's arrays. Cells that are not `present` hold zeros, and are no part of it.

    The parameters are β and then δ, whose natural units are `scales`.
    """

    y: FloatArray
    present: BoolArray
    offset: FloatArray | float
    dummies: EffectDummies | None
    names: tuple[str, ...]
    scales: FloatArray

    @abstractmethod
    def regressors(self) -> FloatArray:
        """Xᵀ, in a new array."""

    @abstractmethod
    def contains(self, lags: FloatArray) -> bool:
        """Whether δ lies in the parameter space."""

    @abstractmethod
    def _new_filter(self, lags: FloatArray) -> LagFilter: ...

    @abstractmethod
    def describe(self, cells: BoolArray) -> str:
        """A count of these cells and the first few, for a message."""

    @property
    def k(self) -> int:
        """The number of regressors."""
        return len(self.names) - len(self.scales)

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def filter(self, lags: FloatArray) -> LagFilter:
        """The filter at δ, or `ParameterSpaceError`."""
        return self._recall("filter", lags, lambda: self._new_filter(lags.copy()))

    def filtered_dummies(self, lags: FloatArray) -> FloatArray | None:
        """(ZD)ᵀ, if it is small."""
        dummies = self.dummies
        if dummies is None or dummies.size > min(_FEW_EFFECTS, _FEW_ENTRIES / len(self.y)):
            return None
        solve = self.filter(lags).solve
        return self._recall("dummies", lags, lambda: solve(dummies.spread(np.eye(dummies.size))))

    def _recall(self, name: str, lags: FloatArray, make: Callable[[], T]) -> T:
        """What was last made under `name`, if at these lags: a search stays at each for a while."""
        known = self._recent.get(name)
        if known is None or known[0] != lags.tolist():
            self._recent[name] = known = lags.tolist(), make()
        return known[1]

    @cached_property
    def _recent(self) -> dict[str, tuple[list[float], Any]]:
        return {}

    @cached_property
    def unweighted(self) -> Callable[[FloatArray], FloatArray]:
        """Multiplication by (DᵀD)⁻."""
        assert self.dummies is not None
        return self.dummies.solver(self.present.astype(np.float64))

    @cached_property
    def filters_effects(self) -> bool:
        """Whether Z takes effects to something other than effects.

        If not, the same means are η = ZXβ + Dα, and α stands for those effects throughout.
        """
        if self.dummies is None or not len(self.scales):
            return False
        probe = self.dummies.spread(np.random.default_rng(0).normal(size=(1, self.dummies.size)))
        lagged = self.filter(0 * self.scales).slopes(probe[0]) * self.scales[:, None]
        lagged -= self.dummies.spread(self.unweighted(self.dummies.sums(lagged)))
        return bool(np.abs(lagged).max() > 1e-9)

    @cached_property
    def depends_on_units(self) -> bool:
        """Whether no change of β or α can multiply all means alike, at some lags.

        Then the response in other units is another model. It takes S1 in the span of X and D.
        """
        if not len(self.scales):
            return False
        ones = self.present.astype(np.float64)
        wanted = np.vstack([ones, self.filter(0 * self.scales).slopes(ones) * self.scales[:, None]])
        x, project = self.regressors(), EffectProjection(self, 0 * self.scales, ones)
        for columns in (wanted, x):
            project.remove(columns, 0.0)
        wanted -= solve_scaled(x @ x.T, x @ wanted.T).T @ x
        return bool(np.abs(wanted[0]).max() < 1e-3 < np.abs(wanted[1:]).max())

    @cached_property
    def empty(self) -> BoolArray:
        """The cells that have an effect whose responses are all zero."""
        if self.dummies is None:
            return np.zeros(len(self.y), dtype=bool)
        return self.dummies.spread(1.0 * (self.dummies.sums(self.y[None]) == 0))[0] > 0

    @cached_property
    def live(self) -> BoolArray:
        """The cells whose mean is not zero. An empty cell's is, if its effect can reach −∞."""
        return self.present if self.filters_effects else self.present & ~self.empty

    @cached_property
    def loglik_constant(self) -> float:
        """The part of the Poisson log-likelihood that a perfect fit has too, before its means."""
        y = self.y[self.y > 0]
        return float((xlogy(y, y) - y - gammaln(y + 1)).sum())

    def index(self, params: FloatArray, effects: FloatArray) -> FloatArray:
        """η."""
        return self.index_of(params[: self.k] @ self.regressors(), params[self.k :], effects)

    def index_of(self, trend: FloatArray, lags: FloatArray, effects: FloatArray) -> FloatArray:
        """η where Xβ is `trend`."""
        solve = self.filter(lags).solve
        if self.dummies is None:
            return solve(trend[None])[0]
        spread = self.dummies.spread(effects[None])
        return (solve(trend + spread) if self.filters_effects else solve(trend[None]) + spread)[0]

    def inside(self, lags: FloatArray, effects: FloatArray) -> FloatArray:
        """The effects in Z(Xβ + Dα) that the fit's own stand for."""
        if self.dummies is None or self.filters_effects:
            return effects
        filtered = self.filter(lags).apply(self.dummies.spread(effects[None]))
        return self.unweighted(self.dummies.sums(filtered))[0]

    def log_means(self, index: FloatArray) -> FloatArray:
        """log E y at η, which is −∞ where the mean is zero."""
        return np.where(self.live, index + self.offset, -np.inf)

    def means(self, index: FloatArray) -> FloatArray:
        """E y at η, with infinity where it overflows."""
        with np.errstate(over="ignore"):
            return np.exp(index + self.offset, out=np.zeros(len(index)), where=self.live)


class EffectProjection:
    """Least squares with weights H on B = ∂η/∂αᵀ, which is D or else ZD.

    A small ZD is formed. Otherwise its equations are solved by conjugate gradients, whose
    preconditioner would be exact if ZD were DT for some T, with the inverse (DᵀD)⁻DᵀSD.
    """

    _solver: Callable[[FloatArray], FloatArray] | None

    def __init__(self, mean: ExponentialMean, lags: FloatArray, weight: FloatArray) -> None:
        self._mean, self._weight = mean, weight
        self._filter = mean.filter(lags) if mean.filters_effects and lags.any() else None
        self._columns = None if self._filter is None else mean.filtered_dummies(lags)
        if self._columns is not None:
            gram = self._columns * weight @ self._columns.T
            # The ridge picks a value for each constant that sets of effects share.
            gram.flat[:: len(gram) + 1] += np.where(gram.diagonal(), _RIDGE * gram.diagonal(), 1)
            factor = cho_factor(gram)
            self._solver = lambda sums: cho_solve(factor, sums.T).T
        else:
            self._solver = None if mean.dummies is None else mean.dummies.solver(weight)

    def __call__(
        self, weighted: FloatArray, tol: float, squares: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """a = (BᵀHB)⁻Bᵀt and Ba, for each row t of `weighted`.

        The error is `tol` times the root of `squares`, by default the length of Ba.
        """
        dummies, filter = self._mean.dummies, self._filter
        if dummies is None or self._solver is None:
            return np.empty((len(weighted), 0)), np.zeros(weighted.shape)
        if filter is None:
            effects = self._solver(dummies.sums(weighted))
            return effects, dummies.spread(effects)
        if self._columns is not None:
            effects = self._solver(weighted @ self._columns.T)
            return effects, effects @ self._columns

        def precondition(sums: FloatArray) -> FloatArray:
            assert self._solver is not None
            spread = dummies.spread(self._mean.unweighted(sums))
            spread = dummies.spread(self._solver(dummies.sums(filter.apply(spread, True))))
            return self._mean.unweighted(dummies.sums(filter.apply(spread)))

        # The sums of a score cancel, so without `squares` the first solve must be close.
        rough = max(tol / 30, 1e-12)
        first = min(rough, 1e-9) if squares is None else rough
        residual = dummies.sums(filter.solve_to(first, weighted, True))
        effects, fitted = np.zeros(residual.shape), np.zeros(weighted.shape)
        direction = precondition(residual)
        size = _dots(residual, direction)
        goal = tol**2 * (size if squares is None else squares)
        rows = np.flatnonzero(size > goal)
        for _ in range(_MAX_GRADIENT_STEPS):
            if not len(rows):
                break
            moved = filter.solve_to(rough, dummies.spread(direction[rows]))
            pushed = moved * self._weight
            length = (size[rows] / _dots(moved, pushed))[:, None]
            effects[rows] += length * direction[rows]
            fitted[rows] += length * moved
            residual[rows] -= length * dummies.sums(filter.solve_to(rough, pushed, True))
            scaled = precondition(residual[rows])
            previous, size[rows] = size[rows], _dots(residual[rows], scaled)
            direction[rows] = scaled + (size[rows] / previous)[:, None] * direction[rows]
            rows = rows[size[rows] > goal[rows]]
        else:
            raise ConvergenceError(
                "The equations of the fixed effects did not converge: the lags are at the edge of "
                "their space, or some effects are barely determined."
            )
        return effects, fitted

    def remove(self, columns: FloatArray, tol: float) -> FloatArray:
        """Overwrite the rows of `columns` with their residuals, and return their coefficients."""
        if self._solver is None:
            return np.empty((len(columns), 0))
        weighted = columns * self._weight
        effects, fitted = self(weighted, tol, _dots(columns, weighted))
        columns -= fitted
        return effects


def solve_scaled(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """A solution of a symmetric system that may be singular, whatever the units of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    solved = np.linalg.lstsq(matrix / scale / scale[:, None], (right.T / scale).T, rcond=1e-15)[0]
    return (solved.T / scale).T


def weighted_gram(columns: FloatArray, weight: FloatArray) -> FloatArray:
    """JᵀHJ for the rows Jᵀ of `columns`."""
    return np.reshape([columns @ (one * weight) for one in columns], (len(columns),) * 2)


def _dots(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", a, b)


def check_response(mean: ExponentialMean, name: str) -> None:
    """Refuse a response that no exponential mean can describe."""
    if (negative := mean.y < 0).any():
        raise InputError(
            f"The response {name!r} cannot be negative, but is for {mean.describe(negative)}. "
            "Give counts or amounts in levels, and not their logarithms."
        )
    if not mean.y.any():
        raise InputError(f"The response {name!r} is zero throughout, so there is nothing to fit.")
    if np.ptp(mean.y[mean.present]) == 0 == np.ptp(mean.offset):
        raise InputError(f"The response {name!r} has only one value.")
    if not 1e-100 < mean.y.max() < 1e100:
        raise InputError(f"The response {name!r} reaches {mean.y.max():.3g}: rescale it.")


def residuals_of(y: FloatArray, mu: FloatArray, kind: str) -> FloatArray:
    """The residuals that the option `kind` names."""
    check_option("kind", kind, ("response", "reduced", "pearson", "deviance"))
    if kind == "pearson":
        return np.divide(y - mu, np.sqrt(mu), out=np.zeros(len(y)), where=mu > 0)
    return np.sign(y - mu) * np.sqrt(2 * kl_div(y, mu).clip(0)) if kind == "deviance" else y - mu


def exponentiate(log_mean: FloatArray) -> FloatArray:
    """The means, or an error where no float can hold them."""
    _require_below(log_mean, _LARGEST, "hold")
    return np.exp(log_mean)


def draw_counts(log_mean: FloatArray, rng: Seed) -> FloatArray:
    """Independent Poisson counts."""
    _require_below(log_mean, _LARGEST_COUNT, "draw counts from")
    return np.random.default_rng(rng).poisson(np.exp(log_mean)).astype(np.float64)


def _require_below(log_mean: FloatArray, limit: float, purpose: str) -> None:
    if log_mean.max() > limit:
        raise InputError(
            f"The mean reaches exp({log_mean.max():.4g}), which is too large to {purpose}. "
            "Check the units of the regressors, and the parameters."
        )
