"""Loops that make spectra over the pulses, in single precision, for `LANES` delays at once."""

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real, Unsigned
from wsmimo.radar.kernels.compiling import inlined, kernel
from wsmimo.radar.kernels.lanes import greater, load, power, quarter_turn, store

LANES = 16
WIDE = 3 * LANES  # The filter takes more at once, since each entry has a cost of its own.


@kernel("u4[:,::1], u4[::1], c16[::1], c8[::1], i8[::1], i8[:,:,::1], i8")
def filter_pulses(
    starts: Unsigned,
    columns: Unsigned,
    values: Complex,
    taps: Complex,
    origins: Index,
    spans: Index,
    per_sample: int,
) -> tuple[Complex, Index]:
    """The matched filter's output, (P, n, rows), for the n pulses that have entries.

    An entry in column l adds to row r through `taps[origins[p] + r - l * per_sample]`. Only the
    columns from `spans[p, c, 0]` up to `spans[p, c, 1]` reach the c-th `WIDE` rows. Also returns
    those pulses' numbers (P, n), where -1 marks an unused one.
    """
    pairs, pulses, most = starts.shape[0], starts.shape[1] - 1, 1
    numbers = np.full((pairs, pulses), -1)
    for pair in range(pairs):
        used = 0
        for pulse in range(pulses):
            for known in range(starts[pair, pulse], starts[pair, pulse + 1]):
                if spans[pair, 0, 0] <= columns[known] < spans[pair, -1, 1]:
                    numbers[pair, used] = pulse
                    used += 1
                    break
        most = max(most, used)
    rows, one = spans.shape[1] * WIDE, np.uint64(1)
    output, zero = np.empty((pairs, most, rows), np.complex64), 0.0 * load(taps, 0, LANES)
    for pair, place in np.ndindex(pairs, most):
        pulse, begin, end = int(numbers[pair, place]), np.uint64(0), np.uint64(0)
        if pulse >= 0:
            begin, end = np.uint64(starts[pair, pulse]), np.uint64(starts[pair, pulse + 1])
        for chunk in range(spans.shape[1]):
            while begin < end and columns[begin] < spans[pair, chunk, 0]:
                begin += one
            origin, limit, entry = origins[pair] + chunk * WIDE, spans[pair, chunk, 1], begin
            first_i = first_q = second_i = second_q = third_i = third_q = zero
            while entry < end and columns[entry] < limit:
                tap, value = origin - columns[entry] * per_sample, values[entry]
                first, second = load(taps, tap, LANES), load(taps, tap + LANES, LANES)
                third = load(taps, tap + 2 * LANES, LANES)
                first_i, first_q = first_i + value.real * first, first_q + value.imag * first
                second_i, second_q = second_i + value.real * second, second_q + value.imag * second
                third_i, third_q = third_i + value.real * third, third_q + value.imag * third
                entry += one
            row = (pair * most + place) * rows + chunk * WIDE
            store(output, row, first_i + quarter_turn(first_q))
            store(output, row + LANES, second_i + quarter_turn(second_q))
            store(output, row + 2 * LANES, third_i + quarter_turn(third_q))
    return output, numbers


