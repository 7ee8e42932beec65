"""Simulation of CPIs in one process, with the same sampler, codecs and fusion as a real run."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from wsmimo.fusion.completion import Completer
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.fuser import Fuser
from wsmimo.fusion.io.recorded_messages import (
    Answers,
    decode_frames,
    insert_cued_requests,
    node_seconds,
)
from wsmimo.fusion.io.requests import build_requests
from wsmimo.fusion.io.traffic_log import REQUEST_KINDS, SAMPLE_KINDS
from wsmimo.fusion.localizers.plugin import LocalizerPlugin
from wsmimo.fusion.settings import build_settings
from wsmimo.fusion.steps.receiver_health import Health
from wsmimo.fusion.tracking.states import Track
from wsmimo.nodes.processing.sampler import build_answers
from wsmimo.nodes.sources.interface import Source, open_source, resolve_recording
from wsmimo.protocol.accounting.message_bytes import Traffic, wire_size
from wsmimo.protocol.accounting.network_bytes import estimate_network_bytes
from wsmimo.protocol.session.exchange import RequestBuilder
from wsmimo.protocol.session.rounds import Outcome, Round
from wsmimo.protocol.wire.codec import encode
from wsmimo.protocol.wire.messages import Cues, Requests, abbreviate_request
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.errors import InputError
from wsmimo.radar.kernels.compiling import load_kernels
from wsmimo.radar.model.construction import build_system
from wsmimo.radar.model.settings_checks import (
    check_entries_are_sent,
    check_has_samples,
    check_settings,
)
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.loading import check_is_scenario, override, replace_scheme
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.schemes import PluginScheme
from wsmimo.radar.wording import counted
from wsmimo.study.scoring.estimates import Score, score_cpi
from wsmimo.study.scoring.true_targets import TrueTarget, has_truth, list_true_targets
from wsmimo.study.simulation.virtual_time import simulate_rounds

Exchange = Callable[[Requests], Answers]


@dataclass(frozen=True, eq=False)
class Trial:
    """The outcome of one simulated CPI, as returned by `simulate`.

    Attributes
    ----------
    targets : list of Estimate
        The detected targets.
    truth : list of TrueTarget or None
        The true targets, or None for a recording without a ``[truth]``.
    completion : str
        The method whose matrices gave the estimates: its name, "custom" or "none".
    completion_note : str or None
        The reason why the method "auto" did not complete.
    uplink_bytes : int
        The size of all nodes' answers, with ZeroMQ's framing.
    value_bytes, index_bytes : int
        The parts of `uplink_bytes` that hold sample values and index sets.
    downlink_bytes : int
        The size of the centre's requests, with any cues.
    digitised_share : float
        The largest share of its samples that any node must digitise.
    node_s : float or None
        The median node's processing time in seconds, without the synthesis of its samples.
    fusion_s : float
        The centre's processing time in seconds.
    diagnostics : list of Diagnostic
        The warnings about this CPI.
    notes : list of str
        The messages of `diagnostics`.
    receivers : list
        Each receiver's health, with the fields that estimates.jsonl gives it as attributes. These
        include `node`, `status` ("ok", or its worst fault), `faults` and `snr_db`.
    tracks : list or None
        The confirmed tracks, or None without tracking. They have the fields of tracks.jsonl as
        attributes, such as `id`, `position_m`, `velocity_mps` and `covariance`.

    Examples
    --------
    >>> import numpy as np
    >>> import wsmimo
    >>> trial = wsmimo.simulate(wsmimo.load_scenario("default", {"radar.pulses": 32}))
    >>> bool(np.linalg.norm(trial.targets[0].position_m - trial.truth[0].position_m) < 0.1)
    True
    >>> trial.value_bytes  # 30 matrices, with 1,690 entries of 4 bytes from each
    202800
    """

    targets: list[Estimate]
    completion: str
    uplink_bytes: int
    value_bytes: int
    index_bytes: int
    fusion_s: float
    score: Score | None  # None where the truth is not known.
    notes: list[str] = field(default_factory=list)
    receivers: list[Health] = field(default_factory=list)
    digitised_share: float | None = None
    busiest_node_bytes: int | None = None
    completion_note: str | None = None
    node_s: float | None = None
    downlink_bytes: int = 0
    tracks: list[Track] | None = None
    # The uplink's with the headers of TCP, IP and Ethernet, by the estimate: all, and the most.
    network_bytes: float | None = None
    busiest_link_bytes: float | None = None
    # By the radar's clock: what became of each node, and how long after its last pulse it was
    # fused.
    outcomes: Sequence[Outcome] = ()
    age_s: float | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    truth: list[TrueTarget] | None = None

    def __repr__(self) -> str:
        outcome = describe_outcome(self.targets, self.completion, self.receivers, self.diagnostics)
        return f"<Trial: {outcome}, {self.uplink_bytes:,} uplink bytes>"


def describe_outcome(
    targets: Sequence[Estimate],
    completion: str,
    receivers: Sequence[Health],
    diagnostics: Sequence[Diagnostic],
) -> str:
    """Summarise a fused CPI in one line, with any faulty receivers and diagnostic codes."""
    parts = [counted(len(targets), "target"), f"completion {completion!r}"]
    if faulty := [health.node for health in receivers if health.faults]:
        parts.append(f"faults at receivers {faulty}")
    if diagnostics:
        parts.append(f"diagnostics {[diagnostic.code for diagnostic in diagnostics]}")
    return ", ".join(parts)


class _Arrival(NamedTuple):
    """One CPI's answers as they reach the centre."""

    cpi: int
    answers: Answers
    downlink_bytes: int
    closed: Round | None = None  # Only in real time.


