"""The protocol's own error."""


class ProtocolError(ValueError):
    """Bytes or a peer broke the rules of docs/protocol.md; the message says which."""


class BadRequest(ProtocolError):
    """A node cannot do what it is asked. It says so, where it would pass over other faults."""
