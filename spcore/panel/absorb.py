"""Further sets of fixed effects, beside those of units and periods."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from spcore._base.labels import describe_labels
from spcore._data import Absorbed, Design
from spcore._data.absorbed import Categories
from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg import factorize
from spcore.panel.effects import FixedEffects, demean
from spcore.panel.gaps import Gaps


def within_effects(
    x: FloatArray,
    cells: BoolArray,
    kind: str | None,
    absorb: Absorbed | None,
    weights: FloatArray | None = None,
) -> FloatArray:
    """The residuals of an (n, T, k) array on all the effects, over the marked `cells`."""
    if kind is None:
        return x * cells[..., None]
    if absorb is None and weights is None:
        return demean(x, cells, kind)
    columns = (x * cells[..., None]).reshape(cells.size, -1)
    return _all_sets(absorb, kind, cells).projection(weights).residuals(columns).reshape(x.shape)


def with_absorbed(
    effects: FixedEffects, absorb: Absorbed, kind: str, design: Design, gaps: Gaps
) -> FixedEffects:
    """`effects` with those dummies of `absorb` that add to their span."""
    seen = gaps.observed | gaps.pinned
    dummies = absorb.dummies[:, _independent(absorb.dummies, effects.dummies, seen)]
    if dummies.shape[1] < len(_independent(absorb.dummies, effects.dummies, seen | gaps.present)):
        raise InputError(
            f"Some effects of {describe_labels([one.name for one in absorb.sets])} are not "
            "determined by the observed responses, as when a category has none. Merge such "
            "categories with others, or leave out their rows."
        )
    x = (design.x * gaps.observed[..., None]).reshape(seen.size, -1)
    _all_sets(absorb, kind, gaps.observed).check_regressors(x, design.names)
    return effects.widened(dummies)


def _all_sets(absorb: Absorbed | None, kind: str, cells: BoolArray) -> Absorbed:
    own = [
        Categories(name, codes.ravel(), pd.RangeIndex(count))
        for name, codes, count in zip(
            ("unit", "time"), np.indices(cells.shape), cells.shape, strict=True
        )
        if kind in (name, "twoway")
    ]
    return Absorbed((*own, *(absorb.sets if absorb else ()))).restrict(cells.ravel())


def _independent(new: sparse.csr_array, kept: sparse.csr_array, cells: BoolArray) -> IntArray:
    """As many columns of `new` as are independent of each other and of `kept`, over `cells`."""
    require_memory(24 * new.shape[1] * (new.shape[1] + kept.shape[1]), "the absorbed effects")
    new, kept = new[cells.ravel()], kept[cells.ravel()]
    overlap, gram = (kept.T @ new).toarray(), (new.T @ new).toarray()
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1))
    gram -= overlap.T @ factorize(sparse.csr_array(kept.T @ kept)).solve(overlap)
    gram /= np.outer(lengths, lengths)
    if gram.diagonal().max() <= 1e-9:
        return np.arange(0)
    # Rounding must not decide between columns that are equally good.
    order = np.linspace(1.001, 1, len(gram))
    _, pivots, rank, _ = dpstrf(gram * np.outer(order, order), tol=1e-9)
    return np.sort(pivots[:rank] - 1)
