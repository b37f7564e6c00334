"""Things outside Python that cases need: R's spatialreg, and the real data sets."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness.cases import MissingPeerError, Timed

_NOT_INSTALLED = 3


def data_folder() -> Path:
    """The folder named by ``SPCORE_DATA``. Without one the side is reported as missing."""
    folder = os.environ.get("SPCORE_DATA")
    if not folder or not Path(folder).is_dir():
        raise MissingPeerError("SPCORE_DATA is not set")
    return Path(folder)


def spatialreg(
    function: str, y: np.ndarray, x: np.ndarray, weights: Any, *, method: str
) -> Callable[[], Timed]:
    """A function that fits `function` (lagsarlm, errorsarlm or sacsarlm) in R and times it there.

    `x` includes any intercept. Starting R and building its neighbour lists are not timed. The
    values are ``estimates`` and ``std_errors`` (regressors, then lag, then error), ``beta``,
    ``sigma2``, ``loglik``, and ``lag`` and ``error`` where the model has them.
    """
    if shutil.which("Rscript") is None:
        raise MissingPeerError("R is not installed")
    matrix = sparse.csr_array(getattr(weights, "sparse", weights)).sorted_indices().tocoo()
    arrays = {"y": y, "x": np.ravel(x, "F"), "from": matrix.row + 1, "to": matrix.col + 1}
    arrays["weight"] = matrix.data

    def run() -> Timed:
        with tempfile.TemporaryDirectory() as folder:
            for name, array in arrays.items():
                np.asarray(array, dtype=float).tofile(Path(folder, name))
            script = Path(__file__).with_name("spatialreg.R")
            child = subprocess.run(
                ["Rscript", str(script), folder, function, method], capture_output=True, text=True
            )
            if child.returncode == _NOT_INSTALLED:
                raise MissingPeerError("R's spatialreg is not installed")
            if child.returncode:
                raise RuntimeError(f"R failed: {' '.join(child.stderr.split())}")
            found = {path.stem: np.fromfile(path) for path in Path(folder).glob("*.out")}
        peak = found.pop("peak", [None])[0]
        return Timed(found.pop("wall"), found.pop("cpu"), found, peak)

    return run
