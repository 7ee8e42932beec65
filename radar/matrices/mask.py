"""Which entries of a stack of matrices are known, and sums over those entries.

The stack is one block-diagonal sparse matrix, so a single product serves all pairs.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from wsmimo.radar.arrays import Complex, Index, Real, Scalar
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.model.echoes import pulse_times


class BlockSparse:
    """P sparse matrices of Q x L."""

    def __init__(self, mask: "Mask", values: Real | Complex) -> None:
        pairs, rows, columns = self.shape = mask.shape
        parts = values, mask.columns, mask.row_starts
        self._matrix = sparse.csr_array(parts, shape=(pairs * rows, pairs * columns))
        # Where every entry is known, a dense product is several times faster.
        self._dense: Any = (
            values.reshape(mask.shape) if len(values) == math.prod(mask.shape) else None
        )

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    def along_rows(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """A @ vectors: (P, L, n) to (P, Q, n)."""
        if self._dense is not None:
            sums: NDArray[Scalar] = self._dense @ vectors
            return sums
        return self._product(self._matrix, vectors, self.shape[1])

    def along_columns(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """A.T @ vectors, with a plain transpose: (P, Q, n) to (P, L, n)."""
        if self._dense is not None:
            sums: NDArray[Scalar] = self._dense.mT @ vectors
            return sums
        return self._product(self._transposed, vectors, self.shape[2])

    @staticmethod
    def _product(matrix: Any, vectors: NDArray[Scalar], height: int) -> NDArray[Scalar]:
        pairs, size, count = vectors.shape
        flat = np.ascontiguousarray(vectors).reshape(pairs * size, count)
        split = flat.dtype.kind == "c" and matrix.dtype.kind == "f"
        if split:
            flat = flat.view(float)
        # SciPy's loop for one vector is the faster way up to two.
        if flat.shape[1] == 2:
            result = np.stack([matrix @ vector for vector in flat.T], axis=1)
        else:
            result = matrix @ flat
        product: NDArray[Scalar] = result.view(complex) if split else result
        return product.reshape(pairs, height, count)


class Mask:
    """The index sets of all pairs. Each holds ascending `row * L + column`, and may be empty."""

    def __init__(self, shape: tuple[int, int, int], index_sets: Sequence[Index]) -> None:
        _, rows, columns = self.shape = shape
        self.index_sets = index_sets
        self.counts = np.array([len(indices) for indices in index_sets])
        self.starts = np.concatenate([[0], np.cumsum(self.counts)])
        edges = np.arange(rows + 1) * columns
        bounds: Index = np.array([indices.searchsorted(edges) for indices in index_sets])
        self.row_counts = bounds[:, 1:] - bounds[:, :-1]
        self.row_starts = np.concatenate([[0], self.row_counts.cumsum()], dtype=np.int32)
        self.columns = np.concatenate(index_sets, dtype=np.int32)  # Of the block-diagonal matrix.
        shifts = np.arange(len(index_sets))[:, None] * columns - edges[:-1]
        self.columns += self.by_row(shifts.astype(np.int32))

    def by_row(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """For each known entry, the value of its row in (P, Q)."""
        return np.repeat(values, self.row_counts.ravel())

    @cached_property
    def whole(self) -> "FullMask | None":
        """The same without an index, if every entry is known."""
        return FullMask(self.shape) if len(self.columns) == math.prod(self.shape) else None

    @cached_property
    def _ones(self) -> "BlockSparse | FullMask":
        return self.whole or BlockSparse(self, np.ones(len(self.columns)))

    def along_rows(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """Each row's sum of `vectors` over its known columns: (P, L, n) to (P, Q, n)."""
        return self._ones.along_rows(vectors)

    def along_columns(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        """Each column's sum of `vectors` over its known rows: (P, Q, n) to (P, L, n)."""
        return self._ones.along_columns(vectors)

    @cached_property
    def moments(self) -> Real:
        """Each column's sums of 1, t and t^2 over its known pulses t: (P, L, 3)."""
        return self.along_columns(time_powers(*self.shape[:2]))

    @property
    def column_counts(self) -> Real:
        return self.moments[..., 0]

    @property
    def density(self) -> Real:
        """The chance that another entry of a known entry's column is known too, (P,)."""
        counts, pulses = self.column_counts, self.shape[1]
        others = np.maximum(self.counts * (pulses - 1), 1)
        chance: Real = np.vecdot(counts, counts - 1) / others if pulses > 1 else counts.mean(axis=1)
        return chance

    def sample(self, matrices: LowRank) -> Complex:
        """The known entries of factored matrices."""
        total = None
        for k in range(matrices.left.shape[2]):
            term = matrices.right[..., k].astype(complex).ravel().take(self.columns)
            term *= self.by_row(matrices.left[..., k])
            total = term if total is None else np.add(total, term, out=total)
        return np.zeros(len(self.columns), complex) if total is None else total

    def split(self, values: NDArray[Scalar]) -> list[NDArray[Scalar]]:
        """Views of each pair's share of the entries' values."""
        return [values[a:b] for a, b in zip(self.starts, self.starts[1:], strict=False)]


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
        self.moments = self.along_columns(time_powers(*shape[:2]))
        self.column_counts = self.moments[..., 0]
        self.density = np.ones(shape[0])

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
