"""The data as a likelihood sees it: the entries that are known, or whole matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wsmimo.radar.arrays import Complex, Flags, Index, Real, Scalar
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.matrices.mask import FullMask
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import System


@dataclass(frozen=True, eq=False)
class Gate:
    """The W columns of each pair that echoes from the area can reach, dense, for searching."""

    first: Index  # (P,): may lie outside the window, where all is zero.
    values: Complex  # (P, Q, W), single precision
    known: Flags  # (P, Q, W)
    counts: Real  # (P, W): known entries in each column
    window: int  # L

    @cached_property
    def columns_inside(self) -> Real:
        """How many of each pair's columns lie within the window, (P,)."""
        inside: Real = self.cut(np.ones((len(self.first), self.window, 1))).sum(axis=(1, 2))
        return inside

    def cut(self, vectors: NDArray[Scalar]) -> NDArray[Scalar]:
        return cut_columns(vectors, self.first, self.values.shape[2])

    def minus(self, echoes: LowRank) -> Complex:
        """The known entries less the echoes."""
        if not echoes.left.shape[2]:
            return self.values
        left, right = (part.astype(np.complex64) for part in (echoes.left, self.cut(echoes.right)))
        model = left * right.mT if left.shape[2] == 1 else left @ right.mT
        model *= self.known
        residual: Complex = np.subtract(self.values, model, out=model)
        return residual


class Observed:
    """The known entries alone. Any clutter is already removed, as `clutter` says."""

    unseen_noise = False

    def __init__(self, system: System, data: Sampled, clutter: ClutterRemoval) -> None:
        self.data, self.mask, self.clutter = data, data.mask, clutter
        self.energy = data.energy
        counts = data.mask.counts
        taken = np.minimum(data.mask.column_counts, clutter.column_shapes).sum(axis=1)
        # Correlated noise counts as fewer independent entries, each with more noise.
        self.dof = (counts - taken) / system.noise_gain(data.mask.density)
        self.pulses_seen = (data.mask.row_counts > 0).sum(axis=1)

    def along_rows(self, vectors: Complex) -> Complex:
        return self.data.matrix.along_rows(vectors)

    def along_columns(self, vectors: Complex) -> Complex:
        return self.data.matrix.along_columns(vectors)

    def gate(self, first: Index, width: int) -> Gate:
        pairs, pulses, window = self.mask.shape
        counts = cut_columns(self.mask.column_counts[..., None], first, width)[..., 0]
        if self.mask.whole:
            dense = cut_columns(self.data.values.reshape(self.mask.shape).mT, first, width).mT
            known = np.broadcast_to(counts[:, None, :] > 0, dense.shape)
            return Gate(first, np.ascontiguousarray(dense, np.complex64), known, counts, window)
        # A row's entries ascend, so those inside the gate are one run of them.
        limits = np.clip([first, first + width], 0, window).T[..., None]
        edges = limits + np.arange(pulses) * window
        runs = [
            own.searchsorted(edge) for own, edge in zip(self.mask.index_sets, edges, strict=True)
        ]
        begin, end = (np.stack(runs, axis=1) + self.mask.starts[:-1, None]).reshape(2, -1)
        lengths = end - begin
        inside = np.repeat(end - lengths.cumsum(), lengths) + np.arange(lengths.sum())
        rows = np.arange(pairs * pulses).reshape(pairs, pulses) * width
        places = np.repeat(rows - (first + np.arange(pairs) * window)[:, None], lengths)
        places += self.mask.columns[inside]
        values = np.zeros((pairs, pulses, width), np.complex64)
        known = np.zeros(values.shape, bool)
        values.ravel()[places] = self.data.values[inside].astype(np.complex64)
        known.ravel()[places] = True
        return Gate(first, values, known, counts, window)


class Factored:
    """Whole matrices, as factors. `mask` weighs their rows and columns."""

    def __init__(
        self,
        matrices: LowRank,
        mask: FullMask,
        clutter: ClutterRemoval,
        dof: Real,
        unseen_noise: bool = False,
    ) -> None:
        """With `unseen_noise`, the factors leave out noise of unit variance in every entry."""
        self.unseen_noise = unseen_noise
        self.mask, self.clutter, self.dof = mask, clutter, dof
        left, right = matrices.left, matrices.right
        self._matrices, self._weighted = matrices, LowRank(left * mask.rows, right * mask.columns)
        self.energy = LowRank(left * np.sqrt(mask.rows), right * np.sqrt(mask.columns)).energy()
        if unseen_noise:
            self.energy = self.energy + dof
        self.pulses_seen = np.full(mask.shape[0], mask.shape[1])

    def along_rows(self, vectors: Complex) -> Complex:
        return self._weighted.left @ (self._weighted.right.mT @ vectors)

    def along_columns(self, vectors: Complex) -> Complex:
        return self._weighted.right @ (self._weighted.left.mT @ vectors)

    def gate(self, first: Index, width: int) -> Gate:
        pairs, pulses, window = self.mask.shape
        values = self._matrices.left @ cut_columns(self._matrices.right, first, width).mT
        counts = cut_columns(np.full((pairs, window, 1), float(pulses)), first, width)[..., 0]
        known = np.broadcast_to(counts[:, None, :] > 0, values.shape)
        return Gate(first, values.astype(np.complex64), known, counts, window)


Observations = Observed | Factored


def cut_columns(vectors: NDArray[Scalar], first: Index, width: int) -> NDArray[Scalar]:
    """`width` rows of each (L, n) from its `first`, with zeros outside: (P, width, n)."""
    pairs, window, _ = vectors.shape
    columns = first[:, None] + np.arange(width)
    inside = (columns >= 0) & (columns < window)
    cut: NDArray[Scalar] = vectors[np.arange(pairs)[:, None], columns * inside] * inside[..., None]
    return cut
