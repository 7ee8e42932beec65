"""Names for the array types used throughout. Docstrings give the shapes."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Real: TypeAlias = NDArray[Any]
Complex: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]
