from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from reference import probit as reference
from spcore import Probit, Weights
from spcore.exceptions import InputError
from spcore.inference.pairwise.matching import match, pair_gains


def pairings(units):
    """Every set of disjoint pairs, perfect or not."""
    if len(units) < 2:
        yield []
        return
    first, *rest = units
    yield from pairings(rest)
    for mate in rest:
        yield from ([(first, mate), *others] for others in pairings([u for u in rest if u != mate]))


@pytest.mark.parametrize("n", [7, 8])
@pytest.mark.parametrize("rule", ["matched", "correlated"])
def test_no_pairing_has_a_smaller_divergence(make_sample, kind, n, rule):
    sample = make_sample(n)
    model = sample.model(kind, "y ~ 1", pairs=rule)
    point = (0.5 * ("lag" in kind), 0.5 * ("error" in kind), *sample.dense())
    values = [
        reference.divergence(*point, p, rule == "correlated") for p in pairings(list(range(n)))
    ]
    ours = reference.divergence(*point, sample.positions(model), rule == "correlated")
    assert ours == pytest.approx(min(values), abs=1e-9)
    assert model.matching_efficiency == 1


def test_gain_is_twice_the_fall_in_divergence(sample):
    model = sample.model("lag+error", match_at={"lag": 0.3, "error": -0.4})
    before, after = (
        reference.divergence(0.3, -0.4, *sample.dense(), p) for p in ([], sample.positions(model))
    )
    assert model._problem.pairing.matching.gain == pytest.approx(2 * (before - after))


@pytest.mark.parametrize("rule", ["matched", "correlated"])
def test_the_large_graph_route_is_near_the_optimum_and_its_bound_holds(make_sample, rule):
    gains = pair_gains(make_sample(600).model()._problem.field, np.array([0.5]), rule)
    best, quick = match(gains, exact=True), match(gains, exact=False)
    assert 0.98 * best.gain < quick.gain <= best.gain <= quick.bound
    assert quick.efficiency > 0.9


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_holds_on_random_graphs_with_ties(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 40))
    edges = np.array(list(combinations(range(n), 2)))
    edges = edges[rng.random(len(edges)) < rng.uniform(0.05, 1)]
    gains = sparse.csr_array((rng.integers(1, 5, len(edges)).astype(float), edges.T), (n, n))
    best, quick = match(gains, exact=True), match(gains, exact=False)
    assert len(np.unique(quick.pairs)) == quick.pairs.size
    assert best.gain / 2 <= quick.gain <= best.gain <= quick.bound + 1e-9


@pytest.mark.parametrize("side", [15, 75])
def test_shuffling_changes_nothing_even_on_a_lattice_full_of_ties(side):
    rng, n = np.random.default_rng(0), side**2
    ids = rng.permutation(n) + 1000
    w = Weights.lattice(side, side, ids=ids).standardize()
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=n), "y": 0})
    data["y"] = Probit("y ~ x", data, lag=w, unit="id").simulate([0, 1, 0.5], rng=1).to_numpy()
    fit = Probit("y ~ x", data, lag=w, unit="id").fit(draws=40)
    shuffled = data.sample(frac=1, random_state=1)
    again = Probit("y ~ x", shuffled, lag=w.subset(rng.permutation(ids)), unit="id").fit(draws=40)
    assert_array_equal(again.params, fit.params)
    assert_array_equal(again.cov, fit.cov)
    assert_array_equal(again.predict(), fit.predict()[shuffled.index])
    assert ("optimal" if side == 15 else "at least 9") in str(fit.summary())


def test_consecutive_pairs_follow_the_rows_and_keep_the_odd_one(sample):
    model, ids = sample.model(pairs="consecutive"), sample.data["id"].tolist()
    assert model.pairs.to_numpy().ravel().tolist() == ids[:-1]
    assert model.unpaired.tolist() == ids[-1:]
    assert model.matching_efficiency is None


def test_given_pairs_are_ids(sample):
    matched = sample.model()
    assert sorted([*matched.pairs.to_numpy().ravel(), *matched.unpaired]) == sorted(
        sample.data["id"]
    )
    given = sample.model(pairs=matched.pairs.to_numpy()[::-1, ::-1].tolist())
    assert_allclose(given.fit(draws=2).params, matched.fit(draws=2).params, atol=1e-9)


def test_with_no_pairs_the_likelihood_is_the_marginal_one(sample):
    fit = sample.model(pairs=np.empty((0, 2))).fit(draws=2)
    p = fit.predict().to_numpy()
    assert fit.loglik == pytest.approx(np.log(np.where(sample.y, p, 1 - p)).sum())


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ("nearest", "pairs must be one of"),
        (["u0001", "u0002"], "two columns"),
        ([["u0001", "zz"]], "'zz'"),
        ([["u0001", "u0001"]], "more than once in pairs: 'u0001'"),
        ([["u0001", "u0002"], ["u0003", "u0002"]], "more than once in pairs: 'u0002'"),
    ],
)
def test_bad_pairs(sample, pairs, message):
    with pytest.raises(InputError, match=message):
        sample.model(pairs=pairs)
