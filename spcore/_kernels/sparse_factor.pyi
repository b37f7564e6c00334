from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray

def factorize(
    view: TreeView, schedule: object, values: FloatArray, factor: FloatArray, pivots: FloatArray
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
