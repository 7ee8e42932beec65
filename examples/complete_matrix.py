"""Complete a plain array from a third of its entries."""

import numpy as np

from wsmimo.fusion import complete

rng = np.random.default_rng(0)
clean = np.exp(2j * np.pi * rng.random((100, 2))) @ np.exp(2j * np.pi * rng.random((2, 120)))
noisy = clean + 0.05 * (rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape))

result = complete(noisy, mask=rng.random(clean.shape) < 1 / 3)
error = np.linalg.norm(result.matrix - clean) / np.linalg.norm(clean)
print(f"rank {result.rank}, converged: {result.converged}, error {error:.1%}")
print(f"on entries held out, whose noise counts too: {result.held_out_error:.1%}")
