from spcore._typing import FloatArray, IntArray

def gram(
    row_start: IntArray,
    columns: IntArray,
    column_start: IntArray,
    rows: IntArray,
    entries: IntArray,
    coupled: bool,
    z: FloatArray,
    r: FloatArray,
    indptr: IntArray,
    indices: IntArray,
    mirror: IntArray,
    threads: int,
) -> FloatArray: ...
def inverse_products(
    row_start: IntArray,
    columns: IntArray,
    column_start: IntArray,
    rows: IntArray,
    entries: IntArray,
    coupled: bool,
    z: FloatArray,
    r: FloatArray,
    indptr: IntArray,
    indices: IntArray,
    inverse: FloatArray,
    threads: int,
) -> FloatArray: ...
