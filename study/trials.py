"""One CPI through the real sampler, codecs and fusion, without processes."""

import time
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from wsmimo.fusion.completion import Completer
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.health.status import Health
from wsmimo.fusion.io.recorded_messages import Answers, node_seconds, read_frames
from wsmimo.fusion.io.requests import request_for
from wsmimo.fusion.pipeline import fuse
from wsmimo.fusion.settings import settings_of
from wsmimo.nodes.sampler import answer
from wsmimo.nodes.source import open_source, resolved
from wsmimo.protocol.messages import encode
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import System, build_system
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.scoring import Score, score
from wsmimo.study.true_targets import has_truth


@dataclass(frozen=True, eq=False)
class Trial:
    """The outcome of one CPI."""

    targets: list[Estimate]
    completion: str
    uplink_bytes: int  # Of the sample messages, with ZMTP framing.
    value_bytes: int
    index_bytes: int
    fusion_s: float
    score: Score | None  # None where the truth is not known.
    notes: list[str] = field(default_factory=list)
    receivers: list[Health] = field(default_factory=list)
    digitised_share: float | None = None
    busiest_node_bytes: int | None = None
    completion_note: str | None = None  # Why `auto` did not complete.
    node_s: float | None = None  # The median node's processing time, without synthesis.


def simulate(
    scenario: Scenario,
    seed: int | None = None,
    cpi: int = 0,
    completion: Completer | str | None = None,
) -> Trial:
    """One CPI in this process, with the bytes and estimates that `wsmimo run` gives for it.

    `completion` is a method's name or a function, in place of the scenario's.
    """
    seed = _natural("seed", scenario.run.seed if seed is None else seed)
    cpi = _natural("cpi", cpi)
    if isinstance(completion, str):
        scenario, completion = override(scenario, {"fusion.completion": completion}), None
    scenario = resolved(scenario)
    return evaluate(scenario, seed, cpi, transmit(scenario, seed, cpi), completion)


def _natural(name: str, value: object) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= int(value) < 2**64:
        raise InputError(f"{name} must be a whole number from 0, not {value!r}")
    return int(value)


def system_of(scenario: Scenario) -> System:
    """The same object for the same system, so that its filters and grids are made once."""
    parts = {"radar", "waveform", "sites", "area"}
    wanted = dict.fromkeys(parts, True) | {"fusion": {"calibrate_clocks", "max_clock_offset_s"}}
    if scenario.waveform.kind == "file":
        return build_system(scenario)
    return _build(scenario.model_dump_json(include=wanted))


@lru_cache(maxsize=4)
def _build(text: str) -> System:
    return build_system(Scenario.model_validate_json(text))


def transmit(scenario: Scenario, seed: int, cpi: int) -> Answers:
    """What the nodes would send, as the centre would decode it."""
    system, request = system_of(scenario), request_for(scenario, seed, cpi)
    source = open_source(scenario, system, np.arange(len(system.pairs)))
    return read_frames(system, request, map(encode, answer(system, source, request)))


def evaluate(
    scenario: Scenario,
    seed: int,
    cpi: int,
    answers: Answers,
    completion: Completer | None = None,
) -> Trial:
    system, traffic = system_of(scenario), answers.traffic
    started = time.perf_counter()
    fused = fuse(system, settings_of(scenario), answers.received, completion)
    fusion_s = time.perf_counter() - started
    return Trial(
        targets=fused.targets,
        completion=fused.completion,
        uplink_bytes=sum(row.wire_bytes for row in traffic),
        value_bytes=sum(row.value_bytes for row in traffic),
        index_bytes=sum(row.index_bytes for row in traffic),
        fusion_s=fusion_s,
        score=score(scenario, system, seed, cpi, fused) if has_truth(scenario) else None,
        notes=fused.notes,
        receivers=fused.receivers,
        digitised_share=scenario.digitised_share,
        busiest_node_bytes=max(row.wire_bytes for row in traffic),
        completion_note=fused.completion_note,
        node_s=node_seconds(answers.efforts),
    )
