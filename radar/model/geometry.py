"""Bistatic geometry: ranges, range rates and their gradients.

D is the number of coordinates in which a target is free to move. A site may stand off that space,
as a mast does above targets of known height, and its offset is that distance. Where the known
height is an altitude, the space follows the Earth: it drops by sum(curvature x^2) / 2 from the
origin.

A site that moves at w adds -w . u to the rate of its leg, whose direction is u.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wsmimo.radar.arrays import Index, Real

_NEAR_M = 1e-9  # Keeps the direction defined for a point on a site.


@dataclass(frozen=True, eq=False)
class Geometry:
    """The positions of the S sites, transmitters first, and the two sites of each of P pairs."""

    sites_m: Real  # (S, D)
    offsets_m: Real  # (S,): each site's height above the targets' plane, or 0 in 3-D
    tx_site: Index  # (P,): the site of each pair's transmitter
    rx_site: Index  # (P,): the site of each pair's receiver
    curvatures: Real  # (D,), per metre
    # (2, S, D + 1): the first and second derivatives by time of the sites' positions and offsets.
    # None if all sites are fixed.
    motion: Real | None = None

    def drop_m(self, positions: Real) -> Real:
        """Return how far the Earth's curvature lowers each position: (..., D) to (...)."""
        drop: Real = positions**2 @ self.curvatures / 2
        return drop

    def bistatic_range_m(self, positions: Real) -> Real:
        """Return each pair's path length R = |p - tx| + |p - rx|: (..., D) to (..., P)."""
        distance = self.legs(positions)[1]
        return distance.take(self.tx_site, axis=-1) + distance.take(self.rx_site, axis=-1)

    def range_gradient(self, positions: Real) -> Real:
        """Return each pair's gradient of bistatic range by position: (..., D) to (..., P, D).

        It is the sum of the unit vectors from the two sites. Times the velocity, it gives dR/dt.
        """
        arm, distance = self.legs(positions)
        unit = arm / distance[..., None]
        return unit.take(self.tx_site, axis=-2) + unit.take(self.rx_site, axis=-2)

    def range_rate_mps(self, positions: Real, velocities: Real) -> Real:
        """Return each pair's bistatic range rate dR/dt: two arrays (..., D) to (..., P)."""
        arm, distance = self.legs(positions)
        radial = np.einsum("...sd,...d->...s", arm, velocities) / distance
        if self.motion is not None:
            radial = radial + self.site_rates(positions)[0]
        rates: Real = radial.take(self.tx_site, axis=-1) + radial.take(self.rx_site, axis=-1)
        return rates

    def site_rates(self, positions: Real) -> tuple[Real, Real]:
        """Return the rate (..., S) that each site's own motion adds to its leg, and its gradient.

        The gradient, (..., S, D), is by the position at the leg's other end.
        """
        assert self.motion is not None
        level, climb = self.motion[0, :, :-1], self.motion[0, :, -1]
        arm, distance = self.legs(positions)
        above, tilt = self.offsets_m, -level
        if self.curvatures.any():
            above = above + self.drop_m(positions)[..., None]
            tilt = tilt + climb[:, None] * (self.curvatures * positions)[..., None, :]
        along = np.vecdot(positions[..., None, :] - self.sites_m, level)
        rates = (above * climb - along) / distance
        return rates, (tilt - (rates / distance)[..., None] * arm) / distance[..., None]

    @cached_property
    def speeds_mps(self) -> Real:
        """Each site's speed, (S,)."""
        if self.motion is None:
            return np.zeros(len(self.sites_m))
        speeds: Real = np.linalg.norm(self.motion[0], axis=1)
        return speeds

    @cached_property
    def pair_speeds_mps(self) -> Real:
        """The sum of each pair's two sites' speeds, which bounds their part of any range rate."""
        speeds: Real = self.speeds_mps[self.tx_site] + self.speeds_mps[self.rx_site]
        return speeds

    def legs(self, positions: Real) -> tuple[Real, Real]:
        """Return the vectors (..., S, D) and distances (..., S) from each site to each position.

        A vector is the part that lies along the targets' space, but a distance is the full one.
        """
        arm, across = positions[..., None, :] - self.sites_m, self.offsets_m
        square = np.einsum("...d,...d->...", arm, arm)
        if self.curvatures.any():
            across = across + self.drop_m(positions)[..., None]
            arm = arm + across[..., None] * (self.curvatures * positions)[..., None, :]
        square = square + across**2
        return arm, np.maximum(np.sqrt(square), _NEAR_M)

    def baseline_m(self) -> Real:
        """Return the length of each pair's direct path, (P,)."""
        full = np.column_stack([self.sites_m, self.offsets_m])
        lengths: Real = np.linalg.norm(full[self.tx_site] - full[self.rx_site], axis=-1)
        return lengths

    def baselines_after_m(self, elapsed_s: Real) -> Real:
        """Return the lengths (n, P) of the direct paths at n nearby times, counted from now."""
        apart, velocity, acceleration = self.baseline_vectors
        elapsed_s = elapsed_s[:, None, None]
        later = apart + (velocity + acceleration * elapsed_s / 2) * elapsed_s
        lengths: Real = np.sqrt(np.vecdot(later, later))
        return lengths

    @cached_property
    def baseline_vectors(self) -> Real:
        """The vector from each pair's transmitter to its receiver, and its two derivatives."""
        full = np.column_stack([self.sites_m, self.offsets_m])[None]
        motion = np.zeros((2, *full.shape[1:])) if self.motion is None else self.motion
        states = np.concatenate([full, motion])
        vectors: Real = states[:, self.rx_site] - states[:, self.tx_site]
        return vectors

    @cached_property
    def baseline_rates_mps(self) -> Real:
        """The rate at which each pair's direct path grows, (P,)."""
        apart, velocity, _ = self.baseline_vectors
        rates: Real = np.vecdot(apart, velocity) / np.maximum(self.baseline_m(), _NEAR_M)
        return rates

    def advance(self, elapsed_s: float) -> "Geometry":
        """Return the geometry a short time later, with each site at constant acceleration."""
        if self.motion is None:
            return self
        velocity, acceleration = self.motion
        moved = (velocity + acceleration * elapsed_s / 2) * elapsed_s
        return replace(
            self,
            sites_m=self.sites_m + moved[:, :-1],
            offsets_m=self.offsets_m + moved[:, -1],
            motion=np.array([velocity + acceleration * elapsed_s, acceleration]),
        )

    def place_sites(self, kinematics: Real, height_m: float | None) -> "Geometry":
        """Return the geometry with the sites' positions, velocities and accelerations (3, S, 3).

        `height_m` is the targets' known height, or None in 3-D.
        """
        if height_m is None:
            kinematics = np.dstack([kinematics, np.zeros(kinematics.shape[:2])])
        sites_m, offsets_m = kinematics[0, :, :-1], kinematics[0, :, -1] - (height_m or 0.0)
        return replace(self, sites_m=sites_m, offsets_m=offsets_m, motion=kinematics[1:])

    def bound_still_rates_mps(self, low: Real, high: Real) -> Real:
        """Bound how far the range rate of a still point in a box is from the direct path's: (P,).

        From a site, the box lies in a cone around its middle, which limits how far u can turn.
        """
        if self.motion is None:
            return np.zeros(len(self.tx_site))
        middle = (low + high) / 2
        sines = np.linalg.norm(high - middle) / self.legs(middle)[1]
        turns = np.where(sines < 1, 2 * np.sin(np.arcsin(sines.clip(0, 1)) / 2), 2)
        rates, changes = self.site_rates(middle)[0], self.speeds_mps * turns
        lowest = np.maximum(rates - changes, -self.speeds_mps)
        limits = np.array([lowest, np.minimum(rates + changes, self.speeds_mps)])
        relative = limits[:, self.tx_site] + limits[:, self.rx_site] - self.baseline_rates_mps
        bounds: Real = np.abs(relative).max(axis=0)
        return bounds

    def range_limits_m(self, low: Real, high: Real) -> tuple[Real, Real]:
        """Return each pair's least and greatest bistatic range R over the box `low` to `high`.

        R is convex, so it is greatest at a corner. It is least at the unconstrained minimum on some
        face (the box itself, a side, an edge or a corner), where the two legs unfold into one
        straight line.
        """
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        ends = self.sites_m[self.tx_site], self.sites_m[self.rx_site]
        in_middle = self.offsets_m + self.drop_m((low + high) / 2)
        offsets = in_middle[self.tx_site], in_middle[self.rx_site]
        faces = itertools.product(*zip(low, high, [np.nan] * len(low), strict=True))
        fixed = np.array(list(faces))[:, None]  # NaN marks the coordinates that are free on a face.
        tx_off, rx_off = (
            np.sqrt(np.nansum((end - fixed) ** 2, axis=2) + offset**2) + _NEAR_M
            for end, offset in zip(ends, offsets, strict=True)
        )
        point = ends[0] + (ends[1] - ends[0]) * (tx_off / (tx_off + rx_off))[..., None]
        point = np.clip(np.where(np.isnan(fixed), point, fixed), low, high)
        lower = self.drop_m(point) - self.drop_m((low + high) / 2)
        tx_leg, rx_leg = (
            np.sqrt(((point - end) ** 2).sum(2) + (offset + lower) ** 2)
            for end, offset in zip(ends, offsets, strict=True)
        )
        return (tx_leg + rx_leg).min(axis=0), self.bistatic_range_m(corners).max(axis=0)

    def tabulate_distances_m(self, axes: list[Real]) -> Real:
        """Return the distances (S, n) from each site to the points of a grid, in C order."""
        squares = self.offsets_m.reshape(-1, *[1] * len(axes))
        grids = np.meshgrid(*axes, indexing="ij", sparse=True)
        if self.curvatures.any():
            squares = squares + sum(
                c * x**2 / 2 for c, x in zip(self.curvatures, grids, strict=True)
            )
        squares = squares**2
        for grid, sites in zip(grids, self.sites_m.T, strict=True):
            squares = squares + (grid - sites.reshape(-1, *[1] * len(axes))) ** 2
        distances: Real = np.sqrt(squares, out=squares).reshape(len(squares), -1)
        return distances
