"""Spatial weights: who is whose neighbour, and how strongly."""

from spcore.weights._weights import Weights
from spcore.weights._weights import as_weights as as_weights

__all__ = ["Weights"]
