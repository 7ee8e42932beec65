"""The positions that moving sites had during the integration window.

They are stored, and not read from the scenario again, because a node may report its own.
"""

import numpy as np

from wsmimo.radar.model.system import System


class SiteHistory:
    """A ring of the sites' kinematics in the last `length` CPIs. Fixed networks leave it unused."""

    def __init__(self, system: System, length: int) -> None:
        self._system, sites = system, len(system.geometry.sites_m)
        self._kinematics = np.zeros((length, sites, 3, 3))  # Position, velocity and acceleration.
        self._cpis = np.full(length, -np.inf)
        self._is_located = np.zeros((length, sites), bool)

    def add(self, cpi: int, placed: System) -> None:
        """Store the sites of the system with which a CPI was fused."""
        if (motion := placed.geometry.motion) is None:
            return
        slot, positions = cpi % len(self._cpis), [*placed.transmitters_m, *placed.receivers_m]
        self._kinematics[slot] = np.stack([positions, *motion[..., :3]], axis=1)
        self._cpis[slot], self._is_located[slot] = cpi, True
        self._is_located[slot, list(placed.unlocated)] = False

    def place(self, cpi: float) -> System:
        """Return the system at a CPI number, which need not be whole.

        Each site is extrapolated from the nearest CPI, preferring those in which it was located.
        """
        if self._system.flights is None:
            return self._system
        apart = cpi - self._cpis
        slots = (np.abs(apart)[:, None] + len(apart) * ~self._is_located).argmin(axis=0)
        sites, elapsed_s = np.arange(len(slots)), apart[slots, None] * self._system.cpi_s
        position, velocity, acceleration = self._kinematics[slots, sites].swapaxes(0, 1)
        position = position + (velocity + acceleration * elapsed_s / 2) * elapsed_s
        kinematics = np.array([position, velocity + acceleration * elapsed_s, acceleration])
        return self._system.place_sites(round(cpi), kinematics, self._is_located[slots, sites])
