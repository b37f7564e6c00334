"""Spatial panels with coefficients for every unit, and the preparation that they need."""

from spcore.hsar.dependence import DependenceExponent, cd_test, dependence_exponent
from spcore.hsar.factors import defactor
from spcore.hsar.model import HSAR
from spcore.hsar.results import HSARResult
from spcore.inference.dynamics import DynamicStability as Stability

__all__ = [
    "HSAR",
    "DependenceExponent",
    "HSARResult",
    "Stability",
    "cd_test",
    "defactor",
    "dependence_exponent",
]
