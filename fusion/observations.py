"""The data as a localizer sees it: the entries that were sent, or completed matrices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wsmimo.fusion.completion.solution import Solution
from wsmimo.radar.arrays import Complex, Flags, Index, Real, Scalar
from wsmimo.radar.matrices.lowrank import LowRank, degrees_of_freedom
from wsmimo.radar.matrices.mask import FullMask, Mask
from wsmimo.radar.matrices.sampled import Sampled


@dataclass(frozen=True, eq=False)
class Gate:
    """The W columns of each pair that echoes from the area can reach, dense, for searching."""

    first: Index  # (P,): may lie outside the window, where all is zero.
    values: Complex  # (P, Q, W), single precision
    known: Flags  # (P, Q, W)
    counts: Real  # (P, W): known entries in each column
    static: bool

    def cut(self, vectors: Complex) -> Complex:
        return cut_columns(vectors, self.first, self.values.shape[2])

    def minus(self, echoes: LowRank) -> Complex:
        """The known entries less the echoes."""
        if not echoes.left.shape[2]:
            return self.values
        left, right = (part.astype(np.complex64) for part in (echoes.left, self.cut(echoes.right)))
        model = left * right.mT if left.shape[2] == 1 else left @ right.mT
        model *= self.known
        if self.static:
            means = model.sum(axis=1) / np.maximum(self.counts, 1)
            model -= means[:, None, :].astype(np.complex64) * self.known
        residual: Complex = np.subtract(self.values, model, out=model)
        return residual


class Observed:
    """The known entries alone. With `static`, each column's mean is already removed."""

    def __init__(self, data: Sampled, static: bool) -> None:
        self.data, self.mask, self.static = data, data.mask, static
        self.energy = data.energy
        self.dof = data.mask.counts - static * (data.mask.column_counts > 0).sum(axis=1)
        self.pulses_seen = (data.mask.row_counts > 0).sum(axis=1)
        self.along_rows, self.along_columns = data.matrix.along_rows, data.matrix.along_columns

    def as_seen(self, echoes: LowRank) -> LowRank:
        """With `static`, less each column's mean over its known entries."""
        if not self.static:
            return echoes
        sums = (self.mask.along_columns(echoes.left) * echoes.right).sum(axis=2, keepdims=True)
        means = sums / np.maximum(self.mask.column_counts, 1)[..., None]
        return echoes.minus(LowRank(np.ones((*self.mask.shape[:2], 1), complex), means))

    def gate(self, first: Index, width: int) -> Gate:
        pairs, pulses, window = self.mask.shape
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
        counts = cut_columns(self.mask.column_counts[..., None], first, width)[..., 0]
        return Gate(first, values, known, counts, self.static)


class Completed:
    """Whole matrices, as factors. Their noise has as many dimensions as a matrix of that rank.

    With `weighted`, each row and column counts by how well the entries that were sent fix it.
    """

    def __init__(self, solution: Solution, observed: Observed, weighted: bool) -> None:
        shape, self.static = observed.mask.shape, observed.static
        left, right = solution.matrices.left, solution.matrices.right
        self.mask = _weights(observed.mask, right) if weighted else FullMask(shape)
        rows, columns = self.mask.rows, self.mask.columns
        if self.static:
            left = left - rows.mT @ left / rows.sum(axis=-2, keepdims=True)
        self._fit, self._weighted = LowRank(left, right), LowRank(left * rows, right * columns)
        self.energy = LowRank(left * np.sqrt(rows), right * np.sqrt(columns)).energy()
        self.dof = degrees_of_freedom(shape, solution.ranks)
        self.pulses_seen = np.full(shape[0], shape[1])

    def along_rows(self, vectors: Complex) -> Complex:
        return self._weighted.left @ (self._weighted.right.mT @ vectors)

    def along_columns(self, vectors: Complex) -> Complex:
        return self._weighted.right @ (self._weighted.left.mT @ vectors)

    def gate(self, first: Index, width: int) -> Gate:
        pairs, pulses, window = self.mask.shape
        values = self._fit.left @ cut_columns(self._fit.right, first, width).mT
        counts = cut_columns(np.full((pairs, window, 1), float(pulses)), first, width)[..., 0]
        known = np.broadcast_to(counts[:, None, :] > 0, values.shape)
        return Gate(first, values.astype(np.complex64), known, counts, self.static)


Observations = Observed | Completed


def _weights(mask: Mask, right: Complex) -> FullMask:
    """A row's information is the echo's energy in its known entries; a column's, their number."""
    rows = mask.along_rows(np.vecdot(right, right).real[..., None]) + 1e-100
    columns = mask.column_counts[..., None] + 1e-100
    return FullMask(mask.shape, *(own / own.mean(axis=1, keepdims=True) for own in (rows, columns)))


def cut_columns(vectors: NDArray[Scalar], first: Index, width: int) -> NDArray[Scalar]:
    """`width` rows of each (L, n) from its `first`, with zeros outside: (P, width, n)."""
    pairs, window, _ = vectors.shape
    columns = first[:, None] + np.arange(width)
    inside = (columns >= 0) & (columns < window)
    cut: NDArray[Scalar] = vectors[np.arange(pairs)[:, None], columns * inside] * inside[..., None]
    return cut


def remove_static(data: Sampled) -> tuple[Sampled, Complex]:
    """The entries less their column's mean, and those means (P, L)."""
    ones = np.ones((*data.mask.shape[:2], 1), complex)
    means = data.matrix.along_columns(ones) / np.maximum(data.mask.column_counts, 1)[..., None]
    return data.minus(LowRank(ones, means)), means[..., 0]
