"""The protocol's own error."""


class ProtocolError(ValueError):
    """Bytes or a peer broke the rules of docs/protocol.md; the message says which."""
