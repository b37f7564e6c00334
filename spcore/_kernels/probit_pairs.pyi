from spcore._typing import FloatArray

def pair_terms(
    arguments: FloatArray,
    signs: FloatArray,
    design: FloatArray,
    local: FloatArray,
    jacobian: FloatArray,
    weighted: FloatArray,
) -> float: ...
