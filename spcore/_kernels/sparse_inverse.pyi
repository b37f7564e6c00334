from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray

def selected_inverse(
    view: TreeView,
    schedule: object,
    factor: FloatArray,
    tangent: FloatArray | None,
    out: FloatArray,
) -> None: ...
