"""Whole fits of the ordered probit and the two Tobits, beside the probit on the same weights."""

import numpy as np

from benchmarks.harness import Case
from benchmarks.speed.probit import probit, side, simulate
from spcore import OrderedProbit, Tobit


def ordered(n):
    latent, x, w = simulate(n)
    grades = np.searchsorted([-1, 0, 1], latent)
    return lambda: OrderedProbit.from_arrays(grades, x, lag=w).fit(progress=False)


def latent_tobit(n):
    latent, x, w = simulate(n)
    return lambda: Tobit.from_arrays(latent.clip(0), x, lag=w, form="latent").fit(progress=False)


def observed_tobit(n):
    latent, x, w = simulate(n)
    y = Tobit.from_arrays(latent.clip(0), x, lag=w).simulate([0, 1, -0.5, 0.5, 1], rng=1)
    return lambda: Tobit.from_arrays(y, x, lag=w).fit(progress=False)


CASES = [
    Case(
        name,
        f"{title}, 10 nearest neighbours, n = 100,000",
        ours=side("spcore", setup, 100_000),
        yardstick=side("Probit", probit, 100_000),
    )
    for name, title, setup in (
        ("ordered-large", "Ordered probit with four grades", ordered),
        ("tobit-latent-large", "Tobit in the latent form", latent_tobit),
        ("tobit-observed-large", "Tobit in the observed form", observed_tobit),
    )
]
