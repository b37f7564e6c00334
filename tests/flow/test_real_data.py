import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp

LAGS = ["lag_dest", "lag_origin", "lag_both"]


@pytest.fixture(scope="module")
def fit_states(data_dir):
    folder = data_dir / "us_state_migration"
    contiguity = sp.Weights.from_edges(pd.read_csv(folder / "contiguity48.csv"))
    flows = pd.read_csv(folder / "flows_2011.csv")
    flows = flows[flows["origin"].isin(contiguity.ids) & flows["destination"].isin(contiguity.ids)]
    states = pd.read_csv(folder / "states.csv", index_col="state")

    def fit(kind, standardize, effects="twoway", **options):
        return kind(
            "np.log1p(flow) ~ np.log1p(great_circle(centroid_lon, centroid_lat))",
            flows,
            places=states,
            weights=contiguity.standardize(standardize),
            effects=effects,
        ).fit(**options)

    return fit


# From dense computations. The paper's Table 5, with three more regressors, is within 0.013.
@pytest.mark.parametrize(
    ("kind", "standardize", "expected"),
    [
        (sp.Flow, "row", [0.1322, 0.2175, 0.1310]),
        (sp.Flow, "binary", [0.0373, 0.0412, 0.0030]),
        (sp.FlowTobit, "row", [0.1355, 0.2262, 0.1382]),
    ],
)
def test_corrected_state_migration(fit_states, kind, standardize, expected):
    assert_allclose(fit_states(kind, standardize).params[LAGS], expected, atol=1e-4)


@pytest.mark.parametrize("route", ["auto", "sparse"])
def test_uncorrected_state_tobit(fit_states, route):
    result = fit_states(sp.FlowTobit, "row", route=route)
    assert_allclose(result.uncorrected_params[LAGS], [0.1071, 0.1997, 0.1815], atol=5e-5)
    assert result.loglik == pytest.approx(-3831.251, abs=5e-4)
    assert result.n_censored == 141


@pytest.mark.parametrize("kind", [sp.Flow, sp.FlowTobit])
def test_states_without_effects(fit_states, kind):
    pooled = fit_states(kind, "row", None)
    test = fit_states(kind, "row").lr_test(pooled)
    assert pooled.converged
    assert (test.df, test.p_value < 1e-10) == (94, True)
