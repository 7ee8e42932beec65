"""The round Earth: map coordinates, its curvature, and the radio horizon."""

import math
from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Real

_EQUATOR_M, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999e-3  # WGS 84
_RADIO_RADIUS_M = 4 / 3 * 6371e3  # The air bends rays as if the Earth were so large.
_LEAST_HEIGHT_M = 2.0  # Waves bend a little round the ground, so nothing counts as lower.


@dataclass(frozen=True)
class MapFrame:
    """East, north and up in metres about a point on WGS 84."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float = 0.0

    def to_local(self, geodetic: Real) -> Real:
        """(..., 3) latitude, longitude and altitude to east, north and up."""
        import pymap3d

        origin = self.latitude_deg, self.longitude_deg, self.altitude_m
        latitude, longitude, altitude = np.moveaxis(geodetic, -1, 0)
        return np.stack(pymap3d.geodetic2enu(latitude, longitude, altitude, *origin), axis=-1)

    def to_geodetic(self, local: Real) -> Real:
        """The inverse of `to_local`."""
        import pymap3d

        origin = self.latitude_deg, self.longitude_deg, self.altitude_m
        east, north, up = np.moveaxis(local, -1, 0)
        return np.stack(pymap3d.enu2geodetic(east, north, up, *origin), axis=-1)

    def curvatures(self, altitude_m: float) -> Real:
        """Of the surface at that altitude, east and north. It drops by sum(curvature x^2) / 2."""
        squashed = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(self.latitude_deg)) ** 2
        east_m = _EQUATOR_M / math.sqrt(squashed)
        north_m = east_m * (1 - _ECCENTRICITY_SQUARED) / squashed
        return np.array([1 / (east_m + altitude_m), 1 / (north_m + altitude_m)])

    def heights_m(self, local: Real) -> Real:
        """Above the origin's altitude: (..., 3) to (...)."""
        heights: Real = local[..., 2] + local[..., :2] ** 2 @ self.curvatures(self.altitude_m) / 2
        return heights


def horizon_m(heights_m: Real) -> Real:
    """sqrt(2 R h): how far a radio sees from those heights above smooth ground."""
    return np.sqrt(2 * _RADIO_RADIUS_M * np.maximum(heights_m, _LEAST_HEIGHT_M))
