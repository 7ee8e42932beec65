"""The centre: ask, fuse and log, one CPI after another, live or from a recorded run."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.io.link import Link
from wsmimo.fusion.io.recorded_messages import node_seconds, read_cpis, read_frames
from wsmimo.fusion.io.run_log import RunLog
from wsmimo.fusion.pipeline import Fused, fuse
from wsmimo.fusion.settings import Settings
from wsmimo.protocol.answers import Received
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.messages import Request
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import System


@dataclass(frozen=True, eq=False)
class Arrival:
    """One CPI's samples. The times are unknown for a replay."""

    cpi: int
    received: Received
    node_s: float | None
    transfer_s: float | None = None
    age_s: Callable[[], float | None] = lambda: None
    late: Collection[int] = ()  # The nodes that were connected, and missed the deadline.


def live(link: Link, request: Request, cpis: range, log: RunLog) -> Iterator[Arrival]:
    """Each CPI is asked for as soon as the one before has arrived."""
    if cpis:
        link.ask(replace(request, cpi=cpis[0]))
    for cpi in cpis:
        answers = link.collect()
        if cpi + 1 in cpis:
            link.ask(replace(request, cpi=cpi + 1))
        log.frames(cpi, list(answers.frames.values()))
        transfer_s = answers.answered_s - answers.asked_s if answers.frames else None

        def age_s(asked_s: float = answers.asked_s) -> float:
            return link.now() - asked_s

        yield Arrival(
            cpi, answers.received, node_seconds(answers.efforts), transfer_s, age_s, answers.late
        )


def replayed(
    system: System, request: Request, path: Path, warn: Callable[[str], None]
) -> Iterator[Arrival]:
    for cpi, frames in read_cpis(path, warn):
        try:
            answers = read_frames(system, replace(request, cpi=cpi), frames)
        except ProtocolError as error:
            raise InputError(f"{path}, CPI {cpi} does not fit the scenario: {error}") from None
        yield Arrival(cpi, answers.received, node_seconds(answers.efforts))


def fuse_all(
    system: System, settings: Settings, arrivals: Iterable[Arrival], log: RunLog
) -> Iterator[tuple[Arrival, Fused, Json]]:
    """Fuse and log each CPI, then hand it on with its line of estimates.jsonl."""
    for arrival in arrivals:
        started = time.perf_counter()
        fused = fuse(system, settings, arrival.received, late=arrival.late)
        fusion_s = time.perf_counter() - started
        line: Json = {
            "cpi": arrival.cpi,
            "time_s": (arrival.cpi + 0.5) * system.cpi_s,
            "targets": [describe_target(system, target) for target in fused.targets],
            "pairs_used": int(fused.reporting.sum()),
            "missing_receivers": sorted(set(system.nodes) - {rx for _, rx in arrival.received}),
            "receivers": [asdict(health) for health in fused.receivers],
            "completion": fused.completion,
            "completion_note": fused.completion_note,
            "node_s": arrival.node_s,
            "fusion_s": fusion_s,
            "transfer_s": arrival.transfer_s,
            "latency_s": arrival.age_s(),
            "clock_offsets_s": fused.clock_offsets_s,
            "notes": fused.notes,
        }
        log.estimates(line)
        yield arrival, fused, line


def describe_target(system: System, estimate: Estimate) -> Json:
    target: Json = {
        "position_m": estimate.position_m,
        "velocity_mps": estimate.velocity_mps,
        "covariance": estimate.covariance,
        "ambiguous": estimate.ambiguity is not None,
    }
    if system.frame:
        geodetic = system.frame.to_geodetic(system.in_3d(estimate.position_m))
        target |= zip(("latitude_deg", "longitude_deg", "altitude_m"), geodetic, strict=True)
    return target
