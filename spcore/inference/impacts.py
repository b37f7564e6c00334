"""Direct, indirect and total impacts, with standard errors by the delta method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.inference.covariance import delta_method
from spcore.inference.hypotheses import coefficient_table

EFFECTS = ("direct", "indirect", "total")


def impact_table(
    terms: Sequence[str],
    effects: Sequence[str],
    estimates: FloatArray,
    jacobian: FloatArray,
    covariance: FloatArray,
    level: float = 0.95,
) -> pd.DataFrame:
    """The table that every ``impacts()`` returns: `Result.tidy`'s columns by (term, effect).

    `estimates` has the shape (terms, effects), and `jacobian` (terms, effects, parameters).
    """
    index = pd.MultiIndex.from_product([terms, effects], names=["term", "effect"])
    gradients = np.reshape(jacobian, (len(index), len(covariance)))
    return coefficient_table(index, estimates, delta_method(gradients, covariance), level)
