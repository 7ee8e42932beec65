"""A receiver's process: join the centre, answer its requests, and end when it does."""

import threading
import time
from contextlib import closing

from wsmimo.nodes.sampler import answer, prepare
from wsmimo.nodes.source import Source
from wsmimo.protocol.errors import BadRequest, ProtocolError
from wsmimo.protocol.keys import Keys
from wsmimo.protocol.messages import OFFERS, Bye, Hello, Ready, Request, decode, encode
from wsmimo.protocol.node_rules import PATIENCE_S, WAIT_S, Action, NodeRules
from wsmimo.protocol.sockets import Dealer
from wsmimo.protocol.traffic import wire_size
from wsmimo.radar.errors import InputError, RunError
from wsmimo.radar.model.system import System, describe

_POLL_S = 0.5  # Between looks at the clock. A message ends the wait at once.
_MOST_CPIS = 2**62
# The nodes of one process take turns, or their threads would spend their time on changing places.
_ONE_AT_A_TIME = threading.Lock()


class Node:
    def __init__(
        self,
        system: System,
        source: Source,
        number: int,
        endpoint: str,
        *,
        keys: Keys | None = None,
        kbps: float | None = None,
        patience_s: float = PATIENCE_S,
        wait_s: float = WAIT_S,
        start_time: str | None = None,
    ) -> None:
        self._system, self._source, self._endpoint = system, source, endpoint
        self._number, self._curve, self._kbps = number, keys is not None, kbps
        hello = Hello(number, describe(system, with_area=True), source.cpis, OFFERS, start_time)
        self._rules = NodeRules(hello, time.monotonic(), patience_s, wait_s)
        self._dealer = Dealer(endpoint, keys)
        self._preparing = threading.Thread(target=prepare, daemon=True)

    def serve(self) -> None:
        """Return when the centre says stop."""
        with closing(self._dealer):
            try:
                while not self._rules.stopped:
                    if self._rules.request:
                        self._answer(self._rules.request)
                    elif self._rules.owes_ready:
                        self._prepare()
                        self._keep_in_touch()
                    else:
                        self._listen(_POLL_S)
                        self._keep_in_touch()
            except InputError as error:
                self._dealer.send(encode(Bye(str(error))))
                raise
            except BadRequest as error:
                self._dealer.send(encode(Bye(f"a bad request: {error}")))
                raise RunError(f"the centre sent a bad request: {error}") from None
            except ProtocolError as error:
                raise RunError(self._explained(error)) from None
            self._dealer.send(encode(Bye()))

    def _explained(self, error: ProtocolError) -> str:
        """A centre that knows no shared channel sees only that the pairs differ."""
        if self._system.channel.is_shared and "pairs" in str(error):
            return f"{error}. This node has waveform.shared_channel, which the centre needs too"
        return str(error)

    def _listen(self, seconds: float) -> None:
        connected, frames = self._dealer.wait(seconds)
        if connected:
            self._dealer.send(encode(self._rules.connected(time.monotonic())))
        for frame in frames:
            try:
                message = decode(frame)
            except BadRequest:
                raise
            except ProtocolError:
                continue  # It may be a later release's kind of message.
            self._rules.receive(message, time.monotonic())

    def _prepare(self) -> None:
        """In a thread, so that the centre still hears from this node while it compiles."""
        if self._preparing.ident is None:
            self._preparing.start()
        self._preparing.join(_POLL_S)
        self._listen(0)
        if not self._preparing.is_alive():
            self._rules.owes_ready = False
            self._dealer.send(encode(Ready()))

    def _keep_in_touch(self) -> None:
        action = self._rules.idle(time.monotonic())
        if action is Action.GIVE_UP:
            reason = f"no word from a centre at {self._endpoint} for {self._rules.limit_s:g} s"
            if self._dealer.handshake_failed:
                reason += "; a handshake failed, so check that both ends use the same --keys"
            raise RunError(reason)
        if action is Action.REDIAL:
            self._dealer.redial()
        elif action is not None:
            self._dealer.send(encode(action))

    def _frame_for(self, request: Request) -> bytes:
        cpis, size = self._source.cpis or _MOST_CPIS, self._system.matrix_size
        if request.cpi >= cpis:
            raise BadRequest(f"CPI {request.cpi} is beyond this node's {cpis}")
        if not (request.peaks or request.scheme or round(request.rate * size)):
            raise BadRequest(f"a rate of {request.rate:g} keeps none of {size} entries")
        try:
            return encode(answer(self._system, self._source, {self._number: request})[0])
        except ProtocolError as error:
            raise BadRequest(str(error)) from None

    def _answer(self, request: Request) -> None:
        connection = self._rules.connections
        with _ONE_AT_A_TIME:
            frame = self._frame_for(request)
        # The frame is held for as long as the link would take to carry it.
        arrival = time.monotonic()
        if limits := [kbps for kbps in (self._kbps, request.kbps) if kbps]:
            arrival += 8 * wire_size(len(frame), self._curve) / (1000 * min(limits))
        self._listen(0)
        while not self._rules.stopped and (left := arrival - time.monotonic()) > 0:
            self._listen(min(left, _POLL_S))
        # A new connection may be to another centre, whose ticket could be the same by chance.
        still_wanted = self._rules.connections == connection or self._rules.request == request
        if still_wanted and not self._rules.stopped:
            self._dealer.send(frame)
        self._rules.answered(request, time.monotonic())
