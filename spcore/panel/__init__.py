"""Spatial panels with missing responses (Meng and Yang, 2024)."""

from spcore.panel.dynamic.results import DynamicPanelResult
from spcore.panel.model import Panel
from spcore.panel.results import PanelResult

__all__ = ["DynamicPanelResult", "Panel", "PanelResult"]
