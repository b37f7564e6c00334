"""The coverage of the probit's intervals for marginal effects.

python -m benchmarks.replication.effects_probit [--draws N] [--seed N]
"""

from benchmarks.replication.effects_design import (
    TERMS,
    TRUTH,
    at_truth,
    coverage,
    covers,
    design,
    report,
)
from spcore import Probit

UNITS = 1000


def study(draws, rng):
    """The share of 95% intervals that cover, with the default pairs and sandwich."""
    data, spatial = design(UNITS)
    population = Probit(f"~ {TERMS}", data, **spatial)
    pairs = population.pairs  # They depend on the weights alone.

    def fit(rng):
        sample = data.assign(y=population.simulate(TRUTH, rng=rng))
        return Probit(f"y ~ {TERMS}", sample, pairs=pairs, **spatial).fit(draws=400, rng=rng)

    truth = at_truth(fit(0), TRUTH).marginal_effects()["estimate"]
    return coverage(lambda rng: covers(fit(rng), truth), draws, rng)


if __name__ == "__main__":
    report(study)
