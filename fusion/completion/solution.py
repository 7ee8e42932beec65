"""What a completion method returns."""

from dataclasses import dataclass

from wsmimo.radar.arrays import Flags, Index
from wsmimo.radar.matrices.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class Solution:
    """P completed matrices. Factors beyond a matrix's own rank are zero."""

    matrices: LowRank
    ranks: Index  # (P,)
    converged: Flags  # (P,)
