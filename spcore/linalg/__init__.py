"""Sparse factors, spatial filters, Kronecker filters and the censored solver."""

from spcore.linalg.kronecker import (
    CensoredSolution,
    FilterTraces,
    KroneckerFilter,
    KroneckerSubset,
    LogDeterminant,
    solve_censored,
)
from spcore.linalg.sparse.analysis import Analysis, analyze, factorize, logdet
from spcore.linalg.sparse.factor import Factor, SelectedInverse
from spcore.linalg.sparse.filter import FilterFactor, SpatialFilter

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
