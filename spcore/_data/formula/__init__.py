"""Formulas: read into terms, fitted to one table, and replayed on others.

formulaic supplies the tokens, the algebra of terms, the transforms and the contrasts. Each factor
is evaluated here, as a small program whose constants and statistics are fixed by the fit.
"""

from spcore._data.formula.context import capture_context
from spcore._data.formula.spec import FormulaSpec, fit_response, fit_terms
from spcore._data.formula.syntax import Expression, Formula, Term, parse

__all__ = [
    "Expression",
    "Formula",
    "FormulaSpec",
    "Term",
    "capture_context",
    "fit_response",
    "fit_terms",
    "parse",
]
