"""The arguments pairs and match_at, and the pairs that they lead to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import check_option
from spcore._base.labels import counted, match_ids
from spcore._data import CrossSection, UnitRows, parameter_vector
from spcore._data.rows import refuse_repeats
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.inference.pairwise.field import LatentField
from spcore.inference.pairwise.matching import Matching, match, pair_gains


@dataclass(frozen=True, eq=False)
class Pairing:
    """Disjoint pairs of a field's units: those `given`, or else matched by `rule` on first use.

    Units are counted in the model's order.
    """

    field: LatentField
    rule: str
    given: IntArray | None
    match_at: FloatArray | None

    @classmethod
    def read(cls, inputs: CrossSection, pairs: Any, match_at: Any) -> Self:
        """The field and pairs of a model with at most one lag and one error matrix."""
        given, names = _given_pairs(pairs, inputs.rows), inputs.spatial.names
        if given is not None:
            if match_at is not None:
                raise InputError("match_at applies only to pairs='matched' and pairs='correlated'.")
            given = inputs.rows.place[given]
        elif match_at is not None:
            point = [match_at] * len(names) if np.isscalar(match_at) else match_at
            match_at = parameter_vector(point, names, "match_at")
        lag, error, _ = (next(iter(group), None) for group in inputs.matrices)
        rule = pairs if isinstance(pairs, str) else "given"
        return cls(LatentField(lag, error, given), rule, given, match_at)

    @cached_property
    def matching(self) -> Matching:
        """The best pairs under `rule`, by default halfway to the upper edge of the space."""
        delta = self.field.scale / 2 if self.match_at is None else self.match_at
        return match(pair_gains(self.field, delta, self.rule))

    @property
    def pairs(self) -> IntArray:
        """The two units of each pair, in a row."""
        return self.matching.pairs if self.given is None else self.given

    @property
    def alone(self) -> IntArray:
        """The units in no pair."""
        return np.flatnonzero(np.bincount(self.pairs.ravel(), minlength=self.field.n) == 0)

    @property
    def efficiency(self) -> float | None:
        """`Matching.efficiency`, if the pairs were matched."""
        return self.matching.efficiency if self.given is None else None

    def table(self, rows: UnitRows) -> pd.DataFrame:
        """The ids of each pair, as the argument `pairs` takes them."""
        labels, (first, second) = _pair_labels(rows), rows.order[self.pairs.T]
        return pd.DataFrame({"first": labels[first], "second": labels[second]})

    def unpaired(self, rows: UnitRows) -> pd.Index:
        """The ids of the units in no pair, in the caller's order."""
        return _pair_labels(rows)[np.sort(rows.order[self.alone])]

    def describe(self) -> str:
        """One line for a summary."""
        text, efficiency = f"{len(self.pairs):,} {self.rule}", self.efficiency
        if efficiency == 1:
            text += " (optimal)"
        elif efficiency is not None:
            text += f" (at least {np.floor(1000 * efficiency) / 10}% of the best gain)"
        alone = len(self.alone)
        return f"{text}, {counted(alone, 'unit')} alone" if alone else text


def _pair_labels(rows: UnitRows) -> pd.Index:
    """What a table of pairs calls each row: its id, or for arrays its position."""
    return rows.labels if rows.axis is None else pd.RangeIndex(len(rows))


def _given_pairs(pairs: Any, rows: UnitRows) -> IntArray | None:
    """The pairs as positions among the caller's rows, or None if they are to be matched."""
    n = len(rows.labels)
    if isinstance(pairs, str):
        check_option("pairs", pairs, ("matched", "correlated", "consecutive"))
        return np.arange(n - n % 2).reshape(-1, 2) if pairs == "consecutive" else None
    table = np.asarray(pairs, dtype=object)
    if table.ndim != 2 or table.shape[1] != 2:
        raise InputError(
            "pairs must be 'matched', 'correlated', 'consecutive' or ids in two columns; "
            f"this has shape {table.shape}."
        )
    members, labels = pd.Index(table.ravel().tolist()), _pair_labels(rows)
    if not members.isin(labels).all():
        labels = rows.labels
    if not labels.is_unique:
        raise InputError("pairs holds ids, but the index of data repeats. Name an id with unit=.")
    if len(table) == 0:
        return np.empty((0, 2), dtype=np.int64)
    found = match_ids(members, labels, what="pairs", where="the data")
    refuse_repeats(labels[found], "pairs")
    return found.reshape(-1, 2)
