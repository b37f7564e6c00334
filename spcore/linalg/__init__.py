"""Sparse factors, spatial filters, Kronecker filters and the censored solver."""

from spcore.linalg.analysis import Analysis, analyze, factorize, logdet
from spcore.linalg.factor import Factor, SelectedInverse
from spcore.linalg.spatial_filter import FilterFactor, SpatialFilter

__all__ = [
    "Analysis",
    "Factor",
    "FilterFactor",
    "SelectedInverse",
    "SpatialFilter",
    "analyze",
    "factorize",
    "logdet",
]
