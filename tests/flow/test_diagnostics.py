import numpy as np
import pytest

import spcore as sp
from spcore.exceptions import SpcoreWarning
from spcore.linalg import KroneckerFilter, solve_censored

N = 36
W = sp.Weights.knn(np.random.default_rng(0).random((N, 2)), 4).standardize("row")
X = np.dstack([np.ones((N, N)), np.random.default_rng(1).normal(size=(N, N))])
KINDS = [sp.Flow, sp.FlowTobit]


def model_of(kind, errors, effects=None, within=None, **options):
    floor = 0.0 if kind is sp.FlowTobit else -1e3
    index = X @ [0.5, 1.0] + errors
    y = solve_censored(KroneckerFilter(W.sparse), [0.2, 0.2, 0.1], index, floor=floor).values
    if within is not None:
        np.fill_diagonal(y, within)
    return kind.from_arrays(y, X[..., bool(effects) :], weights=W, effects=effects, **options)


def flags_of(model, remedy, **options):
    with pytest.warns(SpcoreWarning) as caught:
        flags = model.fit(**options).flags
    assert any(remedy in str(warning.message) for warning in caught)
    return flags


@pytest.fixture
def errors():
    return np.random.default_rng(2).normal(size=(N, N))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("effects", [None, "twoway"])
@pytest.mark.parametrize("by", ["origin", "destination", "x"])
def test_unequal_variances(kind, effects, by, errors):
    ramp = np.linspace(0.4, 2, N)
    spread = {"origin": ramp, "destination": ramp[:, None], "x": np.exp(X[..., 1] / 3)}[by]
    model = model_of(kind, spread * errors, effects)
    assert "unequal_variances" in flags_of(model, 'method="robust"')
    if kind is sp.Flow:
        assert not model.fit("robust").flags


@pytest.mark.parametrize("kind", KINDS)
def test_place_effects(kind, errors):
    errors = errors + np.random.default_rng(3).normal(size=N)
    assert "place_effects" in flags_of(model_of(kind, errors), 'effects="twoway"')
    assert not model_of(kind, errors, "twoway").fit().flags


@pytest.mark.parametrize("kind", KINDS)
def test_a_diagonal_of_its_own(kind, errors):
    model = model_of(kind, errors, within=5.0)
    assert "diagonal_misfit" in flags_of(model, "diagonal=False")
    rest = model_of(kind, errors, within=5.0, present=~np.eye(N, dtype=bool))
    assert not rest.fit(cov_type="observed").flags


@pytest.mark.parametrize("effects", [None, "twoway"])
def test_skewed_errors_seldom_set_off_a_flag(effects):
    def flagged(rng):
        model = model_of(sp.Flow, rng.lognormal(size=(N, N)), effects)
        return len(model.fit(cov_type="none").flags)

    assert np.count_nonzero(sp.monte_carlo(flagged, 50, rng=0, progress=False).values) <= 1
