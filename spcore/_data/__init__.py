"""Tables in, clean arrays out: formulas, alignment by id, and validation."""

from spcore._data.alignment import (
    align,
    check_diagonal,
    row_labels,
    weights_list,
    weights_matrix,
)
from spcore._data.checks import check_regressor_names, parameter_vector
from spcore._data.design import (
    Design,
    DurbinColumn,
    add_durbin,
    array_design,
    build_design,
    column_names,
)
from spcore._data.formula import FormulaSpec, capture_context
from spcore._data.grid import PanelGrid, panel_grid
from spcore._data.rank import check_gram_rank, check_rank, column_scales
from spcore.weights._points import EARTH_RADIUS_KM, as_points

__all__ = [
    "EARTH_RADIUS_KM",
    "Design",
    "DurbinColumn",
    "FormulaSpec",
    "PanelGrid",
    "add_durbin",
    "align",
    "array_design",
    "as_points",
    "build_design",
    "capture_context",
    "check_diagonal",
    "check_gram_rank",
    "check_rank",
    "check_regressor_names",
    "column_names",
    "column_scales",
    "panel_grid",
    "parameter_vector",
    "row_labels",
    "weights_list",
    "weights_matrix",
]
