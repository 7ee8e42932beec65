"""The messages, and their form on the wire: one msgpack array, [version, kind, fields...]."""

import math
from collections.abc import Collection
from dataclasses import Field, dataclass, fields, replace
from functools import cache
from types import NoneType
from typing import Any

import msgpack

from wsmimo.protocol.errors import BadRequest, ProtocolError
from wsmimo.protocol.indices import FORMS
from wsmimo.protocol.samples import FORMATS

VERSION = 1
# A description of 1,000 transmitters and 1,000 receivers fits twice over.
MAX_CONTROL_BYTES = 2**18
_MAX_ITEMS = 4096
_MAX_TEXT = 1000
_MOST_EFFORT = 127
MOST_PEAKS = 15

REMOVE_CLUTTER = "remove_clutter"
LEAN = "lean"
PEAKS = "peaks"
CUED = "cued"
PREPARE = "prepare"
SHARED = "shared_channel"
ALIGN = "align_pulses"
OWN_SCHEME = "own_scheme"
# All that this release's nodes can do.
OFFERS = REMOVE_CLUTTER, LEAN, PEAKS, CUED, PREPARE, SHARED, ALIGN, OWN_SCHEME

_SHARE, _RATIO = (0, 1), (0, 1e30)
_FINDINGS = {
    "missing_share": _SHARE,
    "clipped_share": _SHARE,
    "spike_share": _SHARE,
    "unaligned_share": _SHARE,
    "free_running": _SHARE,
    "tone_ratio": _RATIO,
    "alignment_ratio": _RATIO,
    "frequency_offset_hz": (-1e15, 1e15),
}

Description = dict[str, list[float]]
# For each of a node's pairs, spans of columns in turn: the first, how many, and its entries.
Cue = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Hello:
    node: int
    system: Description
    cpis: int | None  # How many the node has; None for no end.
    offers: tuple[str, ...] = ()  # What it can do beyond version 1 as released.
    start_time: str | None = None  # Of its first pulse, where its recording states one.


@dataclass(frozen=True)
class Welcome:
    prepare: bool = False  # The node is to get ready for whole matrices, and to say when it is.


@dataclass(frozen=True)
class Ready:
    pass


@dataclass(frozen=True)
class Refuse:
    reason: str


@dataclass(frozen=True)
class Request:
    ticket: bytes  # Four bytes, repeated in the answer.
    cpi: int
    seed: int
    rate: float
    samples: str
    indices: str
    kbps: float | None
    # Where set, the node removes clutter of this RMS speed before it samples.
    clutter_spread_mps: float | None = None
    lean: bool = False  # The answer may be compact and says what it took, and `Next` may follow.
    peaks: int = 0  # Where not 0, the node sends so many peaks of each pair in place of samples.
    cue: Cue | None = None  # Where set, the entries come from these columns.
    align: bool = False  # The node first refers each pulse to its direct path.
    scheme: str | None = None  # Where set, the node sends what this scheme encodes.

    @property
    def needs_kernels(self) -> bool:
        """Whether the node must filter or clean its whole matrices."""
        return self.peaks > 0 or self.align or self.clutter_spread_mps is not None

    @property
    def needs(self) -> list[str]:
        """What a node must offer to be asked this."""
        wanted = {
            PEAKS: self.peaks > 0,
            CUED: self.cue is not None,
            ALIGN: self.align,
            OWN_SCHEME: self.scheme is not None,
            REMOVE_CLUTTER: self.clutter_spread_mps is not None,
        }
        return [offer for offer, needed in wanted.items() if needed]

    @property
    def check(self) -> int:
        """The low seven bits of the ticket's first byte."""
        return self.ticket[0] % 128

    def following(self) -> "Request":
        """The same for the next CPI, under the next ticket."""
        number = (int.from_bytes(self.ticket, "little") + 1) % 2**32
        return replace(self, ticket=number.to_bytes(4, "little"), cpi=self.cpi + 1)


@dataclass(frozen=True)
class Next:
    """Stands for `following()` of the last request."""

    check: int  # That of the new request.


@dataclass(frozen=True)
class Block:
    """One pair's entries."""

    transmitter: int
    count: int
    form: str
    indices: bytes
    scale: float
    values: bytes
    missing_count: int = 0  # Entries that were not measured: their values mean nothing.
    missing: bytes = b""  # Their places among the entries, in the form `gaps`.
    findings: dict[str, float] | None = None  # What the node found wrong with the matrix.


@dataclass(frozen=True)
class Samples:
    ticket: bytes
    node: int
    cpi: int
    format: str
    blocks: tuple[Block, ...]
    effort: int | None = None  # The node's processing time: see `effort_of`.


@dataclass(frozen=True)
class Compact:
    """An answer without all that follows from its request: samples at their seeds, or peaks."""

    ticket: bytes
    node: int
    effort: int
    body: bytes
    findings: tuple[dict[str, float], ...] = ()  # For each pair, if any has some.


