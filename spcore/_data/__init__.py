"""Tables in, clean arrays out: formulas, alignment by id, and validation."""

from spcore._data.absorbed import Absorbed, AbsorbLike, read_absorb
from spcore._data.axes import ArrayAxis, WideAxes
from spcore._data.cross_section import CrossSection
from spcore._data.design import (
    Design,
    DurbinColumn,
    add_durbin,
    array_design,
    build_design,
    column_names,
)
from spcore._data.endogenous import Instruments, array_instruments
from spcore._data.formula import FormulaSpec, capture_context
from spcore._data.grid import PanelGrid, panel_grid
from spcore._data.obs_weights import read_obs_weights
from spcore._data.panel_rows import PanelRows
from spcore._data.parameters import (
    Parameters,
    StartsLike,
    ValuesLike,
    check_regressor_names,
    parameter_vector,
)
from spcore._data.rank import check_gram_rank, check_rank, column_scales
from spcore._data.rows import UnitRows, by_label, read_arrays, row_labels
from spcore._data.spatial import (
    NamedWeights,
    SpatialTerms,
    check_diagonal,
    read_spatial,
    read_weights,
    weights_matrix,
)
from spcore._data.variables import Change, scenario
from spcore.weights._points import as_points

__all__ = [
    "AbsorbLike",
    "Absorbed",
    "ArrayAxis",
    "Change",
    "CrossSection",
    "Design",
    "DurbinColumn",
    "FormulaSpec",
    "Instruments",
    "NamedWeights",
    "PanelGrid",
    "PanelRows",
    "Parameters",
    "SpatialTerms",
    "StartsLike",
    "UnitRows",
    "ValuesLike",
    "WideAxes",
    "add_durbin",
    "array_design",
    "array_instruments",
    "as_points",
    "build_design",
    "by_label",
    "capture_context",
    "check_diagonal",
    "check_gram_rank",
    "check_rank",
    "check_regressor_names",
    "column_names",
    "column_scales",
    "panel_grid",
    "parameter_vector",
    "read_absorb",
    "read_arrays",
    "read_obs_weights",
    "read_spatial",
    "read_weights",
    "row_labels",
    "scenario",
    "weights_matrix",
]
