from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from reference import probit as reference
from spcore import Probit, Weights


@dataclass(frozen=True)
class Sample:
    """SARAR data with an odd number of units, W ≠ M, and ids in no order."""

    data: pd.DataFrame
    lag: Weights
    error: Weights

    @property
    def x(self):
        return np.column_stack([np.ones(len(self.data)), self.data[["a", "b"]]])

    @property
    def y(self):
        return self.data["y"].to_numpy()

    def model(self, kind="lag", formula="y ~ a + b", data=None, **options):
        weights = {name: getattr(self, name) for name in kind.split("+")}
        return Probit(formula, self.data if data is None else data, unit="id", **weights, **options)

    def dense(self):
        return self.lag.sparse.toarray(), self.error.sparse.toarray()

    def positions(self, model):
        """The model's pairs as row numbers."""
        ids = pd.Index(self.data["id"])
        return np.column_stack([ids.get_indexer(column) for _, column in model.pairs.items()])

    @staticmethod
    def theta(params):
        """The reference's (β, ρ, λ), and the places in it of the model's parameters."""
        names = [*params.index.drop(["lag", "error"], errors="ignore"), "lag", "error"]
        return params.reindex(names, fill_value=0).to_numpy(), pd.Index(names).get_indexer(
            params.index
        )


@pytest.fixture(scope="session")
def make_sample():
    def make(n, seed=0, theta=(0.2, 1, -0.7, 0.45, 0.3)):
        rng = np.random.default_rng(seed)
        ids = [f"u{i:04d}" for i in rng.permutation(n)]
        points = rng.random((n, 2))
        data = pd.DataFrame({"id": ids, "a": rng.uniform(-1, 1, n), "b": rng.normal(size=n)})
        data[["east", "north"]] = points
        lag = Weights.knn(points, 4, ids=ids).standardize()
        ring = Weights.knn(points, 6, ids=ids).sparse
        ring.data = rng.uniform(0.5, 1.5, ring.nnz)
        sample = Sample(data, lag, Weights(ring, ids=ids).standardize())
        _, mean, loading = reference.reduced_form(np.array(theta), sample.x, *sample.dense())
        data["y"] = (mean + loading @ rng.standard_normal(n) > 0).astype(int)
        return sample

    return make


@pytest.fixture(scope="session")
def sample(make_sample):
    return make_sample(241)


@pytest.fixture(params=["lag", "error", "lag+error"])
def kind(request):
    return request.param
