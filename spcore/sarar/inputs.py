"""What the caller gave a SARAR model, and the checks that its coefficients are identified."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spcore._base.aliases import RowLabels
from spcore._base.labels import counted
from spcore._data import (
    Absorbed,
    AbsorbLike,
    CrossSection,
    Design,
    SpatialTerms,
    UnitRows,
    check_rank,
    read_absorb,
    read_obs_weights,
)
from spcore._data.rows import is_name
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.inference.clusters import Clusters
from spcore.inference.dependence import ErrorDependence
from spcore.inference.instruments import check_identified, orthonormal
from spcore.sarar.problem import SARARProblem


@dataclass(frozen=True, eq=False)
class SARARInputs(CrossSection):
    """A cross-section with any absorbed effects, and any observation weights and their column."""

    absorbed: Absorbed | None = None
    obs_weights: FloatArray | None = None
    weights_column: Hashable | None = None

    @classmethod
    def read(
        cls,
        design: Design,
        rows: UnitRows,
        spatial: SpatialTerms,
        absorb: AbsorbLike | None,
        obs_weights: RowLabels | None,
    ) -> Self:
        """From a design in the caller's order and without its Durbin columns."""
        absorbed = read_absorb(absorb, rows)
        within = absorbed.projection().residuals if absorbed else np.asarray
        base = CrossSection.of(design, rows, spatial, within=within)
        weights = read_obs_weights(obs_weights, rows)
        name = obs_weights if is_name(obs_weights) else None
        return cls(base.design, rows, spatial, base.matrices, absorbed, weights, name)

    def problem(self) -> SARARProblem:
        """The arrays to estimate from. Without a response, y is zero."""
        design, (lag, error, _) = self.design, self.matrices
        plain = SARARProblem(
            design.y if design.y.size else np.zeros(len(design.x)),
            design.x,
            lag,
            error,
            design.has_reference,
            design.instruments,
            self.absorbed.dummies if self.absorbed else None,
            self.fixed_places,
        )
        return plain if self.obs_weights is None else plain.weighted(self.obs_weights)

    def fixed_places(self) -> IntArray:
        """Each row's position in an order that the caller's does not change."""
        return self.rows.in_fixed_order().place

    def nested_effects(self, dependence: ErrorDependence | None) -> int:
        """How many effects, beyond one intercept, lie within clusters."""
        if self.absorbed is None or not isinstance(dependence, Clusters):
            return 0
        nested = tuple(one for one in self.absorbed.sets if dependence.nests(one.codes))
        return Absorbed(nested).rank - 1 if nested else 0


def check_estimable(inputs: SARARInputs, problem: SARARProblem, names: Sequence[str]) -> None:
    """Refuse a model whose coefficients the data cannot determine, and name the cause."""
    response, absorbed = inputs.design.response, inputs.absorbed
    if problem.n <= len(names) + problem.rank:
        effects = f" and {counted(problem.rank, 'absorbed effect')}" if absorbed else ""
        raise InputError(
            f"The model has {counted(len(names), 'coefficient')}{effects} but only "
            f"{counted(problem.n, 'row')}."
        )
    size, within = problem.k + problem.p, problem.within().residuals
    columns = within(problem.columns)
    try:
        check_rank(columns, (*names[:size], response), before=problem.columns if absorbed else None)
    except InputError:
        # Look again, piece by piece, to name the cause.
        check_rank(problem.x, names[: problem.k])
        if absorbed:
            absorbed.check_regressors(problem.unweighted.x, names[: problem.k])
        if np.ptp(problem.unweighted.y) == 0:
            raise InputError(f"The response {response!r} is constant.") from None
        after = "adding the spatial lags of the response"
        check_rank(columns[:, :-1], names[:size], after=after, before=problem.columns[:, :-1])
        raise InputError(
            f"The regressors{' and fixed effects' if absorbed else ''} explain {response!r} "
            "exactly, which leaves no error to model."
        ) from None
    if problem.q > 1:
        probe = np.sin(np.arange(1.0, problem.n + 1) ** 2)
        lags = np.column_stack([m @ probe for m in problem.error])
        check_rank(lags, names[size:], after="lagging the errors")
    if found := problem.instruments:
        check_identified(
            columns[:, found.endogenous],
            columns[:, found.exogenous(problem.k)],
            orthonormal(within(found.values), found.values),
            [names[j] for j in found.endogenous],
        )
