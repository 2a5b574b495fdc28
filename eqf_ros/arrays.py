"""The array type used in annotations. Shapes and units are given in each docstring."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
