from spcore._typing import FloatArray, IntArray

def multiply(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    x: FloatArray,
    out: FloatArray,
    threads: int,
) -> None: ...
