"""What pairwise likelihoods share, whatever the response: a latent Gaussian field and its pairs.

`spcore.inference` does not import this folder, so other models never load it.
"""

from spcore.inference.pairwise.field import LatentField, LatentFilters
from spcore.inference.pairwise.pairs import Pairing

__all__ = ["LatentField", "LatentFilters", "Pairing"]
