"""A run from start to summary: the centre's CPIs, scored where the truth is known."""

import statistics
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

from wsmimo.fusion.io.center import Arrival, fuse_all
from wsmimo.fusion.io.geojson import write_geojson
from wsmimo.fusion.io.json_files import FORMAT, Json, to_json
from wsmimo.fusion.io.run_log import RunLog
from wsmimo.fusion.io.snapshot_file import save_snapshot
from wsmimo.fusion.pipeline import Fused
from wsmimo.fusion.settings import settings_of
from wsmimo.fusion.snapshot import take_snapshot
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.results.folders import store_scenario
from wsmimo.study.results.health import HealthTally
from wsmimo.study.scoring import Tally, score

_TIMES_KEPT = 10_000
_MAX_NOTES = 50


class Run:
    """Fusion gets the system and the messages. The scene is used here alone, to score it."""

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        folder: Path,
        warn: Callable[[str], None],
        record: bool = False,
    ) -> None:
        self.scenario, self.system, self.folder, self._warn = scenario, system, folder, warn
        store_scenario(folder, scenario)
        self.log = RunLog(folder, record)
        self.last: Json | None = None
        self._tally, self._health = Tally(), HealthTally()
        self._cpis = 0
        self._times: dict[str, deque[float]] = {
            key: deque(maxlen=_TIMES_KEPT) for key in ("fusion_s", "transfer_s", "latency_s")
        }
        self._notes: list[str] = []
        self._shown: tuple[Arrival, Fused] | None = None

    def note(self, text: str) -> None:
        """Warn once, and keep the text for the summary."""
        gist = text.partition(" at [")[0]
        if len(self._notes) < _MAX_NOTES and not any(n.startswith(gist) for n in self._notes):
            self._notes.append(text)
            self._warn(text)

    def set_length(self, cpis: int) -> None:
        """Store the number of CPIs, which for a recording is known once the nodes have joined."""
        store_scenario(self.folder, override(self.scenario, {"run.cpis": cpis}))

    def process(self, arrivals: Iterable[Arrival], advance: Callable[[], None]) -> None:
        scenario, system = self.scenario, self.system
        for arrival, fused, line in fuse_all(system, settings_of(scenario), arrivals, self.log):
            self._cpis, self.last = self._cpis + 1, line
            for key, times in self._times.items():
                if line[key] is not None:
                    times.append(line[key])
            for text in fused.notes:
                self.note(text)
            self._health.add(line["receivers"])
            if line["missing_receivers"]:
                self.note(f"some CPIs lack receivers {line['missing_receivers']}")
            if scenario.scene:
                result = score(scenario, system, scenario.run.seed, arrival.cpi, fused)
                self._tally.add(result)
                for target in result.departed:
                    self.note(f"target {target} has left the area, and is no longer scored")
            if fused.targets or not (self._shown and self._shown[1].targets):
                self._shown = arrival, fused
            advance()

    def finish(self) -> Json:
        """Close the logs and write the summary, for as many CPIs as were finished."""
        self.log.close()
        totals, system = self.log.totals, self.system
        pairs, pulses, window = system.shape
        summary: Json = {
            "format": FORMAT,
            "name": self.scenario.name,
            "cpis": self._cpis,
            "rate": self.scenario.sampling.rate,
            "pairs": pairs,
            "matrix_shape": [pulses, window],
            "uplink_bytes": totals["up"],
            "downlink_bytes": totals["down"],
            "uplink_bytes_per_cpi": self.log.sample_bytes_per_cpi(),
            "full_rate_ci16_bytes_per_cpi": system.full_rate_ci16_bytes,
            **{
                f"{key}_median": statistics.median(times) if times else None
                for key, times in self._times.items()
            },
            **self._tally.figures(),
            "receivers": self._health.summary(),
            "notes": self._notes,
        }
        (self.folder / "summary.json").write_text(to_json(summary, 2) + "\n", encoding="utf-8")
        if system.frame:
            write_geojson(self.folder, system)
        if self._shown:
            arrival, fused = self._shown
            settings = settings_of(self.scenario)
            save_snapshot(
                self.folder, take_snapshot(system, settings, arrival.cpi, arrival.received, fused)
            )
        return summary
