"""A small clean problem for each model class, for tests that hold all classes to one property.

`places` has a row for each unit, numbered 0 … n − 1, with its coordinates and a text id. `data` is
the model's table, whose `keys` columns hold those numbers.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import spcore as sp

CROSS_SECTIONS, PANELS, FLOWS = ("SARAR", "Probit"), ("Panel", "HSAR"), ("Flow", "FlowTobit")
CROSS_SECTIONS, FLOWS = (*CROSS_SECTIONS, "Poisson"), (*FLOWS, "FlowPoisson")
CROSS_SECTIONS += ("OrderedProbit", "Tobit")
MODELS = CROSS_SECTIONS + PANELS + FLOWS
NEIGHBOURS = 3


def nearest(places, **options):
    """Row-standardised weights on the nearest neighbours of a table or array of coordinates."""
    coords = places[["east", "north"]] if isinstance(places, pd.DataFrame) else places
    return sp.Weights.knn(coords, NEIGHBOURS, **options).standardize("row")


@dataclass(frozen=True)
class Setup:
    """The data of one class. `y` and `x` have a row for each unit, and a column for each period."""

    name: str
    places: pd.DataFrame
    matrix: np.ndarray
    y: np.ndarray
    x: np.ndarray
    data: pd.DataFrame

    @property
    def keys(self):
        return ["destination", "origin"] if self.name in FLOWS else ["unit"]

    def renamed(self, ids):
        """The data with ``ids[i]`` as the id of unit i."""
        return self.data.assign(**{key: np.asarray(ids)[self.data[key]] for key in self.keys})

    def model(self, weights, data=None, formula="y ~ x", **options):
        if self.name in PANELS:
            options |= {"unit": "unit", "time": "year"}
        data = self.data if data is None else data
        return getattr(sp, self.name)(formula, data, **self._weights(weights), **options)

    def from_arrays(self, weights, y, x, **options):
        return getattr(sp, self.name).from_arrays(y, x, **self._weights(weights), **options)

    def predict(self, result, *data):
        """A prediction that involves the weights and no simulation."""
        return result.predict(*data, **({"kind": "structural"} if "Tobit" in self.name else {}))

    def _weights(self, weights):
        return {"weights" if self.name in FLOWS else "lag": weights}


@cache
def make_setup(name):
    rng = np.random.default_rng(11)
    n, width = (120, 1) if name in CROSS_SECTIONS else (10, 10) if name in FLOWS else (10, 40)
    points = rng.random((n, 2))
    places = pd.DataFrame(points, columns=["east", "north"])
    places["id"] = [f"p{number}" for number in rng.permutation(n)]
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1).argsort(axis=1)
    matrix = ((ranks > 0) & (ranks <= NEIGHBOURS)) / NEIGHBOURS
    x = rng.normal(size=(n, width))
    y = np.linalg.solve(np.eye(n) - 0.3 * matrix, 0.3 + x + rng.normal(size=(n, width)))
    y = {"Probit": 1.0 * (y > 0), "FlowTobit": y.clip(0)}.get(name, y)
    y = {"OrderedProbit": 1.0 * np.digitize(y, [0, 1]), "Tobit": y.clip(0)}.get(name, y)
    if "Poisson" in name:
        mean = np.exp(np.linalg.solve(np.eye(n) - 0.3 * matrix, 1 + 0.6 * x))
        y = 1.0 * rng.poisson(mean)
    first, second = np.indices((n, width)).reshape(2, -1)
    if name in FLOWS:
        keys = {"destination": first, "origin": second}
    else:
        keys = {"unit": first, "year": 1980 + second}
    data = pd.DataFrame(keys | {"y": y.ravel(), "x": x.ravel()})
    return Setup(name, places, matrix, y, x, data)


@cache
def reference_fit(name):
    """The fit of `data` on the dense matrix, with everything in one order."""
    setup = make_setup(name)
    return setup.model(setup.matrix).fit()
