"""The intercept of a panel whose effects do not hold one."""

from dataclasses import replace

import numpy as np

from spcore._data import Design, column_scales
from spcore._data.formula.spec import require_distinct
from spcore._typing import BoolArray


def with_intercept(design: Design, present: BoolArray) -> Design:
    """The design on the grid, with an intercept put first if it is from arrays that lack one.

    A constant also fills the absent cells, where a zero would make it seem to vary.
    """
    x, cells = design.x.copy(), design.x[present]
    constant = np.ptp(cells, axis=0) == 0
    x[..., constant] = cells[0, constant]
    if design.spec is not None:
        return replace(design, x=x)
    scaled = cells / column_scales(cells)
    if np.abs(1 - scaled @ np.linalg.lstsq(scaled, np.ones(len(cells)))[0]).max() < 1e-9:
        return replace(design, x=x)
    names = ("Intercept", *design.names)
    require_distinct(list(names))
    terms = {name: (j,) for j, name in enumerate(names)}
    return replace(design, x=np.insert(x, 0, 1.0, axis=2), names=names, terms=terms)
