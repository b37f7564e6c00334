"""The names that every formula knows, and what to write for those of R and Stata that it lacks."""

from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted
from spcore._base.tables import suggest
from spcore.exceptions import InputError

_SHIFT = (
    "would shift the rows of the table, which is neither a spatial lag nor a panel's time lag. "
    "Use the model's options, such as durbin=, or add a column."
)
_SPELLINGS = {
    "offset": (
        "Subtract it from the response, as in I(y - z) ~ x, if that is the model you mean. "
        "Poisson takes exposure=, in levels."
    ),
    "relevel": "Write C(g, contr.treatment('b')) to make 'b' the reference.",
    "ordered": "Write C(g, contr.poly).",
    "interaction": "Write a:b.",
    "cbind": "A model has one response.",
    "c": "Write a list, such as [1, 2].",
    "cut": "Write pd.cut(x, [0, 10, 20]).",
    "mean": "Write x.mean().",
    "median": "Write x.median().",
    "sd": "Write x.std().",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "s": "Write bs(x, df=5) for a spline.",
    "cond": "Write np.where(condition, a, b).",
    "as.numeric": "Write x.astype(float).",
    "as.integer": "Write x.astype(int).",
    "is.na": "Write x.isna().",
    "T": "For R's T, write True.",
    "F": "For R's F, write False.",
    "_cons": "The intercept is written 1, and is there unless the formula has 0.",
}
_MISUSES = {
    "max": "For the larger of two values in each row, write np.maximum(a, b).",
    "min": "For the smaller of two values in each row, write np.minimum(a, b).",
}


def exp10(x: Any) -> Any:
    """10 to the power x. formulaic's function of this name raises x to the power 10."""
    return 10.0**x


def factor(x: Any, *, levels: Any = None) -> Any:
    """R's `factor`, whose second argument is not the contrasts that `C` takes there."""
    return known_names()["C"](x, levels=levels)


@cache
def known_names() -> dict[str, Any]:
    """formulaic's transforms, and those names from R and Stata that have one meaning."""
    from formulaic.transforms import TRANSFORMS

    names = {name: value for name, value in TRANSFORMS.items() if name != "lag"}
    names |= {"pd": pd, "exp10": exp10, "ln": np.log, "log1p": np.log1p, "sqrt": np.sqrt}
    names |= {"factor": factor, "as.factor": factor, "TRUE": True, "FALSE": False}
    return names | {"ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum}


def is_known(function: Any, *names: str) -> bool:
    """Whether `function` is known by one of these names, or by any if none is given."""
    known = known_names()
    return any(function is known[name] for name in names or known)


def is_foreign(name: str) -> bool:
    """Whether this is the name of a function of R or Stata for which there is advice."""
    return name in _SPELLINGS


def unknown_function(name: str) -> InputError:
    """The error for a call of something that is not defined."""
    if name == "lag":
        return InputError(f"lag(...) in a formula {_SHIFT}")
    advice = f"Write np.{name}." if hasattr(np, name) else "Define it before making the model."
    return InputError(
        f"The formula calls {name!r}, which is not a function. {_SPELLINGS.get(name, advice)}"
    )


def unknown_variable(name: str, columns: Iterable[Hashable]) -> InputError:
    """The error for a name that is nowhere to be found, which may carry a Stata operator."""
    advice = _SPELLINGS[name] if name in ("T", "F", "_cons") else suggest(name, columns)
    prefix, _, rest = name.partition(".")
    operator = prefix.rstrip("0123456789")
    if rest and operator == "i":
        advice = f"For categories, write C({rest})."
    elif rest and operator in ("ib", "b"):
        advice = f"For categories, write C({rest}, contr.treatment({prefix[len(operator) :]}))."
    elif rest and operator == "c":
        advice = f"A column of numbers needs no mark: write {rest}."
    elif rest and operator.upper() in ("L", "F", "D", "S"):
        advice = (
            f"Add the lag, lead or difference as a column, from data.groupby(unit)[{rest!r}]"
            ".shift() on rows in time order. HSAR lags the response with time_lags=."
        )
    return InputError(f"The formula uses {name!r}, which is not a column of the data. {advice}")


def too_many_arguments(function: np.ufunc) -> InputError:
    """The error for an argument that NumPy would take for the place to write its result in."""
    advice = " For another base write log10(x), log2(x) or I(log(x) / log(b))."
    return InputError(
        f"In a formula, {function.__name__} takes {counted(function.nin, 'argument')}."
        f"{advice if function is np.log else ''}"
    )


def misuse(called: Iterable[str], error: Exception) -> str:
    """Advice for an expression that failed, from the functions that it calls and the error."""
    if "truth value" not in str(error):
        return ""
    general = "Join conditions with &, | and ~, each in brackets: (x > 0) & (x < 1)."
    return " " + next((_MISUSES[name] for name in ("max", "min") if name in called), general)
