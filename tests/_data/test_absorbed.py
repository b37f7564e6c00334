"""Absorbed effects and observation weights, against dense dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spcore._data import UnitRows, read_absorb, read_obs_weights
from spcore.exceptions import InputError


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(30, size=200), "t": rng.integers(6, size=200)})
    frame["cohort"], frame["region"] = frame.a - frame.t, "r" + (frame.a // 10).astype(str)
    frame["island"] = 3 * (frame.a // 15) + rng.integers(3, size=200)
    frame["w"] = rng.uniform(0.1, 5, 200)
    return frame.set_axis(rng.permutation(200) + 1000)


def absorbed(data, given):
    return read_absorb(given, UnitRows.of_table(data, None))


SETS = [["a"], ["a", "t"], ["region", "a"], ["a", "island"], ["a", "t", "cohort", "region"]]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("names", SETS, ids="+".join)
def test_projection_is_least_squares_on_the_dummies(data, names, weighted):
    effects = pickle.loads(pickle.dumps(absorbed(data, names)))
    d = np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])
    root = np.sqrt(data.w.to_numpy()) if weighted else np.ones(200)
    hat = d @ np.linalg.pinv(root[:, None] * d, rcond=1e-10) * root
    within = effects.projection(root**2 if weighted else None)
    b = np.random.default_rng(1).normal(size=(200, 3))
    assert effects.rank == np.linalg.matrix_rank(d)
    assert_allclose(within.residuals(b), b - hat @ b, atol=1e-10)
    assert_allclose(within.leverages, hat.diagonal(), atol=1e-10)
    assert_allclose(within.spread(b[:, 0] ** 2), hat**2 @ b[:, 0] ** 2, atol=1e-10)
    table = effects.table(within.coefficients(b[:, 0]))
    total = sum(table[name].loc[data[name]].to_numpy() for name in names)
    assert_allclose(total, hat @ b[:, 0], atol=1e-10)
    assert (effects.new_dummies(data.iloc[::-1]) != effects.dummies[::-1]).nnz == 0


def test_labels_meet_the_rows_however_they_are_given(data):
    expected = absorbed(data, ["a", "t"]).dummies
    pair = data[["a", "t"]]
    for given in (pair, pair.iloc[::-1], pair.to_numpy(), [data.a.sort_index(), list(data.t)]):
        assert (absorbed(data, given).dummies != expected).nnz == 0
    assert absorbed(data, list(data.a)).rank == 30


def test_restricting_leaves_rows_and_categories_out(data):
    keep = ((data.a > 0) & (data.t != 0)).to_numpy()
    effects = absorbed(data, ["a", "t"]).restrict(keep)
    assert effects.rank == absorbed(data[keep], ["a", "t"]).rank
    assert not effects.dummies[~keep].nnz
    assert effects.singletons.sum() == (data.a[keep].value_counts() == 1).sum()


def test_faults_are_named(data):
    effects = absorbed(data, ["a", "island"])
    with pytest.raises(InputError, match="absorb 'level'"):
        effects.check_regressors(np.column_stack([data.w, data.a**2]), ["w", "level"])
    with pytest.raises(InputError, match="did not see"):
        effects.new_dummies(data.assign(a=99))
    with pytest.raises(InputError, match="do not connect"):
        effects.new_dummies(data.assign(island=0))
    with pytest.raises(InputError, match="missing in"):
        absorbed(data.assign(a=data.a.where(data.t > 0)), "a")
    with pytest.raises(InputError, match="twice"):
        absorbed(data, ["a", "a"])


def test_observation_weights(data):
    rows = UnitRows.of_table(data, None)
    assert_allclose(read_obs_weights(data.w.sort_index(), rows), data.w)
    with pytest.raises(InputError, match="positive"):
        read_obs_weights("t", rows)
    with pytest.raises(InputError, match="numbers"):
        read_obs_weights("region", rows)
