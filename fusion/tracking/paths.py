"""The search of the integration window for the paths of targets that have no track.

The detector's own coarse search runs on the window's summed maps. Each of its best states is then
given an acceleration and refined, on the maps of the single CPIs, and the sum along that path is
tested. A path's *motion* is its position, velocity and acceleration at the window's middle, each
of D coordinates. P counts the pairs.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import chdtri

from wsmimo.fusion.detection.ambiguity import mirror_state
from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.glrt import FusionRule
from wsmimo.fusion.detection.search import integer_ball, search_positions, search_states
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.estimation.fit import prior_spreads
from wsmimo.fusion.tracking.evidence import locate_echoes, measure_cell
from wsmimo.fusion.tracking.gate_update import RIVAL_LOG_RATIO, draw_standard_points
from wsmimo.fusion.tracking.thresholds import SEGMENTS, confirms
from wsmimo.fusion.tracking.window import Window
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.fitting.maps import MatchedFilter
from wsmimo.radar.model.system import System

# The reach of the cells that a track's echo explains, in delay and Doppler. Less leaves sidelobes
# that start ghosts, and more hides a second target.
TRACK_REACH_CELLS = (2.0, 2.0)
# Less of the next two loses weak targets, and more costs time.
_BREADTH = 2  # Multiplies the positions that the coarse search keeps.
_CANDIDATES = 3  # The states that are given an acceleration, and twice as many after a success.
_ON_GRID = 0.7  # The share of a path's excess that remains before it is refined.
# The power above which a vote grows only logarithmically, so that no pair outvotes the rest.
_KNEE = 4
# The RMS error of a path's echoes at the threshold, in resolution cells. It sets a new track's
# covariance. Less makes that overconfident, and more lets the track wander while it settles.
_PATH_ERROR_CELLS = 0.15
_STEPS = (1.0, 0.7, 0.5, 0.3)  # The sizes of the refinement's trial steps, in those errors.
_SAME_PATH_CHANCE = 1e-4  # The chance that two fits of one path are taken as rivals.


@dataclass(frozen=True, eq=False)
class Path:
    """A path of constant acceleration through the CPIs of a window."""

    window: Window
    # One system if the sites are fixed, or else those at even steps from the first CPI to the last.
    systems: list[System]
    motion: Real  # (3D,)

    def _build_transitions(self, cpis: Real | Index) -> Real:
        """Return the matrices (n, 2D, 3D) that turn the motion into the state at n CPI numbers."""
        system = self.window.rule.system
        times = (cpis - self.window.middle_cpi) * system.cpi_s
        ones = np.ones_like(times)
        axis = np.array([[ones, times, times**2 / 2], [0 * ones, ones, times]])
        blocks: Real = np.einsum("ijn,ab->niajb", axis, np.eye(system.dimensions))
        return blocks.reshape(len(times), 2 * system.dimensions, -1)

    @cached_property
    def echoes(self) -> tuple[Real, Real]:
        """The cell coordinates (CPIs, P, 2) of its echoes, and their Jacobians by the motion.

        With moving sites they are interpolated between the `systems`, to save time.
        """
        cpis = self.window.cpis
        if len(self.systems) == 1:
            return self._locate_echoes(self.systems[0], cpis)
        knots, step = np.linspace(cpis[0], cpis[-1], len(self.systems), retstep=True)
        cells, slopes = zip(*map(self._locate_echoes, self.systems, knots[:, None]), strict=True)
        weights = np.maximum(1 - np.abs(cpis[:, None] - knots) / step, 0)
        return np.tensordot(weights, np.vstack(cells), 1), np.tensordot(
            weights, np.vstack(slopes), 1
        )

    def _locate_echoes(self, system: System, cpis: Real | Index) -> tuple[Real, Real]:
        transitions = self._build_transitions(cpis)
        cells, slopes = locate_echoes(system, transitions @ self.motion)
        return cells, slopes @ transitions[:, None]

    def sum_power(self) -> Real:
        """Return each pair's sum of power along the path, in the window as it is now: (P,)."""
        sums: Real = self.window.sum_paths(self.echoes[0][..., None])[0]
        return sums

    def take_best_step(self, steps: Real) -> tuple["Path", float]:
        """Return the best of this path and those `steps` (n, 3D) away, with its total power."""
        cells, slopes = self.echoes
        steps = np.vstack([0 * self.motion, steps])
        moves = (slopes.reshape(-1, len(self.motion)) @ steps.T).reshape(*cells.shape, -1)
        totals = self.window.sum_paths(cells[..., None] + moves).sum(axis=1)
        return replace(self, motion=self.motion + steps[totals.argmax()]), float(totals.max())

    @cached_property
    def covariance(self) -> Real:
        """The covariance of the motion, with each pair weighted by the excess that it holds."""
        rule = self.window.rule
        excess = np.maximum(self.sum_power() - len(self.window.cpis), 1e-9)
        weights = excess / excess.sum() / len(self.window.cpis) / _PATH_ERROR_CELLS**2
        slopes = self.echoes[1] / measure_cell(rule.system)[:, None]
        slopes = (slopes * np.sqrt(weights)[:, None, None]).reshape(-1, len(self.motion))
        accelerations = np.full(rule.system.dimensions, rule.acceleration_mps2)
        spreads = np.concatenate([prior_spreads(rule.system), accelerations])
        return np.linalg.inv(slopes.T @ slopes + np.diag(spreads**-2.0))

    def estimate_latest_state(self) -> Estimate:
        """Return the path's state in the window's last CPI, with the error that the sites add."""
        system, transition = self.systems[-1], self._build_transitions(self.window.cpis)[-1]
        state, covariance = transition @ self.motion, transition @ self.covariance @ transition.T
        # The fit's gain maps an error that every CPI shares, in cells, onto the state.
        slopes = self.echoes[1].mean(axis=0) / measure_cell(system)[:, None]
        gain = (
            transition @ self.covariance @ slopes.transpose(2, 1, 0).reshape(len(self.motion), -1)
        )
        cells = np.array([1 / system.signature.resolution, system.pulses])[:, None, None]
        errors = np.vstack(system.survey_errors(state) * cells)
        moved = gain @ errors / (len(system.pairs) * _PATH_ERROR_CELLS**2)
        systematic = moved @ moved.T if moved.any() else None
        position, velocity = np.split(state, 2)
        return Estimate(
            position, velocity, covariance + moved @ moved.T, systematic_covariance=systematic
        )

    def is_distinct_from(self, other: "Path") -> bool:
        """Return whether two paths differ by more than their errors allow."""
        apart = self.motion - other.motion
        distance = apart @ np.linalg.solve(self.covariance + other.covariance, apart)
        return bool(distance > chdtri(len(apart), _SAME_PATH_CHANCE))


