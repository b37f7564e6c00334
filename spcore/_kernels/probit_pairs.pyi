from spcore._typing import FloatArray, IntArray

def pair_terms(
    arguments: FloatArray,
    signs: FloatArray,
    design: FloatArray,
    local: FloatArray,
    jacobian: FloatArray,
    weighted: FloatArray,
) -> float: ...
def add_outcome_scores(
    noise: FloatArray, members: IntArray, cuts: FloatArray, scores: FloatArray, totals: FloatArray
) -> None: ...
