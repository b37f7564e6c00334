from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import spcore as sp
from reference import flow as reference

DELTA = np.array([0.3, 0.2, -0.1])


def random_weights(n, kind, rng):
    """Unequal asymmetric links, a symmetric graph, dense weights, or a defective matrix."""
    if kind == "defective":
        w = np.eye(n, k=1) + 0.5 * np.eye(n, k=3)
        w[-1, -2] = 1.0
    elif kind == "dense":
        w = rng.random((n, n)) ** 3
    else:
        w = (rng.random((n, n)) < 1.2 / n) + np.roll(np.eye(n), 1, axis=1)
        w = w + w.T if kind == "symmetric" else w * rng.uniform(0.5, 1.5, (n, n))
    np.fill_diagonal(w, 0.0)
    scale = 1.0 if kind == "symmetric" else rng.uniform(0.8, 1.0, (n, 1))
    return w / w.sum(axis=1, keepdims=True) * scale


@dataclass
class Case:
    """Simulated flows as dense arrays, and as shuffled tables with text ids."""

    y: np.ndarray
    z: np.ndarray
    size: pd.Series
    w: np.ndarray
    v: np.ndarray
    destinations: list
    origins: list

    @property
    def weights(self):
        return {
            "weights": sp.Weights(self.w, self.destinations),
            "origin_weights": sp.Weights(self.v, self.origins),
        }

    @property
    def places(self):
        return self.size.to_frame("size").sample(frac=1, random_state=1)

    @property
    def frame(self):
        index = pd.MultiIndex.from_product(
            [self.destinations, self.origins], names=["destination", "origin"]
        )
        frame = pd.DataFrame({"y": self.y.ravel(), "z": self.z.ravel()}, index).reset_index()
        return frame.sample(frac=1, random_state=2)

    @property
    def x(self):
        """The columns of "z + dest(size) + orig(size)"."""
        into, out_of = self.size[self.destinations].to_numpy(), self.size[self.origins].to_numpy()
        return np.stack(np.broadcast_arrays(1.0, self.z, into[:, None], out_of), axis=-1)

    def model(self, formula="y ~ z + dest(size) + orig(size)", kind=sp.Flow, frame=None, **options):
        frame = self.frame if frame is None else frame
        return kind(formula, frame, places=self.places, **self.weights, **options)

    def table(self, series):
        """A result in the frame's order as a [destination, origin] array."""
        table = np.full(self.y.size, np.nan)
        table[series.index] = series
        return table.reshape(self.y.shape)


def simulated_case(n=11, m=9, kind="asymmetric", floor=None, seed=0, level=0.5):
    """The origins overlap the destinations in part, and in another order."""
    rng = np.random.default_rng(seed)
    ids = [f"p{i:02d}" for i in rng.permutation(max(n, m) + 2)]
    destinations, origins = ids[:n], ids[::-1][:m]
    size = pd.Series(rng.normal(size=len(ids)), ids)
    w, v = random_weights(n, kind, rng), random_weights(m, kind, rng)
    case = Case(np.empty((n, m)), rng.normal(size=(n, m)), size, w, v, destinations, origins)
    errors = rng.normal(size=(n, m)) if floor is not None else rng.gamma(2.0, 0.7, (n, m)) - 1.4
    index = case.x @ [level, 1.0, 0.4, -0.3] + errors
    case.y = reference.solve_tobit(index, DELTA, w, v, floor=-np.inf if floor is None else floor)
    return case


@pytest.fixture(scope="session")
def make_case():
    return simulated_case


@pytest.fixture(scope="session")
def case():
    return simulated_case()


@pytest.fixture(scope="session")
def censored_case():
    return simulated_case(floor=0.0)
