"""The cost of importing spcore, beside that of its required dependencies."""

import subprocess
import sys
import tempfile

from benchmarks.harness import Case, Side

DEPENDENCIES = (
    "import numpy, scipy.linalg, scipy.sparse, pandas, formulaic, narwhals, rustworkx, joblib, "
    "threadpoolctl, tqdm"
)


def interpreter(code):
    command = [sys.executable, "-c", code]
    return lambda: subprocess.run(command, check=True, cwd=tempfile.gettempdir()).returncode


CASES = [
    Case(
        "import",
        "Starting Python and loading every public name",
        ours=Side("spcore", interpreter, "from spcore import *"),
        yardstick=Side("the required dependencies", interpreter, DEPENDENCIES),
        quick=True,
        note="Names load on first use, so `import spcore` alone costs almost nothing.",
    )
]
