"""One process for each receiver, on this machine."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Self

from wsmimo.radar.errors import InputError, RunError

ANY_PORT = "tcp://127.0.0.1:*"  # Where the centre of local nodes binds.
_GRACE_S = 2.0
_BAD_INPUT = 2


class Supervisor:
    """A context that leaves no node behind.

    Each node holds a pipe from this process and ends when it closes, so they go even if this
    process is killed. They have their own session, so that Ctrl-C reaches this process alone.
    """

    def __init__(
        self, scenario: Path, nodes: Iterable[int], options: list[str], warn: Callable[[str], None]
    ) -> None:
        self._command = [
            sys.executable,
            "-P",
            "-m",
            "wsmimo.launch",
            "node",
            str(scenario.absolute()),
        ]
        self._command += [*options, "--supervised"]
        self._nodes, self._warn = nodes, warn
        self._children: dict[int, tuple[subprocess.Popen[bytes], IO[bytes]]] = {}
        self._reported: set[int] = set()
        self._files = ExitStack()
        self.on_loss: Callable[[int], None] | None = None  # If set, a run outlives a node.

    def __enter__(self) -> Self:
        try:
            for node in self._nodes:
                errors = self._files.enter_context(tempfile.TemporaryFile())
                child = subprocess.Popen(
                    [*self._command, "--id", str(node)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=errors,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
                self._children[node] = child, errors
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        for child, _ in self._children.values():
            if child.stdin:
                child.stdin.close()
        limit = time.monotonic() + _GRACE_S
        for child, _ in self._children.values():
            try:
                child.wait(max(limit - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        self._files.close()

    def check(self) -> None:
        """Raise, or warn, about nodes that have ended."""
        for node, (child, errors) in self._children.items():
            if node in self._reported or (status := child.poll()) is None:
                continue
            self._reported.add(node)
            errors.seek(0)
            lines = errors.read().decode(errors="replace").strip().splitlines()
            reason = (
                lines[-1].removeprefix("Error: ") if lines else f"it ended with status {status}"
            )
            if status == _BAD_INPUT:
                raise InputError(f"node {node}: {reason}")
            if not self.on_loss or len(self._reported) == len(self._children):
                raise RunError(f"node {node} failed: {reason}")
            self._warn(f"node {node} failed, and the run goes on without it: {reason}")
            self.on_loss(node)
