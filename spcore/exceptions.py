"""The errors and warnings that spcore raises."""


class InputError(ValueError):
    """The data, weights or options cannot be used as given."""


class ParameterSpaceError(InputError):
    """Spatial coefficients lie outside the region in which the model is defined."""


class FactorizationError(ValueError):
    """A matrix is singular, or not positive definite where it has to be."""


class TooLargeError(MemoryError, ValueError):
    """A job was refused because it would need more memory than is available."""


class ConvergenceError(RuntimeError):
    """An iteration did not converge and has no answer worth returning."""


class SpcoreWarning(UserWarning):
    """Base class of every warning from spcore."""


class ConvergenceWarning(SpcoreWarning):
    """A fit stopped before it reached a maximum or a root."""


class BoundaryWarning(SpcoreWarning):
    """An estimate lies on the edge of its parameter space."""


class IdentificationWarning(SpcoreWarning):
    """The data barely determine some parameter."""


class ApproximationWarning(SpcoreWarning):
    """A simulated or truncated quantity missed its accuracy goal."""


class DataWarning(SpcoreWarning):
    """The input is usable but probably not what was meant, or part of it had to be set aside."""
