"""Marginal effects in a cross-section, as differences of dense predictions.

A table is a dict of arrays. θ = (β, ρ, λ), and a matrix that the model lacks is all zero.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

FORMULA = (
    "y ~ a + I(a**2) + np.log(area) + bs(t, knots=[0.4], degree=2, lower_bound=0, upper_bound=1)"
    " + g + old + a:old"
)
DURBIN = ["a", "I(a**2)", "g"]
LAGGED = [1, 2, 7, 8]
STEP = 1e-4
# Each discrete change: its variable, reference and level.
CONTRASTS = {"g[T.q]": ("g", "p", "q"), "g[T.r]": ("g", "p", "r"), "old": ("old", False, True)}
LABELS = ["a", "area", "t", *CONTRASTS]


def columns(table):
    """The unlagged regressors of `FORMULA`."""
    a, g, old = table["a"], table["g"], table["old"]
    spline = BSpline.design_matrix(table["t"], [0, 0, 0, 0.4, 1, 1, 1], 2).toarray()[:, 1:]
    parts = [np.ones(len(a)), a, a**2, np.log(table["area"]), spline, g == "q", g == "r"]
    return np.column_stack([*parts, old, a * old])


def before_and_after(table, label):
    """The regressors on either side of a change in every row, and the size of that change."""
    if label in CONTRASTS:
        name, *levels = CONTRASTS[label]
        return [columns(table | {name: np.full(len(table["a"]), one)}) for one in levels], 1
    return [columns(table | {label: table[label] + h}) for h in (-STEP, STEP)], 2 * STEP


def row_effects(theta, x, changes, w, m, durbin, probit):
    """Direct, indirect and total effects, of shape (rows, changes, 3)."""
    k, identity = x.shape[1], np.eye(len(x))
    inverse = np.linalg.inv(identity - theta[-2] * w)
    sd = np.linalg.norm(inverse @ np.linalg.inv(identity - theta[-1] * m), axis=1)[:, None]

    def predictions(moved):
        """In column j, every prediction when row j alone has moved; in the last, when all have."""
        has_moved = np.column_stack([identity, np.ones(len(x))]) > 0
        own = np.where(has_moved, moved @ theta[:k, None], x @ theta[:k, None])
        spilt = np.where(has_moved, *(z[:, LAGGED] @ theta[k:-2, None] for z in (moved, x)))
        index = inverse @ (own + durbin @ spilt)
        return ndtr(index / sd) if probit else index

    effects = []
    for (before, after), size in changes:
        change = (predictions(after) - predictions(before)) / size
        direct, total = change.diagonal(), change[:, -1]
        effects.append([direct, total - direct, total])
    return np.transpose(effects, (2, 0, 1))


def effects_and_gradients(theta, free, table, w, m, durbin, probit):
    """`row_effects` for `LABELS`, and along a last axis their derivatives in θ[free]."""
    x, changes = columns(table), [before_and_after(table, label) for label in LABELS]

    def at(point):
        return row_effects(point, x, changes, w, m, durbin, probit)

    steps = STEP * np.eye(len(theta))[free]
    return at(theta), np.stack([(at(theta + s) - at(theta - s)) / (2 * STEP) for s in steps], -1)
