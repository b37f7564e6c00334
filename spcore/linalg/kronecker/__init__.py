"""The Kronecker engine: filters on tables of flows, and the censored solver."""

from spcore.linalg.kronecker.censored import CensoredSolution, solve_censored
from spcore.linalg.kronecker.filter import KroneckerFilter
from spcore.linalg.kronecker.spectrum import LogDeterminant
from spcore.linalg.kronecker.subset import KroneckerSubset
from spcore.linalg.kronecker.traces import FilterTraces

__all__ = [
    "CensoredSolution",
    "FilterTraces",
    "KroneckerFilter",
    "KroneckerSubset",
    "LogDeterminant",
    "solve_censored",
]
