"""What a ``cov_type`` means for the units' estimates, and for their mean group."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spcore._base.labels import describe_labels
from spcore.exceptions import InputError
from spcore.hsar.problem import HSARProblem
from spcore.hsar.serial import PeriodMixing
from spcore.inference import ErrorDependence, Notice, inconsistency_notice
from spcore.inference.hac import PeriodKernel

COV_TYPES = ("sandwich", "observed", "kurtosis", "cluster", "hac", "driscoll_kraay")
COV_ALIASES = {"hessian": "observed"}


@dataclass(frozen=True, eq=False)
class HSARCovariance:
    """`units` names the units' own covariance, which any `mixing` makes robust over time.

    `across` says which units' estimates may be correlated in a mean group.
    """

    units: str
    mixing: PeriodMixing | None = None
    across: ErrorDependence | None = None

    @classmethod
    def of(cls, cov_type: str, dependence: ErrorDependence | None, problem: HSARProblem) -> Self:
        """From a resolved `cov_type`, and its `dependence` over the panel's cells."""
        if dependence is None:
            return cls(cov_type)
        if isinstance(dependence, PeriodKernel):
            return cls("sandwich", mixing=PeriodMixing.of(dependence, problem))
        changes = np.ptp(dependence.codes.reshape(*problem.y.shape, -1), axis=1).any(axis=1)
        if changes.any():
            raise InputError(
                f"cluster changes over time within {describe_labels(problem.units[changes])}, but "
                "a mean group clusters whole units. For correlation over time, use "
                "cov_type='driscoll_kraay'."
            )
        return cls("sandwich", across=dependence.select(problem.y.shape[1] * np.arange(problem.n)))

    @property
    def unit_df(self) -> int | None:
        """The degrees of freedom of the tests on a unit's estimates."""
        return None if self.mixing is None else self.mixing.correction.df

    def describe(self) -> str:
        """One line for a summary."""
        if self.units == "none":
            return "not computed"
        own = self.units if self.mixing is None else self.mixing.correction.details
        return f"spread of the units' estimates (units: {own})"

    def notices(self, problem: HSARProblem) -> list[Notice]:
        """What the covariance allows and the estimator does not."""
        if self.mixing is None and self.across is None:
            return []
        # This is no warning, since correlated coefficients or periods alone do no harm.
        across = inconsistency_notice(
            "Each unit's lag",
            "errors that are correlated across units",
            "Remove common shocks with spcore.hsar.defactor.",
        )
        notices = [replace(across, category=None)]
        if self.mixing is not None:
            notices += self.mixing.correction.notices
            if problem.presample:
                allowed = "errors that are correlated over time"
                remedy = "Add time lags until no correlation is left."
                notices.append(inconsistency_notice("Each time lag", allowed, remedy))
        return notices
