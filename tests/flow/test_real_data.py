import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp

LAGS = ["lag_dest", "lag_origin", "lag_both"]

# Real flows contradict the models' assumptions, as the flags of the fits below say.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The errors' variance", "ignore:The flows into a place", "ignore:The within-place flows"
)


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


@pytest.mark.parametrize("kind", [sp.Flow, sp.FlowTobit])
def test_states_raise_the_flags(fit_states, kind):
    flags = {"unequal_variances", "diagonal_misfit"}
    assert fit_states(kind, "row").flags == flags
    assert fit_states(kind, "row", None).flags == flags | {"place_effects"}


def test_paris_commuting_matches_spflow(data_dir):
    folder = data_dir / "paris_commuting"
    income = "center(np.log(MED_INCOME))"
    terms = ["intra()"]
    for side, size in (("dest", "np.log(NB_COMPANY)"), ("orig", "np.log(POPULATION)")):
        terms += [f"{side}{lag}({x})" for lag in ("", "_lag") for x in (income, size)]
    terms += ["intra(np.log(POPULATION))", "intra_lag(np.log(POPULATION))", "np.log1p(DISTANCE)"]
    result = sp.Flow(
        "np.log1p(COMMUTE_FLOW) ~ " + " + ".join(terms),
        pd.read_csv(folder / "flows.csv"),
        origin="ID_ORIG",
        destination="ID_DEST",
        places=pd.read_csv(folder / "municipalities.csv", index_col="ID_MUN"),
        weights=sp.Weights.from_edges(pd.read_csv(folder / "w_contiguity.csv")),
    ).fit(cov_type="observed")
    published = pd.read_csv(folder / "published_estimates.csv").query("model == 'formula_mle'")
    ours = result.tidy().loc[[*LAGS, "Intercept", *terms], ["estimate", "std_error"]]
    assert_allclose(ours, published[["estimate", "se"]], atol=0.015)  # printed to two decimals
