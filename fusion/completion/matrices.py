"""What the solvers take and give."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from wsmimo.radar.arrays import Complex, Flags, Index, Real
from wsmimo.radar.lowrank import LowRank
from wsmimo.radar.mask import BlockSparse, Mask


@dataclass(frozen=True, eq=False)
class Sampled:
    """The known entries of P matrices, in the mask's order."""

    mask: Mask
    values: Complex

    @cached_property
    def matrix(self) -> BlockSparse:
        return BlockSparse(self.mask, self.values)

    @cached_property
    def energy(self) -> Real:
        """Each matrix's sum of squared moduli."""
        parts = self.values.view(float)
        return np.array([parts[a:b] @ parts[a:b] for a, b in pairwise(2 * self.mask.starts)])

    def minus(self, fit: LowRank) -> "Sampled":
        fitted = self.mask.sample(fit)
        return Sampled(self.mask, np.subtract(self.values, fitted, out=fitted))

    def subset(self, chosen: Index) -> "Sampled":
        if len(chosen) == self.mask.shape[0]:
            return self
        parts = self.mask.split(self.values)
        shape = (len(chosen), *self.mask.shape[1:])
        mask = Mask(shape, [self.mask.index_sets[pair] for pair in chosen])
        return Sampled(mask, np.concatenate([parts[pair] for pair in chosen]))

    def zero_filled(self) -> Complex:
        """(P, Q, L)."""
        pairs, rows, columns = self.mask.shape
        dense = np.zeros((pairs, rows * columns), complex)
        parts = self.mask.split(self.values)
        for row, indices, values in zip(dense, self.mask.index_sets, parts, strict=True):
            row[indices] = values
        return dense.reshape(pairs, rows, columns)


@dataclass(frozen=True, eq=False)
class Solution:
    """P completed matrices. Factors beyond a matrix's own rank are zero."""

    matrices: LowRank
    ranks: Index  # (P,)
    converged: Flags  # (P,)


def degrees_of_freedom(shape: tuple[int, int, int], ranks: Index | int) -> Index:
    """The complex parameters of a Q x L matrix of each rank."""
    return np.asarray(ranks * (shape[1] + shape[2] - ranks))


def widen(fit: LowRank, rank: int) -> LowRank:
    """The same matrices with zero factors added, up to `rank`."""
    padding = (0, 0), (0, 0), (0, max(rank - fit.left.shape[2], 0))
    return LowRank(np.pad(fit.left, padding), np.pad(fit.right, padding))


def select(fit: LowRank, chosen: Index | Flags) -> LowRank:
    return LowRank(fit.left[chosen], fit.right[chosen])


def orthogonalised(fit: LowRank) -> tuple[Complex, Real, Complex]:
    """The thin SVD as (U, s, W), with matrix = U diag(s) W.T."""
    (left, left_r), (right, right_r) = np.linalg.qr(fit.left), np.linalg.qr(fit.right)
    u, singular, vh = np.linalg.svd(left_r @ right_r.mT, full_matrices=False)
    return left @ u, singular, right @ vh.mT
