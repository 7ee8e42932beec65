"""The array types used throughout, and a few quick helpers. Docstrings give the shapes.

Arrays are in double precision, except in the search, where single is twice as fast and enough.
"""

from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Real: TypeAlias = NDArray[np.floating]
Complex: TypeAlias = NDArray[np.complexfloating]
Index: TypeAlias = NDArray[np.signedinteger]
Unsigned: TypeAlias = NDArray[np.uint32]
Flags: TypeAlias = NDArray[np.bool_]

# For a function that returns the type it is given.
Scalar = TypeVar("Scalar", bound=np.number | np.bool_)


def squared(values: Complex) -> Real:
    """|values|^2, without the square root of `np.abs`."""
    return values.real**2 + values.imag**2


@cache
def identity(size: int) -> Real:
    """One for all callers, so it must not be changed."""
    return np.eye(size)
