"""The type of a NumPy array of any dtype. Comments give the shapes."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
