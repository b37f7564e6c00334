"""A model's weights, brought into the order of its rows and named."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from spcore._data import weights_list
from spcore.exceptions import InputError
from spcore.inference import weights_label
from spcore.sarar.problem import Matrices
from spcore.weights import Weights


@dataclass(frozen=True, eq=False)
class Group:
    """The weights given as one argument: as they came, in the rows' order, and their names."""

    weights: tuple[Weights, ...]
    matrices: Matrices
    names: tuple[str, ...]

    def head(self, count: int) -> "Group":
        """The first `count` of them."""
        return Group(self.weights[:count], self.matrices[:count], self.names[:count])


@dataclass(frozen=True, eq=False)
class Layout:
    """The weights of the lags, the error process and the Durbin terms."""

    lag: Group
    error: Group
    durbin: Group

    @classmethod
    def build(
        cls,
        lag: Any,
        error: Any,
        durbin: Any,
        durbin_weights: Any,
        arrange: Callable[[Weights, str], sparse.csr_array],
    ) -> "Layout":
        """``arrange(weights, name)`` checks one matrix and returns it in the rows' order."""
        arranged: dict[int, sparse.csr_array] = {}

        def group(source: Any, role: str) -> Group:
            weights, names = weights_list(source, role)
            for item, name in zip(weights, names, strict=True):
                if id(item) not in arranged:
                    arranged[id(item)] = arrange(item, name)
            return Group(tuple(weights), tuple(arranged[id(w)] for w in weights), tuple(names))

        lags, errors = group(lag, "lag"), group(error, "error")
        if durbin is None or durbin is False:
            if durbin_weights is not None:
                raise InputError("durbin_weights needs durbin=True, or a list of terms to lag.")
            return cls(lags, errors, lags.head(0))
        if durbin_weights is not None:
            return cls(lags, errors, group(durbin_weights, "durbin_weights"))
        return cls(lags, errors, lags if lags.names else errors)

    @property
    def numbered_durbin(self) -> bool:
        """Whether the Durbin weights came as a list, so that their columns are numbered."""
        return any(name.endswith("]") for name in self.durbin.names)

    def describe(self) -> list[tuple[str, str]]:
        """A summary line for each matrix."""
        listed = self.lag.names + self.error.names
        own_durbin = self.durbin.names and self.durbin.names[0] not in listed
        return [
            (weights_label(name), weights.describe())
            for group in (self.lag, self.error, *([self.durbin] if own_durbin else []))
            for name, weights in zip(group.names, group.weights, strict=True)
        ]
