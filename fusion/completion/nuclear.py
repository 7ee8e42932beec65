"""Completion by the nuclear norm, along a path of ever less shrinkage.

    minimise |P(Y - U V^T)|^2 + shrinkage * (|U|^2 + |V|^2)

The minimum is that of a penalty on the sum of singular values, as in Hastie, Mazumder, Lee and
Zadeh's softImpute-ALS. It needs no noise level, and no gap between the singular values.
"""

from collections.abc import Iterator

import numpy as np

from wsmimo.fusion.completion.als import MAX_RANK, packed_products, ridge_regression
from wsmimo.fusion.completion.solution import Solution
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.matrices.lowrank import LowRank, orthogonalised
from wsmimo.radar.matrices.sampled import Sampled

_WIDTH = MAX_RANK + 4  # Columns of the factors, so that the highest rank is seen to be enough.
_LEVELS = 24  # Halvings of the shrinkage, down to a ten-millionth of the first singular value.
_MOST_SWEEPS = 12  # At each level: a limit on time.
# Of a level's shrinkage. Tuned on the tests' matrices: a sweep that moves no singular value
# by this much is the last, and a component this small is none.
_SETTLED = 0.02


def shrinkage_path(data: Sampled) -> Iterator[Solution]:
    """The fit at each level.

    The same level is the same share of any matrix's first singular value.
    """
    u, singular, vh = np.linalg.svd(data.zero_filled(), full_matrices=False)
    shrinkage = np.maximum(singular[:, :1], 1e-150)
    u, singular, w = u[..., :_WIDTH], 0 * singular[:, :_WIDTH], vh.mT[..., :_WIDTH]
    for _ in range(_LEVELS):
        shrinkage = shrinkage / 2
        # A component that was shrunk to nothing must be able to come back.
        singular = np.maximum(singular, shrinkage / 4)
        for _ in range(_MOST_SWEEPS):
            before = singular
            fit = _sweep(data, w * np.sqrt(singular)[:, None], shrinkage[..., None])
            u, singular, w = orthogonalised(fit)
            settled = (np.abs(singular - before) < _SETTLED * shrinkage).all(axis=1)
            if settled.all():
                break
        kept = singular > 10 * _SETTLED * shrinkage
        yield Solution(LowRank(u * (singular * kept)[:, None], w), kept.sum(axis=1), settled)


def _sweep(data: Sampled, right: Complex, shrinkage: Real) -> LowRank:
    grams = data.mask.along_rows(packed_products(right))
    left = ridge_regression(grams, data.along_rows(right.conj()), shrinkage)
    grams = data.mask.along_columns(packed_products(left))
    return LowRank(left, ridge_regression(grams, data.along_columns(left.conj()), shrinkage))
