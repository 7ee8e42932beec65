"""The centre: ask, fuse and log, one CPI after another, live or from a recorded run."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from wsmimo.fusion.fuser import Fuser
from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.io.lines import describe_health, describe_target, describe_track
from wsmimo.fusion.io.link import Link
from wsmimo.fusion.io.recorded_messages import node_seconds, read_cpis, read_frames, with_requests
from wsmimo.fusion.io.run_log import RunLog
from wsmimo.fusion.pipeline import Fused
from wsmimo.protocol.answers import Received
from wsmimo.protocol.center_rules import Round
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.requested import Requests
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


Asking = Callable[[int], Requests]  # For a CPI.


def live(link: Link, requests: Asking, cpis: range, log: RunLog) -> Iterator[Arrival]:
    """Each CPI is asked for as soon as the one before has arrived."""
    if cpis:
        link.ask(requests(cpis[0]))
    for cpi in cpis:
        answers = link.collect()
        if cpi + 1 in cpis:
            link.ask(requests(cpi + 1))
        yield _arrival(link, answers, answers.asked_s, log)


def paced(
    link: Link, requests: Asking, cpis: range, log: RunLog, cpi_s: float
) -> Iterator[Arrival]:
    """By the radar's clock: a CPI is asked for when its last pulse is in, and never before.

    A centre that has fallen behind asks for the newest whole CPI, and those between are dropped.
    Latency counts from a CPI's last pulse.
    """
    first_s = link.now() - (cpis.start + 1) * cpi_s

    def ask(least: int) -> None:
        link.wait_until(first_s + (least + 1) * cpi_s)
        newest = int((link.now() - first_s) / cpi_s) - 1
        cpi = min(max(newest, least), cpis[-1])
        link.ask(requests(cpi))

    if cpis:
        ask(cpis[0])
    while cpis:
        answers = link.collect()
        cpis = range(answers.request.cpi + 1, cpis.stop)
        behind = link.now() >= first_s + (cpis.start + 1) * cpi_s
        if cpis and behind:
            ask(cpis[0])
        yield _arrival(link, answers, first_s + cpis.start * cpi_s, log)
        if cpis and not behind:
            ask(cpis[0])


def _arrival(link: Link, answers: Round, since_s: float, log: RunLog) -> Arrival:
    cpi = answers.request.cpi
    if log.records:
        log.frames(cpi, with_requests(answers.requests, answers.frames))
    transfer_s = answers.answered_s - answers.asked_s if answers.frames else None
    node_s = node_seconds(answers.efforts)
    return Arrival(
        cpi, answers.received, node_s, transfer_s, lambda: link.now() - since_s, answers.late
    )


def replayed(
    system: System, requests: Asking, path: Path, warn: Callable[[str], None]
) -> Iterator[Arrival]:
    for cpi, frames in read_cpis(path, warn):
        try:
            answers = read_frames(system, requests(cpi), frames)
        except ProtocolError as error:
            raise InputError(f"{path}, CPI {cpi} does not fit the scenario: {error}") from None
        yield Arrival(cpi, answers.received, node_seconds(answers.efforts))


def fuse_all(
    system: System, fuser: Fuser, arrivals: Iterable[Arrival], log: RunLog
) -> Iterator[tuple[Arrival, Fused, Json]]:
    """Fuse and log each CPI, then hand it on with its line of estimates.jsonl."""
    for arrival in arrivals:
        started = time.perf_counter()
        fused = fuser.fuse(arrival.cpi, arrival.received, late=arrival.late)
        fusion_s = time.perf_counter() - started
        asked = {health.node for health in fused.receivers}
        line: Json = {
            "cpi": arrival.cpi,
            "time_s": system.middle_s(arrival.cpi),
            "targets": [describe_target(system, target) for target in fused.targets],
            "pairs_used": int(fused.reporting.sum()),
            "missing_receivers": sorted(asked - {rx for _, rx in arrival.received}),
            "receivers": [describe_health(system, health) for health in fused.receivers],
            "completion": fused.completion,
            "completion_note": fused.completion_note,
            "node_s": arrival.node_s,
            "fusion_s": fusion_s,
            "transfer_s": arrival.transfer_s,
            "latency_s": arrival.age_s(),
            "clock_offsets_s": fused.clock_offsets_s,
            "notes": fused.notes,
        }
        if fused.tracks is not None:
            tracks = [describe_track(system, track) for track in fused.tracks]
            log.tracks({"cpi": line["cpi"], "time_s": line["time_s"], "tracks": tracks})
        log.estimates(line)
        yield arrival, fused, line
