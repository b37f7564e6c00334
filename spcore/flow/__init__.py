"""Spatial autoregressive models of origin-destination flows (Jeong, Lin and Lee 2021)."""

from spcore.flow.candidates import akaike_weights, share_weights
from spcore.flow.linear_results import FlowResult
from spcore.flow.model import Flow
from spcore.flow.poisson import FlowPoisson
from spcore.flow.poisson_results import FlowPoissonResult
from spcore.flow.stability import Stability
from spcore.flow.tobit_model import FlowTobit
from spcore.flow.tobit_results import FlowTobitResult

__all__ = [
    "Flow",
    "FlowPoisson",
    "FlowPoissonResult",
    "FlowResult",
    "FlowTobit",
    "FlowTobitResult",
    "Stability",
    "akaike_weights",
    "share_weights",
]
