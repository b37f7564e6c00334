"""Spatial Tobit models for a cross-section, with the observed or the latent response in the lag."""

from spcore.tobit.model import Tobit
from spcore.tobit.results import TobitResult

__all__ = ["Tobit", "TobitResult"]
