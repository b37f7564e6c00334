"""The tests of `marginal_effects` that every model of a cross-section must pass."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from reference import cross_section_effects as reference
from spcore import Weights
from spcore.exceptions import DataWarning, InputError

N = 110


@cache
def sample():
    """A table with a continuous y and a shuffled index; three weights in another order of ids."""
    rng = np.random.default_rng(3)
    ids = np.array([f"u{i:03d}" for i in rng.permutation(N)])
    table = {
        "a": rng.normal(size=N),
        "area": rng.uniform(1, 5, N),
        "t": rng.uniform(0.01, 0.99, N).round(2) + 0.005,  # No difference straddles the knot.
        "g": rng.choice(["p", "q", "r"], N),
        "old": rng.random(N) < 0.5,
    }
    points, dense, weights = rng.random((N, 2)), [], []
    for k in (4, 6, 3):
        matrix = Weights.knn(points, k).sparse.toarray() * rng.uniform(0.5, 1.5, (N, N))
        dense.append(matrix / matrix.sum(axis=1, keepdims=True))
        weights.append(Weights(dense[-1], ids=ids).subset(rng.permutation(ids)))
    shocks = 0.7 * table["a"] - 0.2 * table["a"] ** 2 + 0.4 * table["old"] + rng.normal(size=N)
    y = np.linalg.solve(np.eye(N) - 0.4 * dense[0], shocks)
    extra = {"id": ids, "zone": rng.choice(["north", "east", "south"], N), "y": y}
    data = pd.DataFrame(table | extra, index=1000 + rng.permutation(N))
    return SimpleNamespace(table=table, data=data, dense=dense, weights=weights)


class EffectChecks:
    """A subclass gives `model`, the class; `response(y)`; and `options` for its fit."""

    probit = False

    @classmethod
    @cache
    def fit(cls, kind="lag"):
        data, (lag, error, durbin) = sample().data, sample().weights
        weights = {name: {"lag": lag, "error": error}[name] for name in kind.split("+")}
        return cls.model(
            reference.FORMULA,
            data.assign(y=cls.response(data["y"])),
            unit="id",
            durbin=reference.DURBIN,
            durbin_weights=durbin,
            **weights,
        ).fit(**cls.options)

    def check(self, fit, found, held=(), groups=None):
        """Estimates and errors against the dense ones, with the variables in `held` replaced."""
        names = [*fit.names[:15], "lag", "error"]
        free = [j for j, name in enumerate(names) if name in fit.names]
        values, gradients = reference.effects_and_gradients(
            fit.params.reindex(names, fill_value=0).to_numpy(),
            free,
            sample().table | {name: np.broadcast_to(v, N) for name, v in dict(held).items()},
            *sample().dense,
            self.probit,
        )
        groups = np.zeros(N) if groups is None else np.asarray(groups)
        shares = np.array([(groups == one) / (groups == one).sum() for one in np.unique(groups)])
        values, gradients = (np.tensordot(shares, part, 1) for part in (values, gradients))
        variances = (gradients @ fit.covariance[: len(free), : len(free)] * gradients).sum(axis=-1)
        assert list(found.index.unique("variable")) == reference.LABELS
        assert_allclose(found["estimate"], values.ravel(), rtol=1e-6, atol=1e-7)
        assert_allclose(found["std_error"], np.sqrt(variances).ravel(), rtol=1e-5, atol=1e-7)

    @pytest.mark.filterwarnings("ignore:The likelihood has a second peak")
    @pytest.mark.parametrize("kind", ["lag", "error", "lag+error"])
    def test_effects_are_differences_of_dense_predictions(self, kind):
        self.check(self.fit(kind), self.fit(kind).marginal_effects())

    def test_at_takes_values_summaries_and_a_series_in_any_order(self):
        fit, data = self.fit(), sample().data
        at = {"a": (data["a"] / 2)[::-1], "area": "median", "t": 0.7, "g": "r"}
        held = at | {"a": data["a"] / 2, "area": data["area"].median()}
        self.check(fit, fit.marginal_effects(at=at, by="zone"), held, data["zone"])

    def test_a_series_goes_by_ids_that_look_like_row_numbers(self):
        data = sample().data.reset_index(drop=True)
        data = data.assign(id=data["id"].str[1:].astype(int), y=self.response(data["y"]))
        lag = Weights(sample().dense[0], ids=data["id"])
        fit = self.model("y ~ a * t", data, lag=lag, unit="id").fit(**self.options)
        by_id = data.set_index("id").sort_index()
        assert_frame_equal(
            fit.marginal_effects(at={"t": by_id["t"]}, by=by_id["zone"]),
            fit.marginal_effects(by="zone"),
        )

    def test_at_the_means_leaves_categories_as_observed(self):
        means = sample().data[["a", "area", "t"]].mean()
        self.check(self.fit(), self.fit().marginal_effects(at="mean"), means)

    def test_groups_are_the_same_however_they_are_given(self):
        fit, data = self.fit(), sample().data
        table, by_id = fit.marginal_effects(by="zone"), data.set_index("id")["zone"].sort_index()
        self.check(fit, table, groups=data["zone"])
        assert table.index.names == ["zone", "variable", "effect"]
        assert list(table.index.unique("zone")) == ["east", "north", "south"]
        zone = data["zone"]
        for by in (zone, zone.sort_index(), zone.to_numpy(), list(zone), by_id, dict(by_id)):
            assert_frame_equal(fit.marginal_effects(by=by), table, check_names=False)

    def test_bad_groups_are_refused(self):
        zone = sample().data["zone"]
        for by, message in [
            ("zones", "zone"),
            (zone.to_numpy()[1:], "one value for each"),
            (zone.where(zone != "east"), "no group"),
        ]:
            with pytest.raises(InputError, match=message):
                self.fit().marginal_effects(by=by)
        with pytest.warns(DataWarning, match="by position"):
            self.fit().marginal_effects(by=zone.set_axis([f"v{i}" for i in range(N)]))

    def test_total_effects_are_changes_in_the_models_own_predictions(self):
        fit, data = self.fit(), sample().data
        totals = fit.marginal_effects(["g", "a"])["estimate"].xs("total", level="effect")
        rise = fit.predict(data.assign(a=data.a + 1e-5)) - fit.predict(data.assign(a=data.a - 1e-5))
        switch = fit.predict(data.assign(g="r")) - fit.predict(data.assign(g="p"))
        assert_allclose(totals[["a", "g[T.r]"]], [rise.mean() / 2e-5, switch.mean()], rtol=1e-6)

    def test_impacts_warn_of_a_variable_in_several_terms(self):
        for method in (self.fit().impacts, self.fit().unit_impacts):
            with pytest.warns(DataWarning, match="'a'.*marginal_effects"):
                method()

    @pytest.mark.parametrize("labelled", [False, True])
    def test_arrays_give_what_a_formula_does(self, labelled):
        data = sample().data.set_index("id").assign(one=1.0)
        data["y"], lag = self.response(data["y"]), sample().weights[0]
        formula = self.model("y ~ a + t", data, lag=lag, durbin=["a"]).fit(**self.options)
        expected = formula.marginal_effects(at={"t": data["t"] ** 2}, by="zone")
        data = data[::-1] if labelled else data.loc[lag.ids]
        y, x, t, zone = (
            part if labelled else part.to_numpy()
            for part in (data["y"], data[["one", "a", "t"]], data["t"] ** 2, data["zone"])
        )
        options = {"pairs": self.positions(formula, data.index)} if self.probit else {}
        names = ["one", "a", "t"]
        model = self.model.from_arrays(y, x, lag=lag, durbin=["a"], names=names, **options)
        if labelled:
            t, zone = t.sort_index(), zone.sort_index()
        found = model.fit(**self.options).marginal_effects(at={"t": t}, by=zone)
        assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)

    @staticmethod
    def positions(fit, ids):
        return np.column_stack([ids.get_indexer(one) for _, one in fit.model.pairs.items()])
