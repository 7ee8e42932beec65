"""The hypotheses from which association starts: the tracks, and small sets of detections.

One detection in each of D pairs fixes a state, as in RANSAC. A target is missed in some pairs, so
the search tries many sets of pairs, and draws other ones in each CPI.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from wsmimo.fusion.estimation.association import SPEED_SLACK
from wsmimo.fusion.lists.hypotheses import Hypotheses, compute_covariances, refit
from wsmimo.fusion.lists.measurements import Measurements
from wsmimo.fusion.tracking.states import TrackerState
from wsmimo.radar.analysis.conditions import area_grid
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.model.measurement import predict_places
from wsmimo.radar.model.system import System, cached_per_system

# The sets of pairs that are tried in a CPI. A target that half of the pairs detect is in none of
# them in one CPI of 25 in 3-D, and one of 1,000 in 2-D. More take more time.
_PAIR_SETS = 24
_MAX_WORK = 1_000_000  # Seeds times detections in a CPI, which bounds time and memory.
# A search that cannot afford this many whole sets of pairs is reported as limited.
_LEAST_PAIR_SETS = 3
_GRID_POINTS = 400  # A seed starts from the best of these. More start nearer, but take longer.
_SEED_STEPS = 4  # Gauss-Newton steps from there. More converge in poorer geometries.
# A motion this many standard deviations outside the area or the top speed is still allowed. Fewer
# lose targets at the edges, and more admit ghosts.
_OUTSIDE_SIGMAS = 3
# The RMS acceleration within a CPI, as a share of the greatest. Less gives tighter velocities from
# detections far from the middle, but misfits the hardest turns.
_ACCELERATION_SHARE = 0.4


def start_anywhere(system: System, max_acceleration_mps2: float, picks: Index) -> Hypotheses:
    """Return hypotheses of new targets, whose prior has the spread of the area and its speeds."""
    size = system.dimensions
    speeds = np.full(size, max(system.max_speed_mps, 1e-3) / 2)
    accelerations = np.full(size, _ACCELERATION_SHARE * max_acceleration_mps2)
    spreads = np.concatenate([(system.high_m - system.low_m) / 12**0.5, speeds, accelerations])
    means = np.tile(np.pad((system.low_m + system.high_m) / 2, (0, 2 * size)), (len(picks), 1))
    return Hypotheses(means, picks, means, np.tile(np.diag(spreads**-2), (len(picks), 1, 1)))


def seed_from_tracks(
    system: System, max_acceleration_mps2: float, predicted: TrackerState
) -> Hypotheses:
    """Return a hypothesis without detections for each state that a track may have.

    Its prior is the prediction, widened by a turn that the tracker has not yet seen.
    """
    mixtures = [rival.mixture for track in predicted.tracks for rival in track.hypotheses]
    picks = np.full((len(mixtures), len(system.pairs)), -1)
    seeds, size = start_anywhere(system, max_acceleration_mps2, picks), 2 * system.dimensions
    gained_mps = _ACCELERATION_SHARE * max_acceleration_mps2 * system.cpi_s
    turn = np.diag(np.repeat([gained_mps * system.cpi_s / 2, gained_mps], system.dimensions) ** 2)
    for mean, precision, mixture in zip(seeds.means, seeds.precisions, mixtures, strict=True):
        mean[:size], precision[:size, :size] = (
            mixture.mean,
            np.linalg.inv(mixture.covariance + turn),
        )
    return replace(seeds, motions=seeds.means)


def seed_from_detections(
    measured: Measurements, max_acceleration_mps2: float, free: Flags, cpi: int
) -> tuple[Hypotheses, bool]:
    """Return feasible hypotheses of D `free` detections each, and whether too few were tried."""
    system = measured.system
    chosen, is_limited = _choose_detections(measured, free, np.random.default_rng(cpi))
    picks = np.full((len(chosen), len(system.pairs)), -1)
    np.put_along_axis(picks, measured.pairs[chosen], chosen, axis=1)
    seeds = start_anywhere(system, max_acceleration_mps2, picks)
    grid, delays = _tabulate_delays(system)
    squares = (delays[measured.pairs] - measured.places[:, :1]).astype(np.float32) ** 2
    misfits = sum((squares[column] for column in chosen.T), np.zeros(1, np.float32))
    motions = np.pad(grid[np.argmin(misfits, axis=1)], ((0, 0), (0, 2 * system.dimensions)))
    seeds = refit(measured, replace(seeds, motions=motions), _SEED_STEPS)
    return seeds[are_feasible(measured, seeds)], is_limited


def _choose_detections(
    measured: Measurements, free: Flags, rng: np.random.Generator
) -> tuple[Index, bool]:
    """Return combinations (K, D) of free detections in D pairs, and whether the limit bit hard."""
    size, pairs = measured.system.dimensions, np.unique(measured.pairs[free]).tolist()
    chosen = [np.zeros((0, size), int)]
    if len(pairs) <= size:
        return chosen[0], False
    if math.comb(len(pairs), size) <= _PAIR_SETS:
        sets = rng.permutation(list(itertools.combinations(pairs, size)))
    else:
        sets = np.array([rng.choice(pairs, size, replace=False) for _ in range(_PAIR_SETS)])
    room = _MAX_WORK // len(measured)
    for done, pair_set in enumerate(sets):
        options = [np.flatnonzero(free & (measured.pairs == pair)) for pair in pair_set]
        shape = tuple(map(len, options))
        flat = rng.choice(math.prod(shape), min(math.prod(shape), room), replace=False)
        chosen.append(np.column_stack(list(map(np.take, options, np.unravel_index(flat, shape)))))
        if not (room := room - len(flat)):
            return np.vstack(chosen), done < _LEAST_PAIR_SETS
    return np.vstack(chosen), False


@cached_per_system
def _tabulate_delays(system: System) -> tuple[Real, Real]:
    """Return a grid (G, D) over the area, and each pair's delay there, (P, G)."""
    grid = spread_over_area(system, round(_GRID_POINTS ** (1 / system.dimensions)))
    return grid, predict_places(system, np.hstack([grid, 0 * grid]))[..., 0].T


def spread_over_area(system: System, side: int) -> Real:
    """Return the centres of `side` cells along each axis of the area.

    They avoid its faces, where the sites may stand and the ranges then say nothing of height.
    """
    middle = (system.low_m + system.high_m) / 2
    centres: Real = middle + (area_grid(system, side) - middle) * (1 - 1 / side)
    return centres


def are_feasible(measured: Measurements, hypotheses: Hypotheses) -> Flags:
    """Return which motions may lie in the area and within its top speed, given their errors."""
    system = measured.system
    variances = np.diagonal(compute_covariances(measured, hypotheses), axis1=1, axis2=2)
    margins_m, margins_mps, _ = np.hsplit(_OUTSIDE_SIGMAS * np.sqrt(np.abs(variances)), 3)
    positions, velocities, _ = np.hsplit(hypotheses.motions, 3)
    is_inside = np.abs(positions - positions.clip(system.low_m, system.high_m)) <= margins_m
    least_mps = np.linalg.norm(np.maximum(np.abs(velocities) - margins_mps, 0), axis=1)
    feasible: Flags = is_inside.all(axis=1) & (least_mps <= SPEED_SLACK * system.max_speed_mps)
    return feasible
