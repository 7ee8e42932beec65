"""What a plan chooses between, and the bytes of each choice. Index sets go as seeds."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.protocol.messages import Compact, encode
from wsmimo.protocol.samples import value_size
from wsmimo.protocol.traffic import wire_size
from wsmimo.radar.arrays import Index
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.schemes import SCHEMES
from wsmimo.study.trials import system_of, transmit


@dataclass(frozen=True)
class Choice:
    scheme: str
    count: int  # Of each pair's entries, or of its peaks.
    samples: str = ""

    def settings(self, matrix_size: int) -> Json:
        if not SCHEMES[self.scheme].sends_entries:
            return {"sampling.scheme": self.scheme, "sampling.peaks": self.count}
        rounded = (float(f"{self.count / matrix_size:.{digits}g}") for digits in range(1, 17))
        return {
            "sampling.scheme": self.scheme,
            "sampling.rate": next(one for one in rounded if round(one * matrix_size) == self.count),
            "link.samples": self.samples,
            "link.indices": "seed",
        }


class SampleBytes:
    """The size of the nodes' messages, for any number of entries."""

    def __init__(self, scenario: Scenario, scheme: str) -> None:
        self._system = system = system_of(scenario)
        # What the nodes report beside their samples, such as frequency offsets, is measured once.
        probe = Choice(scheme, min(16, system.matrix_size), "q4")
        traffic = transmit(override(scenario, probe.settings(system.matrix_size)), 0, 0).traffic
        self._extra = np.array([row.wire_bytes for row in traffic]) - self._bare(probe)

    def of(self, choice: Choice) -> Index:
        """Each node's, in a CPI."""
        sizes: Index = self._bare(choice) + self._extra
        return sizes

    def most_entries(self, like: Choice, in_all: float, of_one: float = math.inf) -> int:
        """The most that keep all nodes together, and each one, within so many bytes."""

        def excess(count: int) -> float:
            sizes = self.of(Choice(like.scheme, count, like.samples))
            return float(max(sizes.sum() - in_all, sizes.max() - of_one))

        return bisect_right(range(1, self._system.matrix_size + 1), 0.0, key=excess)

    def _bare(self, choice: Choice) -> Index:
        step, width = 2 + value_size(choice.count, choice.samples), self._system.channel.width
        return np.array(
            [
                wire_size(
                    len(
                        encode(
                            Compact(bytes(4), node, 0, bytes(step * (len(transmitters) // width)))
                        )
                    )
                )
                for node, transmitters in self._system.transmitters_of.items()
            ]
        )
