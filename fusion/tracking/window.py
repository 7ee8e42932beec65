"""The integration window: the last CPIs' evidence, and its sums along each pair's possible echoes.

A Doppler bin has a known range rate, so its row of delays can be shifted to a common time without
knowing the geometry. Adding the shifted maps is a Hough transform, after Carlson, Evans and Wilson
(1994), in which Doppler gives each line's slope. The sums have a bin for every alias, since
aliases differ in range rate. P counts the pairs.

If sites move, the maps are also shifted so that the echo of a still point in the middle of the
area, their *anchor*, stays in one cell. This is motion compensation to the scene's centre.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wsmimo.fusion.tracking.evidence import Evidence, get_axes, locate_echoes, pad_maps, read_cells
from wsmimo.fusion.tracking.floors import WindowFloors, estimate_floors
from wsmimo.fusion.tracking.site_history import SiteHistory
from wsmimo.fusion.tracking.thresholds import WindowRule
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.fitting.maps import build_filter_bank, count_doppler_reach
from wsmimo.radar.model.system import System


class Window:
    """A ring of the last CPIs' evidence. CPI n lies in slot n modulo the window's length."""

    def __init__(self, rule: WindowRule) -> None:
        self.rule, bank, pairs = rule, build_filter_bank(rule.system), len(rule.system.pairs)
        self._excess = np.zeros((rule.cpis, pairs, len(bank.bins), bank.rows), np.float32)
        self._row_offsets, self._variances = np.zeros((2, rule.cpis, pairs))
        self._anchors = np.zeros((rule.cpis, pairs, 2))
        self._doppler_reach = count_doppler_reach(rule.system)
        self._segment_sums: dict[int, tuple[Real, Real]] = {}  # The results of `_sum_segment`.
        self.sites = SiteHistory(rule.system, rule.cpis)
        self.cpis: Index = np.zeros(0, np.intp)  # Those that it holds, ascending.
        self.floors = WindowFloors(np.ones(self._excess.shape[1:], np.float32))

    def add(self, cpi: int, evidence: Evidence) -> None:
        """Store a CPI's evidence, and forget the segments that have left the window."""
        rule, slot = self.rule, cpi % self.rule.cpis
        self._make_room(evidence)
        self._excess[slot] = pad_maps(evidence.excess, *self._excess.shape[2:])
        self._row_offsets[slot], self._variances[slot] = evidence.row_offsets, evidence.variances
        self._anchors[slot] = _locate_anchors(evidence.system, evidence.row_offsets)
        self.sites.add(cpi, evidence.system)
        latest = cpi // rule.segment_cpis
        first = latest - rule.segments + 1
        self.cpis = np.append(self.cpis[self.cpis >= first * rule.segment_cpis], cpi)
        self._segment_sums = {n: s for n, s in self._segment_sums.items() if first <= n < latest}

    @property
    def unwrapped_bins(self) -> Index:
        """The Doppler bins that targets in the area can have, with aliases counted apart."""
        return np.arange(-self._doppler_reach, self._doppler_reach + 1)

    @property
    def pairs_with_data(self) -> Index:
        """The pairs that gave evidence in any CPI of the window."""
        return np.flatnonzero(self._variances[self.cpis % self.rule.cpis].any(axis=0))

    @property
    def middle_cpi(self) -> float:
        """The middle of the middle segment, to which `sum_lines` shifts the maps."""
        return self._locate_segment(self._middle_segment)

    def blank_path(self, cells: Real, reach_cells: tuple[float, float]) -> None:
        """Erase a target's echoes from the window, given their cell coordinates (CPIs, P, 2)."""
        for slot, echoes in zip(self.cpis % self.rule.cpis, cells, strict=True):
            arrays = self._excess[slot], self._row_offsets[slot], self._variances[slot]
            Evidence(self.rule.system, *arrays).blank_cells(echoes, reach_cells)
        self._segment_sums = {}

    def update_floors(self, clutter_basis: Real) -> None:
        """Estimate the floors anew, from the mean of the window's maps."""
        count, in_window = len(self.cpis), np.zeros(self.rule.cpis, np.float32)
        in_window[self.cpis % self.rule.cpis] = 1 / count
        mean = np.tensordot(in_window, self._excess, 1)
        self.floors = estimate_floors(self.rule.system, mean, count, clutter_basis)

    def sum_lines(self, system: System) -> Real:
        """Return the mean power over the floors along the echo that passes through each cell.

        The result is (P, unwrapped bins, rows), on the axes of `system`, which must be that of
        `middle_cpi`. Each cell takes the best of the steady drifts in Doppler that an acceleration
        can give.
        """
        anchors, middle = _locate_anchors(system), self._middle_segment
        bins, rows = self.unwrapped_bins, np.arange(self._excess.shape[-1])
        drifts = range(-int(self.rule.drift_bins), int(self.rule.drift_bins) + 1)
        sums = np.zeros((len(drifts), len(system.pairs), len(bins), len(rows)), np.float32)
        for segment in np.unique(self.cpis // self.rule.segment_cpis).tolist():
            ahead, (maps, before) = segment - middle, self._sum_segment(segment)
            shifted = self._shift(maps, ahead * self.rule.segment_cpis, before, anchors)
            for total, drift in zip(sums, drifts, strict=True):
                low, high = max(-drift * ahead, 0), max(drift * ahead, 0)
                kept = max(len(bins) - low - high, 0)
                total[:, low : low + kept] += shifted[:, high : high + kept]
        floors = self.floors.look_up(system, rows[None, None], bins[None, :, None])
        power: Real = (1 + sums.max(axis=0) / len(self.cpis)) / floors
        return power

    def sum_paths(self, cells: Real) -> Real:
        """Return each pair's sum of power over its floor, (n, P), along n similar paths.

        `cells` (CPIs, P, 2, n) are the paths' cell coordinates. A blank cell counts as noise's
        mean. All paths take the mean floor along the first one.
        """
        system, slots = self.rule.system, self.cpis % self.rule.cpis
        rows = np.rint(cells[:, :, 0] + self._row_offsets[slots, :, None]).astype(np.intp)
        bins = np.rint(cells[:, :, 1]).astype(np.intp)
        numbers = slots[:, None] * len(system.pairs) + np.arange(len(system.pairs))
        excess = read_cells(system, self._excess, numbers[..., None], rows, bins).sum(axis=0)
        floors = self.floors.look_up(system, rows[..., 0].T, bins[..., 0].T).mean(axis=1)
        sums: Real = (excess.T + len(slots)) / floors
        return sums

    @property
    def _middle_segment(self) -> int:
        first, last = self.cpis[[0, -1]] // self.rule.segment_cpis
        return int(first + last) // 2

    def _locate_segment(self, segment: int) -> float:
        """Return a segment's middle, as a CPI number."""
        return (segment + 0.5) * self.rule.segment_cpis - 0.5

    def _sum_segment(self, segment: int) -> tuple[Real, Real]:
        """Return the sum of a segment's maps, unwrapped and shifted to its middle, with anchors."""
        if segment not in self._segment_sums:
            rule, bank = self.rule, get_axes(self.rule.system, self._excess)
            columns = bank.column_index(self.unwrapped_bins / bank.size)
            middle = self._locate_segment(segment)
            anchors, shifted = _locate_anchors(self.sites.place(middle)), []
            for cpi in self.cpis[self.cpis // rule.segment_cpis == segment].tolist():
                maps, before = self._excess[cpi % rule.cpis], self._anchors[cpi % rule.cpis]
                shifted.append(self._shift(maps[:, columns], cpi - middle, before, anchors))
            self._segment_sums[segment] = np.add.reduce(shifted), anchors
        return self._segment_sums[segment]

    def _shift(self, maps: Real, cpis: float, anchors: Real, new_anchors: Real) -> Real:
        """Move each echo in unwrapped maps to the cell that it had `cpis` CPIs earlier.

        The maps' `anchors` (P, 2) move to `new_anchors`. Every other echo also walks in delay, at
        the rate that its Doppler relative to the anchor gives.
        """
        system, (_, bin_count, rows) = self.rule.system, maps.shape
        bank, (moved_rows, moved_bins) = build_filter_bank(system), (anchors - new_anchors).T
        dopplers = (self.unwrapped_bins - new_anchors[:, 1:]) / bank.size
        rates = dopplers / system.cycles_per_mps[:, None] * system.cpi_s / system.cell_m
        shifts = np.rint(rates * bank.per_sample * cpis + moved_rows[:, None]).astype(np.intp)
        margin = min(int(np.abs(shifts).max()), rows)
        bin_shifts = np.rint(moved_bins).astype(np.intp)
        if not (margin or bin_shifts.any()):
            return maps
        padded = np.zeros((len(maps), bin_count, rows + 2 * margin), np.float32)
        padded[..., margin : margin + rows] = maps
        pairs, bins = np.indices(shifts.shape, sparse=True)
        bins = np.clip(bins + bin_shifts[:, None], 0, bin_count - 1)
        starts = np.clip(margin + shifts, 0, 2 * margin)
        shifted: Real = sliding_window_view(padded, rows, axis=2)[pairs, bins, starts]
        return shifted

    def _make_room(self, evidence: Evidence) -> None:
        """Enlarge the stored maps if the sites have moved to where the area needs more cells."""
        reach = max(self._doppler_reach, count_doppler_reach(evidence.system))
        bins, rows = map(max, self._excess.shape[2:], evidence.excess.shape[1:])
        if (reach, bins, rows) != (self._doppler_reach, *self._excess.shape[2:]):
            self._doppler_reach, self._segment_sums = reach, {}
            self._excess = pad_maps(self._excess, bins, rows)
            self.floors = WindowFloors(pad_maps(self.floors.levels, bins, rows, value=1.0))


def _locate_anchors(system: System, row_offsets: Real | None = None) -> Real:
    """Return the rows and bins (P, 2) of a still point in the middle of the area.

    Without `row_offsets`, the rows are those of the system's maps when no clock is off.
    """
    if row_offsets is None:
        row_offsets = build_filter_bank(system).compute_row_shifts() - 0.5
    middle = (system.low_m + system.high_m) / 2
    anchors: Real = locate_echoes(system, np.append(middle, 0 * middle)[None])[0][0]
    anchors[:, 0] += row_offsets
    return anchors
