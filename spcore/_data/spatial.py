"""The arguments lag, error, durbin and durbin_weights: their weights and their names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.labels import counted, describe_labels
from spcore._data.design import Design, add_durbin
from spcore.exceptions import InputError
from spcore.weights import Weights, as_weights, shared_matrix


@dataclass(frozen=True, eq=False)
class NamedWeights:
    """One coefficient's weights: a single matrix, or one for each of `periods`."""

    name: str
    listed: tuple[Weights, ...]
    periods: pd.Index | None = None

    @property
    def weights(self) -> Weights:
        """The weights, where they do not change by period."""
        return self.listed[0]

    def describe(self) -> str:
        """One line for a summary."""
        if self.periods is None:
            return self.weights.describe()
        kinds = dict.fromkeys(weights.normalization for weights in self.listed)
        return f"changing by period, {' or '.join(kinds)}"


class SpatialMatrices(NamedTuple):
    """The matrices of `SpatialTerms`, in a model's order."""

    lag: tuple[sparse.csr_array, ...]
    error: tuple[sparse.csr_array, ...]
    durbin: tuple[sparse.csr_array, ...]


@dataclass(frozen=True, eq=False)
class SpatialTerms:
    """The weights of the lags, of the error process and of the Durbin terms.

    `durbin` holds its own weights, or else those of `lag`, or else those of `error`. It is empty
    unless `durbin_terms` asks for spatial lags of regressors.
    """

    lag: tuple[NamedWeights, ...]
    error: tuple[NamedWeights, ...]
    durbin: tuple[NamedWeights, ...]
    durbin_terms: Any

    @property
    def names(self) -> tuple[str, ...]:
        """The spatial coefficients: ``lag`` and ``error``, or ``lag[1]`` … for a list."""
        return tuple(item.name for item in self.lag + self.error)

    @property
    def distinct(self) -> tuple[NamedWeights, ...]:
        """Every named entry once."""
        return tuple({item.name: item for item in self.lag + self.error + self.durbin}.values())

    @property
    def weights(self) -> list[Weights]:
        """Every matrix that was given, those of the lag first."""
        return [weights for item in self.distinct for weights in item.listed]

    def head(self, p: int, q: int) -> Self:
        """The first p lag and q error weights, with the same Durbin terms."""
        return replace(self, lag=self.lag[:p], error=self.error[:q])

    def map(self, change: Callable[[Weights, str], Weights]) -> Self:
        """The terms with ``change(weights, name)`` in place of each matrix."""
        done: dict[int, Weights] = {}
        for item in self.distinct:
            for weights in item.listed:
                if id(weights) not in done:
                    done[id(weights)] = change(weights, item.name)
        lag, error, durbin = (
            tuple(replace(item, listed=tuple(done[id(w)] for w in item.listed)) for item in group)
            for group in (self.lag, self.error, self.durbin)
        )
        return replace(self, lag=lag, error=error, durbin=durbin)

    def matrices(self, place: Callable[[NamedWeights], sparse.csr_array]) -> SpatialMatrices:
        """The matrices that `place` makes. Weights that serve twice give one shared matrix."""
        done: dict[int, sparse.csr_array] = {}

        def once(item: NamedWeights) -> sparse.csr_array:
            key = id(item.weights if item.periods is None else item)
            if key not in done:
                done[key] = place(item)
            return done[key]

        groups = self.lag, self.error, self.durbin
        return SpatialMatrices(*(tuple(map(once, group)) for group in groups))

    def add_durbin(
        self, design: Design, matrices: Sequence[Any], *, number_one: bool = True, **options: Any
    ) -> Design:
        """The design with its Durbin columns: ``W:x``, or ``W[2]:x`` if the weights are a list.

        Without `number_one`, a list of one matrix gives ``W:x``.
        """
        listed = any(item.name.endswith("]") for item in self.durbin)
        numbered = len(self.durbin) > 1 or (listed and number_one)
        return add_durbin(design, list(matrices), self.durbin_terms, numbered=numbered, **options)


def read_spatial(
    lag: Any, error: Any, durbin: Any, durbin_weights: Any, *, by_period: bool = False
) -> SpatialTerms:
    """Read a model's four spatial arguments. `by_period` allows mappings from period to weights."""
    lags, errors = (
        read_weights(w, role, by_period) for w, role in ((lag, "lag"), (error, "error"))
    )
    if durbin is None or durbin is False:
        if durbin_weights is not None:
            raise InputError(
                "durbin_weights needs durbin=True, or a list of terms to lag: it has no use "
                "without durbin."
            )
        return SpatialTerms(lags, errors, (), None)
    own = read_weights(durbin_weights, "durbin_weights", by_period)
    return SpatialTerms(lags, errors, own or lags or errors, durbin)


def read_weights(source: Any, name: str, by_period: bool = False) -> tuple[NamedWeights, ...]:
    """No, one or several weights, each with its coefficient's name."""
    if source is None:
        return ()
    if not isinstance(source, list | tuple) or _is_nested_matrix(source):
        return (_named(source, name, by_period),)
    return tuple(_named(item, f"{name}[{i + 1}]", by_period) for i, item in enumerate(source))


def _is_nested_matrix(rows: Sequence[Any]) -> bool:
    first = rows[0] if rows else None
    return isinstance(first, list | tuple) and len(first) > 0 and np.isscalar(first[0])


def _named(source: Any, name: str, by_period: bool) -> NamedWeights:
    if not (by_period and isinstance(source, Mapping)):
        return NamedWeights(name, (as_weights(source, name),))
    if not source:
        raise InputError(f"{name} is an empty mapping: give weights for each period.")
    listed = tuple(as_weights(item, f"{name} for period {key!r}") for key, item in source.items())
    return NamedWeights(name, listed, pd.Index(list(source)))


def check_diagonal(weights: Weights, name: str = "lag") -> None:
    """Refuse weights in which a unit is its own neighbour."""
    diagonal = shared_matrix(weights).diagonal()
    if diagonal.any():
        own = weights.ids[diagonal != 0]
        raise InputError(
            f"The {name} weights have a non-zero diagonal for {counted(len(own), 'unit')}: "
            f"{describe_labels(own)}. A unit cannot be its own neighbour: use "
            "Weights(...).without_diagonal(), and then standardise."
        )


def weights_matrix(weights: Weights, name: str = "lag") -> sparse.csr_array:
    """The matrix of a model's weights, in their own order and shared with them: do not change it.

    It must have some links and a zero diagonal.
    """
    if shared_matrix(weights).nnz == 0:
        raise InputError(f"The {name} weights have no links: every unit is an island.")
    check_diagonal(weights, name)
    return shared_matrix(weights)
