import numpy as np
from numpy.typing import NDArray

from spcore._typing import FloatArray, IntArray

def elimination_tree(
    indptr: IntArray, indices: IntArray, order: IntArray, step: IntArray
) -> IntArray: ...
def postorder_ranks(parent: IntArray) -> IntArray: ...
def column_counts(
    indptr: IntArray, indices: IntArray, order: IntArray, step: IntArray, parent: IntArray
) -> IntArray: ...
def merge_columns(
    parent: IntArray, counts: IntArray, front_cost: float, entry_cost: float
) -> IntArray: ...
def front_structure(
    indptr: IntArray,
    indices: IntArray,
    order: IntArray,
    step: IntArray,
    first: IntArray,
    owner: IntArray,
    parent: IntArray,
    row_start: IntArray,
    entry_start: IntArray,
) -> tuple[
    NDArray[np.int32], NDArray[np.int32], IntArray, NDArray[np.int32], NDArray[np.int32]
]: ...
def lower_entry_counts(indptr: IntArray, indices: IntArray, step: IntArray) -> IntArray: ...
def subtree_sums(parent: IntArray, cost: FloatArray) -> FloatArray: ...
def stack_offsets(
    parent: IntArray, lane: IntArray, lanes: int, size: IntArray
) -> tuple[IntArray, int]: ...
