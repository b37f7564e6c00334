"""What the model families share: results, optimisers, covariances, impacts and resampling."""

from spcore.inference.covariance import (
    delta_method,
    form_covariance,
    invert_information,
    sandwich,
    standard_errors,
)
from spcore.inference.hypotheses import HypothesisTest, coefficient_table
from spcore.inference.impacts import EFFECTS, impact_table
from spcore.inference.notices import Notice, warn
from spcore.inference.optimize import Optimum, maximize
from spcore.inference.progress import progress_bar
from spcore.inference.resampling import Draws, fixed_seed, monte_carlo
from spcore.inference.result import Result
from spcore.inference.roots import Root, anderson, find_root, numerical_jacobian
from spcore.inference.summary import Summary

__all__ = [
    "EFFECTS",
    "Draws",
    "HypothesisTest",
    "Notice",
    "Optimum",
    "Result",
    "Root",
    "Summary",
    "anderson",
    "coefficient_table",
    "delta_method",
    "find_root",
    "fixed_seed",
    "form_covariance",
    "impact_table",
    "invert_information",
    "maximize",
    "monte_carlo",
    "numerical_jacobian",
    "progress_bar",
    "sandwich",
    "standard_errors",
    "warn",
]
