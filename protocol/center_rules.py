"""The centre's side of the exchange, without sockets or clocks.

One request is open at a time, which bounds memory on both sides however slow the centre is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from wsmimo.protocol.answers import Received, unpack_answer
from wsmimo.protocol.entries import frame_limit
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.messages import (
    ALIGN,
    LEAN,
    PEAKS,
    PREPARE,
    REMOVE_CLUTTER,
    SHARED,
    Answer,
    Bye,
    Description,
    Hello,
    Message,
    Ping,
    Ready,
    Refuse,
    Request,
    Stop,
    Welcome,
    decode,
    difference,
    kind_of,
    shortest,
)
from wsmimo.protocol.requested import Requests
from wsmimo.protocol.sizes import Sizes
from wsmimo.protocol.traffic import Traffic, count_traffic, with_request

Peer = bytes  # A connection's routing id.

# A ping that left before the request arrived says nothing about the request being lost.
_CROSSING_S = 1.0
_RECENT = 64  # Requests that are remembered.


class CenterState(Enum):
    """Whether a request is open.

    IDLE        --ask-->                          COLLECTING
    COLLECTING  --all answers, or the deadline--> IDLE
    either      --stop-->                         STOPPING
    """

    IDLE = auto()
    COLLECTING = auto()
    STOPPING = auto()


@dataclass(frozen=True)
class Outgoing:
    peer: Peer
    node: int | None
    message: Message
    cpi: int | None = None  # That it asks for.


@dataclass(frozen=True)
class Event:
    """Something for the event log: joined, left, failed, refused, silent or dropped."""

    time_s: float
    node: int | None
    kind: str
    detail: str = ""


@dataclass
class Round:
    """One CPI's requests, and their answers so far."""

    requests: Requests
    asked_s: float
    deadline_s: float
    awaited: set[int]
    answered_s: float
    reminded: bool = False
    late: set[int] = field(default_factory=set)  # Still connected at the deadline, with no answer.
    received: Received = field(default_factory=dict)
    frames: dict[int, bytes] = field(default_factory=dict)
    efforts: list[int] = field(default_factory=list)  # Of the nodes that told theirs.

    @property
    def request(self) -> Request:
        """Any of them, for their ticket and their CPI."""
        return next(iter(self.requests.values()))


