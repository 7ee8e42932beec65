"""Fisher information of delays and Dopplers on the known entries.

The bound evaluates it at the truth, and the estimator at its estimate. Each target's echo is an
atom a = slow (x) fast. The basis of a pair is its K atoms, then their K derivatives by delay, then
their K derivatives by Doppler.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.matrices.mask import FullMask, Mask, time_powers
from wsmimo.radar.model.echoes import fast_time_and_slope, slow_time
from wsmimo.radar.model.system import System

# For an atom and its two derivatives: is the fast-time part the slope, and the power of t.
_SLOPE = np.array([0, 1, 0])
_POWER = np.array([0, 0, 1])
_FACTOR = np.array([1, 1, 2j * np.pi])


@dataclass(frozen=True, eq=False)
class Atoms:
    """K unit echoes in each pair."""

    slow: Complex  # (P, Q, K)
    fast: Complex  # (P, L, K)
    slope: Complex  # (P, L, K): d fast / d delay


def make_atoms(system: System, delays: Real, dopplers: Real) -> Atoms:
    """From (P, K) delays in samples and Dopplers in cycles a pulse."""
    return Atoms(slow_time(system.pulses, dopplers), *fast_time_and_slope(system, delays))


def basis_gram(mask: Mask | FullMask, atoms: Atoms, static: bool) -> Complex:
    """Inner products of the basis over the known entries, (P, 3K, 3K).

    With `static`, each column has an unknown constant, which is projected out.
    """
    pairs, pulses, count = atoms.slow.shape
    powers = time_powers(pairs, pulses)
    shapes = np.stack([atoms.fast.mT, atoms.slope.mT], axis=2)  # (P, K, 2, L)
    gram: Complex = np.empty((pairs, 3, count, 3, count), complex)
    for k, j in itertools.combinations_with_replacement(range(count), 2):
        beat = (atoms.slow[..., k].conj() * atoms.slow[..., j])[..., None]
        moments = mask.moments if k == j else mask.along_columns(beat * powers)
        products = shapes[:, k, :, None].conj() * shapes[:, j, None, :]
        sums = products.reshape(pairs, 4, -1) @ moments
        block = sums[:, 2 * _SLOPE[:, None] + _SLOPE, _POWER[:, None] + _POWER]
        block *= _FACTOR.conj()[:, None] * _FACTOR
        gram[:, :, k, :, j] = block
        gram[:, :, j, :, k] = block.conj().mT
    flat = gram.reshape(pairs, 3 * count, 3 * count)
    if not static:
        return flat
    by_column = _basis_by_column(mask.along_columns(slow_basis(atoms)), atoms)
    means = by_column / np.maximum(mask.column_counts, 1)[..., None]
    return flat - by_column.conj().mT @ means


def slow_basis(atoms: Atoms) -> Complex:
    """The slow-time vectors and their derivatives by Doppler, (P, Q, 2K)."""
    times = time_powers(*atoms.slow.shape[:2])[..., 1:2]
    return np.concatenate([atoms.slow, 2j * np.pi * times * atoms.slow], axis=2)


def basis_correlation(column_sums: Complex, atoms: Atoms) -> Complex:
    """Inner products of the basis with data Y, (P, 3K), from `Y.T @ conj(slow_basis)`."""
    count = atoms.fast.shape[2]
    plain, turned = column_sums[..., :count], column_sums[..., count:]
    parts = (atoms.fast, plain), (atoms.slope, plain), (atoms.fast, turned)
    return np.concatenate([np.vecdot(fast.mT, sums.mT) for fast, sums in parts], axis=1)


def _basis_by_column(slow_sums: Complex, atoms: Atoms) -> Complex:
    plain, turned = np.split(slow_sums, 2, axis=2)
    return np.concatenate([plain * atoms.fast, plain * atoms.slope, turned * atoms.fast], axis=2)


def invert_atoms(gram: Complex, count: int, ridge: Real | float = 0.0) -> Complex:
    """The inverse of the atoms' own block. Atoms that coincide, or have no entries, stay finite."""
    block = gram[..., :count, :count]
    loading = 1e-12 * np.einsum("...kk->...", block).real + 1e-9 + ridge
    loaded = block + loading[..., None, None] * np.eye(count)
    return 1 / loaded if count == 1 else np.linalg.inv(loaded)


def reduced_information(gram: Complex, inverse: Complex, betas: Complex) -> Real:
    """The information of the derivatives' parameters at unit noise, with the betas unknown."""
    count = betas.shape[-1]
    cross = gram[..., :count, count:]
    free = gram[..., count:, count:] - cross.conj().mT @ inverse @ cross
    scale = np.tile(betas, free.shape[-1] // count)
    return 2 * (scale.conj()[..., :, None] * free * scale[..., None, :]).real


def measurement_jacobian(system: System, positions: Real, velocities: Real) -> Real:
    """The derivatives of K delays and K Dopplers by each target's (p, v): (P, 2K, K, 2D)."""
    count, size = positions.shape
    gradient = system.geometry.range_gradient(positions)
    turning = system.geometry.range_rate_gradient(positions, velocities)
    cycles = system.cycles_per_mps[:, None]
    jacobian = np.zeros((len(system.pairs), 2 * count, count, 2 * size))
    for k in range(count):
        jacobian[:, k, k, :size] = gradient[k] / system.cell_m
        jacobian[:, count + k, k, :size] = cycles * turning[k]
        jacobian[:, count + k, k, size:] = cycles * gradient[k]
    return jacobian
