"""Loops that look up positions and velocities in the pairs' maps, in single precision."""

import numpy as np

from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.kernels.compiling import inlined, kernel
from wsmimo.radar.kernels.lanes import greater, load, store


@kernel("f4[:,::1], f4[:,::1], i8, f8[::1]")
def score_positions(profiles: Real, delays: Real, per_sample: int, shifts: Real) -> Real:
    """The sum over pairs of the profile (P, rows) in row `delay * per_sample + shift`.

    `delays` are (P, n), and the scores (n,).
    """
    scores, last = np.zeros(delays.shape[1], np.float32), np.float32(profiles.shape[1] - 1)
    for pair in range(len(profiles)):
        own, profile, shift = delays[pair], profiles[pair], np.float32(shifts[pair])
        for point in range(len(own)):
            row = _clamped(own[point] * np.float32(per_sample) + shift, last)
            scores[point] += profile[np.uint32(row)]
    return scores


@kernel("f4[:,::1], i8[::1], f8, i8")
def distinct_points(delays: Real, ranked: Index, apart: float, most: int) -> Index:
    """The first `ranked` points that each lie over `apart` from all before, in some pair."""
    chosen, count = np.empty(most, np.int64), 0
    for point in ranked:
        for other in chosen[:count]:
            for pair in range(len(delays)):
                if abs(delays[pair, point] - delays[pair, other]) > apart:
                    break
            else:
                break
        else:
            chosen[count] = point
            count += 1
            if count == most:
                break
    return chosen[:count]


@kernel("f4[:,:,:], i8[:,::1], f8[:,:,::1], f4[:,::1], i8, i8, b1")
def score_velocities(
    power: Real,
    rows: Index,
    slopes: Real,
    velocities: Real,
    reach: int,
    lowest: int,
    wraps: bool,
) -> Real:
    """The scores of boxes at each of n positions with each of the `velocities` (D, m): (n, m).

    In map p a box lies in row `rows[p, position]` and bin `slopes[p, position] @ velocity`, where
    the maps start at bin `lowest`. It scores the sum over pairs of the highest value within
    `reach` bins.
    """
    (size, count), bins = velocities.shape, power.shape[2]
    scores, columns = np.zeros((rows.shape[1], count), np.float32), np.empty(count, np.float32)
    highest, whole = np.zeros(bins + 3 * reach + 32, np.float32), np.empty(count, np.uint32)
    for pair, place in np.ndindex(*rows.shape):
        spectrum = power[pair, rows[pair, place]]
        for n in range(bins):
            highest[np.uint64(reach + n)] = spectrum[n]
        for n in range(reach):
            highest[n] = highest[bins + n] if wraps else 0
            highest[bins + reach + n] = highest[reach + n] if wraps else 0
        width = 1  # Each round doubles the bins that an element is the highest of.
        while width <= 2 * reach:
            step = min(width, 2 * reach + 1 - width)
            for n in range(0, bins + 2 * reach - step, 16):
                store(highest, n, greater(load(highest, n, 16), load(highest, n + step, 16)))
            width += step
        for n in range(count):
            columns[n] = 0.5 - lowest
        for axis in range(size):
            slope = np.float32(slopes[pair, place, axis])
            for n in range(count):
                columns[n] += slope * velocities[axis, n]
        for n in range(count):
            whole[n] = _inside(columns[n], bins, wraps)
        own = scores[place]
        for n in range(count):
            own[n] += highest[whole[n]]
    return scores


@kernel("f4[:,:,:], i8[:,::1], f8[:,:,::1], i8[::1], f8[:,::1], i8, i8, b1")
def score_boxes(
    power: Real,
    rows: Index,
    slopes: Real,
    places: Index,
    velocities: Real,
    reach: int,
    lowest: int,
    wraps: bool,
) -> Real:
    """The same for a few boxes, each at the position `places[i]` and at `velocities[i]`: (n,)."""
    scores, bins = np.zeros(len(places)), power.shape[2]
    for pair in range(len(rows)):
        own = power[pair]
        for box in range(len(places)):
            place, middle = np.uint64(places[box]), 0.5 - lowest
            for axis in range(velocities.shape[1]):
                middle += slopes[pair, place, axis] * velocities[box, axis]
            row, column = (
                np.uint64(rows[pair, place]),
                int(_inside(np.float32(middle), bins, wraps)),
            )
            highest = np.float32(0)
            for n in range(max(column - reach, 0), min(column + reach + 1, bins)):
                value = own[row, np.uint64(n)]
                highest = highest if highest > value else value
            if wraps:
                for n in range(column - reach, 0):
                    highest = max(highest, own[row, bins + n])
                for n in range(column + reach + 1 - bins):
                    highest = max(highest, own[row, n])
            scores[box] += highest
    return scores


@inlined
def _inside(column: np.float32, bins: int, wraps: bool) -> np.int32:
    size = np.float32(bins)
    if wraps:
        column -= np.floor(column / size) * size
    return _clamped(column, size - np.float32(1))


@inlined
def _clamped(index: np.float32, last: np.float32) -> np.int32:
    """From 0 to `last`. NaN fails both comparisons, and so gives 0."""
    index = index if index > 0 else np.float32(0)
    return np.int32(index if index < last else last)
