"""`wsmimo node`. It imports little, because many start at once."""

import os
import sys
import threading
from pathlib import Path

from wsmimo.nodes.process import Node
from wsmimo.nodes.source import open_source
from wsmimo.protocol.keys import node_keys
from wsmimo.protocol.node_rules import PATIENCE_S, WAIT_S
from wsmimo.protocol.sockets import check_endpoint
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import build_system
from wsmimo.radar.scenario.schema import Scenario


def serve_node(
    scenario: Scenario,
    number: int,
    endpoint: str,
    keys: Path | None,
    patience_s: float | None,
    wait_s: float | None,
) -> None:
    check_endpoint(endpoint)
    system = build_system(scenario)
    if number not in system.nodes:
        raise InputError(
            f"--id {number} is no receiver of any pair; they run from "
            f"{system.nodes[0]} to {system.nodes[-1]}"
        )
    source = open_source(scenario, system, system.pairs_of(number))
    warnings = source.warnings
    if scenario.recording:
        from wsmimo.nodes.survey import source_warnings

        warnings = source_warnings(system, source)
    for text in warnings:
        print(f"warning: {text}", file=sys.stderr)
    Node(
        system,
        source,
        number,
        endpoint,
        keys=node_keys(keys, number) if keys else None,
        kbps=scenario.link.kbps,
        patience_s=patience_s or PATIENCE_S,
        wait_s=wait_s or WAIT_S,
        start_time=scenario.recording.start_time if scenario.recording else None,
    ).serve()


def end_with_supervisor() -> None:
    """The supervisor holds the other end of stdin, which closes however it ends."""

    def follow() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=follow, daemon=True).start()
