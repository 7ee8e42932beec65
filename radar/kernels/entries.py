"""Loops over the known entries of P matrices of Q x L.

Row q of matrix p holds the entries from `starts[p, q]` up to `starts[p, q + 1]`, and `columns`
gives each entry's column. Both are unsigned, which spares a test for negative indices.
"""

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real, Unsigned
from wsmimo.radar.kernels.compiling import kernel


@kernel
def index_entries(
    indices: Index, counts: Index, pulses: int, window: int
) -> tuple[Unsigned, Unsigned, Real]:
    """From each matrix's ascending `row * L + column`: `starts`, `columns`, and the moments.

    Those are each column's sums of 1, t and t^2 over its known pulses t: (P, 3, L).
    """
    starts = np.empty((len(counts), pulses + 1), np.uint32)
    columns = np.empty(len(indices), np.uint32)
    moments = np.zeros((len(counts), 3, window))
    entry = 0
    for pair in range(len(counts)):
        end, own = entry + counts[pair], moments[pair]
        for row in range(pulses):
            starts[pair, row] = entry
            t = row - (pulses - 1) / 2
            while entry < end and indices[entry] < (row + 1) * window:
                columns[entry] = indices[entry] - row * window
                column = columns[entry]
                own[0, column] += 1
                own[1, column] += t
                own[2, column] += t * t
                entry += 1
        starts[pair, pulses] = entry
    return starts, columns, moments


@kernel
def sum_rows(
    starts: Unsigned, columns: Unsigned, values: Complex | None, vectors: Complex
) -> Complex:
    """A @ vector, from (P, n, L) to (P, n, Q). Without `values`, each known entry is 1."""
    sums = np.zeros((len(starts), vectors.shape[1], starts.shape[1] - 1), vectors.dtype)
    for pair in range(len(starts)):
        for k in range(vectors.shape[1]):
            vector = vectors[pair, k]
            for row in range(sums.shape[2]):
                # Two sums that take turns, since each addition must wait for the one before.
                first, second = sums[pair, k, row], sums[pair, k, row]
                for entry in range(starts[pair, row], starts[pair, row + 1]):
                    if values is None:
                        first, second = second + vector[columns[entry]], first
                    else:
                        first, second = second + values[entry] * vector[columns[entry]], first
                sums[pair, k, row] = first + second
    return sums


@kernel
def sum_columns(
    starts: Unsigned, columns: Unsigned, values: Complex | None, vectors: Complex, window: int
) -> Complex:
    """A.T @ vector, from (P, n, Q) to (P, n, L). Without `values`, each known entry is 1."""
    sums = np.zeros((len(starts), vectors.shape[1], window), vectors.dtype)
    for pair in range(len(starts)):
        for k in range(vectors.shape[1]):
            own = sums[pair, k]
            for row in range(vectors.shape[2]):
                factor = vectors[pair, k, row]
                for entry in range(starts[pair, row], starts[pair, row + 1]):
                    if values is None:
                        own[columns[entry]] += factor
                    else:
                        own[columns[entry]] += values[entry] * factor
    return sums


@kernel
def subtract(
    starts: Unsigned, columns: Unsigned, values: Complex, left: Complex, right: Complex
) -> Complex:
    """The entries less those of left.T @ right, whose factors are (P, K, Q) and (P, K, L)."""
    rest = values.copy()
    for pair in range(len(starts)):
        for k in range(left.shape[1]):
            vector = right[pair, k]
            for row in range(left.shape[2]):
                factor = left[pair, k, row]
                for entry in range(starts[pair, row], starts[pair, row + 1]):
                    rest[entry] -= factor * vector[columns[entry]]
    return rest


@kernel
def measure_power(
    starts: Unsigned, columns: Unsigned, values: Complex, window: int
) -> tuple[Real, Real]:
    """Each column's energy, (P, L); and each matrix's greatest power, (P,)."""
    energy, greatest = np.zeros((len(starts), window)), np.zeros(len(starts))
    for pair in range(len(starts)):
        own, most = energy[pair], 0.0
        for entry in range(starts[pair, 0], starts[pair, -1]):
            power = values[entry].real ** 2 + values[entry].imag ** 2
            own[columns[entry]] += power
            most = max(most, power)
        greatest[pair] = most
    return energy, greatest


@kernel
def fit_rows(
    starts: Unsigned, columns: Unsigned, values: Complex, vectors: Complex
) -> tuple[Real, Complex]:
    """v^H v and v^H y over each row's entries y, for one vector v (P, L) of each matrix: (P, Q)."""
    shape = len(starts), starts.shape[1] - 1
    norms, sums = np.empty(shape), np.empty(shape, np.complex128)
    for pair, row in np.ndindex(*shape):
        vector, norm, real, imaginary = vectors[pair], 0.0, 0.0, 0.0
        for entry in range(starts[pair, row], starts[pair, row + 1]):
            v, y = vector[columns[entry]], values[entry]
            norm += v.real * v.real + v.imag * v.imag
            real += v.real * y.real + v.imag * y.imag
            imaginary += v.real * y.imag - v.imag * y.real
        norms[pair, row], sums[pair, row] = norm, complex(real, imaginary)
    return norms, sums


@kernel
def fit_columns(
    starts: Unsigned, columns: Unsigned, values: Complex, vectors: Complex, window: int
) -> tuple[Real, Complex]:
    """The same over each column's entries, for one vector (P, Q) of each matrix: (P, L)."""
    norms, sums = np.zeros((len(starts), window)), np.zeros((len(starts), window), np.complex128)
    for pair, row in np.ndindex(*vectors.shape):
        factor, own_norms, own_sums = vectors[pair, row].conjugate(), norms[pair], sums[pair]
        power = factor.real**2 + factor.imag**2
        for entry in range(starts[pair, row], starts[pair, row + 1]):
            own_norms[columns[entry]] += power
            own_sums[columns[entry]] += factor * values[entry]
    return norms, sums
