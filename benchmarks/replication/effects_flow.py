"""Coverage of the 95% intervals of marginal effects in the flow models.

The truth of each draw is its effects at the true parameters. A Tobit's observed effects belong to
the table that was observed, so they differ from draw to draw.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spcore import Flow, FlowTobit, Weights, monte_carlo

TERMS = "x + I(x**2) + border + x:border + dest(size) + orig(size) + dest_lag(size)"
TRUTH = {
    "Intercept": -0.3,
    "x": 0.8,
    "I(x ** 2)": -0.2,
    "border": 0.7,
    "x:border": 0.4,
    "dest(size)": 0.4,
    "orig(size)": 0.3,
    "dest_lag(size)": -0.3,
    "lag_dest": 0.25,
    "lag_origin": 0.2,
    "lag_both": -0.1,
    "sigma2": 1.0,
}


def design(n):
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame(np.ndindex(n, n), columns=["origin", "destination"])
    pairs = pairs.assign(x=rng.normal(size=len(pairs)), border=rng.random(len(pairs)) < 0.4)
    places = pd.DataFrame({"size": rng.normal(size=n)})
    weights = Weights.knn(rng.random((n, 2)), 3).standardize("row")
    return pairs, {"places": places, "weights": weights}


def effects(result):
    if isinstance(result.model, Flow):
        return result.marginal_effects()
    # A discrete change is simulated, and a few draws of it are enough for a coverage.
    discrete = result.marginal_effects("border", probes=3)
    return pd.concat([result.marginal_effects(["x", "size"]), discrete])


def fit(model, simulator, pairs, options, rng):
    return model(
        f"y ~ {TERMS}", pairs.assign(y=simulator.simulate(TRUTH, rng=rng)), **options
    ).fit()


def true_effects(result):
    estimates = pd.Series(TRUTH)[list(result.names)].to_numpy()
    return effects(replace(result, estimates=estimates)).estimate


def covered(draw, truth, rng):
    result = draw(rng)
    table = effects(result)
    truth = true_effects(result) if truth is None else truth
    return truth.between(table.conf_low, table.conf_high).to_numpy(float)


def study(draws, rng, designs=((Flow, 40), (FlowTobit, 16))):
    """The share of intervals that cover the truth, by variable and effect.

    `designs` holds models, each with its number of places. Below about 30 places the intervals
    of indirect and total effects are too short.
    """
    columns = {}
    for model, n in designs:
        pairs, options = design(n)
        draw = partial(fit, model, model(f"~ {TERMS}", pairs, **options), pairs, options)
        truth = true_effects(draw(0))
        task = partial(covered, draw, truth if model is Flow else None)
        found = monte_carlo(task, draws, rng=rng, progress=False)
        columns[model.__name__] = pd.Series(found.values.mean(axis=0), truth.index)
    return pd.DataFrame(columns)


if __name__ == "__main__":
    print(study(500, 0).round(3))
