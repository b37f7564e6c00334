import numpy as np
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from spcore.exceptions import InputError
from spcore.flow.dependence import read_pair_dependence


def places_of(case):
    """Shuffled, with a region and a position for each place."""
    rng, places = np.random.default_rng(5), case.places
    region = np.array(list("abcd"))[rng.permutation(len(places)) % 4]
    return places.assign(region=region, east=rng.random(len(places)), north=rng.random(len(places)))


def related(case, by):
    """For each two cells, whether they share a cluster."""
    region = places_of(case)["region"]
    into, out_of = np.indices(case.y.shape).reshape(2, -1)
    labels = {
        "origin": out_of,
        "destination": into,
        "orig(region)": region[case.origins].to_numpy()[out_of],
        "dest(region)": region[case.destinations].to_numpy()[into],
        "band": np.round(3 * case.z).ravel(),
    }
    return np.any([labels[way][:, None] == labels[way] for way in by], axis=0)


def model_of(case, formula="y ~ z", kind=sp.Flow, **options):
    frame = case.frame.assign(band=lambda frame: np.round(3 * frame["z"]))
    return kind(formula, frame, places=places_of(case), **case.weights, **options)


def plain_variance(model, cov_type, scores, **options):
    pattern = read_pair_dependence(cov_type, model._source, small_sample=False, **options)
    return pattern.variance(scores).matrix


@pytest.mark.parametrize(
    ("cluster", "ways"),
    [
        (None, ["origin", "destination"]),
        ("origin", ["origin"]),
        ("region", ["orig(region)", "dest(region)"]),
        (["band", "dest(region)"], ["band", "dest(region)"]),
    ],
)
def test_clusters_of_pairs(case, cluster, ways):
    model, scores = model_of(case, diagonal=False), 1 + case.x.reshape(-1, 4)[:, 1:2]
    kept = scores * model.flows.notna().to_numpy().reshape(-1, 1)
    found = plain_variance(model, "cluster", scores, cluster=cluster)
    assert_allclose(found, kept.T @ related(case, ways) @ kept)


def test_labels_meet_the_pairs_by_row_and_by_cell(case):
    scores, band = 1 + case.z.reshape(-1, 1), np.round(3 * case.z)
    expected = scores.T @ related(case, ["band"]) @ scores
    labels = np.round(3 * case.frame["z"])
    assert_allclose(plain_variance(model_of(case), "cluster", scores, cluster=labels), expected)
    arrays = sp.Flow.from_arrays(case.y, case.z, **case.weights)
    assert_allclose(plain_variance(arrays, "cluster", scores, cluster=band), expected)


@pytest.mark.parametrize("named", [True, False])
def test_kernel_reaches_from_either_end(case, named):
    points, scores = places_of(case)[["east", "north"]], 1 + case.z.reshape(-1, 1)
    into, out_of = (
        np.clip(1 - np.linalg.norm(xy[:, None] - xy, axis=2) / 0.3, 0, None)
        for xy in (points.loc[ids].to_numpy() for ids in (case.destinations, case.origins))
    )
    far = np.kron(1 - into, 1 - out_of)
    coords = ["east", "north"] if named else points
    found = plain_variance(model_of(case), "hac", scores, coords=coords, cutoff=0.3)
    assert_allclose(found, scores.T @ (1 - far) @ scores)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("cluster", {"cluster": ["region", "band"]}, "counts as two"),
        ("cluster", {"cluster": "county"}, "county"),
        ("sandwich", {"cluster": "origin"}, "has no use"),
        ("hac", {"cutoff": 1.0}, "needs coords"),
    ],
)
def test_refusals(case, cov_type, options, message):
    with pytest.raises(InputError, match=message):
        read_pair_dependence(cov_type, model_of(case)._source, **options)
