"""Reading and writing weights files."""

from spcore.weights._files.links import Contents, Options
from spcore.weights._files.read import read_weights
from spcore.weights._files.write import write_weights

__all__ = ["Contents", "Options", "read_weights", "write_weights"]
