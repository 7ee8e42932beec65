"""The cheapest link for a wanted accuracy, or the best accuracy for a link.

The bound says where to start. It knows nothing of missed targets or of quantisation, so each
candidate is simulated, and the choice is confirmed on seeds that took no part in choosing it.
Index sets go as seeds, which nothing undercuts.
"""

import itertools
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.protocol.messages import MOST_PEAKS, Compact, encode
from wsmimo.protocol.samples import value_size
from wsmimo.protocol.traffic import wire_size
from wsmimo.radar.analysis.bounds import expected_position_bound_m
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scene.truth import scene_of, truth_at
from wsmimo.study.sweeps.statistics import aggregate, record_of, trial_seed
from wsmimo.study.sweeps.workers import Runner, Task
from wsmimo.study.trials import system_of

_FORMATS = ("q4", "q3", "q2", "q6", "q8", "q12", "ci16")  # The likeliest first, to prune the rest.
_BATCH = 20
_CONFIRMING = 5  # Times as many trials as a candidate gets.
_FRESH = 2**20  # The first trial number of a confirmation.
_MARGIN = 0.95  # Of the wanted RMSE, for the top of the confidence interval.
_STEP = 1.15


@dataclass(frozen=True)
class Choice:
    samples: str = ""
    entries: int = 0  # Of each matrix.
    peaks: int = 0  # Of each pair, in place of those two.


