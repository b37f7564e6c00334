from spcore._kernels.sparse_tree import TreeView
from spcore._typing import FloatArray

def solve(
    view: TreeView,
    factor: FloatArray,
    transpose: bool,
    b: FloatArray,
    out: FloatArray,
    threads: int,
) -> None: ...
