"""Two schemes of your own, against the paper's on the same draws.

Each has `encode` for the node and `decode` for the centre. Both get `rng` in the same state.
"""

import numpy as np

from wsmimo.radar import load_scenario
from wsmimo.study import sweep


def packed(values, bits):
    """A float32 scale, and then I and Q in 4 or 8 bits each."""
    parts = np.ascontiguousarray(values).ravel().view(float)
    half = 2 ** (bits - 1)
    scale = np.float32(np.abs(parts).max() / half)
    levels = (np.floor(parts / (scale or 1)).clip(-half, half - 1) + half).astype(np.uint8)
    return scale.tobytes() + (levels[::2] << 4 | levels[1::2] if bits == 4 else levels).tobytes()


def unpacked(payload, bits):
    levels = np.frombuffer(payload[4:], np.uint8)
    if bits == 4:
        levels = np.column_stack([levels >> 4, levels & 15]).ravel()
    scale = np.frombuffer(payload[:4], np.float32)
    return ((levels + 0.5 - 2 ** (bits - 1)) * scale).view(complex)


class DroppedPulses:
    """Whole pulses, of which all but a few are dropped at random."""

    name = "dropped pulses"

    def __init__(self, kept=8):
        self.kept = kept

    def encode(self, matrix, rng):
        return packed(matrix[rng.choice(len(matrix), self.kept, replace=False)], 4)

    def decode(self, payload, shape, rng):
        matrix, mask = np.zeros(shape, complex), np.zeros(shape, bool)
        rows = rng.choice(shape[0], self.kept, replace=False)
        matrix[rows], mask[rows] = unpacked(payload, 4).reshape(self.kept, -1), True
        return matrix, mask


class SingularVectors:
    """The leading singular vectors: one pair of them for each target that there may be."""

    name = "singular vectors"

    def __init__(self, rank=1):
        self.rank = rank

    def encode(self, matrix, rng):
        left = np.linalg.eigh(matrix @ matrix.conj().T)[1][:, ::-1][:, : self.rank].T
        return b"".join(packed(one, 8) + packed(one.conj() @ matrix, 8) for one in left)

    def decode(self, payload, shape, rng):
        matrix, first = np.zeros(shape, complex), 4 + 2 * shape[0]
        step = len(payload) // self.rank
        for start in range(0, len(payload), step):
            own = payload[start : start + step]
            matrix += np.outer(unpacked(own[:first], 8), unpacked(own[first:], 8))
        return matrix, np.ones(shape, bool)


if __name__ == "__main__":
    scenario = load_scenario("default", {"link.samples": "q4", "link.indices": "seed"})
    schemes = ["random", DroppedPulses(8), SingularVectors(1)]
    for row in sweep(scenario, {"scheme": schemes, "rate": [8 / 128]}, trials=3):
        size, rmse = row["uplink_bytes_per_cpi"], row["position_rmse_m"]
        print(f"{row['scheme']}: {size:,.0f} bytes, position RMSE {rmse:.4f} m")
