"""What the public classes of the pairwise models have in common."""

from typing import Any

import pandas as pd

from spcore._base.labels import counted
from spcore._data import CrossSection, Design, Parameters, SpatialTerms, UnitRows, check_rank
from spcore._progress import staged_methods
from spcore.exceptions import InputError
from spcore.inference.pairwise.pairs import Pairing


@staged_methods
class PairedModel:
    """A cross-section's inputs, parameters and pairs."""

    def _read(
        self,
        model: str,
        design: Design,
        rows: UnitRows,
        spatial: SpatialTerms,
        pairs: Any,
        match_at: Any,
        extra: tuple[str, ...] = (),
    ) -> Design:
        """Check and keep the inputs, and return the design in the model's order."""
        # Neither ties in the matching nor simulated draws may depend on the order of the rows.
        self._inputs = inputs = CrossSection.of(design, rows.in_fixed_order(), spatial)
        design = inputs.design
        if not design.names:
            raise InputError(f"A {model} needs at least one regressor or an intercept.")
        if len(rows) <= (size := len(design.names) + len(spatial.names) + len(extra)):
            raise InputError(f"{counted(len(rows), 'row')} cannot determine {size} parameters.")
        self._parameters = Parameters.of(design, spatial, variance=extra)
        self.names = self._parameters.names
        check_rank(design.x, design.names, after="adding the spatial lags" if design.durbin else "")
        self._pairing = Pairing.read(inputs, pairs, match_at)
        return design

    def __repr__(self) -> str:
        response, terms = self._inputs.design.response or "y", ", ".join(self.names)
        return f"<{type(self).__name__}: {response} in {self._pairing.field.n:,} units; {terms}>"

    @property
    def pairs(self) -> pd.DataFrame:
        """The ids of each pair. Another model of the same units takes this table as `pairs`."""
        return self._pairing.table(self._inputs.rows)

    @property
    def unpaired(self) -> pd.Index:
        """The ids of the units that enter alone."""
        return self._pairing.unpaired(self._inputs.rows)

    @property
    def matching_efficiency(self) -> float | None:
        """The share of the best possible gain that matched pairs are certain to reach."""
        return self._pairing.efficiency
