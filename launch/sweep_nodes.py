"""`wsmimo sweep --transport zmq`: trials through real node processes."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from wsmimo.fusion.io.link import Link, Timing
from wsmimo.fusion.io.recorded_messages import read_frames
from wsmimo.fusion.io.requests import request_for
from wsmimo.launch.console import warn
from wsmimo.launch.supervisor import ANY_PORT, Supervisor
from wsmimo.radar.errors import RunError
from wsmimo.radar.scenario.loading import override
from wsmimo.study.results.folders import store_scenario
from wsmimo.study.sweeps.workers import Finished, Task
from wsmimo.study.trials import evaluate, system_of


def through_processes(tasks: Iterable[Task]) -> Iterator[Finished]:
    """A sweep's runner. One set of nodes serves all tasks that differ only in their requests."""

    def at_the_nodes(task: Task) -> str:
        asked: Any = {
            "sampling": True,
            "link": True,
            "run": True,
            "fusion": {"completion", "localizer"},
        }
        return task.scenario.model_dump_json(exclude=asked)

    for _, grouped in itertools.groupby(sorted(tasks, key=at_the_nodes), at_the_nodes):
        group = list(grouped)
        system = system_of(group[0].scenario)
        link = Link(system, ANY_PORT, None, Timing())
        with tempfile.TemporaryDirectory() as folder:
            store_scenario(Path(folder), override(group[0].scenario, {"link.kbps": None}))
            options = ["--connect", link.endpoint]
            with (
                Supervisor(Path(folder, "scenario.toml"), system.nodes, options, warn) as nodes,
                link,
            ):
                link.watch = nodes.check
                link.gather()
                for task in group:
                    request = request_for(task.scenario, task.seed, task.cpi)
                    link.ask(request)
                    frames = link.collect().frames
                    if len(frames) < len(system.nodes):
                        raise RunError("a node missed its deadline; the finished trials are kept")
                    answers = read_frames(system, request, frames.values())
                    yield task.key, evaluate(task.scenario, task.seed, task.cpi, answers)
