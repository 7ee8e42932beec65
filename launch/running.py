"""`wsmimo run` and `center`: the centre in this process, and the run's folder."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.fusion.io.center import Arrival, live, paced
from wsmimo.fusion.io.link import Link, Timing
from wsmimo.fusion.io.requests import request_for
from wsmimo.launch.console import say, show, warn
from wsmimo.launch.live_view import live_view
from wsmimo.launch.output import Output
from wsmimo.launch.supervisor import ANY_PORT, Supervisor
from wsmimo.nodes.source import open_source
from wsmimo.nodes.survey import source_warnings
from wsmimo.protocol.center_rules import Event
from wsmimo.protocol.keys import center_keys, node_keys
from wsmimo.protocol.node_rules import PATIENCE_S, WAIT_S
from wsmimo.protocol.sockets import check_endpoint, is_loopback
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import System, build_system
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scene.truth import check_scene
from wsmimo.study.advice import site_columns, warnings_of
from wsmimo.study.reports.tables import health_tables, run_table, track_tables
from wsmimo.study.results.folders import check_same_run, check_unused, new_folder
from wsmimo.study.results.lock import locked
from wsmimo.study.results.run import Run
from wsmimo.study.true_targets import timed_paths

_MAX_EVENTS_SHOWN = 50


def timing_of(given: Mapping[str, Any]) -> Timing:
    return Timing(given["deadline"], given["patience"] or PATIENCE_S, given.get("wait") or WAIT_S)


def run_locally(scenario: Scenario, keys: Path | None, timing: Timing, output: Output) -> None:
    system = checked_system(scenario, output)
    source = open_source(scenario, system, np.arange(len(system.pairs)))
    source.read(0, 0, [np.zeros(1, int)] * len(system.pairs))
    warnings = source_warnings(system, source)
    options = ["--patience", str(timing.patience_s)]
    if keys:
        for node in system.nodes:
            node_keys(keys, node)
        options += ["--keys", str(keys)]
    with ExitStack() as stack:
        link, run = _start(stack, scenario, system, ANY_PORT, keys, timing, output)
        for text in warnings:
            run.note(text)
        options += ["--connect", link.endpoint]
        nodes = Supervisor(run.folder / "scenario.toml", system.nodes, options, run.note)
        # The link is left first, so that the nodes are told to stop before they are made to.
        stack.enter_context(nodes)

        def watch() -> None:
            if link.failure:
                raise InputError(link.failure)
            nodes.check()

        link.watch = watch
        stack.enter_context(link)
        joined = link.gather()
        nodes.on_loss = link.give_up
        _fuse_live(run, link, dict.fromkeys(joined, source.cpis), output.realtime)


def run_center(
    scenario: Scenario,
    endpoint: str,
    keys: Path | None,
    insecure: bool,
    timing: Timing,
    output: Output,
) -> None:
    check_endpoint(endpoint)
    if not (keys or insecure or is_loopback(endpoint)):
        raise InputError(
            f"{endpoint} is open beyond this machine: give --keys DIR (see `wsmimo keys`), "
            "or --insecure to let anyone who reaches it send samples"
        )
    system = checked_system(scenario, output)
    with ExitStack() as stack:
        link, run = _start(stack, scenario, system, endpoint, keys, timing, output)
        stack.enter_context(link)
        _fuse_live(run, link, link.gather(), output.realtime)


def checked_system(scenario: Scenario, output: Output) -> System:
    system = build_system(scenario)
    system.entries(scenario.sampling.rate)
    if scenario.scene:
        check_scene(system, scenario.scene)
    timed_paths(scenario, system)
    if output.resume and output.folder:
        check_same_run(output.folder, _as_stored(scenario, system))
    else:
        check_unused(output.folder)
    return system


def _as_stored(scenario: Scenario, system: System) -> Scenario:
    """A recording's window is written out, so that its folder opens without its files."""
    window = {
        "radar.window_start_m": system.window_start_m,
        "radar.window_samples": system.window_samples,
    }
    return override(scenario, window if scenario.recording else {})


def _start(
    stack: ExitStack,
    scenario: Scenario,
    system: System,
    endpoint: str,
    keys: Path | None,
    timing: Timing,
    output: Output,
) -> tuple[Link, Run]:
    """Bind first, so that a port in use leaves no folder behind."""
    link = Link(
        system,
        endpoint,
        center_keys(keys, system.nodes) if keys else None,
        timing,
        request_for(scenario, 0, 0).needs,
    )
    stack.callback(link.close)
    run = stack.enter_context(finishing(scenario, system, output, "run"))
    link.continue_from(run.log.totals.last_s)
    link.on_traffic, link.on_event = run.log.traffic, _event_reporter(run)
    say(f"waiting for {len(system.nodes)} nodes on {link.endpoint}")
    return link, run


def _event_reporter(run: Run) -> Callable[[Event], None]:
    shown = itertools.count()

    def report(event: Event) -> None:
        run.log.event(event)
        if event.kind in ("refused", "failed") and next(shown) < _MAX_EVENTS_SHOWN:
            who = "a peer" if event.node is None else f"node {event.node}"
            warn(f"{event.kind}, {who}: {event.detail}")

    return report


@contextmanager
def finishing(scenario: Scenario, system: System, output: Output, stem: str) -> Iterator[Run]:
    """A run whose summary is written however it ends, and shown if it ends well."""
    folder = output.folder if output.resume and output.folder else new_folder(output.folder, stem)
    with locked(folder, "run"):
        if not output.resume:
            check_unused(folder)  # Another run may have taken it since it was last looked at.
        run = Run(_as_stored(scenario, system), system, folder, warn, output.record)
        if columns := site_columns(scenario):
            say(columns)
        for text in warnings_of(scenario, system):
            run.note(text)
        try:
            yield run
        finally:
            summary = run.finish()
            say(f"{summary['cpis']} CPI(s) in {folder}")
        tables = [
            run_table(summary, run.summary.last, system.cpi_s),
            *track_tables(summary, run.last_tracks),
            *health_tables(summary, only_faults=True),
        ]
        show(summary, tables, output.as_json)
        if output.report:
            from wsmimo.study.reports.writing import write_report

            say(f"report: {write_report(folder)}")


def _fuse_live(run: Run, link: Link, joined: dict[int, int | None], realtime: bool) -> None:
    lengths = [length for length in joined.values() if length is not None]
    cpis = run.scenario.run.cpis or min(lengths, default=1)
    if len(set(lengths)) > 1:
        run.note(
            f"the nodes' recordings hold {min(lengths)} to {max(lengths)} CPIs: using the shortest"
        )
    elif lengths and cpis > min(lengths):
        run.note(f"the recording holds only {min(lengths)} of the {cpis} CPIs asked for")
    cpis = min([cpis, *lengths])
    run.set_length(max(cpis, run.summary.next_cpi))
    request = request_for(run.scenario, run.scenario.run.seed, 0)
    asking = link, request, run.fuser.cues, range(run.summary.next_cpi, cpis), run.log
    fuse_with_progress(run, paced(*asking, run.system.cpi_s) if realtime else live(*asking), cpis)
    link.watch()


def fuse_with_progress(run: Run, arrivals: Iterable[Arrival], expected: int) -> None:
    with live_view(run, expected) as refresh:
        run.process(arrivals, refresh)