class Planner:
    def __init__(
        self, scenario: Scenario, runner: Runner, trials: int, say: Callable[[str], None]
    ) -> None:
        scene = scene_of(scenario)
        if not scene.targets:
            raise InputError("a plan needs a target in [scene], whose accuracy it is about")
        self._scenario, self._runner, self._trials, self._say = scenario, runner, trials, say
        self._system = system = system_of(scenario)
        self._size = system.matrix_size
        positions = truth_at(system, scene, 0, 0).positions_m
        bounds = expected_position_bound_m(system, positions, 10 ** (scene.snr_db / 10), 1.0)
        amplitudes = [target.amplitude for target in scene.targets]
        self._full_rate_bound_m = float(np.sqrt(np.mean((bounds / amplitudes) ** 2)))
        self._confirmations = itertools.count(1)

    def cheapest(self, rmse_m: float, scheme: str = "random") -> Json:
        bound_m = self._full_rate_bound_m
        if math.isnan(bound_m):
            return _unmet("these sites cannot fix the target's position")
        if bound_m > rmse_m and not self._system.whole_cells:
            return _unmet(f"even with every sample sent, the bound is {bound_m:.3g} m")
        if scheme == "peaks":
            return self._fewest_peaks(rmse_m)
        least = min(max(int(self._size * (bound_m / rmse_m) ** 2), 2), self._size)
        best: Choice | None = None
        for samples in _FORMATS:
            most = self._fitting(samples, self.bytes_of(best) - 1) if best else self._size
            best = self._fewest(samples, least, most, rmse_m, best is not None) or best
        while best:
            row = self._confirm(best, rmse_m)
            if _meets(row, rmse_m):
                return self._answer(best, row)
            if best.entries < self._size:
                best = replace(best, entries=min(math.ceil(best.entries * _STEP), self._size))
            else:
                best = Choice("ci16", self._size) if best.samples != "ci16" else None
        return _unmet("in simulation, even every sample in ci16 misses targets or that accuracy")

    def most_accurate(self, kbps: float, scheme: str = "random") -> Json:
        budget = kbps * 1000 / 8 * self._system.cpi_s
        if scheme == "peaks":
            return self._peaks_within(budget)
        choices = [Choice(samples, self._fitting(samples, budget)) for samples in _FORMATS]
        rows = {one: self._simulate(one, self._trials, 0) for one in choices if one.entries}
        if not rows:
            least = self._kbps(self.bytes_of(Choice("q2", 1)))
            return _unmet(f"one entry of each matrix, with its headers, takes {least:.3g} kbit/s")
        reliable = [one for one, row in rows.items() if _meets(row, math.inf)]
        for choice in sorted(reliable, key=lambda one: rows[one]["position_rmse_m"]):
            row = self._confirm(choice, None)
            if row["missed"] + row["false_targets"] <= 0.01 * row["trials"]:
                return self._answer(choice, row)
        return _unmet("within this budget, targets are missed in more than 1 % of CPIs")

    def _fewest_peaks(self, rmse_m: float) -> Json:
        for choice in self._peak_choices():
            if _meets(self._simulate(choice, self._trials, 0, rmse_m), rmse_m):
                row = self._confirm(choice, rmse_m)
                if _meets(row, rmse_m):
                    return self._answer(choice, row)
        return _unmet("in simulation, even the most peaks miss targets or that accuracy")

    def _peaks_within(self, budget: float) -> Json:
        """More peaks find weaker targets, but place them no better, so the fewest that do win."""
        for choice in self._peak_choices():
            row = self._simulate(choice, min(self._trials, _BATCH), 0)
            if row["uplink_bytes_per_cpi"] > budget:
                least = self._kbps(row["uplink_bytes_per_cpi"])
                return _unmet(f"{choice.peaks} peak(s) of each pair take {least:.3g} kbit/s")
            if _meets(row, math.inf):
                row = self._confirm(choice, None)
                reliable = row["missed"] + row["false_targets"] <= 0.01 * row["trials"]
                if reliable and row["uplink_bytes_per_cpi"] <= budget:
                    return self._answer(choice, row)
        return _unmet("even with the most peaks, targets are missed in more than 1 % of CPIs")

    def _peak_choices(self) -> list[Choice]:
        targets = min(len(scene_of(self._scenario).targets), MOST_PEAKS)
        return [
            Choice(peaks=count)
            for count in sorted({min(targets * n, MOST_PEAKS) for n in (1, 2, 4, 15)})
        ]

    def bytes_of(self, choice: Choice) -> int:
        step = 2 + value_size(choice.entries, choice.samples)
        return sum(
            wire_size(len(encode(Compact(bytes(4), node, 0, bytes(step * len(transmitters))))))
            for node, transmitters in self._system.transmitters_of.items()
        )

    def _kbps(self, bytes_per_cpi: float) -> float:
        return 8 * bytes_per_cpi / self._system.cpi_s / 1000

    def _fitting(self, samples: str, budget: float) -> int:
        """The most entries that stay within so many bytes a CPI."""
        counts = range(1, self._size + 1)
        return bisect_right(counts, budget, key=lambda count: self.bytes_of(Choice(samples, count)))

    def _fewest(
        self, samples: str, low: int, most: int, rmse_m: float, rival: bool
    ) -> Choice | None:
        """Double up from the bound's count, or come down from a rival's bytes; then bisect."""

        def works(entries: int) -> bool:
            return _meets(self._simulate(Choice(samples, entries), self._trials, 0, rmse_m), rmse_m)

        if most < low:
            return None
        high = most if rival else low
        while not works(high):
            if high == most:
                return None
            low, high = high, min(2 * high, most)
        while high > max(low * _STEP, low + 1):
            middle = round(math.sqrt(low * high))
            low, high = (low, middle) if works(middle) else (middle, high)
        return Choice(samples, high)

    def _confirm(self, choice: Choice, rmse_m: float | None) -> Json:
        first = _FRESH * next(self._confirmations)
        return self._simulate(choice, _CONFIRMING * self._trials, first, rmse_m)

    def _settings(self, choice: Choice) -> Json:
        if choice.peaks:
            return {"sampling.scheme": "peaks", "sampling.peaks": choice.peaks}
        exact = choice.entries / self._size
        rounded = (float(f"{exact:.{digits}g}") for digits in range(1, 17))
        rate = next(rate for rate in rounded if round(rate * self._size) == choice.entries)
        return {
            "sampling.scheme": "random",
            "sampling.rate": rate,
            "link.samples": choice.samples,
            "link.indices": "seed",
        }

    def _simulate(
        self, choice: Choice, trials: int, first: int, rmse_m: float | None = None
    ) -> Json:
        """With a wanted RMSE, it stops as soon as that is out of reach."""
        sampled = f"{choice.samples} at rate {choice.entries / self._size:.3g}"
        self._say(f"{choice.peaks} peak(s)" if choice.peaks else sampled)
        scenario = override(self._scenario, self._settings(choice))
        records: list[Json] = []
        for start in range(0, trials, _BATCH):
            numbers = range(first + start, first + min(start + _BATCH, trials))
            tasks = (Task((0, n), scenario, trial_seed(scenario.run.seed, n)) for n in numbers)
            finished = dict(self._runner(tasks))
            records += [record_of(finished[key]) for key in sorted(finished)]
            row = aggregate(scenario, records)
            if rmse_m and (row["missed"] or (row["position_rmse_low_m"] or 0) > rmse_m):
                break
        return row

    def _answer(self, choice: Choice, row: Json) -> Json:
        settings = {key.partition(".")[2]: value for key, value in self._settings(choice).items()}
        return {
            "feasible": True,
            **settings,
            "kbps": self._kbps(row["uplink_bytes_per_cpi"]),
            **row,
        }


def _meets(row: Json, rmse_m: float) -> bool:
    clean = not row["missed"] and row["false_targets"] <= 0.01 * row["trials"]
    return bool(clean and (row["position_rmse_high_m"] or math.inf) <= _MARGIN * rmse_m)


def _unmet(reason: str) -> Json:
    return {"feasible": False, "reason": reason}
