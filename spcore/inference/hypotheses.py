"""Confidence intervals and tests under asymptotic normality."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from spcore._typing import FloatArray
from spcore.exceptions import InputError


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test statistic: χ² with `df` degrees of freedom, or standard normal if `df` is None."""

    statistic: float
    df: int | None
    p_value: float
    name: str = "Test"
    null: str = ""

    @classmethod
    def chi_squared(cls, statistic: float, df: int, name: str, null: str = "") -> "HypothesisTest":
        """The test that rejects for large values of a χ² statistic."""
        return cls(float(statistic), df, float(special.chdtrc(df, max(statistic, 0))), name, null)

    @classmethod
    def normal(cls, statistic: float, name: str, null: str = "") -> "HypothesisTest":
        """The two-sided test on a standard normal statistic."""
        return cls(float(statistic), None, float(2 * special.ndtr(-abs(statistic))), name, null)

    def __repr__(self) -> str:
        null = f" of {self.null}" if self.null else ""
        law = "z" if self.df is None else f"chi2({self.df})"
        return f"{self.name}{null}: {law} = {self.statistic:.4f}, p = {self.p_value:.4g}"


def coefficient_table(
    index: pd.Index, estimates: ArrayLike, std_errors: ArrayLike, level: float = 0.95
) -> pd.DataFrame:
    """Columns estimate, std_error, statistic, p_value, conf_low and conf_high, by normal theory."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; it is {level!r}.")
    estimate, error = np.ravel(estimates), np.ravel(std_errors)
    statistic = estimate / np.where(error > 0, error, np.nan)
    margin = special.ndtri(0.5 + level / 2) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * special.ndtr(-np.abs(statistic)),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


def wald_test(
    names: Sequence[str],
    estimates: FloatArray,
    covariance: FloatArray,
    restrictions: Any,
    values: ArrayLike | None = None,
) -> HypothesisTest:
    """(Rθ − r)ᵀ(RVRᵀ)⁻¹(Rθ − r), with restrictions as `Result.wald_test` takes them."""
    matrix, target, null = linear_restrictions(names, restrictions)
    if values is not None:
        if np.size(values) not in (1, target.size):
            raise InputError(f"There are {target.size} restrictions but {np.size(values)} values.")
        target = target + np.ravel(values)
        null = f"{target.size} linear restriction{'s' * (target.size > 1)}"
    used = matrix.any(axis=0)
    variance = matrix[:, used] @ covariance[np.ix_(used, used)] @ matrix[:, used].T
    if not np.isfinite(variance).all():
        raise InputError("A restriction involves a parameter that has no standard error.")
    scale = np.sqrt(np.abs(variance.diagonal()))
    if not scale.all() or np.linalg.eigvalsh(variance / scale / scale[:, None])[0] < 1e-13:
        raise InputError(
            "The restrictions have a singular covariance: one is empty, or follows from the others."
        )
    gap = (matrix @ estimates - target) / scale
    statistic = gap @ np.linalg.solve(variance / scale / scale[:, None], gap)
    return HypothesisTest.chi_squared(float(statistic), target.size, "Wald test", null)


def linear_restrictions(
    names: Sequence[str], restrictions: Any
) -> tuple[FloatArray, FloatArray, str]:
    """R, r and a description of Rθ = r, from anything that `Result.wald_test` takes."""
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    elif isinstance(restrictions, Mapping | pd.Series):
        restrictions = [f"{name} = {float(value)!r}" for name, value in restrictions.items()]
    elif isinstance(restrictions, pd.DataFrame):
        if unknown := [column for column in restrictions if column not in names]:
            raise InputError(f"{unknown} are not among the parameters {list(names)}.")
        restrictions = restrictions.reindex(columns=names, fill_value=0).to_numpy()
    if len(restrictions) == 0:
        raise InputError("There is no restriction to test.")
    if all(isinstance(item, str) for item in restrictions):
        parts = [_parse(names, text) for text in restrictions]
        null = ", ".join(
            text if "=" in text and text not in names else f"{text} = 0" for text in restrictions
        )
        return np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), null
    matrix = np.array(restrictions, dtype=float, ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise InputError(
            f"A restriction matrix needs one column for each of the {len(names)} parameters; "
            f"its shape is {matrix.shape}."
        )
    count = len(matrix)
    return matrix, np.zeros(count), f"{count} linear restriction{'s' * (count > 1)}"


def _parse(names: Sequence[str], text: str) -> tuple[FloatArray, FloatArray]:
    """R and r of comma-separated linear equations."""
    # Names such as lag[1] or W:np.log(x) are not identifiers, so aliases stand in for them.
    aliases = {name: f"_{position}" for position, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])`?({longest_first})`?(?![\w.])", lambda m: aliases[m[1]], text)
    basis = dict(zip([*aliases.values(), "1"], np.eye(len(names) + 1), strict=True))
    rows = []
    try:
        for equation in plain.split(","):
            sides = [ast.parse(side.strip(), mode="eval").body for side in re.split("=+", equation)]
            forms = [_linear_form(side, basis) for side in sides]
            rows += [forms[0]] if len(forms) == 1 else list(-np.diff(forms, axis=0))
    except (SyntaxError, ValueError):
        raise InputError(
            f"Cannot read {text!r} as linear restrictions on the parameters {list(names)}. "
            "Write, for example, 'lag = 0, x1 + 2 * x2 = 1'."
        ) from None
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _linear_form(node: ast.expr, basis: Mapping[str, FloatArray]) -> FloatArray:
    """An expression's coefficients on the parameters, followed by its constant."""
    match node:
        case ast.Name(id=alias) if alias in basis:
            return basis[alias]
        case ast.Constant(value=int(number) | float(number)):
            return number * basis["1"]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear_form(operand, basis) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _linear_form(first, basis), _linear_form(second, basis)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if not right[:-1].any() and right[-1]:
                    return left / right[-1]
    raise ValueError("not a linear expression")
