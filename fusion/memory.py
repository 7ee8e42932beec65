"""A hint to the C library's allocator."""

from functools import cache

import numpy as np


@cache
def keep_the_heap() -> None:
    """Make glibc reuse freed arrays, which saves a CPI thousands of page faults.

    It returns large blocks to the system, but raises that limit to the largest block that it has
    freed, up to 32 MiB. Elsewhere this does nothing.
    """
    np.empty(31 * 2**20, np.uint8)
