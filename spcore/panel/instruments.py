"""The instruments of spatial two-stage least squares in a panel, and their diagnostics."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import ErrorDependence, HypothesisTest
from spcore.inference.instruments import check_identified, first_stage, overidentification_test
from spcore.panel.dependence import loose_effects
from spcore.panel.inputs import PanelInputs
from spcore.panel.problem import PanelProblem
from spcore.panel.regression import PanelRegression


def spatial_instruments(
    inputs: PanelInputs, problem: PanelProblem, lagged: bool | None
) -> FloatArray:
    """[X, q, WX, W²X] by cell, for exogenous X and excluded q. `lagged` adds Wq and W²q.

    By default they are added only if there is no X.
    """
    x, found = problem.data[:, 1:], inputs.design.instruments
    endogenous = list(found.endogenous) if found else []
    exogenous = np.delete(x, endogenous, axis=1)
    columns = [exogenous, found.values.reshape(len(x), -1) if found else x[:, :0]]
    lagged = exogenous.shape[1] == 0 if lagged is None else lagged
    sources = np.hstack(columns) if lagged else exogenous
    for matrix in problem.lag.rows[0]:
        columns += [once := matrix.times(sources), matrix.times(once)]
    instruments = np.hstack(columns)
    names = [*(inputs.design.names[j] for j in endogenous), *inputs.parameters.lag]
    if len(problem.lag) and not sources.shape[1]:
        raise InputError(
            'method="gs2sls" instruments a lag by the spatial lags of exogenous variables, and '
            'there are none. Add one, or use method="robust".'
        )
    point = PanelRegression(problem, np.zeros(len(problem.scales)), True)
    exogenous = np.delete(point.residuals[:, 1:], endogenous, axis=1)
    if found:
        check_identified(x, exogenous, point.span(columns[1]), names[: len(endogenous)])
    check_identified(x, exogenous, point.span(instruments), names)
    return instruments


@dataclass(frozen=True, eq=False)
class InstrumentChecks:
    """The first stage of each endogenous regressor and lag, and Hansen's J."""

    first_stage: pd.DataFrame | None
    overidentification: HypothesisTest | None

    @classmethod
    def of(cls, inputs: PanelInputs, point: PanelRegression, dependence: ErrorDependence) -> Self:
        """Both under the fit's own pattern of `dependence`."""
        assert point.basis is not None
        problem, found, x = point.problem, inputs.design.instruments, point.residuals[:, 1:]
        endogenous = list(found.endogenous) if found else []
        names = [*(inputs.design.names[j] for j in endogenous), *inputs.parameters.lag]
        if not names:
            return cls(None, None)
        lags = point.projection.residual(point.directions)[:, : len(problem.lag)]

        def variance(scores: FloatArray) -> FloatArray:
            return dependence.variance(scores).matrix

        table = first_stage(
            np.hstack([x[:, endogenous], lags]),
            np.delete(x, endogenous, axis=1),
            point.basis,
            names,
            variance=variance,
            absorbed=len(x) - problem.gaps.nobs + loose_effects(dependence, problem),
        )
        regressors, v = np.hstack([x, lags]), point.residuals[:, 0]
        return cls(table, overidentification_test(regressors, point.basis, v, variance=variance))
