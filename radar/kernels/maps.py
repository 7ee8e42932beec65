"""Loops that make range-Doppler maps, and search them. They work in single precision."""

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real, Unsigned
from wsmimo.radar.kernels.compiling import kernel


@kernel
def filter_pulses(
    starts: Unsigned,
    columns: Unsigned,
    values: Complex,
    taps: Real,
    tops: Index,
    spans: Index,
    rows: int,
) -> tuple[Complex, Index]:
    """The matched filter's output at `rows` delays, for the pulses that have entries in the gate.

    An entry in column l adds to the `spans[p, l, 1]` numbers from `spans[p, l, 0]` of its pulse's
    interleaved output. It adds I times `taps[0]`, and Q times `taps[1]`, from `tops[p, l]` on.
    Returns (P, n, rows), and each of those pulses' numbers (P, n), where -1 marks an unused one.
    """
    pairs, pulses = starts.shape[0], starts.shape[1] - 1
    numbers, most = np.full((pairs, pulses), -1), 1
    for pair in range(pairs):
        used = 0
        for row in range(pulses):
            for entry in range(starts[pair, row], starts[pair, row + 1]):
                if spans[pair, columns[entry], 1]:
                    numbers[pair, used] = row
                    used += 1
                    break
        most = max(most, used)
    output = np.zeros((pairs, most, 2 * rows), np.float32)
    for pair, place in np.ndindex(pairs, most):
        row, own = int(numbers[pair, place]), output[pair, place]
        if row < 0:
            continue
        for entry in range(starts[pair, row], starts[pair, row + 1]):
            column = columns[entry]
            first, top = np.uint64(spans[pair, column, 0]), np.uint64(tops[pair, column])
            real, imaginary = np.float32(values[entry].real), np.float32(values[entry].imag)
            for n in range(np.uint64(spans[pair, column, 1])):
                own[first + n] += real * taps[0, top + n] + imaginary * taps[1, top + n]
    return output.view(np.complex64), numbers[:, :most].copy()


@kernel
def doppler_power(filtered: Complex, pulses: Index, waves: Real, scales: Real) -> Real:
    """scale * |sum over pulses of filtered * exp(-j angle)|^2: (P, n, rows) to (P, rows, bins).

    `waves` (Q, 2 h) has the cosines of bins 0 to h - 1, and then their sines. Opposite Dopplers
    share them, which quarters the work.
    """
    half, rows = waves.shape[1] // 2, scales.shape[1]
    power = np.empty((len(filtered), rows, 2 * half - 1), np.float32)
    for pair in range(len(filtered)):
        used = max((pulses[pair] >= 0).sum(), 1)
        sums = np.dot(filtered[pair, :used].view(np.float32).T, waves[pulses[pair, :used]])
        for row in range(rows):
            real, imaginary, own = sums[2 * row], sums[2 * row + 1], power[pair, row]
            scale, above, below = scales[pair, row], own[half - 1 :], own[half - 1 :: -1]
            even_i, odd_i, even_q, odd_q = (
                real[:half],
                real[half:],
                imaginary[:half],
                imaginary[half:],
            )
            for n in range(half):
                above[n] = scale * ((even_i[n] + odd_q[n]) ** 2 + (even_q[n] - odd_i[n]) ** 2)
            for n in range(half):
                below[n] = scale * ((even_i[n] - odd_q[n]) ** 2 + (even_q[n] + odd_i[n]) ** 2)
    return power


@kernel
def score_positions(profiles: Real, delays: Real, per_sample: int, shifts: Real) -> Real:
    """The sum over pairs of the profile (P, rows) in row `delay * per_sample + shift`: (n,)."""
    scores, last = np.zeros(len(delays), np.float32), profiles.shape[1] - 1
    for point in range(len(delays)):
        total = np.float32(0)
        for pair in range(len(profiles)):
            row = min(max(int(delays[point, pair] * per_sample + shifts[pair]), 0), last)
            total += profiles[pair, np.uint32(row)]
        scores[point] = total
    return scores


@kernel
def score_boxes(
    power: Real, rows: Index, slopes: Real, velocities: Real, reach: int, lowest: int, wraps: bool
) -> Real:
    """The sum over pairs of the highest map value within `reach` bins of each box: (n, m).

    Position i lies in `rows[i]` (P,) of the maps. A velocity v of its m, `velocities[i]` (D, m),
    lies in bin `slopes[i] @ v`, where the maps start at bin `lowest`.
    """
    count, bins = velocities.shape[2], power.shape[2]
    scores = np.zeros((len(rows), count), np.float32)
    highest, padded = np.empty(bins, np.float32), np.empty(bins + 2 * reach, np.float32)
    places = np.empty(count, np.float32)
    for box, pair in np.ndindex(*rows.shape):
        spectrum = power[pair, rows[box, pair]]
        if reach:
            for n in range(bins):
                padded[reach + n] = highest[n] = spectrum[n]
            for n in range(reach):
                padded[n] = spectrum[(n - reach) % bins] if wraps else 0
                padded[bins + reach + n] = spectrum[n % bins] if wraps else 0
            for shift in range(2 * reach + 1):
                shifted = padded[shift:]
                for n in range(bins):
                    highest[n] = shifted[n] if shifted[n] > highest[n] else highest[n]
            spectrum = highest
        places[:] = 0.5 - lowest
        for axis in range(slopes.shape[2]):
            slope, along = np.float32(slopes[box, pair, axis]), velocities[box, axis]
            for n in range(count):
                places[n] += slope * along[n]
        if wraps:
            for n in range(count):
                places[n] -= np.floor(places[n] / np.float32(bins)) * np.float32(bins)
        for n in range(count):
            scores[box, n] += spectrum[np.uint32(min(max(int(places[n]), 0), bins - 1))]
    return scores


@kernel
def delay_misfits(delays: Real, wanted: Real, weights: Real) -> Real:
    """The sum over pairs of weight * (delay - wanted)^2: (n, P) to (n,)."""
    misfits = np.zeros(len(delays), np.float32)
    for point in range(len(delays)):
        total = np.float32(0)
        for pair in range(len(wanted)):
            total += weights[pair] * (delays[point, pair] - wanted[pair]) ** 2
        misfits[point] = total
    return misfits


@kernel
def row_maxima(power: Real) -> Real:
    """Each delay's highest value over Doppler: (P, rows, bins) to (P, rows). None is negative."""
    highest = np.empty(power.shape[:2], np.int32)
    # Such floats are ordered as their bits are, and a maximum of integers can use vectors.
    bits = power.view(np.int32)
    for pair, row in np.ndindex(*highest.shape):
        own, most = bits[pair, row], np.int32(0)
        for n in range(len(own)):
            most = max(most, own[n])
        highest[pair, row] = most
    return highest.view(np.float32)