def simulate(
    scenario: Scenario,
    seed: int | None = None,
    cpi: int = 0,
    completion: Completer | str | None = None,
    scheme: object = None,
    localizer: LocalizerPlugin | str | None = None,
) -> Trial:
    """Simulate one CPI in this process, with the bytes and estimates that `wsmimo run` gives.

    Parameters
    ----------
    scenario : Scenario
        A scenario with a scene or a recording.
    seed : int, optional
        The seed of the scene and of the index sets. The default is ``scenario.run.seed``.
    cpi : int, optional
        The number of the CPI, from 0. With tracking, the CPIs before it are run first.
    completion : str or callable, optional
        In place of the scenario's: "auto", "als", "svt", "svt-refit", "zero-fill", "none", or a
        function ``(matrix, mask)`` from a zero-filled matrix of pulses by window samples to a whole
        one. A function marked with `joint_completion` gets all the matrices at once.
    scheme : str or object, optional
        In place of the scenario's: "random", "cued", "peaks", or an object with two methods.
        At the node, ``encode(matrix, rng)`` returns bytes, up to 13 for each entry. At the centre,
        ``decode(payload, shape, rng)`` returns a matrix and a mask of its known entries. Both get
        a `numpy.random.Generator` in the same state, so a random choice costs no bytes.
    localizer : str or callable, optional
        In place of the scenario's: "joint", "two-step", "position", "geometric", or a function
        from one CPI's `data` to a list of `Estimate`. See the notes.

    Returns
    -------
    Trial
        The estimates, the truth, and the bytes and time that the CPI took.

    Raises
    ------
    InputError
        If an argument is invalid, or your own method fails.

    Notes
    -----
    A localizer's `data` has these attributes:

    - `matrices` and `masks`: matrices x pulses x window samples, after screening and any removal of
      clutter. They are completed if a completion was named, and are otherwise zero-filled.
    - `pairs`, `transmitters_m` and `receivers_m`: each pair's sites, and their positions.
    - `area`: `x_m`, `y_m` and `z_m` as ``[low, high]``, and `max_speed_mps`.
    - ``echo(position_m, velocity_mps)``: a unit target's echo, as pairs x pulses x window samples.

    The scheme "peaks" sends no matrices, so it cannot feed your localizer.

    Examples
    --------
    >>> import wsmimo
    >>> scenario = wsmimo.load_scenario("default", {"radar.pulses": 32})
    >>> trial = wsmimo.simulate(scenario, seed=1, scheme="peaks")
    >>> trial.targets[0].position_m.round(), trial.uplink_bytes < 1000
    (array([1100., 1100.]), True)
    """
    scenario, completer, plugin = apply_methods(scenario, completion, localizer)
    seed = check_whole_number("seed", scenario.run.seed if seed is None else seed)
    cpi = check_whole_number("cpi", cpi)
    scenario = resolve_recording(scenario if scheme is None else replace_scheme(scenario, scheme))
    cpis = range(0 if scenario.is_tracked else cpi, cpi + 1)
    return deque(simulate_cpis(scenario, seed, cpis, completer, localizer=plugin), maxlen=1)[0]