@inlined
def _transform(work: Complex, turns: Complex) -> None:
    """Each lane's FFT in place, from inputs in bit-reversed order: Cooley and Tukey's, radix 4.

    `turns` are exp(-j 2 pi n / size), for a size that is a multiple of the transform's.
    """
    step = LANES
    if len(work) // LANES & 0xAAAAAAAA:  # An odd power of two starts with radix 2.
        for n in range(0, len(work), 2 * LANES):
            even, odd = load(work, n, LANES), load(work, n + LANES, LANES)
            store(work, n, even + odd)
            store(work, n + LANES, even - odd)
        step *= 2
    while step < len(work):
        stride = len(turns) * LANES // (4 * step)
        for k in range(step // LANES):
            once, twice, thrice = turns[k * stride], turns[2 * k * stride], turns[3 * k * stride]
            n = k * LANES
            while n < len(work):
                a, b = load(work, n, LANES), twice * load(work, n + step, LANES)
                c = once * load(work, n + 2 * step, LANES)
                d = thrice * load(work, n + 3 * step, LANES)
                upper, lower, outer, inner = a + b, a - b, c + d, quarter_turn(c - d)
                store(work, n, upper + outer)
                store(work, n + step, lower - inner)
                store(work, n + 2 * step, upper - outer)
                store(work, n + 3 * step, lower + inner)
                n += 4 * step
        step *= 4


@kernel("c8[:,:,::1], i8[:,::1], c8[::1], i8[::1], i8[::1], f4[:,::1]")
def doppler_power(
    filtered: Complex, pulses: Index, turns: Complex, order: Index, bins: Index, scales: Real
) -> tuple[Real, Real]:
    """scale * |DFT over the pulses|^2, (P, bins, rows); and each row's highest value, (P, rows).

    The DFT has `len(turns)` = m N points, and is made of m FFTs of N points, whose inputs go in
    `order`. Bin m k + s is output k of the pulses times turns[pulse * s].
    Only `bins`, a range, are kept.
    """
    (pairs, most, width), rows = filtered.shape, scales.shape[1]
    size, length = len(turns), len(order)
    maps, highest = np.empty((pairs, len(bins), rows), np.float32), np.zeros_like(scales)
    room, shifts = np.empty(length * LANES + 8, np.complex64), size // length
    skipped = -np.int64(room.ctypes.data) // 8 % 8  # Lanes are quicker on whole cache lines.
    work, zero = room[skipped : skipped + length * LANES], 0.0 * load(filtered, 0, LANES)
    turn_of = np.empty((shifts, pulses.shape[1]), np.complex64)
    for shift, pulse in np.ndindex(*turn_of.shape):
        turn_of[shift, pulse] = turns[pulse * shift % size]
    for pair, chunk, shift in np.ndindex(pairs, rows // LANES, shifts):
        row, own, own_map, own_turns = chunk * LANES, filtered[pair], maps[pair], turn_of[shift]
        for n in range(length):
            store(work, n * LANES, zero)
        for place in range(most):
            if pulses[pair, place] < 0:
                break
            number = np.uint64(pulses[pair, place])
            first = order[number & np.uint64(length - 1)] * LANES
            turned = own_turns[number] * load(own, place * width + row, LANES)
            store(work, first, load(work, first, LANES) + turned)
        _transform(work, turns)
        scale, top = load(scales[pair], row, LANES), load(highest[pair], row, LANES)
        column = (shift - bins[0]) % shifts
        output = (bins[0] + column) // shifts
        while column < len(bins):
            cells = power(load(work, (output & (length - 1)) * LANES, LANES), scale)
            store(own_map, column * rows + row, cells)
            top, column, output = greater(top, cells), column + shifts, output + 1
        store(highest[pair], row, top)
    return maps, highest


@kernel("c8[:,:,::1], i8[:,::1], f4[:,:,::1], f4[:,::1]")
def direct_power(filtered: Complex, pulses: Index, waves: Real, scales: Real) -> tuple[Real, Real]:
    """The same for few pulses, by the DFT's own sum, for the bins from 1 - h to h - 1.

    `waves` (Q, h + 1, 2) are the cosines and sines of bins 0 to h. Opposite bins share them.
    """
    (pairs, most, width), rows, half = filtered.shape, scales.shape[1], waves.shape[1] - 1
    maps, highest = np.empty((pairs, 2 * half - 1, rows), np.float32), np.zeros_like(scales)
    zero = 0.0 * load(filtered, 0, LANES)
    for pair, chunk in np.ndindex(pairs, rows // LANES):
        row, own, own_map, used = chunk * LANES, filtered[pair], maps[pair], 0
        while used < most and pulses[pair, used] >= 0:
            used += 1
        scale, top = load(scales[pair], row, LANES), load(highest[pair], row, LANES)
        for n in range(0, half, 2):  # Two bins at a time share each load.
            even = odd = next_even = next_odd = zero
            for place in range(used):
                pulse, lanes = np.uint64(pulses[pair, place]), load(own, place * width + row, LANES)
                even, odd = even + waves[pulse, n, 0] * lanes, odd + waves[pulse, n, 1] * lanes
                next_even += waves[pulse, n + 1, 0] * lanes
                next_odd += waves[pulse, n + 1, 1] * lanes
            for away in range(n, min(n + 2, half)):
                above = power(even - quarter_turn(odd), scale)
                below = power(even + quarter_turn(odd), scale)
                store(own_map, (half - 1 + away) * rows + row, above)
                store(own_map, (half - 1 - away) * rows + row, below)
                top, even, odd = greater(top, greater(above, below)), next_even, next_odd
        store(highest[pair], row, top)
    return maps, highest


@kernel("c8[:,:,::1], c8[:,:,::1], f4[:,::1]")
def factor_power(spectra: Complex, filtered: Complex, scales: Real) -> tuple[Real, Real]:
    """The same for matrices of rank K, from `spectra` (P, bins, K) and `filtered` (P, K, width)."""
    (pairs, bins, rank), rows, width = spectra.shape, scales.shape[1], filtered.shape[2]
    maps, highest = np.empty((pairs, bins, rows), np.float32), np.zeros_like(scales)
    for pair, chunk in np.ndindex(pairs, rows // LANES):
        row, own, own_map, slow = chunk * LANES, filtered[pair], maps[pair], spectra[pair]
        scale, top = load(scales[pair], row, LANES), load(highest[pair], row, LANES)
        for column in range(bins):
            total = slow[column, 0] * load(own, row, LANES)
            for k in range(1, rank):
                total = total + slow[column, k] * load(own, k * width + row, LANES)
            cells = power(total, scale)
            store(own_map, column * rows + row, cells)
            top = greater(top, cells)
        store(highest[pair], row, top)
    return maps, highest
