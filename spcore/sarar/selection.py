"""Choosing p and q by information criteria."""

from collections.abc import Iterable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import ConvergenceWarning, InputError
from spcore.inference import Notice, progress_bar, warn
from spcore.inference.notices import collect_notices
from spcore.inference.parallel import parallel_map

if TYPE_CHECKING:
    from spcore.sarar.model import SARAR


def residual_information(innovations: FloatArray, k: int) -> float:
    """RIC = (n − k) log σ̃² + Σ log(vᵢ²/σ̃²) + k log n − k + 4/(n − k − 2), with σ̃² the mean vᵢ²."""
    n, squares = innovations.size, innovations**2
    if n <= k + 2:
        return np.nan
    with np.errstate(divide="ignore"):
        shape = np.log(squares / squares.mean()).sum()
    return float((n - k) * np.log(squares.mean()) + shape + k * np.log(n) - k + 4 / (n - k - 2))


def _criteria(model: "SARAR", p: int, q: int, method: str) -> dict[str, Any]:
    with collect_notices():
        result = model.with_order(p, q).fit(method, cov_type="none")
    usable = result.converged and result.model._problem.contains(result._gamma)
    columns = ("loglik", "aic", "bic", "ric", "rmspe") if method == "ml" else ("ric", "rmspe")
    row = {name: getattr(result, name) if usable else np.nan for name in columns}
    return {**row, "converged": usable, "flags": ", ".join(sorted(result.flags))}


def select_order(
    model: "SARAR",
    method: str,
    orders: Iterable[tuple[int, int]] | None,
    n_jobs: int,
    progress: bool | None,
) -> pd.DataFrame:
    """The table of `SARAR.select_order`."""
    if orders is None:
        orders = product(range(model.order[0] + 1), range(model.order[1] + 1))
        orders = [order for order in orders if model._problem.k or any(order) or method == "ml"]
    grid = list(orders)
    if not grid or any(np.shape(order) != (2,) for order in grid):
        raise InputError("orders must list pairs (p, q), such as [(1, 0), (1, 1), (2, 1)].")
    for order in grid:
        model.with_order(*order)._options(method, "none", None, None, 1)
    rows = parallel_map(lambda order: _criteria(model, *order, method), grid, n_jobs)
    table = pd.DataFrame(
        list(progress_bar(rows, progress, label="Orders", total=len(grid))),
        index=pd.MultiIndex.from_tuples(map(tuple, grid), names=["p", "q"]),
    )
    if failed := table.index[~table["converged"]].tolist():
        message = f"No solution inside the parameter space was found for the orders {failed}."
        warn([Notice("not_converged", message, ConvergenceWarning)])
    return table
