"""Compare your own completion with the built-in ones, on the same draws."""

import numpy as np

from wsmimo.radar import load_scenario
from wsmimo.study import sweep


def hard_threshold(matrix, mask):
    """The leading singular component of the zero-filled matrix, scaled up for what is missing."""
    u, singular, vh = np.linalg.svd(matrix, full_matrices=False)
    return singular[0] * np.outer(u[:, 0], vh[0]) / mask.mean()


if __name__ == "__main__":
    scenario = load_scenario("default", {"radar.pulses": 32, "sampling.rate": 0.5})
    for row in sweep(scenario, {"completion": ["als", hard_threshold]}, trials=3):
        recovery, rmse = row["recovery_error"], row["position_rmse_m"]
        print(f"{row['completion']}: recovery error {recovery:.1%}, position RMSE {rmse:.3f} m")
