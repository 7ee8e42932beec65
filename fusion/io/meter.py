"""What the kernel has counted on each node's link, from the first request to the last answer."""

from collections.abc import Mapping

from wsmimo.protocol.network import Carried

_NOTHING = Carried(0, 0)


class Meter:
    """A node may have had several connections."""

    def __init__(self) -> None:
        self.has_started, self._cpis = False, 0
        self._before: Mapping[bytes, Carried] = {}
        self._totals: dict[int, Carried] = {}

    def start(self, counts: Mapping[bytes, Carried]) -> None:
        self.has_started, self._before = True, counts

    def add(self, counts: Mapping[bytes, Carried], nodes: Mapping[bytes | None, int]) -> None:
        """At the end of a CPI. `counts` and `nodes` are by peer."""
        for peer in counts.keys() & nodes.keys():
            total, before = (
                self._totals.get(nodes[peer], _NOTHING),
                self._before.get(peer, _NOTHING),
            )
            gained = (max(now - then, 0) for now, then in zip(counts[peer], before, strict=True))
            self._totals[nodes[peer]] = Carried(*map(sum, zip(total, gained, strict=True)))
        self._before, self._cpis = counts, self._cpis + 1

    def per_cpi(self) -> dict[int, Carried]:
        """By node. It is empty where the kernel gives no counts."""
        totals = dict(self._totals).items()
        return {node: Carried(up / self._cpis, down / self._cpis) for node, (up, down) in totals}
