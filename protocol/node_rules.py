"""A node's side of the exchange, without sockets or clocks."""

from enum import Enum, auto

from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.messages import Hello, Message, Next, Ping, Refuse, Request, Stop, Welcome

PATIENCE_S = 20.0  # Silence after which either side takes the other to be gone.
WAIT_S = 120.0  # How long either side waits for the other to appear.
PING_S = 2.0
# TCP can take minutes to notice a dead path, so after this long without an answer a node redials.
REDIAL_S = 8.0


class NodeState(Enum):
    """Whether the centre knows this node. A request is answered in both of the first two.

    GREETING  --welcome-->           JOINED
    JOINED    --a new connection-->  GREETING
    either    --stop-->              STOPPED
    """

    GREETING = auto()
    JOINED = auto()
    STOPPED = auto()


class Action(Enum):
    REDIAL = auto()
    GIVE_UP = auto()


class NodeRules:
    """Feed it messages and the time. `request` is the newest one that is still to be answered."""

    def __init__(self, hello: Hello, now: float, patience_s: float, wait_s: float) -> None:
        self._hello, self._patience_s = hello, patience_s
        self.limit_s = wait_s
        self.request: Request | None = None
        self._standing: Request | None = None  # The last on this connection, answered or not.
        self.state = NodeState.GREETING
        self.connections = 0
        self.owes_ready = False  # The centre waits to hear that this node has prepared.
        self._active_s = self._called_s = self._dialled_s = now
        self._calls = 0  # Since it last heard from the centre, or answered it.

    @property
    def stopped(self) -> bool:
        return self.state is NodeState.STOPPED

    def connected(self, now: float) -> Message:
        """A connection is up, so the centre must be told who is on it. It then asks afresh."""
        self.request = self._standing = None
        self.connections += 1
        if self.state is NodeState.JOINED:
            self.state = NodeState.GREETING
        self._called_s = self._dialled_s = now
        return self._hello

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Refuse):
            raise ProtocolError(f"the centre refused this node: {message.reason}")
        self._active_s, self.limit_s, self._calls = now, self._patience_s, 0
        if isinstance(message, Stop):
            self.state = NodeState.STOPPED
        elif isinstance(message, Welcome):
            self.owes_ready = message.prepare
            if self.state is NodeState.GREETING:
                self.state = NodeState.JOINED
        elif isinstance(message, Request):
            self.request = self._standing = message
        elif isinstance(message, Next) and self._standing:
            following = self._standing.following()
            # A repeat, or one out of turn, is passed over. The centre then asks again in full.
            if following.check == message.check:
                self.request = self._standing = following

    def answered(self, request: Request, now: float) -> None:
        """Repeats of the request that came while it was being answered need no second answer."""
        self._active_s, self._calls = now, 0
        if self.request == request:
            self.request = None

    def idle(self, now: float) -> Message | Action | None:
        """What to send or do when there is no request.

        A node that was frozen has not tried the centre, however long it has heard nothing.
        """
        due = now - max(self._active_s, self._called_s) > min(PING_S, self.limit_s / 4)
        if due and self._calls >= 2 and now - self._active_s > self.limit_s:
            return Action.GIVE_UP
        redial = now - max(self._active_s, self._dialled_s) > REDIAL_S
        if not (due or redial):
            return None
        self._called_s, self._calls = now, self._calls + 1
        if redial:
            self._dialled_s = now
            return Action.REDIAL
        return Ping() if self.state is NodeState.JOINED else self._hello
