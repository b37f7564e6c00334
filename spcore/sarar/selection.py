"""Choosing p and q by information criteria."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import ConvergenceWarning
from spcore.inference import Notice, Result, progress_bar, warn
from spcore.inference.parallel import parallel_map


def residual_information(innovations: FloatArray, k: int) -> float:
    """RIC = (n − k) log σ̃² + Σ log(vᵢ²/σ̃²) + k log n − k + 4/(n − k − 2), with σ̃² the mean vᵢ²."""
    n, squares = innovations.size, innovations**2
    if n <= k + 2:
        return np.nan
    with np.errstate(divide="ignore"):
        shape = np.log(squares / squares.mean()).sum()
    return float((n - k) * np.log(squares.mean()) + shape + k * np.log(n) - k + 4 / (n - k - 2))


def criteria(result: Result, usable: bool) -> dict[str, Any]:
    """A row of the table. A fit that is not `usable` has no criteria."""
    columns = (
        ("ric", "rmspe") if result.loglik is None else ("loglik", "aic", "bic", "ric", "rmspe")
    )
    row = {name: getattr(result, name) if usable else np.nan for name in columns}
    return {**row, "converged": usable, "flags": ", ".join(sorted(result.flags))}


def order_table(
    row: Callable[[tuple[int, int]], dict[str, Any]],
    grid: list[tuple[int, int]],
    n_jobs: int,
    progress: bool | None,
) -> pd.DataFrame:
    """The `row` of each order in `grid`, with a warning that lists those that failed."""
    rows = parallel_map(row, grid, n_jobs)
    table = pd.DataFrame(
        list(progress_bar(rows, progress, label="Orders", total=len(grid))),
        index=pd.MultiIndex.from_tuples(map(tuple, grid), names=["p", "q"]),
    )
    if failed := table.index[~table["converged"]].tolist():
        message = f"No solution inside the parameter space was found for the orders {failed}."
        warn([Notice("not_converged", message, ConvergenceWarning)])
    return table
