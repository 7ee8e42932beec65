"""Judging a scenario's settings on a few CPIs of its recording, without any truth.

The CPIs are fused in couples, one after the other. An estimate is confirmed if the other CPI of its
couple has one where its velocity leads. Ghosts and the products of interference seldom are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.estimate import Estimate
from wsmimo.nodes.sources.interface import open_source
from wsmimo.radar.diagnostics.fusion import COMPLETION_UNDERSAMPLED, MODEL_MISMATCH, STRAY_ECHOES
from wsmimo.radar.matrices.clutter import blind_speed_mps
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.simulation.trials import Trial, get_system, simulate_cpis

_COUPLES = 3  # Spread over the recording. More judge more surely, and take longer.
# Settings fit better if they leave at most this share of the symptoms. A higher share would let
# chance recommend them.
_SYMPTOMS_LEFT = 0.5
# If the pairs' disagreement is the only note, a remedy must shrink the ellipses to this share. A
# higher share would accept settings that only hide the disagreement in more noise.
_ELLIPSE_LEFT = 0.7
_SAME_CELLS = 2.0  # Estimates within this many resolution cells, and their sizes, are one target.
_STEP_ERROR = 0.5  # The share of a step by which a manoeuvre may make it differ from the velocity.


@dataclass(frozen=True, eq=False)
class CpiAssessment:
    """What one CPI shows of how well the settings fit."""

    trial: Trial
    confirmed: list[Estimate]

    @property
    def credible(self) -> list[Estimate]:
        """The confirmed estimates, without ambiguous ones if most receivers are faulty."""
        is_sound = np.mean([not health.faults for health in self.trial.receivers]) >= 0.5
        return [target for target in self.confirmed if is_sound or not target.ambiguity]

    @property
    def symptoms(self) -> int:
        """The number of kinds of poor fit that the CPI shows, from 0 to 5."""
        targets = self.trial.targets
        return (
            (not self.confirmed)
            + (len(self.confirmed) < len(targets))
            + any(target.ambiguity or target.model_error for target in targets)
            + any("at-odds" in health.faults for health in self.trial.receivers)
            # Rows that were lost cannot be completed, however well the rest fit.
            + any(note.code != COMPLETION_UNDERSAMPLED.code for note in self.trial.diagnostics)
        )


@dataclass(frozen=True, eq=False)
class Assessment:
    """How well a scenario's settings fit some CPIs of its recording."""

    system: System
    cpis: dict[int, CpiAssessment]

    @property
    def symptoms(self) -> int:
        """The number of symptoms of a poor fit, over all the CPIs."""
        return sum(cpi.symptoms for cpi in self.cpis.values())

    @property
    def clean_cpis(self) -> int:
        """The number of CPIs that show no symptom."""
        return sum(not cpi.symptoms for cpi in self.cpis.values())

    @property
    def confirming_cpis(self) -> int:
        """The number of CPIs with a confirmed estimate."""
        return sum(bool(cpi.confirmed) for cpi in self.cpis.values())

    @property
    def error_m(self) -> float:
        """The median RMS position error that the confirmed estimates state, or infinity."""
        size = self.system.dimensions
        targets = [target for cpi in self.cpis.values() for target in cpi.confirmed]
        variances = [np.trace(target.covariance[:size, :size]) for target in targets]
        return float(np.sqrt(np.median(variances or [np.inf])))

    @property
    def only_disagrees(self) -> bool:
        """Whether all estimates are confirmed, and the only note is that the pairs disagree."""
        is_confirmed = (0 < len(c.confirmed) == len(c.trial.targets) for c in self.cpis.values())
        return self.codes - {STRAY_ECHOES.code} == {MODEL_MISMATCH.code} and all(is_confirmed)

    @property
    def codes(self) -> set[str]:
        """The codes of the diagnostics of all the CPIs."""
        return {note.code for cpi in self.cpis.values() for note in cpi.trial.diagnostics}

    def select_worst_couple(self) -> "Assessment":
        """Return the assessment of only the couple of CPIs with the most symptoms."""
        items = sorted(self.cpis.items())
        couples = [dict(items[first : first + 2]) for first in range(0, len(items), 2)]
        return max((Assessment(self.system, cpis) for cpis in couples), key=lambda a: a.symptoms)

    def improves_on(self, other: "Assessment") -> bool:
        """Return whether these settings fit better than `other`'s, and lose none of its targets."""
        return (
            2 * self.confirming_cpis > len(self.cpis)
            and self.symptoms <= _SYMPTOMS_LEFT * other.symptoms
            and other.symptoms - self.symptoms >= len(self.cpis) / 2
            and (not other.only_disagrees or self.error_m < _ELLIPSE_LEFT * other.error_m)
            and self.keeps_targets_of(other)
        )

    def is_worse_than(self, other: "Assessment") -> bool:
        """Return whether these settings confirm a target less often than `other`'s, at no gain.

        Positions are not compared, so this also judges settings that move every estimate.
        """
        return self.confirming_cpis < other.confirming_cpis and self.symptoms >= other.symptoms

    def keeps_targets_of(self, other: "Assessment") -> bool:
        """Return whether every moving target that `other` confirms has an estimate here."""
        still_mps = blind_speed_mps(self.system, 0.0)
        return all(
            any(_is_near(self.system, target, kept) for kept in self.cpis[number].trial.targets)
            for number in self.cpis.keys() & other.cpis.keys()
            for target in other.cpis[number].credible
            if target.velocity_mps is None or np.linalg.norm(target.velocity_mps) > still_mps
        )