@dataclass(frozen=True)
class Encoded:
    """An answer under a scheme that is not wsmimo's: a payload for each matrix."""

    ticket: bytes
    node: int
    effort: int
    payloads: tuple[bytes, ...]
    findings: tuple[dict[str, float], ...] = ()


@dataclass(frozen=True)
class Ping:
    pass


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Bye:
    failure: str | None = None


Answer = Samples | Compact | Encoded
Message = Hello | Welcome | Refuse | Request | Ping | Stop | Bye | Next | Ready | Answer


@dataclass(frozen=True)
class _Kind:
    message: Any
    types: tuple[tuple[type, ...], ...] = ()  # What each of its fields may be.
    optional: tuple[tuple[type, ...], ...] = ()  # The same for later fields, which may be absent.


# By the number that stands for each on the wire. A number is never changed or used again.
_KINDS = {
    0: _Kind(Hello, ((int,), (dict,), (int, NoneType)), ((list,), (str, NoneType))),
    1: _Kind(Welcome, (), ((bool,),)),
    2: _Kind(Refuse, ((str,),)),
    3: _Kind(
        Request,
        ((bytes,), (int,), (int,), (float, int), (str,), (str,), (float, int, NoneType)),
        ((float, int, NoneType), (bool,), (int,), (list, NoneType), (bool,), (str, NoneType)),
    ),
    4: _Kind(Samples, ((bytes,), (int,), (int,), (str,), (list,)), ((int, NoneType),)),
    5: _Kind(Ping),
    6: _Kind(Stop),
    7: _Kind(Bye, ((str, NoneType),)),
    8: _Kind(Compact, ((bytes,), (int,), (int,), (bytes,)), ((list,),)),
    9: _Kind(Next, ((int,),)),
    10: _Kind(Ready),
    11: _Kind(Encoded, ((bytes,), (int,), (int,), (list,)), ((list,),)),
}
_NUMBERS = {kind.message: number for number, kind in _KINDS.items()}
_BLOCK = _Kind(
    Block,
    ((int,), (int,), (str,), (bytes,), (float, int), (bytes,)),
    ((int,), (bytes,), (dict, NoneType)),
)


def shortest(request: Request, standing: Request | None) -> Request | Next:
    """What to send a node that offers lean framing, and is known to hold `standing`."""
    if request.lean and standing and standing.following() == request:
        return Next(request.check)
    return request


def effort_of(seconds: float) -> int:
    """A time in one byte: sixths of an octave above 10 microseconds."""
    return min(round(6 * math.log2(max(seconds / 1e-5, 1))), _MOST_EFFORT)


def seconds_of(effort: int) -> float:
    return 1e-5 * math.pow(2, effort / 6)


def kind_of(message: Message) -> str:
    return type(message).__name__.lower()


def encode(message: Message) -> bytes:
    body = [VERSION, _NUMBERS[type(message)], *_listed(message)]
    return bytes(msgpack.packb(body, default=_listed, use_single_float=isinstance(message, Answer)))


@cache
def _fields_of(message: Any) -> tuple[Field[Any], ...]:
    return fields(message)


def _listed(item: Any) -> list[Any]:
    """Its fields, without the optional ones at the end that hold their defaults."""
    kind = _BLOCK if isinstance(item, Block) else _KINDS[_NUMBERS[type(item)]]
    own = list(_fields_of(kind.message))
    while len(own) > len(kind.types) and getattr(item, own[-1].name) == own[-1].default:
        own.pop()
    values = (getattr(item, field.name) for field in own)
    return [_clip(value) if isinstance(value, str) else value for value in values]


def decode(frame: bytes, max_bytes: int = MAX_CONTROL_BYTES) -> Message:
    """Check the frame's size, shape and types. Blocks' buffers are checked by their codecs."""
    if len(frame) > max_bytes:
        raise ProtocolError(f"a message of {len(frame)} bytes is over the limit of {max_bytes}")
    body = _unpack(frame)
    if not isinstance(body, list) or len(body) < 2 or {type(body[0]), type(body[1])} != {int}:
        raise ProtocolError("a message must be an array that starts with its version and kind")
    if body[0] != VERSION:
        raise ProtocolError(f"protocol version {body[0]} is not spoken here, only {VERSION}")
    if body[1] not in _KINDS:
        raise ProtocolError(f"unknown message kind {body[1]}")
    try:
        return _message(_KINDS[body[1]], body[2:])
    except ProtocolError as error:
        raise (BadRequest(str(error)) if _KINDS[body[1]].message is Request else error) from None


def _message(kind: _Kind, values: list[Any]) -> Message:
    message: Message = _built(kind, values)
    if isinstance(message, Samples):
        message = replace(message, blocks=tuple(_built(_BLOCK, block) for block in message.blocks))
    if isinstance(message, Request) and message.cue is not None:
        message = replace(message, cue=tuple(map(_spans, message.cue)))
    _check_meaning(message)
    return message


