"""What the model families share: results, optimisers, covariances, impacts and resampling.

Only the names in ``__all__`` are public. The others are gathered here for the families.
"""

from spcore.inference.covariance import (
    delta_method,
    form_covariance,
    invert_information,
    sandwich,
    standard_errors,
)
from spcore.inference.hypotheses import HypothesisTest, coefficient_table, linear_restrictions
from spcore.inference.impacts import EFFECTS, impact_table
from spcore.inference.multipliers import (
    Multipliers,
    linear_impacts,
    linear_unit_impacts,
    spatial_multipliers,
    unit_multipliers,
)
from spcore.inference.notices import Notice, warn
from spcore.inference.optimize import Optimum, maximize, rival_notices
from spcore.inference.profiles import profile_curve
from spcore.inference.progress import progress_bar
from spcore.inference.resampling import Draws, fixed_seed, monte_carlo
from spcore.inference.result import Result
from spcore.inference.roots import Root, find_root, numerical_jacobian
from spcore.inference.summary import Summary, weights_label
from spcore.inference.tables import Comparison, compare

__all__ = [
    "Comparison",
    "Draws",
    "HypothesisTest",
    "Notice",
    "Result",
    "Summary",
    "compare",
    "monte_carlo",
]
