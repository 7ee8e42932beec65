"""Fisher information of delays and Dopplers on the known entries.

The bound evaluates it at the truth, and the estimator at its estimate. Each target's echo is an
atom a = slow (x) fast. The basis of a pair is its K atoms, then their K derivatives by delay, then
their K derivatives by Doppler.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.matrices.mask import FullMask, Mask, time_powers
from wsmimo.radar.model.echoes import fast_time_and_slope, pulse_times, slow_time
from wsmimo.radar.model.system import System

# For an atom, its derivative by delay and that by Doppler: which of its two parts is the slope.
_FAST_SLOPE = np.array([0, 1, 0])
_SLOW_SLOPE = np.array([0, 0, 1])


@dataclass(frozen=True, eq=False)
class Atoms:
    """K unit echoes in each pair."""

    slow: Complex  # (P, Q, K)
    slow_slope: Complex  # (P, Q, K): d slow / d Doppler
    fast: Complex  # (P, L, K)
    fast_slope: Complex  # (P, L, K): d fast / d delay

    @property
    def slow_basis(self) -> Complex:
        """(P, Q, 2K)."""
        return np.concatenate([self.slow, self.slow_slope], axis=2)


def make_atoms(system: System, delays: Real, dopplers: Real, clutter: ClutterRemoval) -> Atoms:
    """As the nodes send them, from (P, K) delays in samples and Dopplers in cycles a pulse."""
    slow = slow_time(system.pulses, dopplers)
    slope = 2j * np.pi * pulse_times(system.pulses)[:, None] * slow
    if clutter.at_nodes:
        slow, slope = clutter.whole(slow), clutter.whole(slope)
    return Atoms(slow, slope, *fast_time_and_slope(system, delays))


def basis_gram(mask: Mask | FullMask, atoms: Atoms, clutter: ClutterRemoval) -> Complex:
    """Inner products of the basis over the known entries, (P, 3K, 3K), after clutter removal."""
    pairs, _, count = atoms.slow.shape
    if mask.whole is not None and not clutter.column_shapes:
        return _separable_gram(mask.whole, atoms)
    shapes = np.stack([atoms.fast.mT, atoms.fast_slope.mT], axis=2)  # (P, K, 2, L)
    by_fast, by_slow = (2 * part[:, None] + part for part in (_FAST_SLOPE, _SLOW_SLOPE))
    gram: Complex = np.empty((pairs, 3, count, 3, count), complex)
    for k, j in itertools.combinations_with_replacement(range(count), 2):
        fast = (shapes[:, k, :, None].conj() * shapes[:, j, None, :]).reshape(pairs, 4, -1)
        sums = _summed_with_slow(mask, atoms, k, j, fast, clutter.at_nodes)
        gram[:, :, k, :, j] = block = sums[:, by_fast, by_slow]
        gram[:, :, j, :, k] = block.conj().mT
    flat = gram.reshape(pairs, 3 * count, 3 * count)
    if not clutter.column_shapes:
        return flat
    plain, sloped = np.split(clutter.shape_sums(atoms.slow_basis), 2, axis=3)
    fast, fast_slope = atoms.fast[:, :, None], atoms.fast_slope[:, :, None]
    overlap = np.concatenate([plain * fast, plain * fast_slope, sloped * fast], axis=3)
    taken = clutter.solve(overlap).reshape(pairs, -1, 3 * count)
    return flat - overlap.reshape(taken.shape).conj().mT @ taken


def _separable_gram(mask: FullMask, atoms: Atoms) -> Complex:
    """Over a whole matrix, each inner product is one in slow time times one in fast time."""
    slow = np.concatenate([atoms.slow, atoms.slow, atoms.slow_slope], axis=2)
    fast = np.concatenate([atoms.fast, atoms.fast_slope, atoms.fast], axis=2)
    gram: Complex = (slow.conj().mT @ (slow * mask.rows)) * (fast.conj().mT @ (fast * mask.columns))
    return gram


def _summed_with_slow(
    mask: Mask | FullMask, atoms: Atoms, k: int, j: int, fast: Complex, filtered: bool
) -> Complex:
    """The four fast-time products of atoms k and j times their four slow-time ones: (P, 4, 4)."""
    if filtered:
        first, second = ((atoms.slow[..., n], atoms.slow_slope[..., n]) for n in (k, j))
        return fast @ mask.along_columns(np.stack([a.conj() * b for a in first for b in second], 2))
    # A pure tone's slope is j 2 pi t times itself, so the sums of 1, t and t^2 give all four.
    moments: Real | Complex = mask.moments
    if k != j:
        beat = (atoms.slow[..., k].conj() * atoms.slow[..., j])[..., None]
        moments = mask.along_columns(beat * time_powers(*mask.shape[:2]))
    return (fast @ moments)[..., [0, 1, 1, 2]] * [1, 2j * np.pi, -2j * np.pi, 4 * np.pi**2]


def basis_correlation(column_sums: Complex, atoms: Atoms) -> Complex:
    """Inner products of the basis with data Y, (P, 3K), from `Y.T @ conj(slow_basis)`."""
    count = atoms.fast.shape[2]
    plain, turned = column_sums[..., :count], column_sums[..., count:]
    parts = (atoms.fast, plain), (atoms.fast_slope, plain), (atoms.fast, turned)
    return np.concatenate([np.vecdot(fast.mT, sums.mT) for fast, sums in parts], axis=1)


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
