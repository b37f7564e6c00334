"""Checks on arrays and parameter values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.weights._convert import real_array
from spcore.weights._ids import counted, describe_labels


def float_array(values: Any, name: str, *, allow_nan: bool = False) -> FloatArray:
    """A private, writable, C-ordered float64 copy of `values`, which must be finite."""
    array = np.array(real_array(values, name), order="C")
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        cells = np.argwhere(np.atleast_1d(bad))
        where = cells[:, 0] if array.ndim <= 1 else pd.MultiIndex.from_arrays(cells.T)
        raise InputError(
            f"{name} is {'infinite' if allow_nan else 'NaN or infinite'} at "
            f"{counted(len(cells), 'position')}: {describe_labels(where)}."
        )
    return array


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
