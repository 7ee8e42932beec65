"""Coverage over a whole flight of the moving sites, and the flight's worst moment."""

from dataclasses import dataclass

import numpy as np

from wsmimo.radar.analysis.conditions import area_grid
from wsmimo.radar.model.flights import list_carried_sites
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.checks.coverage import predict_coverage
from wsmimo.study.simulation.trials import get_system

_MOMENTS = 24  # The CPIs that are examined. More find a brief weakness, but take longer.
_SIDE = {2: 9, 3: 5}  # The places along each axis of the area, by the number of axes.
_BOUND_QUANTILE = 0.9  # The highest bound would depend on how near a place is to a baseline.
_SAME_PROBABILITY = 0.01  # Moments that detect this nearly alike are ranked by their bounds.


@dataclass(frozen=True)
class Moment:
    """The predicted coverage of the area in one CPI of a flight."""

    cpi: int
    time_s: float
    detection_probability: float  # The mean over the area.
    bound_m: float  # The position bound that nine tenths of the area meet. It may be infinite.


def sample_flight(system: System, cpis: int | None) -> list[System]:
    """Return the systems at evenly spaced moments of the first `cpis`, or of the whole flight."""
    if system.flights is None:
        return [system]
    count = cpis or max(int(system.flights.span_s / system.cpi_s), 1)
    chosen = np.unique(np.linspace(0, count - 1, _MOMENTS).round().astype(int))
    return [system.at(cpi) for cpi in chosen.tolist()]


def cover_flight(scenario: Scenario, strength: float) -> list[Moment]:
    """Predict coverage at the sampled moments at which all sites are located, if any site moves.

    A shorter run, such as one of a plan's trials, does not shorten the flight.
    """
    system, moments = get_system(scenario), []
    if system.flights is None:
        return []
    cpis = max(int(system.flights.span_s / system.cpi_s), scenario.run.cpis or 1)
    middle = (system.low_m + system.high_m) / 2
    side = _SIDE[system.dimensions]
    places = middle + (area_grid(system, side) - middle) * (1 - 1 / side)
    for placed in sample_flight(system, cpis):
        if not placed.unlocated:
            coverage = predict_coverage(scenario, placed, places, strength)
            bounds_m = np.nan_to_num(coverage.bound_m, nan=np.inf)
            bound_m = float(np.quantile(bounds_m, _BOUND_QUANTILE, method="higher"))
            found = float(coverage.detection_probability.mean())
            moments.append(Moment(placed.cpi, placed.middle_s(placed.cpi), found, bound_m))
    return moments


def find_worst_cpi(moments: list[Moment]) -> int:
    """Return the CPI that detects least or, among equals, has the highest bound, or else 0."""
    if not moments:
        return 0
    least = min(moment.detection_probability for moment in moments) + _SAME_PROBABILITY
    hardest = (moment for moment in moments if moment.detection_probability <= least)
    return max(hardest, key=lambda moment: moment.bound_m).cpi


def find_worst_system(scenario: Scenario, strength: float) -> System:
    """Return the system at the flight's worst moment for a target of this strength."""
    return get_system(scenario).at(find_worst_cpi(cover_flight(scenario, strength)))


def start_flight_at(scenario: Scenario, system: System) -> Scenario:
    """Return a scenario whose sites start as they are in `system`, and keep their velocities.

    It keeps the whole flight's window, and so its bytes.
    """
    if system.flights is None:
        return scenario
    velocities, moving = system.flights.locate(system.middle_s(system.cpi))[0][1], []
    for table in scenario.sites.moving:
        site = list_carried_sites(table, len(system.transmitters_m))[0]
        keys = table.model_dump(exclude={"waypoints", "curve", "max_gap_s"}, exclude_none=True)
        moving.append(keys | {"velocity_mps": velocities[site]})
    return override(
        scenario,
        {
            "sites.coordinates": "local",
            "sites.transmitters": system.transmitters_m,
            "sites.receivers": system.receivers_m,
            "sites.moving": moving,
            "radar.window_start_m": system.window_start_m,
            "radar.window_samples": system.window_samples,
        },
    )