def apply_methods(
    scenario: Scenario, completion: Completer | str | None, localizer: LocalizerPlugin | str | None
) -> tuple[Scenario, Completer | None, LocalizerPlugin | None]:
    """Put methods that are given by name into the scenario, and return it with the functions."""
    check_is_scenario(scenario)
    for kind, method in (("completion", completion), ("localizer", localizer)):
        if isinstance(method, str):
            scenario = override(scenario, {f"fusion.{kind}": method})
        elif not (method is None or callable(method)):
            raise InputError(f"{kind} must be a name or a function, not {type(method).__name__}")
    return (
        scenario,
        None if isinstance(completion, str) else completion,
        None if isinstance(localizer, str) else localizer,
    )


def check_whole_number(name: str, value: object) -> int:
    """Return an argument as an `int`, or raise `InputError` unless it is a whole number from 0."""
    if not isinstance(value, int | np.integer) or not 0 <= int(value) < 2**64:
        raise InputError(f"{name} must be a whole number from 0, not {value!r}")
    return int(value)


def resolve_system(scenario: Scenario) -> System:
    """Return the `System` of a user's scenario of samples, whose recording may set its width."""
    check_is_scenario(scenario)
    check_has_samples(scenario)
    return get_system(resolve_recording(scenario))


def get_system(scenario: Scenario) -> System:
    """Return a scenario's `System`, cached so that its filters and grids are made only once."""
    parts = {"radar", "waveform", "sites", "area", "detections"}
    wanted: dict[str, Any] = dict.fromkeys(parts, True)
    wanted["fusion"] = {"calibrate_clocks", "max_clock_offset_s", "remove_ground", "clutter"}
    wanted["sampling"] = {"align_pulses", "remove_clutter"}
    wanted["recording"] = {"path", "crop", "start_m", "rf_sample_rate_hz"}
    if scenario.waveform.kind == "file":
        return build_system(scenario)
    return _build(scenario.model_dump_json(include=wanted))


@lru_cache(maxsize=4)
def _build(text: str) -> System:
    return build_system(Scenario.model_validate_json(text))


def transmit(scenario: Scenario, seed: int, cpi: int, cues: Cues | None = None) -> Answers:
    """Return the nodes' answers for one CPI, as the centre would decode them."""
    system = get_system(scenario)
    source = open_source(scenario, system, np.arange(len(system.pairs)))
    requests = build_requests(scenario, seed, cpi, cues)
    return answer_requests(system, source, requests, plugin_schemes(scenario))


def plugin_schemes(scenario: Scenario) -> dict[int, PluginScheme]:
    """Return the plugin scheme of each node that uses one."""
    schemes = {node: uplink.scheme for node, uplink in scenario.uplinks.items()}
    return {node: scheme for node, scheme in schemes.items() if isinstance(scheme, PluginScheme)}


def answer_requests(
    system: System,
    source: Source,
    requests: Requests,
    own_schemes: Mapping[int, PluginScheme] | None = None,
) -> Answers:
    """Answer the requests from a source, and pass the answers through the wire's codec."""
    frames = {
        made.node: [encode(made)] for made in build_answers(system, source, requests, own_schemes)
    }
    return decode_frames(system, requests, insert_cued_requests(requests, frames))


