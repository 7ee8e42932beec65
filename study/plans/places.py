"""Where a plan's wish must hold: at the scene's own targets, or over a share of the area."""

from collections.abc import Callable

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scene.power import strength_of
from wsmimo.radar.scene.truth import first_states, scene_of
from wsmimo.study.coverage import Coverage, coverage_at
from wsmimo.study.plans.wish import WholeArea, Wish
from wsmimo.study.trials import system_of

# Derived: a share that is counted over 800 places is uncertain by about 0.01.
_PLACES = 800
_SHARE_MARGIN = 0.02
_EDGE = 0.05  # Of the area: the hardest part of what must be covered, where the trials are.
_SURE = 0.999  # A mapped probability from which detection needs no trials of its own.
_HOPEFUL = 0.9  # The least mapped probability with which a scene's own target is worth trials.

SceneFor = Callable[[int], Scenario]  # The scenario of the trial with that seed.


class OwnTargets:
    def __init__(self, scenario: Scenario) -> None:
        if not scene_of(scenario).targets:
            raise InputError("a plan needs a target in [scene], or --area-share for the whole area")
        self._system = system_of(scenario)

    def predicted(self, scenario: Scenario) -> tuple[float, bool]:
        """The RMSE that the map expects, and whether it expects the targets to be found."""
        system, scene = self._system, scene_of(scenario)
        each = [
            coverage_at(scenario, system, position[None], strength_of(target))
            for position, target in zip(first_states(system, scene)[0], scene.targets, strict=True)
        ]
        rmse_m = float(np.sqrt(np.mean([one.expected_rmse_m**2 for one in each])))
        return rmse_m, min(one.detection_probability[0] for one in each) >= _HOPEFUL

    def tests(self, scenario: Scenario) -> list[SceneFor]:
        lasting = scenario.model_copy(update={"scene": scene_of(scenario).with_lasting_targets()})
        return [lambda seed: lasting]


class Area:
    """The map ranks random places, and the trials go to the hardest that must still be covered."""

    def __init__(self, scenario: Scenario, wish: Wish, area: WholeArea) -> None:
        self._wish, self._area = wish, area
        self._system = system = system_of(scenario)
        size = _PLACES, system.dimensions
        self._places = np.random.default_rng(0).uniform(system.low_m, system.high_m, size)
        self._needed = min(int(np.ceil((area.share + _SHARE_MARGIN) * _PLACES)), _PLACES)

    def predicted(self, scenario: Scenario) -> tuple[float, bool]:
        """The worst RMSE of the covered share, and whether all of it is expected to be found."""
        covered = self._covered(scenario)[1]
        found = covered.detection_probability.min() >= self._area.detection_probability
        return float(covered.expected_rmse_m.max()), bool(found)

    def tests(self, scenario: Scenario) -> list[SceneFor]:
        """One where accuracy is worst, and one where detection is, unless that is sure."""
        places, covered = self._covered(scenario)
        orders = [np.argsort(-covered.expected_rmse_m)]
        if covered.detection_probability.min() < _SURE:
            orders.append(np.argsort(covered.detection_probability))
        return [self._among(scenario, places[order[: int(_EDGE * _PLACES)]]) for order in orders]

    def _covered(self, scenario: Scenario) -> tuple[Real, Coverage]:
        """The easiest places, as many as the wish needs."""
        coverage = coverage_at(scenario, self._system, self._places, self._area.strength)
        rmse_m = np.nan_to_num(coverage.expected_rmse_m, nan=np.inf)
        wanted_m = self._wish.rmse_m or min(np.sort(rmse_m)[self._needed - 1], 1e300)
        misses = (1 - coverage.detection_probability) / (1 - self._area.detection_probability)
        easiest = np.argsort(np.maximum(rmse_m / wanted_m, misses))[: self._needed]
        return self._places[easiest], Coverage(*(one[easiest] for one in vars(coverage).values()))

    def _among(self, scenario: Scenario, places: Real) -> SceneFor:
        """One target at any allowed velocity, which is otherwise like the scene's first."""
        system, scene = self._system, scene_of(scenario)
        kept = {"fluctuation", "rotor_hz", "rotor_amplitude"}
        like = scene.targets[0].model_dump(include=kept, exclude_none=True) if scene.targets else {}
        strength = self._area.strength
        like |= {"rcs_m2": strength} if scene.power else {"amplitude": strength**0.5}

        def scene_for(seed: int) -> Scenario:
            rng = np.random.default_rng(seed)
            heading = rng.normal(size=system.dimensions)
            speed = system.max_speed_mps * np.sqrt(rng.random())
            state = {
                "position_m": rng.choice(places),
                "velocity_mps": speed * heading / np.linalg.norm(heading),
            }
            return override(scenario, {"scene.targets": [like | state]})

        return scene_for
