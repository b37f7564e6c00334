"""Clustered and HAC errors against a dense simulation, and the note on a sparse matching."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from reference import probit as reference
from spcore import Probit, Weights
from spcore.exceptions import InputError, SpcoreWarning


def fit_with_notice(model, **options):
    with pytest.warns(SpcoreWarning, match="itself inconsistent"):
        fit = model.fit(**options)
    assert fit.flags == {"inconsistent_estimator"}
    return fit


def test_clusters_that_hold_whole_pairs(sample):
    model = sample.model("lag+error")
    pairs, n = sample.positions(model), len(sample.y)
    labels = (sample.data.east * 6).astype(int).to_numpy() * 6 + (sample.data.north * 6).astype(int)
    labels = labels.to_numpy(copy=True)
    labels[pairs[:, 1]] = labels[pairs[:, 0]]
    options = {"cov_type": "cluster", "cluster": labels, "draws": 2000}
    fit = fit_with_notice(model, **options, small_sample=False)

    theta, arguments = sample.theta(fit.params)[0], (sample.x, *sample.dense(), pairs)
    tables = reference.score_tables(theta, *arguments)
    owners = labels[np.append(pairs[:, 0], np.setdiff1d(np.arange(n), pairs))]
    within = np.equal.outer(owners, owners)
    _, mean, loading = reference.reduced_form(theta, *arguments[:3])
    latent = mean + np.random.default_rng(0).standard_normal((6000, n)) @ loading.T
    drawn = np.array([reference.contributions(tables, y, pairs) for y in (latent > 0).astype(int)])
    scores = reference.contributions(tables, sample.y, pairs)
    meat = (
        scores.T @ within @ scores
        + np.einsum("fgp,gh,fhq->pq", drawn, 1.0 - within, drawn, optimize=True) / 6000
    )
    bread = np.linalg.inv(reference.information(theta, *arguments))
    assert_allclose(fit.std_errors, np.sqrt(np.diag(bread @ meat @ bread)), rtol=0.04)

    corrected, count = fit_with_notice(model, **options), len(set(labels))
    assert_allclose(corrected.cov, fit.cov * count / (count - 1) * (n - 1) / (n - 5))
    for table in (corrected.tidy(), corrected.impacts(), corrected.marginal_effects()):
        assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), count - 1))


def test_scattered_clusters_keep_the_models_dependence(make_sample):
    """Nearly every pair straddles two clusters, whose sums alone would give far less."""
    sample = make_sample(1201, theta=(0.2, 1, -0.7, 0.6, 0))
    model = sample.model(pairs="correlated")
    fit = fit_with_notice(model, cov_type="cluster", cluster=np.arange(1201) % 400)
    assert_allclose(fit.std_errors, model.fit().std_errors, rtol=0.12)


def test_a_uniform_kernel_over_separate_places_is_clustering(sample):
    data = sample.data.assign(zone=np.arange(len(sample.y)) // 5)
    data = data.assign(u=10.0 * data.zone + data.east)
    clustered = fit_with_notice(sample.model(data=data), cov_type="cluster", cluster="zone")
    model = sample.model(data=data.sample(frac=1, random_state=0))
    hac = fit_with_notice(model, cov_type="hac", coords=["u", "north"], cutoff=3, kernel="uniform")
    assert_allclose(hac.std_errors, clustered.std_errors, rtol=0.01)
    assert "uniform kernel, cutoff 3" in hac.summary()
    assert 0 < hac.simulation_error < 0.05
    with pytest.raises(InputError, match="cluster has no use"):
        model.fit(cluster="zone")


def test_a_matching_that_leaves_many_alone_is_noted(data_dir):
    data = pd.read_csv(data_dir / "katrina" / "katrina.csv")
    w = Weights.knn(data[["long", "lat"]].to_numpy(), 11).standardize("row")
    fit = Probit("y1 ~ flood_depth", data, lag=w).fit(cov_type="none")
    assert "unpaired_units" in fit.flags and 'pairs="correlated"' in fit.summary()
    assert not Probit("y1 ~ flood_depth", data, lag=w, pairs="correlated").fit(draws=80).flags
