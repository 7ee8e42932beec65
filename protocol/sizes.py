"""The sizes that both ends know, and that a compact answer leaves out."""

from typing import NamedTuple


class Sizes(NamedTuple):
    pulses: int
    window: int
    echo_columns: int

    @property
    def size(self) -> int:
        return self.pulses * self.window
