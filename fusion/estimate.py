"""What a localizer reports."""

from dataclasses import dataclass

from wsmimo.radar.arrays import Real


@dataclass(frozen=True, eq=False)
class Estimate:
    """One target at the middle of a CPI."""

    position_m: Real
    velocity_mps: Real | None
    covariance: Real  # Of the position, then of the velocity if there is one.
    ambiguity: str | None = None  # Why the geometry does not fix it; the covariance is then wide.
