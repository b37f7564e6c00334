from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray, IntArray

def factorize(
    view: TreeView, schedule: object, values: FloatArray, factor: FloatArray, pivots: FloatArray
) -> bool: ...
def find_pivots(
    view: TreeView, schedule: object, values: FloatArray, sides: int, pivots: FloatArray
) -> bool: ...
def differentiate(
    view: TreeView,
    schedule: object,
    direction: FloatArray,
    l1: FloatArray,
    u1: FloatArray,
    l2: FloatArray,
    u2: FloatArray,
    tangent: FloatArray,
) -> None: ...
def expand_logdet(
    view: TreeView,
    schedule: object,
    factor: FloatArray,
    sides: int,
    directions: FloatArray,
    pairs: IntArray,
    traces: FloatArray,
) -> None: ...
