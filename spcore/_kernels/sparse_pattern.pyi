import numpy as np
from numpy.typing import NDArray

from spcore._typing import FloatArray, IntArray

def symmetric_union(n: int, rows: IntArray, cols: IntArray) -> tuple[IntArray, IntArray]: ...
def mirror_positions(indptr: IntArray, indices: IntArray) -> IntArray: ...
def locate(indptr: IntArray, indices: IntArray, rows: IntArray, cols: IntArray) -> IntArray: ...
def place(
    indptr: IntArray,
    indices: IntArray,
    their_indptr: NDArray[np.integer],
    their_indices: NDArray[np.integer],
    data: FloatArray,
    out: FloatArray,
) -> int: ...
def is_symmetric(values: FloatArray, mirror: IntArray, tolerance: float) -> bool: ...
def balancing_weights(
    indptr: IntArray, indices: IntArray, mirror: IntArray, values: FloatArray, tolerance: float
) -> FloatArray | None: ...
