"""Loops that measure the residual where an echo lies, in the gate.

That is the columns from `spans[p, 0]` up to `spans[p, 1]`.
"""

import math

import numpy as np

from wsmimo.radar.arrays import Complex, Flags, Index, Real
from wsmimo.radar.kernels.compiling import inlined, kernel


@kernel("c16[:,::1], c16[:,::1], f8[:,::1], i8, i8[:,::1]")
def weighted_level(
    shapes: Complex, sums: Complex, counts: Real, removed: int, spans: Index
) -> tuple[Real, Real]:
    """An entry's power, and the number of independent columns behind it: (P, L) thrice to (P,).

        level = sum of w |sums|^2 / sum of w n        columns = (sum of w)^2 / sum of w^2

    w = |shape|^2 weighs a column, which has n = `counts` - `removed` degrees of freedom, if any.
    """
    levels, cells = np.empty(len(spans)), np.empty(len(spans))
    for pair in range(len(spans)):
        energy = entries = total = squares = 0.0
        for column in range(np.uint64(spans[pair, 0]), np.uint64(spans[pair, 1])):
            shape, own, dof = (
                shapes[pair, column],
                sums[pair, column],
                counts[pair, column] - removed,
            )
            if dof > 0:
                weight = shape.real**2 + shape.imag**2
                energy += weight * (own.real**2 + own.imag**2)
                entries += weight * dof
                total += weight
                squares += weight * weight
        levels[pair], cells[pair] = energy / max(entries, 1e-9), total**2 / max(squares, 1e-30)
    return levels, cells


@kernel("c16[:,::1], c16[:,::1], i8[:,::1]")
def free_slopes(shapes: Complex, slopes: Complex, spans: Index) -> Complex:
    """What each shape leaves of its slope, and zero outside the gate: (P, L) twice to (P, L)."""
    free = np.zeros_like(slopes)
    for pair in range(len(spans)):
        gate = range(np.uint64(spans[pair, 0]), np.uint64(spans[pair, 1]))
        along, energy = 0j, 1e-30
        for column in gate:
            along += shapes[pair, column].conjugate() * slopes[pair, column]
            energy += shapes[pair, column].real ** 2 + shapes[pair, column].imag ** 2
        along = complex(along.real / energy, along.imag / energy)
        for column in gate:
            free[pair, column] = slopes[pair, column] - along * shapes[pair, column]
    return free


@kernel("c16[:,::1], f8[:,::1], c16[:,::1]")
def score_scatter(amplitudes: Complex, norms: Real, sums: Complex) -> tuple[Real, Real]:
    """The noise that the pulses' scores show, and its independent cells: (P, Q) thrice to (P,).

    A pulse scores Re(conj(amplitude) sum), with a variance of |amplitude|^2 norm / 2 at unit noise.
    What all pulses share is an offset, and is taken off.
    """
    levels, cells = np.empty(len(sums)), np.empty(len(sums))
    scores, variances = np.empty(sums.shape[1]), np.empty(sums.shape[1])
    for pair in range(len(sums)):
        total, expected, squares, scatter = 0.0, 1e-300, 1e-300, 0.0
        for row in range(len(scores)):
            amplitude, own = amplitudes[pair, row], sums[pair, row]
            scores[row] = amplitude.real * own.real + amplitude.imag * own.imag
            variances[row] = (amplitude.real**2 + amplitude.imag**2) * norms[pair, row] / 2
            total, expected = total + scores[row], expected + variances[row]
            squares += variances[row] ** 2
        for row in range(len(scores)):
            scatter += (scores[row] - total / expected * variances[row]) ** 2
        # A real score is half a complex cell.
        levels[pair], cells[pair] = scatter / expected, expected**2 / squares / 2
    return levels, cells


@kernel("f4[:,:,::1], f4[:,:,::1], i8[::1], i8[:,::1]")
def raise_to_mirrors(floors: Real, power: Real, rows: Index, columns: Index) -> None:
    """Raise each floor (P, bins, rows) to half the power at its mirror images about an echo.

    The echo lies in `rows` (P,), and `columns` (P, bins) are the bins' images.
    """
    last = power.shape[2] - 1
    for pair, column in np.ndindex(*columns.shape):
        image = columns[pair, column]
        for row in range(last + 1):
            in_delay = power[pair, column, min(max(2 * int(rows[pair]) - row, 0), last)]
            half = np.float32(0.5) * max(in_delay, power[pair, image, row])
            floors[pair, column, row] = max(floors[pair, column, row], half)


@kernel("f8[::1], f8[::1], b1[::1], f8[:,::1], f8")
def above_chance(levels: Real, cells: Real, used: Flags, limits: Real, step: float) -> Flags:
    """Which levels, each a mean of so many unit exponentials, are too high alone or all together.

    `limits` (2, n) are the logarithms of the highest sum for one pair and for all that are `used`.
    Limit i is for exp(i step) / 2 cells.
    """
    raised, pooled, all_cells = np.empty(len(levels), np.bool_), 0.0, 0.0
    for pair in range(len(levels)):
        count = max(cells[pair], 0.5)
        limit = _limit(limits[0], count, step)
        raised[pair] = count * levels[pair] > limit
        if used[pair]:
            # One pair alone must not raise the floor of all the others.
            pooled += min(count * levels[pair], limit)
            all_cells += count
    if all_cells and pooled > _limit(limits[1], all_cells, step):
        raised[:] = True
    return raised


@inlined
def _limit(limits: Real, cells: float, step: float) -> float:
    place = math.log(2 * cells) / step
    below = min(max(int(place), 0), len(limits) - 2)
    return math.exp(limits[below] + (place - below) * (limits[below + 1] - limits[below]))
