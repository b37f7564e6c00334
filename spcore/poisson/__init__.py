"""Counts and other non-negative responses in a cross-section, by Poisson pseudo-likelihood."""

from spcore.poisson.model import Poisson
from spcore.poisson.results import PoissonResult

__all__ = ["Poisson", "PoissonResult"]
