"""The wire. What is public is the format in docs/protocol.md, and the error for breaking it."""

from wsmimo.protocol.errors import ProtocolError

__all__ = ["ProtocolError"]