def find_new_targets(window: Window, detector: Detector) -> list[Estimate]:
    """Return the latest states of the paths that pass the test, and blank them in the window.

    `detector` is the latest CPI's. An estimate has readings if other paths explain its echoes
    about as well.
    """
    system, used = window.rule.system, window.pairs_with_data
    if not len(used):
        return []
    test = window.rule.build_test(system.pairs[used, 1], len(window.cpis))
    count = min(SEGMENTS + 1, len(window.cpis)) if system.flights else 1
    knots = np.linspace(window.cpis[0], window.cpis[-1], count)
    systems = [window.sites.place(cpi) for cpi in knots.tolist()]
    paths: list[Path] = []
    for number, state in enumerate(_propose_states(window, detector)):
        if number >= _CANDIDATES * (1 + len(paths)):
            break
        paths += _refine_path(window, systems, state, test)
    # The coarse search keeps only one of two states with the same echoes.
    for path in paths.copy():
        if (mirror := mirror_state(detector, path.motion[: 2 * system.dimensions])) is not None:
            paths += _refine_path(window, systems, mirror, test)
    totals = {path: float(path.sum_power().sum()) for path in paths}
    paths.sort(key=totals.__getitem__, reverse=True)
    estimates = []
    while paths:
        best, *others = paths
        readings = {best: best.estimate_latest_state()}
        snr = totals[best] / (len(window.cpis) * len(system.pairs)) - 1
        for other in others:
            is_close = (totals[best] - totals[other]) * snr / (1 + snr) < RIVAL_LOG_RATIO
            if is_close and all(map(other.is_distinct_from, readings)):
                readings[other] = other.estimate_latest_state()
        window.blank_path(best.echoes[0], TRACK_REACH_CELLS)
        # A path that still passes has echoes of its own, and so is another target.
        paths = [other for other in others if confirms(test, other.sum_power()[used])]
        estimate, *rivals = (state for path, state in readings.items() if path not in paths)
        if rivals or len(used) < system.dimensions:
            states = (estimate, *rivals) if rivals else ()
            estimate = replace(estimate, ambiguity="other paths fit as well", readings=states)
        estimates.append(estimate)
    return [estimate for estimate in estimates if system.reports(estimate.position_m)]


def _propose_states(window: Window, detector: Detector) -> Real:
    """Return the states (n, 2D) at the window's middle with the highest sums, the best first."""
    system = window.sites.place(window.middle_cpi)
    votes = np.log(1 + np.maximum(window.sum_lines(system), 0) / _KNEE).mT
    matched = MatchedFilter(system, detector.observations, np.zeros(len(system.pairs)))
    matched.bank = replace(matched.bank, rows=votes.shape[1], bins=window.unwrapped_bins)
    positions = search_positions(system, matched, votes.max(axis=2), _BREADTH)
    states = search_states(system, matched, votes, positions)
    states[:, : system.dimensions] -= system.lead_s * states[:, system.dimensions :]
    return states


def _refine_path(
    window: Window, systems: list[System], state: Real, test: FusionRule
) -> list[Path]:
    """Return the best path near a state, in a list that is empty if it fails the test."""
    rule, used = window.rule, window.pairs_with_data
    size, radius = rule.system.dimensions, math.ceil(rule.drift_bins)
    steps = _list_accelerations(radius, size) * rule.acceleration_mps2
    path, total = Path(window, systems, np.append(state, np.zeros(size))).take_best_step(steps)
    noise_total = len(window.cpis) * len(rule.system.pairs)
    if total - noise_total < _ON_GRID * (test.threshold - len(window.cpis) * len(used)):
        return []
    spread = draw_standard_points(3 * size) @ np.linalg.cholesky(path.covariance).T
    for step in _STEPS:
        path, _ = path.take_best_step(step * spread)
    return [path] if confirms(test, path.sum_power()[used]) else []


@lru_cache(maxsize=8)
def _list_accelerations(radius: int, dimensions: int) -> Real:
    """Return steps (n, 3D) of the motion that cover the accelerations of up to 1."""
    return np.pad(integer_ball(radius, dimensions) / radius, ((0, 0), (2 * dimensions, 0)))
