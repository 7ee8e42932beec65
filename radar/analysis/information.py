"""Fisher information of delays and Dopplers on the known entries.

The bound evaluates it at the truth, and the estimator at its estimate. Each target's echo is an
atom a = slow (x) fast. The basis of a pair is its K atoms, then their K derivatives by delay, then
their K derivatives by Doppler.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.kernels.echoes import delayed_codes, gram_block, tones
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.matrices.mask import FullMask, Mask, by_vector, time_powers, tone_sums
from wsmimo.radar.model.echoes import fast_time_and_slope
from wsmimo.radar.model.system import System

_LONGEST_DIRECT = 256  # Tuned for speed: a longer code is delayed faster through the FFT.


@dataclass(frozen=True, eq=False)
class Atoms:
    """K unit echoes in each pair, with their slopes. Axis 0 is the shape, and then the slope."""

    slows: Complex  # (2, P, K, Q): the slope is by Doppler
    fasts: Complex  # (2, P, K, L): the slope is by delay

    @property
    def slow(self) -> Complex:
        """(P, Q, K)."""
        slow: Complex = self.slows[0].mT
        return slow

    @property
    def fast(self) -> Complex:
        """(P, L, K)."""
        fast: Complex = self.fasts[0].mT
        return fast

    @property
    def slow_basis(self) -> Complex:
        """The shapes and then the slopes, (P, Q, 2K)."""
        return np.concatenate(self.slows, axis=1).mT

    def moved(self, change: Real) -> tuple[Complex, Complex]:
        """`slow` and `fast` after a small change (P, 2K) in K delays and K Dopplers."""
        in_delay, in_doppler = np.split(change[..., None], 2, axis=1)
        slow, fast = (
            self.slows[0] + in_doppler * self.slows[1],
            self.fasts[0] + in_delay * self.fasts[1],
        )
        return slow.mT, fast.mT


def make_atoms(system: System, delays: Real, dopplers: Real, clutter: ClutterRemoval) -> Atoms:
    """As the nodes send them, from (P, K) delays in samples and Dopplers in cycles a pulse."""
    slows = tones(np.ascontiguousarray(dopplers, float), system.pulses)
    if clutter.at_nodes:
        slows -= slows @ clutter.basis @ clutter.basis.T
    return Atoms(slows, fast_shapes(system, delays))


def fast_shapes(system: System, delays: Real) -> Complex:
    """s(l - d) and its derivative by d: (P, K) to (2, P, K, L)."""
    if system.whole_cells or system.codes.shape[1] > _LONGEST_DIRECT:
        return np.ascontiguousarray(np.array(fast_time_and_slope(system, delays)).mT)
    transmitters, places = system.pairs[:, 0].copy(), np.ascontiguousarray(delays, float)
    return delayed_codes(
        system.codes, transmitters, places, float(system.band), system.window_samples
    )


def basis_gram(mask: Mask | FullMask, atoms: Atoms, clutter: ClutterRemoval) -> Complex:
    """Inner products of the basis over the known entries, (P, 3K, 3K), after clutter removal."""
    _, pairs, count, _ = atoms.slows.shape
    if mask.whole is not None and not clutter.column_shapes:
        return _separable_gram(mask.whole, atoms)
    shapes = [np.ascontiguousarray(atoms.fasts[:, :, k]) for k in range(count)]
    counts = np.ascontiguousarray(mask.column_counts)
    gram: Complex = np.empty((pairs, 3, count, 3, count), complex)
    for k, j in itertools.combinations_with_replacement(range(count), 2):
        slow = _slow_sums(mask, atoms, k, j, clutter.at_nodes)
        gram[:, :, k, :, j] = block = gram_block(shapes[k], shapes[j], slow, counts)
        gram[:, :, j, :, k] = block.conj().mT
    flat = gram.reshape(pairs, 3 * count, 3 * count)
    if not clutter.column_shapes:
        return flat
    plain, sloped = np.split(clutter.shape_sums(atoms.slow_basis), 2, axis=3)
    fast, fast_slope = atoms.fasts.mT[:, :, :, None]
    overlap = np.concatenate([plain * fast, plain * fast_slope, sloped * fast], axis=3)
    taken = clutter.solve(overlap).reshape(pairs, -1, 3 * count)
    left: Complex = flat - overlap.reshape(taken.shape).conj().mT @ taken
    return left


def _separable_gram(mask: FullMask, atoms: Atoms) -> Complex:
    """Over a whole matrix, each inner product is one in slow time times one in fast time."""
    count = atoms.slows.shape[2]
    plain, sloped = np.arange(count), np.arange(count, 2 * count)
    gram: Complex = np.ones(1, complex)
    for shapes, weights, order in (
        (atoms.slows, mask.rows, np.concatenate([plain, plain, sloped])),
        (atoms.fasts, mask.columns, np.concatenate([plain, sloped, plain])),
    ):
        both = np.concatenate(shapes, axis=1)
        gram = (
            gram
            * np.vecdot(both[:, :, None], (both * weights.mT)[:, None])[:, order[:, None], order]
        )
    return gram


def _slow_sums(mask: Mask | FullMask, atoms: Atoms, k: int, j: int, filtered: bool) -> Complex:
    """Each column's sums of the four slow-time products of atoms k and j: (P, 4, L)."""
    if filtered:
        products = [a.conj() * b for a in atoms.slows[:, :, k] for b in atoms.slows[:, :, j]]
        return by_vector(mask.along_columns(np.stack(products, axis=1).mT))
    if k == j:
        return mask.tone_sums
    beat = (atoms.slows[0, :, k].conj() * atoms.slows[0, :, j])[:, None]
    return tone_sums(mask.along_columns((beat * time_powers(*mask.shape[:2]).mT).mT))


