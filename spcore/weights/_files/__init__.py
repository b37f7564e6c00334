"""Reading weights from text files."""

from spcore.weights._files.read import read_weights

__all__ = ["read_weights"]
