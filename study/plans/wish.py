"""What a plan must achieve, and whether the figures of some trials do."""

import math
from dataclasses import dataclass

from wsmimo.fusion.io.json_files import Json

_MARGIN = 0.95  # Of the wanted RMSE, for the top of the confidence interval.
_SPARE = 0.01  # The share of the CPIs that may have a false target.


@dataclass(frozen=True)
class WholeArea:
    """Over that share of the area, a target of that strength is found with that probability."""

    share: float
    detection_probability: float
    strength: float


@dataclass(frozen=True)
class Wish:
    """With an RMSE, the fewest bytes win. Without one, the best accuracy in the budgets does."""

    rmse_m: float | None = None
    kbps: float | None = None  # All uplinks together.
    node_kbps: float | None = None
    samples: str | None = None  # The only format to try.
    area: WholeArea | None = None  # Without it, the plan is for the scene's own targets.

    @property
    def detection_probability(self) -> float:
        if self.area:
            return self.area.detection_probability
        return 1.0 if self.rmse_m else 1 - _SPARE

    def shortfall(self, row: Json) -> str | None:
        """What a row of a sweep's figures lacks, if anything."""
        if (row["detection_rate"] or 0) < self.detection_probability:
            return "misses targets"
        # An estimate that is far off counts as a miss and as a false target.
        if row["false_targets"] > row["missed"] + _SPARE * row["cpis"]:
            return "has false targets"
        if self.rmse_m and (row["position_rmse_high_m"] or math.inf) > _MARGIN * self.rmse_m:
            return "is not accurate enough"
        return None

    def is_out_of_reach(self, row: Json) -> bool:
        """Whether further trials are unlikely to help."""
        too_coarse = (row["position_rmse_low_m"] or 0) > (self.rmse_m or math.inf)
        return bool(
            too_coarse or (row["detection_rate_high"] or 1) < self.detection_probability - 1e-9
        )
