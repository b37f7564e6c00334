"""The standard bivariate normal distribution function, its logarithm and their gradients.

Φ₂(h, k; r) = P(X ≤ h, Y ≤ k) for standard normal X and Y with correlation r. Arguments broadcast
like those of a ufunc. A NaN argument, or a correlation outside [−1, 1], gives NaN.
"""

import numpy as np
from numpy.typing import ArrayLike

from spcore._kernels import bvn
from spcore._memory import require_memory
from spcore._threads import thread_count
from spcore._typing import FloatArray

__all__ = ["bvn_cdf", "bvn_cdf_gradient", "bvn_logcdf", "bvn_logcdf_gradient"]

_POINTS_PER_THREAD = 8192


def bvn_cdf(h: ArrayLike, k: ArrayLike, r: ArrayLike) -> FloatArray:
    """Φ₂(h, k; r), with absolute error under 1e-15 and relative accuracy in the tails.

    Parameters
    ----------
    h, k : array_like
        The upper limits, which may be infinite.
    r : array_like
        The correlation.

    Returns
    -------
    ndarray or float
        In the broadcast shape.

    Examples
    --------
    >>> print(f"{bvn_cdf(0, 0, 0.5):.6f} {bvn_cdf(-3, -3, -0.8):.2e}")
    0.333333 3.26e-23
    """
    return _values(h, k, r, log=False)


def bvn_logcdf(h: ArrayLike, k: ArrayLike, r: ArrayLike) -> FloatArray:
    """log Φ₂(h, k; r), which stays accurate where Φ₂ itself underflows.

    Parameters
    ----------
    h, k : array_like
        The upper limits, which may be infinite.
    r : array_like
        The correlation.

    Returns
    -------
    ndarray or float
        In the broadcast shape.

    Examples
    --------
    >>> print(f"{bvn_logcdf(-40, -40, 0):.2f}")
    -1609.22
    """
    return _values(h, k, r, log=True)


def bvn_cdf_gradient(h: ArrayLike, k: ArrayLike, r: ArrayLike) -> FloatArray:
    """The derivatives of Φ₂ in h, k and r, stacked along a new first axis.

    They are φ(h) Φ((k − rh)/√(1 − r²)), the same with h and k exchanged, and the density
    φ₂(h, k; r). At r = ±1 they are the limits from inside.

    Parameters
    ----------
    h, k : array_like
        The upper limits, which may be infinite.
    r : array_like
        The correlation.

    Returns
    -------
    ndarray
        Of shape (3, ...), where the rest is the broadcast shape.

    Examples
    --------
    >>> bvn_cdf_gradient(0, 0, 0).round(4).tolist()
    [0.1995, 0.1995, 0.1592]
    """
    return _gradient(h, k, r, log=False)


def bvn_logcdf_gradient(h: ArrayLike, k: ArrayLike, r: ArrayLike) -> FloatArray:
    """The derivatives of log Φ₂ in h, k and r, stacked along a new first axis.

    They stay accurate where Φ₂ underflows, and are NaN where it is exactly zero.

    Parameters
    ----------
    h, k : array_like
        The upper limits, which may be infinite.
    r : array_like
        The correlation.

    Returns
    -------
    ndarray
        Of shape (3, ...), where the rest is the broadcast shape.

    Examples
    --------
    >>> bvn_logcdf_gradient(0, 0, 0).round(4).tolist()
    [0.7979, 0.7979, 0.6366]
    """
    return _gradient(h, k, r, log=True)


def _values(h: ArrayLike, k: ArrayLike, r: ArrayLike, *, log: bool) -> FloatArray:
    shape, (x, y, rho) = _flatten(h=h, k=k, r=r)
    values = np.empty(x.size)
    bvn.evaluate(x, y, rho, log, values, None, _threads(x.size))
    return values.reshape(shape)[()]


def _gradient(h: ArrayLike, k: ArrayLike, r: ArrayLike, *, log: bool) -> FloatArray:
    shape, (x, y, rho) = _flatten(h=h, k=k, r=r)
    gradient = np.empty((3, x.size))
    bvn.evaluate(x, y, rho, log, np.empty(x.size) if log else None, gradient, _threads(x.size))
    return gradient.reshape(3, *shape)


def _flatten(**arguments: ArrayLike) -> tuple[tuple[int, ...], list[FloatArray]]:
    """The broadcast shape, and each argument as a contiguous float vector of that size."""
    arrays = {name: np.asarray(value) for name, value in arguments.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    spread = np.broadcast_arrays(*arrays.values())
    require_memory(8.0 * 4 * spread[0].size, f"a table of {spread[0].size:,} probabilities")
    return spread[0].shape, [np.require(a.ravel(), np.float64, ["C", "A"]) for a in spread]


def _threads(size: int) -> int:
    return max(1, min(thread_count(), size // _POINTS_PER_THREAD))
