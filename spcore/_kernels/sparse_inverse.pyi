from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray

def selected_inverse(
    view: TreeView,
    schedule: object,
    l: list[FloatArray],
    u: list[FloatArray],
    symmetric: bool,
    transposed: bool,
    out: FloatArray,
) -> None: ...