def _spans(numbers: Any) -> tuple[int, ...]:
    whole = isinstance(numbers, list) and all(type(one) is int and one >= 0 for one in numbers)
    if not whole or len(numbers) % 3:
        raise ProtocolError("a cue must give each pair whole numbers, three for each span")
    return tuple(numbers)


def _clip(text: str) -> str:
    return text.encode(errors="replace")[:_MAX_TEXT].decode(errors="ignore")


def _unpack(frame: bytes) -> Any:
    items = 0

    def counted(container: Any) -> Any:
        # One byte can stand for a whole Python object, so the frame's size is no limit on memory.
        nonlocal items
        items += len(container) + 1
        if items > 8 * _MAX_ITEMS:
            raise ValueError(f"more than {8 * _MAX_ITEMS} items")
        return container

    try:
        return msgpack.unpackb(
            frame,
            list_hook=counted,
            object_hook=counted,
            max_array_len=_MAX_ITEMS,
            max_map_len=64,
            max_str_len=_MAX_TEXT,
            max_ext_len=0,
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError(f"not msgpack within the limits: {error or 'bad format'}") from None


def _built(kind: _Kind, values: Any) -> Any:
    """From the known fields. Later ones belong to a later release, and are passed over."""
    name = kind.message.__name__.lower()
    if not isinstance(values, list) or len(values) < len(kind.types):
        raise ProtocolError(f"a {name} needs {len(kind.types)} fields")
    known = []
    types = kind.types + kind.optional
    for field, value, allowed in zip(_fields_of(kind.message), values, types, strict=False):
        if type(value) not in allowed:
            raise ProtocolError(f"{name}.{field.name} cannot be of type {type(value).__name__}")
        if type(value) in (int, float) and not 0 <= value < math.inf:
            raise ProtocolError(f"{name}.{field.name} = {value} is negative or not finite")
        if isinstance(value, str) and not value.isprintable():
            value = ascii(value)
        known.append(tuple(value) if isinstance(value, list) else value)
    return kind.message(*known)


def _check_meaning(message: Message) -> None:
    if len(getattr(message, "ticket", bytes(4))) != 4:
        raise ProtocolError("a ticket must have four bytes")
    if isinstance(message, Answer):
        _check_answer(message)
    elif isinstance(message, Request):
        if not 0 < message.rate <= 1 or message.kbps == 0:
            raise ProtocolError("a request's rate must be in (0, 1], and its kbps above 0")
        if message.samples not in FORMATS or message.indices not in ("auto", *FORMS):
            raise ProtocolError(f"unknown formats {message.samples!r}, {message.indices!r}")
        if message.peaks > MOST_PEAKS:
            raise ProtocolError(f"a request is for at most {MOST_PEAKS} peaks")
    elif isinstance(message, Hello):
        if not all(isinstance(offer, str) for offer in message.offers):
            raise ProtocolError("hello.offers must be a list of names")
        for key, numbers in message.system.items():
            if not isinstance(numbers, list) or not _are_numbers(numbers):
                raise ProtocolError(f"hello.system[{key!r}] must be a list of finite numbers")


def _check_answer(answer: Answer) -> None:
    if isinstance(answer, Samples):
        findings = tuple(block.findings for block in answer.blocks if block.findings)
    else:
        findings = answer.findings
    if not all(isinstance(own, dict) and _are_numbers(own.values()) for own in findings):
        raise ProtocolError("findings must be maps of finite numbers")
    for name, value in (item for own in findings for item in own.items()):
        least, most = _FINDINGS.get(name, (-math.inf, math.inf))
        if not least <= value <= most:
            raise ProtocolError(f"the finding {name} = {value:g} is outside {least:g} to {most:g}")
    if isinstance(answer, Encoded) and not all(type(one) is bytes for one in answer.payloads):
        raise ProtocolError("payloads must be a list of buffers")
    if (answer.effort or 0) > _MOST_EFFORT:
        raise ProtocolError(f"an effort is at most {_MOST_EFFORT}")


def _are_numbers(values: Collection[Any]) -> bool:
    """Without a Python loop: a thousand nodes each send thousands of them."""
    return set(map(type, values)) <= {int, float} and all(map(math.isfinite, values))


def difference(ours: Description, theirs: Description) -> str | None:
    """How a node's system departs from the centre's, beyond rounding on another machine."""
    for key, numbers in ours.items():
        other = theirs.get(key, [])
        if other == numbers:
            continue
        if len(other) != len(numbers):
            return f"{key} has {len(other)} numbers at the node and {len(numbers)} at the centre"
        for place, (own, given) in enumerate(zip(numbers, other, strict=True)):
            slack = 1e-12 if key.endswith("_s") else 1e-6
            if not math.isclose(own, given, rel_tol=1e-9, abs_tol=slack):
                name = key if len(numbers) == 1 else f"{key}[{place}]"
                return f"{name} is {given:.12g} at the node and {own:.12g} at the centre"
    return None
