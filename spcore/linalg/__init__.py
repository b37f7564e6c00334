"""Sparse factors, spatial filters, Kronecker filters and the censored solver."""

from spcore.linalg.analysis import Analysis, analyze, factorize, logdet
from spcore.linalg.censored import CensoredSolution, solve_censored
from spcore.linalg.factor import Factor, SelectedInverse
from spcore.linalg.kronecker import FilterTraces, KroneckerFilter, LogDeterminant
from spcore.linalg.kronecker_subset import KroneckerSubset
from spcore.linalg.spatial_filter import FilterFactor, SpatialFilter

__all__ = [
    "Analysis",
    "CensoredSolution",
    "Factor",
    "FilterFactor",
    "FilterTraces",
    "KroneckerFilter",
    "KroneckerSubset",
    "LogDeterminant",
    "SelectedInverse",
    "SpatialFilter",
    "analyze",
    "factorize",
    "logdet",
    "solve_censored",
]
