"""Checks on arrays and parameter values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import InputError


def parameter_vector(
    params: Any, names: Sequence[str], defaults: Mapping[str, float] | None = None
) -> FloatArray:
    """Values in the order of `names`, from a Series or mapping by name, or else by position."""
    if isinstance(params, pd.Series | Mapping):
        given = {**(defaults or {}), **dict(params.items())}
        absent = [name for name in names if name not in given]
        unknown = [name for name in dict(params.items()) if name not in names]
        if absent or unknown:
            faults = [f"lacks {describe_labels(absent)}"] if absent else []
            faults += [f"has the unknown {describe_labels(unknown)}"] if unknown else []
            raise InputError(
                f"params {' and '.join(faults)}. The parameters are {describe_labels(names, 20)}."
            )
        params = [given[name] for name in names]
    values = float_array(params, "params")
    if values.shape != (len(names),):
        raise InputError(
            f"params must hold {counted(len(names), 'value')} ({describe_labels(names, 20)}), "
            f"but has shape {values.shape}."
        )
    return values


def check_regressor_names(regressors: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse a regressor that has the name of one of the model's own parameters."""
    if taken := sorted(set(regressors) & set(parameters)):
        raise InputError(f"Rename {describe_labels(taken)}: a parameter has that name.")
