from types import SimpleNamespace

import numpy as np
import pytest

from reference import sarar as reference
from spcore import SARAR, Weights
from spcore.sarar import operators

# The lag and the error matrices of each design, by name.
DESIGNS = {
    "lag": (["near"], []),
    "error": ([], ["near"]),
    "similar lag": (["mutual"], []),
    "symmetric lag": (["symmetric"], []),
    "same": (["near"], ["near"]),
    "same similar": (["mutual"], ["mutual"]),
    "same symmetric": (["symmetric"], ["symmetric"]),
    "different": (["near"], ["mutual"]),
    "two lags": (["near", "ring"], []),
    "two errors": ([], ["mutual", "ring"]),
    "two each": (["near", "ring"], ["mutual", "ring"]),
}


def make_matrices(n, rng):
    """Dense weights of four kinds. Unit 3 is an island, and the ring is empty for five more."""
    points = rng.uniform(size=(n, 2))
    near = Weights.knn(points, 4).sparse.toarray() * rng.uniform(0.5, 1.5, (n, n))
    ring = Weights.knn(points, 9, skip=4).sparse.toarray()
    near[3], ring[3:9] = 0, 0
    mutual = Weights.knn(points, 3).symmetrize().sparse.toarray()
    mutual[3] = mutual[:, 3] = 0
    raw = {"near": near, "ring": ring, "mutual": mutual}
    matrices = {name: Weights(w).standardize("row").sparse.toarray() for name, w in raw.items()}
    return {**matrices, "symmetric": mutual / 4}


@pytest.fixture
def sample():
    """A function that draws a heteroskedastic sample from a design, with its model."""

    def draw(design, n=120, seed=0, k=3):
        rng = np.random.default_rng(seed)
        matrices = make_matrices(n, rng)
        lag, error = ([matrices[name] for name in names] for names in DESIGNS[design])
        gamma = np.r_[[0.4, 0.2][: len(lag)], [0.3, -0.2][: len(error)]]
        x = np.c_[np.ones(n), rng.normal(size=(n, 2))][:, :k]
        s, r = reference.filters(gamma, lag, error, n)
        v = rng.uniform(0.3, 1.5, n) * rng.normal(size=n)
        y = np.linalg.solve(s, x @ [1.0, 1.0, -0.5][:k] + np.linalg.solve(r, v))
        model = SARAR.from_arrays(y, x, lag=lag, error=error)
        return SimpleNamespace(
            model=model, gamma=gamma, arrays=(y, x, lag, error), matrices=matrices
        )

    return draw


@pytest.fixture(params=DESIGNS)
def design(request):
    return request.param


@pytest.fixture(params=["dense", "solves", "selected"])
def route(request, monkeypatch):
    """Send a small problem down each of the ways to the operators' traces."""
    if request.param != "dense":
        monkeypatch.setattr(operators, "_DENSE_ORDER", 0)
    if request.param == "selected":
        monkeypatch.setattr(operators, "_LARGEST_EXPLICIT", 0)
