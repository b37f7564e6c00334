import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from spcore.linalg import probes


def test_signs_estimate_a_trace_within_their_stated_error():
    matrix = np.random.default_rng(0).normal(size=(30, 30))
    z = probes.random_signs(1, (4000, 30))
    mean, error = probes.mean_and_error(np.einsum("ki,ij,kj->k", z, matrix, z))
    variance = np.sum(np.triu(matrix + matrix.T, 1) ** 2)
    assert abs(mean - np.trace(matrix)) < 3 * error
    assert_allclose(error, np.sqrt(variance / 4000), rtol=0.05)


def test_numbered_probes_do_not_depend_on_their_batches():
    batches = probes.probe_batches(7, 100_000)
    assert len(batches) > 1
    stacks = [probes.numbered_signs(3, numbers, (4, 5)) for numbers in batches]
    assert_array_equal(np.concatenate(stacks), probes.numbered_signs(3, range(7), (4, 5)))


def test_sign_products_are_independent_in_pairs_and_cancel_in_their_sets():
    outcomes = np.unique(probes.sign_products(np.random.default_rng(0), 200), axis=0)
    assert_array_equal(outcomes.T @ outcomes, 8 * np.eye(probes.PRODUCTS))
    assert len(probes.TRIPLES) == len(probes.QUADRUPLES) == 7
    for columns in probes.TRIPLES + probes.QUADRUPLES:
        assert_array_equal(outcomes[:, columns].prod(axis=1), 1)
