"""Spatial ordered probit by pairwise likelihood."""

from spcore.ordered.model import OrderedProbit
from spcore.ordered.results import OrderedProbitResult

__all__ = ["OrderedProbit", "OrderedProbitResult"]
