from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray

def factorize(
    view: TreeView, schedule: object, values: FloatArray, factor: FloatArray, pivots: FloatArray
) -> bool: ...
def differentiate(
    view: TreeView, schedule: object, direction: FloatArray, factor: FloatArray, tangent: FloatArray
) -> None: ...