def simulate_cpis(
    scenario: Scenario,
    seed: int,
    cpis: range,
    completion: Completer | None = None,
    exchange: Exchange | None = None,
    realtime: bool = False,
    localizer: LocalizerPlugin | None = None,
) -> Iterator[Trial]:
    """Simulate consecutive CPIs as one run, and yield a `Trial` for each.

    `exchange` answers the requests in place of the scenario's own source, for example through real
    processes. With `realtime`, the answers cross the modelled links in virtual time.
    """
    system = get_system(scenario)
    check_settings(scenario, system)
    if completion:
        check_has_samples(scenario)
    if localizer:
        check_entries_are_sent(scenario)
    load_kernels()
    fuser = Fuser(system, build_settings(scenario), localizer)

    def asking(cpi: int) -> Requests:
        return build_requests(scenario, seed, cpi, fuser.build_cues(cpi))

    if realtime:
        arrivals = _arrivals_in_real_time(scenario, system, seed, cpis, asking)
    else:
        arrivals = _arrivals_in_turn(scenario, system, cpis, asking, exchange)
    for cpi, answers, downlink_bytes, closed in arrivals:
        started = time.perf_counter()
        fused = fuser.fuse(cpi, answers.received, completion, closed.absent if closed else None)
        fusion_s = time.perf_counter() - started
        traffic = answers.traffic
        by_node: Counter[int | None] = Counter()
        links: Counter[int | None] = Counter()
        for row in traffic:
            by_node[row.node] += row.wire_bytes
            links[row.node] += round(estimate_network_bytes(row.wire_bytes, 0, system.cpi_s).up)
        yield Trial(
            targets=fused.targets,
            completion=fused.completion,
            uplink_bytes=by_node.total(),
            value_bytes=sum(row.value_bytes for row in traffic),
            index_bytes=sum(row.index_bytes for row in traffic),
            fusion_s=fusion_s,
            score=score_cpi(scenario, system, seed, cpi, fused) if has_truth(scenario) else None,
            notes=fused.notes,
            receivers=fused.receivers,
            digitised_share=scenario.digitised_share,
            busiest_node_bytes=max(by_node.values(), default=0),
            completion_note=fused.completion_note,
            node_s=node_seconds(answers.efforts),
            downlink_bytes=downlink_bytes,
            tracks=fused.tracks,
            network_bytes=links.total(),
            busiest_link_bytes=max(links.values(), default=0),
            outcomes=closed.outcomes if closed else (),
            age_s=closed.closed_s - closed.since_s if closed else None,
            diagnostics=fused.diagnostics,
            truth=list_true_targets(scenario, system, cpi, seed) if has_truth(scenario) else None,
        )


def _arrivals_in_turn(
    scenario: Scenario,
    system: System,
    cpis: range,
    asking: RequestBuilder,
    exchange: Exchange | None,
) -> Iterator[_Arrival]:
    """Yield each CPI's answers, asking for one CPI at a time over ideal links."""
    if exchange is None:
        source = open_source(scenario, system, np.arange(len(system.pairs)))
        exchange = partial(answer_requests, system, source, own_schemes=plugin_schemes(scenario))
    standing: Requests = {}
    for cpi in cpis:
        asked = asking(cpi)
        frames = [
            encode(abbreviate_request(request, standing.get(node)))
            for node, request in asked.items()
        ]
        standing = asked
        yield _Arrival(cpi, exchange(asked), sum(wire_size(len(frame)) for frame in frames))


def _arrivals_in_real_time(
    scenario: Scenario, system: System, seed: int, cpis: range, asking: RequestBuilder
) -> Iterator[_Arrival]:
    """Yield the answers that arrive in time over the modelled links, in virtual time.

    Bytes that came too late count towards the next CPI that is fused.
    """
    seeded = scenario.model_copy(update={"run": scenario.run.model_copy(update={"seed": seed})})
    rows: list[Traffic] = []
    for closed, traffic in simulate_rounds(seeded, system, cpis, asking, plugin_schemes(scenario)):
        cpi, collected = closed.request.cpi, closed.answers
        rows += [row for row in traffic if row.kind in (*SAMPLE_KINDS, *REQUEST_KINDS, "ack")]
        due = [row for row in rows if (row.cpi or 0) <= cpi]
        rows = [row for row in rows if (row.cpi or 0) > cpi]
        uplink = [row for row in due if row.direction == "up"]
        answers = Answers(collected.received, uplink, list(collected.efforts.values()))
        downlink_bytes = sum(row.wire_bytes for row in due if row.direction == "down")
        yield _Arrival(cpi, answers, downlink_bytes, closed)
