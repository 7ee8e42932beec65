"""The centre's end of the link.

A thread owns the socket, so the next CPI arrives, and pings are answered, while one is being fused.
"""

import itertools
import queue
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from wsmimo.fusion.io.meter import Meter
from wsmimo.protocol.center_rules import CenterRules, Event, Round
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.keys import Keys
from wsmimo.protocol.messages import Request, encode
from wsmimo.protocol.node_rules import PATIENCE_S, WAIT_S
from wsmimo.protocol.requested import Requests
from wsmimo.protocol.samples import value_size
from wsmimo.protocol.sizes import Sizes
from wsmimo.protocol.sockets import Router
from wsmimo.protocol.traffic import Traffic, count_traffic, wire_size
from wsmimo.radar.errors import InputError, RunError
from wsmimo.radar.model.system import System, describe

DEADLINE_S = 10.0
_TICK_S = 0.02
_FAREWELL_S = 2.0
_FRAMES_PER_TICK = 64  # A flood must not keep the thread from its deadlines.


@dataclass(frozen=True)
class Timing:
    deadline_s: float | None = None  # Default: DEADLINE_S plus the time that a paced link needs.
    patience_s: float = PATIENCE_S
    wait_s: float = WAIT_S


class Link:
    """Use as a context: `gather`, then `ask` and `collect` in turn."""

    def __init__(
        self,
        system: System,
        endpoint: str,
        keys: Keys | None,
        timing: Timing,
        needs: Mapping[int, Sequence[str]],
    ) -> None:
        """`needs` has the nodes that are waited for, and what each must offer."""
        self._expected, self.meter = set(needs), Meter()
        self._system, self._timing, self._curve = system, timing, keys is not None
        transmitters = system.transmitters_of
        self._most_pairs = max(map(len, transmitters.values()))
        self._rules = CenterRules(
            describe(system, with_area=True),
            transmitters,
            Sizes(*system.sizes),
            timing.patience_s,
            self._curve,
            needs,
        )
        try:
            self._router = Router(endpoint, self._rules.max_bytes, keys)
        except ProtocolError as error:
            raise InputError(str(error)) from None
        self.endpoint = self._router.endpoint
        # The thread calls these three; `watch` is called while waiting, and may raise to end a run.
        self.on_traffic: Callable[[Traffic], None] = lambda traffic: None
        self.on_pause: Callable[[], None] = lambda: None  # After each burst of traffic.
        self.on_event: Callable[[Event], None] = lambda event: None
        self.watch: Callable[[], None] = lambda: None
        self._lock = threading.Lock()
        self._rounds: queue.Queue[Round | BaseException] = queue.Queue()
        # From a random start, so that an answer to an earlier centre is not taken for one to this.
        self._tickets = itertools.count(secrets.randbits(32))
        self._numbers: dict[bytes | None, int] = {}  # The node on each connection, until it closes.
        self._ends_at = float("inf")
        self.failure = ""  # The last that a node reported.
        self._started = time.monotonic()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._rules.stop()
            self._ends_at = self.now() + _FAREWELL_S
        self._router.wake()
        self._thread.join()
        self.close()

    def close(self) -> None:
        self._router.close()

    def now(self) -> float:
        return time.monotonic() - self._started

    def continue_from(self, time_s: float) -> None:
        """Let the clock go on from an earlier run's. Call it before entering."""
        self._started -= time_s
        self._rules.last_join_s = self.now()

    def gather(self) -> dict[int, int | None]:
        """Wait until all nodes are ready, or no more come. Returns how many CPIs each has."""
        while True:
            with self._lock:
                joined, quiet_s = dict(self._rules.cpis), self.now() - self._rules.last_join_s
                preparing = self._rules.is_any_preparing(self.now())
            if not preparing and joined.keys() >= self._expected:
                return joined
            if not preparing and quiet_s > (
                self._timing.patience_s if joined else self._timing.wait_s
            ):
                if not joined:
                    raise RunError(f"no node joined {self.endpoint} in {self._timing.wait_s:g} s")
                return joined
            self.watch()
            time.sleep(_TICK_S)

    def ask(self, requests: Requests) -> None:
        ticket = (next(self._tickets) % 2**32).to_bytes(4, "little")
        distinct = {request: replace(request, ticket=ticket) for request in set(requests.values())}
        deadline_s = max(map(self._deadline_s, distinct))
        with self._lock:
            if not self.meter.has_started:
                self.meter.start(self._router.carried())
            asked = {node: distinct[request] for node, request in requests.items()}
            self._rules.ask(asked, self.now(), deadline_s)
        self._router.wake()

    def collect(self) -> Round:
        """The answers to the last request, when all have come or its deadline has passed."""
        while True:
            self.watch()
            try:
                result = self._rounds.get(timeout=10 * _TICK_S)
            except queue.Empty:
                continue
            if isinstance(result, BaseException):
                raise result
            if not result.awaited:
                raise RunError(f"every node has left or fallen silent. {self.failure}".strip())
            return result

    def wait_until(self, time_s: float) -> None:
        while (left_s := time_s - self.now()) > 0:
            time.sleep(min(left_s, 10 * _TICK_S))
            self.watch()

    def give_up(self, node: int) -> None:
        """Wait no longer for a node that is known to have ended."""
        with self._lock:
            self._rules.gone(node)

    def _deadline_s(self, request: Request) -> float:
        if self._timing.deadline_s is not None or not request.kbps:
            return self._timing.deadline_s or DEADLINE_S
        entries = self._system.entries(1 if request.scheme else request.rate)
        most = self._most_pairs * (value_size(entries, request.samples) + 4 * entries)
        return DEADLINE_S + 8 * most / (1000 * request.kbps)

    def _serve(self) -> None:
        try:
            while True:
                self._router.wait(_TICK_S)
                with self._lock:
                    self._receive()
                    finished = self._rules.finished(self.now())
                    if finished:
                        self.meter.add(self._router.carried(), self._numbers)
                    self._send()
                    self._report()
                    self.on_pause()
                    closing = self._ends_at < float("inf")
                    if self.now() > self._ends_at or (closing and not self._rules.peers):
                        return
                if finished:
                    self._rounds.put(finished)
        except BaseException as error:
            self._rounds.put(error)

    def _receive(self) -> None:
        for _ in range(_FRAMES_PER_TICK):
            if (arrived := self._router.receive()) is None:
                return
            peer, frames, key_of = arrived
            now = self.now()
            if len(frames) == 1:
                row = self._rules.receive(peer, frames[0], now, key_of)
                if row.node is not None:
                    self._numbers[peer] = row.node
                self.on_traffic(row)
                continue
            self.on_event(Event(now, key_of, "refused", f"a message of {len(frames)} frames"))
            row = count_traffic(None, sum(map(len, frames)), time_s=now, node=key_of)
            wire = sum(wire_size(len(frame), self._curve) for frame in frames)
            self.on_traffic(row._replace(wire_bytes=wire))

    def _send(self) -> None:
        outbox, self._rules.outbox = self._rules.outbox, []
        for outgoing in outbox:
            frame = encode(outgoing.message)
            if not self._router.send(outgoing.peer, frame):
                self._rules.unreachable(outgoing.peer)
                continue
            row = count_traffic(
                outgoing.message,
                len(frame),
                time_s=self.now(),
                node=outgoing.node,
                curve=self._curve,
            )
            self.on_traffic(row._replace(direction="down", cpi=outgoing.cpi))

    def _report(self) -> None:
        events, self._rules.events = self._rules.events, []
        if self._ends_at == float("inf"):
            for peer, kind, detail in self._router.incidents():
                events.append(Event(self.now(), self._numbers.pop(peer, None), kind, detail))
        for event in events:
            if event.kind == "failed":
                self.failure = f"node {event.node}: {event.detail}"
            self.on_event(event)
