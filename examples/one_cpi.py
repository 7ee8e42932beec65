"""One CPI on a thousandth of the bytes, without processes."""

import numpy as np

from wsmimo.radar import load_scenario
from wsmimo.study import simulate

link = {"sampling.rate": 0.002, "link.samples": "q4", "link.indices": "seed"}
trial = simulate(load_scenario("default", link), seed=1)

print(f"{trial.uplink_bytes} bytes")
for target in trial.targets:
    spread = np.sqrt(np.diag(target.covariance))
    print(f"at {target.position_m.round(2)} +- {spread[:2].round(2)} m")
    print(f"moving {target.velocity_mps.round(3)} +- {spread[2:].round(3)} m/s")
