import numpy as np
from numpy.typing import NDArray

from spcore._typing import FloatArray

def cell_terms(
    z: FloatArray,
    state: NDArray[np.uint8],
    slope: FloatArray,
    weight: FloatArray,
    row_totals: FloatArray,
    threads: int,
) -> None: ...
