"""Reading a million links, beside `read_csv` and `Weights.from_edges` on the same links."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Case, Side
from spcore.weights import Weights

NEIGHBOURS = 8


def edge_list(links, text):
    rng, n = np.random.default_rng(0), links // NEIGHBOURS
    ids = rng.permutation(n) + 1000
    ids = np.array([f"area{i}" for i in ids]) if text else ids
    rows = np.repeat(np.arange(n), NEIGHBOURS)
    columns = (rows + np.tile(rng.choice(n - 1, NEIGHBOURS, replace=False) + 1, n)) % n
    return pd.DataFrame({"from": ids[rows], "to": ids[columns], "weight": rng.random(links)})


def reading(links, text, suffix, read):
    folder, edges = tempfile.TemporaryDirectory(), edge_list(links, text)
    name = f"w.{suffix}"
    if suffix == "csv":
        edges.to_csv(Path(folder.name, name), index=False)
    else:
        weights = Weights.from_edges(edges, weight=None if suffix == "gal" else "weight")
        (Weights(weights.sparse) if suffix == "mtx" else weights).write(Path(folder.name, name))
    # The function keeps the folder alive.
    return lambda: read(Path(folder.name, name)).sparse.nnz


def ours(links, text, suffix):
    return reading(links, text, suffix, lambda path: Weights.read(path, values="weight"))


def with_pandas(links, text):
    return reading(links, text, "csv", lambda path: Weights.from_edges(pd.read_csv(path)))


CASES = [
    Case(
        f"read_{suffix}{'_text' * text}",
        f"Reading 1,000,000 links from .{suffix}, {'text' if text else 'integer'} ids",
        ours=Side("spcore", ours, 1_000_000, text, suffix),
        yardstick=Side("read_csv and from_edges", with_pandas, 1_000_000, text),
        smaller=Side("100,000 links", ours, 100_000, text, suffix),
        quick=suffix == "csv",
    )
    for suffix, text in [
        ("csv", False),
        ("csv", True),
        ("gwt", False),
        ("gal", False),
        ("mtx", False),
    ]
]
