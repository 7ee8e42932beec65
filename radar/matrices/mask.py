"""Which entries of a stack of matrices are known, and sums over those entries."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import NDArray

from wsmimo.radar.arrays import Complex, Index, Real, Scalar
from wsmimo.radar.kernels.entries import index_entries, sum_columns, sum_rows
from wsmimo.radar.model.echoes import pulse_times


def by_vector(vectors: NDArray[Scalar], kind: type = complex) -> Complex:
    """(P, length, n) as the kernels want it: (P, n, length), contiguous and in double precision."""
    return np.require(vectors.mT, kind, ("C", "W"))


class Mask:
    """The index sets of all pairs. Each holds ascending `row * L + column`, and may be empty."""

    def __init__(self, shape: tuple[int, int, int], index_sets: Sequence[Index]) -> None:
        self.shape, self.index_sets = shape, index_sets
        self.counts = np.array([len(indices) for indices in index_sets])
        self.starts = np.concatenate([[0], self.counts.cumsum()])
        indices = np.concatenate(index_sets, dtype=np.int32)
        self.row_starts, self.columns, moments = index_entries(indices, self.counts, *shape[1:])
        self.moments = moments.mT  # Each column's sums of 1, t and t^2 over its known pulses t.
        self.column_counts = np.ascontiguousarray(moments[:, 0])

    @cached_property
    def row_counts(self) -> Index:
        return np.subtract(self.row_starts[:, 1:], self.row_starts[:, :-1], dtype=np.int64)

    @cached_property
    def whole(self) -> "FullMask | None":
        """The same without an index, if every entry is known."""
        return FullMask(self.shape) if len(self.columns) == math.prod(self.shape) else None

    @cached_property
    def density(self) -> Real:
        """The chance that another entry of a known entry's column is known too, (P,)."""
        counts, pulses = self.column_counts, self.shape[1]
        others = np.maximum(self.counts * (pulses - 1), 1)
        chance: Real = np.vecdot(counts, counts - 1) / others if pulses > 1 else counts.mean(axis=1)
        return chance

    @cached_property
    def tone_sums(self) -> Complex:
        return tone_sums(self.moments)

    def by_row(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """For each known entry, the value of its row in (P, Q)."""
        return np.repeat(values, self.row_counts.ravel())

    def along_rows(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """Each row's sum of `vectors` over its known columns: (P, L, n) to (P, Q, n)."""
        if self.whole:
            return self.whole.along_rows(vectors)
        kind = complex if vectors.dtype.kind == "c" else float
        sums = sum_rows(self.row_starts, self.columns, None, by_vector(vectors, kind))
        return cast(NDArray[Scalar], sums.mT)

    def along_columns(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """Each column's sum of `vectors` over its known rows: (P, Q, n) to (P, L, n)."""
        if self.whole:
            return self.whole.along_columns(vectors)
        kind = complex if vectors.dtype.kind == "c" else float
        sums = sum_columns(
            self.row_starts, self.columns, None, by_vector(vectors, kind), self.shape[2]
        )
        return cast(NDArray[Scalar], sums.mT)

    def split(self, values: NDArray[Scalar]) -> list[NDArray[Scalar]]:
        """Views of each pair's share of the entries' values."""
        return [values[a:b] for a, b in pairwise(self.starts.tolist())]


class FullMask:
    """Every entry of every matrix: the same sums as `Mask`, without an index.

    An entry counts as its row's weight (P, Q, 1) times its column's (P, L, 1).
    """

    def __init__(
        self, shape: tuple[int, int, int], rows: Real | None = None, columns: Real | None = None
    ) -> None:
        self.shape = shape
        self.rows = np.ones((shape[1], 1)) if rows is None else rows
        self.columns = np.ones((shape[2], 1)) if columns is None else columns
        self.density = np.ones(shape[0])

    @cached_property
    def moments(self) -> Real:
        return self.along_columns(time_powers(*self.shape[:2]))

    @property
    def column_counts(self) -> Real:
        return self.moments[..., 0]

    @cached_property
    def tone_sums(self) -> Complex:
        return tone_sums(self.moments)

    @property
    def whole(self) -> "FullMask":
        return self

    def along_rows(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        return self.rows * (self.columns.mT @ vectors)

    def along_columns(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        return self.columns * (self.rows.mT @ vectors)


@lru_cache(maxsize=8)
def time_powers(pairs: int, pulses: int) -> Real:
    """1, t and t^2 for each pulse: (P, Q, 3)."""
    return np.broadcast_to(pulse_times(pulses)[:, None] ** np.arange(3), (pairs, pulses, 3))


def tone_sums(moments: Real | Complex) -> Complex:
    """The sums of two tones' products with and without their slopes: (P, L, 3) to (P, 4, L).

    A tone's slope is j 2 pi t times itself, so the sums of 1, t and t^2 give all four.
    """
    sums = np.empty((len(moments), 4, moments.shape[1]), complex)
    sums[:, 0], sums[:, 1] = moments[..., 0], 2j * np.pi * moments[..., 1]
    sums[:, 2], sums[:, 3] = -sums[:, 1], 4 * np.pi**2 * moments[..., 2]
    return sums


@lru_cache(maxsize=16)
def whole_mask(shape: tuple[int, int, int]) -> Mask:
    return Mask(shape, [np.arange(shape[1] * shape[2])] * shape[0])
