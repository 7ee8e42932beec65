"""A stack of matrices held as factors."""

from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class LowRank:
    """Matrix p is `left[p] @ right[p].T`, with a plain transpose."""

    left: Complex  # (P, Q, rank)
    right: Complex  # (P, L, rank)

    def dense(self, pair: int) -> Complex:
        return np.asarray(self.left[pair] @ self.right[pair].T)

    def energy(self) -> Real:
        """Each matrix's squared Frobenius norm."""
        grams = (self.left.conj().mT @ self.left) * (self.right.conj().mT @ self.right)
        return np.asarray(np.maximum(grams.sum(axis=(1, 2)).real, 0))

    def minus(self, other: "LowRank") -> "LowRank":
        return LowRank(
            np.concatenate([self.left, other.left], axis=2),
            np.concatenate([self.right, -other.right], axis=2),
        )

    def without_static(self) -> "LowRank":
        """With each column's mean over the pulses removed."""
        return LowRank(self.left - self.left.mean(axis=1, keepdims=True), self.right)
