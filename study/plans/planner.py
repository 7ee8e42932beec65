"""The cheapest link for a wanted accuracy, or the best accuracy for a link.

The map of coverage says where to start. It is only a model, so each candidate is simulated, and the
choice is confirmed on seeds that took no part in choosing it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from wsmimo.fusion.io.json_files import Json
from wsmimo.protocol.messages import MOST_PEAKS
from wsmimo.protocol.traffic import kbps
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scene.truth import scene_of
from wsmimo.radar.schemes import DEFAULT_SCHEME, SCHEMES
from wsmimo.study.plans.choices import Choice, SampleBytes
from wsmimo.study.plans.places import Area, OwnTargets, SceneFor
from wsmimo.study.plans.wish import Wish
from wsmimo.study.sweeps.statistics import aggregate, trial_seed
from wsmimo.study.sweeps.workers import Runner, Task
from wsmimo.study.trials import system_of

_FORMATS = ("q4", "q3", "q2", "q6", "q8", "q12", "ci16")  # The likeliest first, to prune the rest.
_BATCH = 20
_TRACKED_CPIS, _LEAST_RUNS = 6, 4
_CONFIRMING = 5  # Times as many trials as a candidate gets.
_FRESH = 2**20  # The first trial number of a confirmation.
_STEP = 1.15  # Choices that are closer than this in bytes count as the same.
_COMPARED = 2  # Of the formats that fill a budget and work, so many are simulated.


class Unmet(Exception):
    """The wish cannot be met. The message says why."""


class Planner:
    def __init__(
        self,
        scenario: Scenario,
        wish: Wish,
        runner: Runner,
        trials: int,
        on_candidate: Callable[[Json], None] = lambda candidate: None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        """`progress` follows each candidate's trials, and `on_candidate` gets what it reached."""
        self._scenario, self._wish, self._runner, self._trials = scenario, wish, runner, trials
        self._on_candidate, self._progress = on_candidate, progress
        self._system = system_of(scenario)
        self._places = Area(scenario, wish, wish.area) if wish.area else OwnTargets(scenario)
        self._formats = (wish.samples,) if wish.samples else _FORMATS
        self._budgets = [
            (kbps or math.inf) * 1000 / 8 * self._system.cpi_s
            for kbps in (wish.kbps, wish.node_kbps)
        ]
        self._confirmations = itertools.count(1)
        self._tried: list[Json] = []

    def plan(self, scheme: str = DEFAULT_SCHEME) -> Json:
        self._tried = []
        try:
            self._check_the_limit()
            if not SCHEMES[scheme].sends_entries:
                chosen = self._fewest_peaks(scheme)
            else:
                sizes = SampleBytes(self._scenario, scheme)
                search = self._cheapest if self._wish.rmse_m else self._most_accurate
                chosen = search(scheme, sizes)
        except Unmet as reason:
            return {"feasible": False, "reason": str(reason), "candidates": self._tried}
        return {"feasible": True, **chosen, "candidates": self._tried}

    def _check_the_limit(self) -> None:
        everything = Choice(DEFAULT_SCHEME, self._system.matrix_size, "ci16")
        bound_m, found = self._places.predicted(self._with(everything))
        where = " at the edge of that share of the area" if self._wish.area else ""
        if math.isnan(bound_m):
            raise Unmet(f"these sites cannot fix a target's position{where}")
        if bound_m > (self._wish.rmse_m or math.inf) and self._system.has_position_bound:
            raise Unmet(f"even with every sample sent, the bound is {bound_m:.3g} m{where}")
        if not found:
            raise Unmet(f"even with every sample sent, a target{where} is too weak to be found")

    def _cheapest(self, scheme: str, sizes: SampleBytes) -> Json:
        best: Choice | None = None
        for samples in self._formats:
            like = Choice(scheme, 1, samples)
            most = sizes.most_entries(like, *self._budgets)
            if best:
                most = min(most, sizes.most_entries(like, sizes.of(best).sum() / _STEP))
            best = self._fewest(replace(like, count=most), rival=best is not None) or best
        while best:
            if not (row := self._confirm(best))["shortfall"]:
                return row
            most = sizes.most_entries(best, *self._budgets)
            finest = replace(best, samples=self._formats[-1])
            if best.count < most:
                best = replace(best, count=min(math.ceil(best.count * _STEP), most))
            else:
                fits = sizes.most_entries(finest, *self._budgets) >= best.count
                best = finest if fits and finest != best else None
        limited = min(self._budgets) < math.inf
        raise Unmet(
            f"even {'all that the budget allows' if limited else 'every sample'} "
            "misses targets or that accuracy"
        )

    def _fewest(self, most: Choice, rival: bool) -> Choice | None:
        """Go up from the map's count, or come down from a rival's bytes; then bisect."""

        def promising(count: int) -> bool:
            rmse_m, found = self._places.predicted(self._with(replace(most, count=count)))
            return found and (
                rmse_m <= (self._wish.rmse_m or math.inf) or not self._system.has_position_bound
            )

        def works(count: int) -> bool:
            return not self._simulate(replace(most, count=count), self._trials)["shortfall"]

        if most.count < 2 or not promising(most.count):
            return None
        low = _least(promising, 1, most.count)
        high = most.count if rival else min(math.ceil(low * _STEP), most.count)
        while not works(high):
            if high == most.count:
                return None
            low, high = high, min(math.ceil(high * _STEP**4), most.count)
        return replace(most, count=_least(works, low, high))

    def _most_accurate(self, scheme: str, sizes: SampleBytes) -> Json:
        likes = [Choice(scheme, 1, samples) for samples in self._formats]
        choices = [replace(one, count=sizes.most_entries(one, *self._budgets)) for one in likes]
        predicted = {one: self._places.predicted(self._with(one)) for one in choices if one.count}
        if not predicted:
            least = self._kbps(min(sizes.of(one).sum() for one in likes))
            raise Unmet(f"one entry of each matrix, with its headers, takes {least:.3g} kbit/s")
        hopeful = sorted((one for one in predicted if predicted[one][1]), key=predicted.__getitem__)
        working: dict[Choice, float] = {}
        for one in hopeful:
            if not (tried := self._simulate(one, self._trials))["shortfall"]:
                working[one] = tried["position_rmse_m"]
            if len(working) == _COMPARED:
                break
        for choice in sorted(working, key=working.__getitem__):
            if not (row := self._confirm(choice))["shortfall"]:
                return row
        raise Unmet("within this budget, too many targets are missed")

    def _fewest_peaks(self, scheme: str) -> Json:
        """More peaks find weaker targets, but place strong ones no better."""
        targets = 1 if self._wish.area else len(scene_of(self._scenario).targets)
        for count in sorted({min(targets * each, MOST_PEAKS) for each in (1, 2, 4, MOST_PEAKS)}):
            choice = Choice(scheme, count)
            row = self._simulate(choice, self._trials)
            if not row["shortfall"] and not (row := self._confirm(choice))["shortfall"]:
                return row
            if self._is_over_budget(row):
                raise Unmet(
                    f"{count} peak(s) of each pair take {row['kbps']:.3g} kbit/s, "
                    f"and {row['busiest_node_kbps']:.3g} at the busiest node"
                )
        raise Unmet("in simulation, even the most peaks miss targets or that accuracy")

    def _confirm(self, choice: Choice) -> Json:
        first = _FRESH * next(self._confirmations)
        return self._simulate(choice, _CONFIRMING * self._trials, first)

    def _simulate(self, choice: Choice, trials: int, first: int = 0) -> Json:
        """The figures of the first test that fails; or else the worst that the tests give."""
        rows, scenario, cpis = [], self._with(choice), 1
        if scenario.is_tracked:
            # Each trial is then a run, and fewer of those give as many estimates.
            cpis = scenario.run.cpis or _TRACKED_CPIS
            trials = max(math.ceil(trials / min(cpis, _TRACKED_CPIS)), _LEAST_RUNS)
        for scene_for in self._places.tests(scenario):
            rows.append(self._trials_of(scene_for, range(first, first + trials), range(cpis)))
            if self._wish.shortfall(rows[-1]):
                rows = rows[-1:]
                break
        row = max(rows, key=lambda one: one["position_rmse_m"] or 0)
        hardest = min(rows, key=lambda one: one["detection_rate"] or 0)
        row |= {
            key: hardest[key]
            for key in row
            if key.startswith(("detection", "sure", "missed", "false"))
        }
        settings = choice.settings(self._system.matrix_size)
        candidate = {key.partition(".")[2]: value for key, value in settings.items()} | {
            "kbps": self._kbps(row["uplink_bytes_per_cpi"]),
            "busiest_node_kbps": self._kbps(row["busiest_node_bytes_per_cpi"]),
            **row,
            "shortfall": "is over the budget"
            if self._is_over_budget(row)
            else self._wish.shortfall(row),
        }
        self._tried.append(candidate)
        self._on_candidate(candidate)
        return candidate

    def _trials_of(self, scene_for: SceneFor, numbers: range, cpis: range) -> Json:
        """It stops as soon as the wish is out of reach."""
        records: list[Json] = []
        for start in range(0, len(numbers), _BATCH):
            seeds = {n: trial_seed(self._scenario.run.seed, n) for n in numbers[start:][:_BATCH]}
            tasks = [Task((0, n), scene_for(seed), seed, cpis) for n, seed in seeds.items()]
            finished = dict(self._runner(tasks))
            records += [finished[key] for key in sorted(finished)]
            self._progress(len(records), len(numbers))
            row = aggregate(tasks[0].scenario, records)
            if self._wish.is_out_of_reach(row) or self._is_over_budget(row):
                break
        return row

    def _is_over_budget(self, row: Json) -> bool:
        in_all, of_one = self._budgets
        return bool(
            row["uplink_bytes_per_cpi"] > in_all or row["busiest_node_bytes_per_cpi"] > of_one
        )

    def _with(self, choice: Choice) -> Scenario:
        return override(self._scenario, choice.settings(self._system.matrix_size))

    def _kbps(self, bytes_per_cpi: float) -> float:
        return kbps(bytes_per_cpi, self._system.cpi_s)


def _least(works: Callable[[int], bool], low: int, high: int) -> int:
    """The least count above `low` that works, to within a step, given that `high` does."""
    while high > max(low * _STEP, low + 1):
        middle = max(round(math.sqrt(low * high)), low + 1)
        low, high = (low, middle) if works(middle) else (middle, high)
    return high