def assess(scenario: Scenario, like: Assessment | None = None) -> Assessment:
    """Fuse a few CPIs of a recording, which are those of `like` if it is given, and judge them."""
    scenario, system = scenario.model_copy(update={"truth": None}), get_system(scenario)
    count = open_source(scenario, system, np.arange(len(system.pairs))).cpis or 1
    numbers = sorted(like.cpis) if like else _choose_cpis(min(count, scenario.run.cpis or count))
    cpis = {}
    for first in numbers[::2]:
        couple = range(first, min(first + 2, count))
        trials = list(simulate_cpis(scenario, scenario.run.seed, couple))
        for number, trial, other, sign in zip(couple, trials, trials[::-1], (1, -1), strict=False):
            step_s = sign * system.cpi_s * (len(couple) - 1)
            confirmed = [
                t for t in trial.targets if _is_confirmed(system, t, other.targets, step_s)
            ]
            cpis[number] = CpiAssessment(trial, confirmed)
    return Assessment(system, cpis)


def _choose_cpis(count: int) -> list[int]:
    """Return couples of consecutive CPIs, each from the middle of an equal part of `count`."""
    couples = max(min(_COUPLES, count // 2), 1)
    firsts = [max((2 * part + 1) * count // (2 * couples) - 1, 0) for part in range(couples)]
    return [number for first in firsts for number in (first, first + 1)]


def _is_confirmed(
    system: System, target: Estimate, others: Sequence[Estimate], step_s: float
) -> bool:
    """Return whether one of `others`, `step_s` later, is where the two velocities lead."""
    for other in others:
        if target.velocity_mps is None or other.velocity_mps is None:
            step_m, slack_m = np.zeros(system.dimensions), system.max_speed_mps * abs(step_s)
        else:
            step_m = (target.velocity_mps + other.velocity_mps) / 2 * step_s
            slack_m = _STEP_ERROR * float(np.linalg.norm(step_m))
        if _is_near(system, replace(target, position_m=target.position_m + step_m), other, slack_m):
            return True
    return False


def _is_near(system: System, first: Estimate, other: Estimate, slack_m: float = 0.0) -> bool:
    """Return whether two estimates are close enough to be of one target."""
    size_m = max(0 if body.size_m is None else body.size_m.max() for body in (first, other))
    reach_m = _SAME_CELLS * system.cell_m * system.signature.resolution + size_m + slack_m
    return bool(np.linalg.norm(first.position_m - other.position_m) < reach_m)
