"""The inner products of echoes over the known entries, from which Fisher's information follows.

The bound evaluates them at the truth, and the estimator at its estimate. The basis of a pair is its
K atoms, then their K derivatives by delay, then their K derivatives by Doppler.
"""

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.fitting.atoms import Atoms
from wsmimo.radar.kernels.echoes import cross_products, own_products
from wsmimo.radar.kernels.least_squares import fit_amplitudes
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.matrices.mask import FullMask, Mask


def basis_gram(mask: Mask | FullMask, atoms: Atoms, clutter: ClutterRemoval) -> Complex:
    """Inner products of the basis over the known entries, (P, 3K, 3K), after clutter removal."""
    _, pairs, count, _ = atoms.slows.shape
    if isinstance(mask, Mask) and not mask.whole:
        blocks = own_products(atoms.fasts, mask.moments)
        if count > 1 or clutter.at_nodes:
            # What a node's removal leaves of an echo is no tone, so the moments do not serve.
            apart = 0 if clutter.at_nodes else 1
            cross_products(mask.row_starts, mask.columns, atoms.slows, atoms.fasts, blocks, apart)
        gram = blocks.reshape(pairs, 3 * count, 3 * count)
    else:
        assert mask.whole is not None
        gram = _separable_gram(mask.whole, atoms)
    if not clutter.column_shapes:
        return gram
    plain, sloped = np.split(clutter.shape_sums(atoms.slow_basis), 2, axis=3)
    fast, fast_slope = atoms.fasts.mT[:, :, :, None]
    overlap = np.concatenate([plain * fast, plain * fast_slope, sloped * fast], axis=3)
    taken = clutter.solve(overlap).reshape(pairs, -1, 3 * count)
    left: Complex = gram - overlap.reshape(taken.shape).conj().mT @ taken
    return left


def _separable_gram(mask: FullMask, atoms: Atoms) -> Complex:
    """Over a whole matrix, each inner product is one in slow time times one in fast time."""
    _, pairs, count, _ = atoms.slows.shape

    def products(shapes: Complex, weights: Real, order: list[int]) -> Complex:
        both = np.concatenate(shapes, axis=1)
        weighted = both * weights.mT if mask.is_weighted else both
        blocks = np.vecdot(both[:, :, None], weighted[:, None])
        chosen: Complex = blocks.reshape(pairs, 2, count, 2, count).take(order, 1).take(order, 3)
        return chosen.reshape(pairs, 3 * count, 3 * count)

    slow = products(atoms.slows, mask.rows, [0, 0, 1])
    return slow * products(atoms.fasts, mask.columns, [0, 1, 0])


def information_at(gram: Complex, betas: Complex) -> Real:
    """Of K delays and K Dopplers at unit noise, with the betas (P, K) unknown: (P, 2K, 2K)."""
    count = betas.shape[1]
    without_noise = (gram[..., :count] @ betas[..., None])[..., 0]
    return fit_amplitudes(gram, without_noise, count)[4]
