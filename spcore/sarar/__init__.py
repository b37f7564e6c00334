"""Cross-sections with spatial lags of the response and of the errors, of any order."""

from spcore.sarar.model import SARAR
from spcore.sarar.results import SARARResult

__all__ = ["SARAR", "SARARResult"]
