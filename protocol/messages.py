"""The messages, and their form on the wire: one msgpack array, [version, kind, fields...]."""

import math
from dataclasses import dataclass, fields
from types import NoneType
from typing import Any

import msgpack

from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.indices import FORMS
from wsmimo.protocol.samples import FORMATS

VERSION = 1
# A description of 1,000 transmitters and 1,000 receivers fits twice over.
MAX_CONTROL_BYTES = 2**18
_MAX_ITEMS = 4096
_MAX_TEXT = 1000

Description = dict[str, list[float]]


@dataclass(frozen=True)
class Hello:
    node: int
    system: Description
    cpis: int | None  # How many the node has; None for no end.


@dataclass(frozen=True)
class Welcome:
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


@dataclass(frozen=True)
class Block:
    """One pair's entries."""

    transmitter: int
    count: int
    form: str
    indices: bytes
    scale: float
    values: bytes


@dataclass(frozen=True)
class Samples:
    ticket: bytes
    node: int
    cpi: int
    format: str
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class Ping:
    pass


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Bye:
    failure: str | None = None


Message = Hello | Welcome | Refuse | Request | Samples | Ping | Stop | Bye


@dataclass(frozen=True)
class _Kind:
    message: type[Message]
    types: tuple[tuple[type, ...], ...] = ()  # What each of its fields may be.


# By the number that stands for each on the wire. A number is never changed or used again.
_KINDS = {
    0: _Kind(Hello, ((int,), (dict,), (int, NoneType))),
    1: _Kind(Welcome),
    2: _Kind(Refuse, ((str,),)),
    3: _Kind(
        Request, ((bytes,), (int,), (int,), (float, int), (str,), (str,), (float, int, NoneType))
    ),
    4: _Kind(Samples, ((bytes,), (int,), (int,), (str,), (list,))),
    5: _Kind(Ping),
    6: _Kind(Stop),
    7: _Kind(Bye, ((str, NoneType),)),
}
_NUMBERS = {kind.message: number for number, kind in _KINDS.items()}
_BLOCK = ((int,), (int,), (str,), (bytes,), (float, int), (bytes,))


def kind_of(message: Message) -> str:
    return type(message).__name__.lower()


def encode(message: Message) -> bytes:
    def listed(item: Any) -> list[Any]:
        values = (getattr(item, field.name) for field in fields(item))
        return [_clip(value) if isinstance(value, str) else value for value in values]

    body = [VERSION, _NUMBERS[type(message)], *listed(message)]
    return bytes(msgpack.packb(body, default=listed, use_single_float=type(message) is Samples))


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
    kind, types = _KINDS[body[1]].message, _KINDS[body[1]].types
    values = _checked(kind, body[2:], types)
    if kind is Samples:
        values[-1] = tuple(Block(*_checked(Block, block, _BLOCK)) for block in values[-1])
    message = kind(*values)
    _check_meaning(message)
    return message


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


def _checked(kind: Any, values: Any, types: tuple[tuple[type, ...], ...]) -> list[Any]:
    """The known fields. Later ones belong to a later release, and are passed over."""
    name = kind.__name__.lower()
    if not isinstance(values, list) or len(values) < len(types):
        raise ProtocolError(f"a {name} needs {len(types)} fields")
    for field, value, allowed in zip(fields(kind), values, types, strict=False):
        if type(value) not in allowed:
            raise ProtocolError(f"{name}.{field.name} cannot be of type {type(value).__name__}")
        if isinstance(value, int | float) and not 0 <= value < math.inf:
            raise ProtocolError(f"{name}.{field.name} = {value} is negative or not finite")
        if isinstance(value, str) and not value.isprintable():
            values[values.index(value)] = ascii(value)
    return values[: len(types)]


def _check_meaning(message: Message) -> None:
    if isinstance(message, Request | Samples) and len(message.ticket) != 4:
        raise ProtocolError("a ticket must have four bytes")
    if isinstance(message, Request):
        if not 0 < message.rate <= 1 or message.kbps == 0:
            raise ProtocolError("a request's rate must be in (0, 1], and its kbps above 0")
        if message.samples not in FORMATS or message.indices not in ("auto", *FORMS):
            raise ProtocolError(f"unknown formats {message.samples!r}, {message.indices!r}")
    if isinstance(message, Hello):
        for key, numbers in message.system.items():
            if not isinstance(numbers, list) or not all(
                type(number) in (int, float) and math.isfinite(number) for number in numbers
            ):
                raise ProtocolError(f"hello.system[{key!r}] must be a list of finite numbers")


def difference(ours: Description, theirs: Description) -> str | None:
    """How a node's system departs from the centre's, beyond rounding on another machine."""
    for key, numbers in ours.items():
        other = theirs.get(key, [])
        if len(other) != len(numbers):
            return f"{key} has {len(other)} numbers at the node and {len(numbers)} at the centre"
        for place, (own, given) in enumerate(zip(numbers, other, strict=True)):
            slack = 1e-12 if key.endswith("_s") else 1e-6
            if not math.isclose(own, given, rel_tol=1e-9, abs_tol=slack):
                name = key if len(numbers) == 1 else f"{key}[{place}]"
                return f"{name} is {given:.12g} at the node and {own:.12g} at the centre"
    return None
