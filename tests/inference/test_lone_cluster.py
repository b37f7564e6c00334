"""A dummy for a row or two of one cluster has no clustered error to speak of, in any family."""

import numpy as np
import pandas as pd
import pytest

import spcore as sp
from spcore.exceptions import SpcoreWarning

PANEL = {"unit": "town", "time": "year"}


@pytest.mark.parametrize("rows", [[5], [5, 6]])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (sp.SARAR, {}),
        (sp.Poisson, {}),
        (sp.Panel, PANEL),
        (sp.Panel, PANEL | {"effects": "random"}),
    ],
)
def test_it_is_flagged(kind, options, rows):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(np.ndindex(40, 10), columns=["town", "year"])
    data = data.assign(x=rng.normal(size=400), rare=1.0 * data.index.isin(rows))
    data["y"] = 5.0 + rng.poisson(20 + 5 * rng.random(40)[data.town] ** 3 + data.town % 5 * 3)
    assert not kind("y ~ x", data, **options).fit(cov_type="cluster", cluster="town").flags
    with pytest.warns(SpcoreWarning, match="One cluster holds most.*'rare'"):
        kind("y ~ x + rare", data, **options).fit(cov_type="cluster", cluster="town")
