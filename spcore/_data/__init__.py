"""Tables in, clean arrays out: formulas, alignment by id, and validation."""

from spcore._data.alignment import (
    align,
    check_diagonal,
    row_labels,
    weights_list,
    weights_matrix,
)
from spcore._data.checks import check_regressor_names, float_array, parameter_vector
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
from spcore.weights._checks import check_count, check_option, warn_about_data
from spcore.weights._convert import real_array
from spcore.weights._ids import (
    counted,
    describe_labels,
    factorize_labels,
    find_ids,
    match_ids,
    sort_order,
    unique_ids,
)
from spcore.weights._points import EARTH_RADIUS_KM, as_points
from spcore.weights._tables import as_frame, column

__all__ = [
    "EARTH_RADIUS_KM",
    "Design",
    "DurbinColumn",
    "FormulaSpec",
    "PanelGrid",
    "add_durbin",
    "align",
    "array_design",
    "as_frame",
    "as_points",
    "build_design",
    "capture_context",
    "check_count",
    "check_diagonal",
    "check_gram_rank",
    "check_option",
    "check_rank",
    "check_regressor_names",
    "column",
    "column_names",
    "column_scales",
    "counted",
    "describe_labels",
    "factorize_labels",
    "find_ids",
    "float_array",
    "match_ids",
    "panel_grid",
    "parameter_vector",
    "real_array",
    "row_labels",
    "sort_order",
    "unique_ids",
    "warn_about_data",
    "weights_list",
    "weights_matrix",
]