def basis_correlation(column_sums: Complex, atoms: Atoms) -> Complex:
    """Inner products of the basis with data Y, (P, 3K), from `Y.T @ conj(slow_basis)`."""
    count = atoms.fasts.shape[2]
    plain, turned = column_sums.mT[:, :count], column_sums.mT[:, count:]
    return np.concatenate(
        [*np.vecdot(atoms.fasts, plain), np.vecdot(atoms.fasts[0], turned)], axis=1
    )


def invert_atoms(gram: Complex, count: int) -> Complex:
    """The inverse of the atoms' own block. Atoms that coincide, or have no entries, stay finite."""
    block = gram[..., :count, :count]
    if count == 1:
        inverse: Complex = np.reciprocal(block * (1 + 1e-12) + 1e-9)
        return inverse
    loading = 1e-12 * np.einsum("...kk->...", block).real + 1e-9
    return np.linalg.inv(block + loading[..., None, None] * np.eye(count))


def reduced_information(gram: Complex, inverse: Complex, betas: Complex) -> Real:
    """The information of the derivatives' parameters at unit noise, with the betas unknown."""
    count = betas.shape[-1]
    cross = gram[..., :count, count:]
    free = gram[..., count:, count:] - cross.conj().mT @ inverse @ cross
    scale = np.concatenate([betas] * (free.shape[-1] // count), axis=-1)
    information: Real = 2 * (scale.conj()[..., :, None] * free * scale[..., None, :]).real
    return information


def measurement_jacobian(system: System, positions: Real, velocities: Real) -> Real:
    """The derivatives of K delays and K Dopplers by each target's (p, v): (P, 2K, K, 2D)."""
    count, size = positions.shape
    gradient, rate_gradient = system.geometry.gradients(positions, velocities)
    cycles = system.cycles_per_mps[:, None]
    jacobian = np.zeros((len(system.pairs), 2 * count, count, 2 * size))
    for k in range(count):
        jacobian[:, k, k, :size] = gradient[k] / system.cell_m
        jacobian[:, count + k, k, :size] = cycles * rate_gradient[k]
        jacobian[:, count + k, k, size:] = cycles * gradient[k]
    return jacobian
