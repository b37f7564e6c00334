"""Spatial probit by pairwise likelihood (Billé and Leorato 2020)."""

from spcore.probit.model import Probit
from spcore.probit.results import ProbitResult

__all__ = ["Probit", "ProbitResult"]
