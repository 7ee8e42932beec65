"""Names for the array types used throughout. Docstrings give the shapes.

Arrays are in double precision, except in the search, where single is twice as fast and enough.
"""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Real: TypeAlias = NDArray[np.floating]
Complex: TypeAlias = NDArray[np.complexfloating]
Index: TypeAlias = NDArray[np.signedinteger]
Flags: TypeAlias = NDArray[np.bool_]

# For a function that returns the type it is given.
Scalar = TypeVar("Scalar", bound=np.number | np.bool_)
