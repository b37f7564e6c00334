"""Spatial weights: who is whose neighbour, and how strongly."""

from spcore.weights._weights import Weights
from spcore.weights._weights import WeightsLike as WeightsLike
from spcore.weights._weights import as_weights as as_weights
from spcore.weights._weights import identity_of as identity_of
from spcore.weights._weights import relabelled as relabelled
from spcore.weights._weights import shared_matrix as shared_matrix
from spcore.weights._weights import take as take

__all__ = ["Weights"]