class CenterRules:
    """Feed it frames and the time; send what collects in `outbox`, and log `events`."""

    def __init__(
        self,
        system: Description,
        transmitters: Mapping[int, Sequence[int]],
        sizes: Sizes,
        patience_s: float,
        curve: bool = False,
        needs: Mapping[int, Sequence[str]] | None = None,
    ) -> None:
        """`transmitters` lists those of each node.

        A node that does not offer all that the run `needs` of it is refused.
        """
        self._needs = needs or {}
        self._system, self._transmitters, self._sizes = system, transmitters, sizes
        self._patience_s, self._curve = patience_s, curve
        self.max_bytes = frame_limit(max(map(len, transmitters.values())), sizes.size)
        self.outbox: list[Outgoing] = []
        self.events: list[Event] = []
        self.peers: dict[int, Peer] = {}
        self.cpis: dict[int, int | None] = {}
        self.last_join_s = 0.0
        self._nodes: dict[Peer, int] = {}
        self._heard_s: dict[int, float] = {}
        self._gone: set[int] = set()
        self._lean: set[int] = set()  # The nodes that offer lean framing.
        self._preparing: set[int] = set()  # Those that must say that they are ready to be asked.
        self._standing: dict[Peer, Request] = {}  # The last request that each is known to hold.
        self._recent: dict[bytes, Requests] = {}  # By ticket, to tell the CPI of a late answer.
        self._missing: set[int] = set()  # Those that missed the last deadline.
        self._start: tuple[int, str] | None = None  # The first node to state a time, and that time.
        self._round: Round | None = None
        self.state = CenterState.IDLE

    def receive(self, peer: Peer, frame: bytes, now: float, key_of: int | None = None) -> Traffic:
        """Act on one frame. `key_of` is the node whose key the connection used, if any."""
        message: Message | None
        node = self._nodes.get(peer)
        kind = None
        try:
            message = self._decode(peer, frame)
            if isinstance(message, Hello):
                node = self._join(peer, message, now, key_of)
            elif node is None:
                raise ProtocolError(f"a {kind_of(message)} came before a hello")
            else:
                kind = self._act(node, message, frame, now)
            self._heard_s[node] = now
        except ProtocolError as error:
            message = None
            self.events.append(Event(now, node, "refused", str(error)))
        traffic = count_traffic(message, len(frame), time_s=now, node=node, curve=self._curve)
        asked = self._recent.get(message.ticket, {}) if isinstance(message, Answer) else {}
        if node is not None and node in asked:
            traffic = with_request(traffic, asked[node], self._transmitters[node], self._sizes)
        return traffic._replace(kind=kind) if kind else traffic

    def ask(self, requests: Requests, now: float, deadline_s: float) -> None:
        """Open a round. A node is waited for until it has been silent for the whole patience."""
        awaited = {
            node
            for node in requests.keys() - self._gone - self._preparing
            if now - self._heard_s.get(node, self.last_join_s) < self._patience_s
        }
        self._round = Round(requests, now, deadline_s, awaited, now)
        self._recent[self._round.request.ticket] = requests
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]
        self.state = CenterState.COLLECTING
        self._remind(awaited)

    def is_any_preparing(self, now: float) -> bool:
        """Such a node pings meanwhile, and is waited for as long as it does."""
        return any(now - self._heard_s[node] < self._patience_s for node in self._preparing)

    def finished(self, now: float) -> Round | None:
        """The open round, once all have answered or its deadline has passed. It is then closed."""
        if self._round is None or self.state is not CenterState.COLLECTING:
            return None
        current = self._round
        missing = current.awaited - current.frames.keys() - self._gone
        if not missing or now >= current.asked_s + current.deadline_s:
            self.state, current.late = CenterState.IDLE, missing & self.peers.keys()
            for node in sorted(missing - self._missing):
                detail = f"no answer for CPI {current.request.cpi} by the deadline"
                self.events.append(Event(now, node, "silent", detail))
            self._missing = missing | (self._missing - current.frames.keys())
            return current
        if not current.reminded and now >= current.asked_s + current.deadline_s / 2:
            current.reminded = True
            self._remind(missing)
        return None

    def stop(self) -> None:
        """Tell every node to end. Each answers with a bye, and leaves `peers`."""
        self.state = CenterState.STOPPING
        for node in self.peers:
            self._send(node, Stop())

    def unreachable(self, peer: Peer) -> None:
        """The connection is gone; its node may come back with a new hello."""
        if (node := self._nodes.pop(peer, None)) is not None:
            del self.peers[node]
            self._standing.pop(peer, None)

    def gone(self, node: int) -> None:
        """The node has ended, so nothing is waited for until it joins again."""
        self._gone.add(node)
        self._preparing.discard(node)
        if node in self.peers:
            self.unreachable(self.peers[node])

    def _send(self, node: int, message: Message) -> None:
        self.outbox.append(Outgoing(self.peers[node], node, message))

    def _remind(self, nodes: set[int]) -> None:
        if self._round and self.state is CenterState.COLLECTING:
            ready = (nodes & self.peers.keys() & self._round.requests.keys()) - self._preparing
            for node in sorted(ready - self._round.frames.keys()):
                self._round.awaited.add(node)
                self._ask(node, self._round.requests[node])

    def _ask(self, node: int, request: Request) -> None:
        """In full, unless the node has just answered the request before it."""
        peer = self.peers[node]
        standing = self._standing.pop(peer, None)
        message = (
            shortest(request, standing) if node in self._lean else replace(request, lean=False)
        )
        self.outbox.append(Outgoing(peer, node, message, request.cpi))

    def _refuse(self, peer: Peer, reason: str) -> ProtocolError:
        self.outbox.append(Outgoing(peer, None, Refuse(reason)))
        return ProtocolError(reason)

    def _decode(self, peer: Peer, frame: bytes) -> Message:
        try:
            return decode(frame, self.max_bytes)
        except ProtocolError as error:
            # A refusal ends a node, so one that has joined is only asked again.
            raise (error if peer in self._nodes else self._refuse(peer, str(error))) from None

    def _join(self, peer: Peer, hello: Hello, now: float, key_of: int | None) -> int:
        node = hello.node
        if key_of not in (None, node):
            raise self._refuse(peer, f"the key is node {key_of}'s, and cannot serve node {node}")
        if node not in self._transmitters or self._nodes.get(peer, node) != node:
            raise self._refuse(peer, f"node {node} is not one that the centre expects here")
        needs = [*self._needs.get(node, ()), *([SHARED] if self._sizes.shared else [])]
        if lacking := [need for need in needs if need not in hello.offers]:
            reason = f"node {node} does not offer {lacking[0]}, which this run needs: upgrade it"
            raise self._refuse(peer, reason)
        # The area matters only to a node that searches it.
        system = {key: own for key, own in self._system.items() if key != "area" or PEAKS in needs}
        if what := difference(system, hello.system):
            raise self._refuse(peer, f"node {node}'s system differs from the centre's: {what}")
        if hello.start_time:
            first, start = self._start = self._start or (node, hello.start_time)
            if start != hello.start_time:
                reason = (
                    f"node {node}'s recording starts at {hello.start_time} and node {first}'s at "
                    f"{start}: give every node the earliest as recording.start_time"
                )
                raise self._refuse(peer, reason)
        if self.peers.get(node) != peer:
            if node in self.peers:
                self._send(node, Refuse(f"another process has joined as node {node}"))
                self.unreachable(self.peers[node])
            if node not in self.cpis:
                self.last_join_s = now
            self.peers[node], self._nodes[peer], self.cpis[node] = peer, node, hello.cpis
            self._gone.discard(node)
            self._lean = self._lean | {node} if LEAN in hello.offers else self._lean - {node}
            self._preparing.discard(node)
            if PREPARE in hello.offers and {PEAKS, REMOVE_CLUTTER, ALIGN} & set(needs):
                self._preparing.add(node)
            self.events.append(Event(now, node, "joined"))
        stopping = self.state is CenterState.STOPPING
        self._send(node, Stop() if stopping else Welcome(node in self._preparing))
        self._remind({node})
        return node

    def _act(self, node: int, message: Message, frame: bytes, now: float) -> str | None:
        """The kind under which to log the message, if not its own."""
        if isinstance(message, Answer):
            return self._take(node, message, frame, now)
        if isinstance(message, Bye):
            self.gone(node)
            kind = "failed" if message.failure else "left"
            self.events.append(Event(now, node, kind, message.failure or ""))
        elif isinstance(message, Ready):
            if node in self._preparing:
                self._preparing.remove(node)
                self._remind({node})
        elif not isinstance(message, Ping):
            raise ProtocolError(f"a node may not send a {kind_of(message)}")
        elif self.state is not CenterState.STOPPING:
            self._send(node, Welcome(node in self._preparing))
            # A node pings only when idle, so it has lost the request, or its answer is lost.
            if self._round and now - self._round.asked_s > _CROSSING_S:
                self._remind({node})
        return None

    def _take(self, node: int, message: Answer, frame: bytes, now: float) -> str | None:
        current = self._round
        if message.node != node:
            raise ProtocolError(f"node {node} sent samples as node {message.node}")
        if current is None or message.ticket != current.request.ticket:
            return "late"
        if node in current.frames:
            return "duplicate"
        if self.state is not CenterState.COLLECTING:
            return "late"
        if (request := current.requests.get(node)) is None:
            raise ProtocolError(f"node {node} is left out of this run, and was not asked")
        current.received |= unpack_answer(message, request, self._transmitters[node], self._sizes)
        self._standing[self.peers[node]] = request
        if message.effort is not None:
            current.efforts.append(message.effort)
        current.frames[node], current.answered_s = frame, now
        return None
