"""What the model families share: results, optimisers, covariances, impacts and resampling.

Only the names in ``__all__`` are public. The others are gathered here for the families.
"""

from spcore._progress import progress_bar
from spcore.inference.algebra import (
    delta_method,
    invert_information,
    propagate,
    sandwich,
    standard_errors,
)
from spcore.inference.arguments import check_arguments, read_clusters, read_dependence
from spcore.inference.clusters import Clusters
from spcore.inference.covariance import (
    COV_TYPES,
    Covariance,
    covariance_of,
    resolve_cov_type,
    sandwich_of,
)
from spcore.inference.dependence import ErrorDependence, inconsistency_notice
from spcore.inference.equations import EstimatingEquations, ScoreVariance, form_covariance
from spcore.inference.fitted import EffectRequest, ModelResult
from spcore.inference.hypotheses import HypothesisTest, coefficient_table
from spcore.inference.impacts import EFFECTS, UNIT_EFFECTS, Multipliers
from spcore.inference.multipliers import LinearMultipliers, inverse_filter
from spcore.inference.notices import Notice, warn
from spcore.inference.optimize import Optimum, maximize, rival_notices
from spcore.inference.profiles import grid_around, held_maximum, profile_curve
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
