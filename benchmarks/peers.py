"""What wsmimo is timed against: the paper's pipeline written plainly, and TensorLy."""

import numpy as np
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

_PER_SAMPLE = 8  # Delays on the grid of the matched filter.
_POSITION_STEP_M = 1.0
_SPEED_STEP_MPS = 0.25
_DOPPLER_BINS = 2048


def tensorly_cp(matrix, known, init):
    """Masked CP at the true rank."""
    return cp_to_tensor(parafac(matrix, 1, mask=known.astype(float), init=init, random_state=0))


def dense_svt(matrix, known, noise_variance):
    """Cai, Candès and Shen's SVT with their threshold, step and kick start, stopped at the paper's
    delta. It is told the noise level. Returns the matrix and the number of SVDs."""
    count = known.sum()
    tau = 5 * np.sqrt(matrix.size / count) * np.linalg.norm(matrix)
    step = 1.2 * matrix.size / count
    delta = (count + np.sqrt(8 * count)) * noise_variance
    dual = np.ceil(tau / (step * np.linalg.norm(matrix, 2))) * step * matrix
    for svds in range(1, 301):  # noqa: B007
        u, singular, vh = np.linalg.svd(dual, full_matrices=False)
        rank = np.count_nonzero(singular > tau)
        estimate = u[:, :rank] * (singular[:rank] - tau) @ vh[:rank]
        residual = known * (matrix - estimate)
        if np.linalg.norm(residual) ** 2 <= delta:
            break
        dual += step * residual
    return estimate, svds


def grid_search(system, matrices):
    """The paper's Algorithm 1: position on a grid, then velocity on a grid, through look-ups."""
    pairs = np.arange(len(matrices))
    points = _grid(system.low_m, system.high_m, _POSITION_STEP_M)
    delays = system.delay_at(points)
    first = delays.min(axis=0)
    rows = np.rint((delays - first) * _PER_SAMPLE).astype(int)
    signatures = system.fast_time(first[:, None] + np.arange(rows.max() + 1) / _PER_SAMPLE)
    filtered = matrices @ (signatures / np.linalg.norm(signatures, axis=1, keepdims=True)).conj()
    best = (np.abs(filtered) ** 2).sum(axis=1)[pairs, rows].sum(axis=1).argmax()

    spectra = np.abs(np.fft.fft(filtered[pairs, :, rows[best]], _DOPPLER_BINS)) ** 2
    limit = np.full(2, system.max_speed_mps)
    velocities = _grid(-limit, limit, _SPEED_STEP_MPS)
    bins = np.rint(system.doppler(points[best], velocities) * _DOPPLER_BINS).astype(int)
    return points[best], velocities[spectra[pairs, bins % _DOPPLER_BINS].sum(axis=1).argmax()]


def _grid(low, high, step):
    axes = (np.arange(a, b + step, step) for a, b in zip(low, high, strict=True))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
