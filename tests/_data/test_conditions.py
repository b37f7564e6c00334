"""Conditions in formulas, however they are stored, and the hints for what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spcore._data.design import add_durbin, build_design
from spcore.exceptions import InputError

KIDS = np.array([0, 1, 2, 3, 2, 4])
POOR = np.array([True, False, True, True, False, False])
X = np.array([0.5, 2.0, 1.5, 3.0, 2.5, 1.0])
DATA = pd.DataFrame({"y": np.arange(6.0), "kids": KIDS, "poor": POOR, "x": X})


def values(term, data=DATA):
    return build_design(f"y ~ 0 + {term}", data).x[:, 0]


@pytest.mark.parametrize("storage", [bool, int, object, "boolean", "category"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(kids & poor)", [0, 0, 1, 1, 0, 0]),
        ("I(poor | kids)", [1, 1, 1, 1, 1, 1]),
        ("I(~poor | (x > 2))", [0, 1, 0, 1, 1, 1]),
        ("I(poor + poor)", 2 * POOR),
        ("I(poor == 1)", POOR),
        ("I(x * poor)", X * POOR),
        ("np.exp(poor)", np.exp(1.0 * POOR)),
        ("I(kids & 2)", [0, 0, 2, 2, 2, 0]),
        ("pmin(x, kids, 2)", [0, 1, 1.5, 2, 2, 1]),
    ],
)
def test_conditions_do_not_depend_on_their_storage(term, expected, storage):
    assert_array_equal(values(term, DATA.astype({"poor": storage})), expected)


@pytest.mark.parametrize(
    "term",
    [
        *("x.between(1, 2)", "x.gt(1)", "kids.le(x)", "x.isin([2])", "x.astype(bool)"),
        *("np.greater(x, 1)", "np.where(x, 1, 0)", "np.digitize(x, [1])", "x & poor"),
    ],
)
def test_a_missing_value_is_neither_true_nor_false(term):
    data = DATA.assign(x=DATA["x"].mask(KIDS == 3))
    with pytest.raises(InputError, match="'x' is missing"):
        values(f"I({term})", data)
    assert values(f"I(x.notna() * ({term}))", data)[3] == 0


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("I(kids & (kids + 1))", r"\(a != 0\) & \(b != 0\)"),
        ("I(kids %/% 2)", "Write //"),
        ("kids - x", r"I\(kids - x\)"),
    ],
)
def test_refusals_give_the_remedy(term, hint):
    with pytest.raises(InputError, match=hint):
        build_design(f"y ~ {term}", DATA)


def test_durbin_finds_a_product_in_either_order():
    matrix = np.roll(np.eye(6), 1, axis=1)
    design = add_durbin(build_design("y ~ kids*x", DATA), matrix, ["x:kids"])
    assert design.names[-1] == "W:kids:x"
    assert_array_equal(design.x[:, -1], matrix @ (KIDS * X))
