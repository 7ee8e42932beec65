"""The interference that a target must stand out from, estimated from the residual around it.

No real echo is the model's. Whatever modulates it from pulse to pulse spreads it in Doppler at its
own delay, and whatever reshapes it spreads it in delay at its own Doppler. So beside a stronger
target, a candidate's echo is split into parts, and each part is weighed against its own floor.

The parts come from an orthonormal basis in slow time and one in fast time, each in this order:

    0  the stronger echo
    1  its slope, by Doppler or by delay
    2  what the candidate adds to those
    3  what the candidate's mirror image about the stronger echo adds
    4+ what the cells beside the candidate and its mirror image add

Part (i, j) is slow vector i times fast vector j. Parts (0, 0), (1, 0) and (0, 1) belong to the
stronger target, which a small error in a clock, a site or an oscillator moves. Part (2, 0) is what
a modulation gives, (0, 2) what a reshaping gives, and the rest need both at once. Vectors 3 and up
are the reference cells of a CFAR detector: a second target leaves nothing in them.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammainccinv

from wsmimo.fusion.detection.residual import Residual
from wsmimo.radar.arrays import Complex, Flags, Real, identity, squared
from wsmimo.radar.fitting.atoms import fast_shapes
from wsmimo.radar.fitting.maps import MatchedFilter
from wsmimo.radar.kernels.echoes import tones
from wsmimo.radar.kernels.floors import above_chance
from wsmimo.radar.model.echoes import (
    wrapped,
)

# The reference cells, from the candidate and from its mirror image.
_BESIDE = np.array([-1.0, 1.0])
REFERENCES = 1 + 2 * len(_BESIDE)
_FIRST_REFERENCE = 3
# As indices into (P, slow, fast): the parts (1, 0) and (0, 1), and the parts (2, 0) and (0, 2).
_SHIFTS = np.s_[:, [1, 0], [0, 1]]
_SIDEBANDS = np.s_[:, [2, 0], [0, 2]]
# Derived: how often noise alone raises a floor, in all pairs together and in one by itself.
_POOLED_CHANCE = 0.01
_OWN_CHANCE = 1e-3
_LIMIT_STEP = 0.04  # In the logarithm of the cells. Derived: interpolation then errs by under 1e-4.
# Derived: two parts of noise alone have a mean over 5 in one pair of 2,000.
_UNEXPLAINED, _SOME_PAIRS = 5, 0.2
_MOST_LENDERS = 32  # Pairs whose residual is a reference for the others: a limit on time.
_NOISE_MARGIN = 2  # Taken off a borrowed cell, whose noise has a mean of 1, before it is scaled up.
SHORT_CODE = 16  # Samples. Derived: a mean over fewer columns is uncertain by over a quarter.


def noise_at_doppler(residual: Residual, target: int) -> tuple[Real, Real]:
    """The residual's power at a target's Doppler and around its delay, and its dof: (P,) each.

    Clutter that sways, and what is left of a tone, lie along one Doppler in this way. The power is
    never below the pair's own noise.
    """
    pairs = residual.fit.pairs
    whole_gate = (
        residual.system.signature.echo_columns < SHORT_CODE <= residual.gate.sum(axis=1).max()
    )
    sums = residual.sums_at(residual.places[1][:, target])
    level, cells = residual.level(sums, None if whole_gate else target)
    cells /= residual.system.signature.resolution
    raised = is_raised(level / pairs.noise, cells, pairs.dof > 0)
    dof = np.where(raised, np.minimum(cells, pairs.dof), pairs.dof)
    return np.maximum(pairs.noise, level), np.maximum(dof, 1e-9)


@cache
def _limits() -> Real:
    """The logarithms of the gamma levels that those two chances give, for `above_chance`."""
    shapes = np.exp(_LIMIT_STEP * np.arange(500)) / 2
    limits: Real = np.log(gammainccinv(shapes, [[_OWN_CHANCE], [_POOLED_CHANCE]]))
    return limits


def is_raised(levels: Real, cells: Real | float, used: Flags) -> Flags:
    """Which pairs' `levels`, each a mean of so many cells over the noise, are more than noise."""
    counts = cells if isinstance(cells, np.ndarray) else np.full(len(levels), float(cells))
    return above_chance(np.ascontiguousarray(levels, float), counts, used, _limits(), _LIMIT_STEP)


@dataclass(frozen=True, eq=False)
class Beside:
    """What each pair says of a target beside a stronger one, (P,) each."""

    terms: Real
    sensitivity: Real  # The z that its echo would give, over that against noise alone.
    sideband_share: float  # Of the evidence, in the parts that one effect alone can give.
    impaired_share: float  # The same, counting only where the references show that effect.


def beside(residual: Residual, target: int, stronger: int, noise: Real) -> Beside:
    """Each pair's term of the test statistic for a target, given a stronger one.

    With the parts' amplitudes y, the candidate's own shares w and the floors n:

        z = |sum of conj(w) y / n|^2 / sum of |w|^2 / n        term = m log(1 + z / m)

    m is the number of reference cells behind the floors, so that the term is a unit exponential
    under interference of any level. Where the floors are just noise, m is infinite and it is z.
    """
    pairs = residual.fit.pairs
    used = pairs.dof > 0
    sigma = np.sqrt(np.where(used, noise, 1.0))[:, None, None]
    slow, slow_shares, slow_gain = _slow_basis(residual, target, stronger)
    fast, fast_shares, fast_gain = _fast_basis(residual, target, stronger)
    # A part's known entries hold the share `rate` of its energy.
    root = np.sqrt(np.maximum(residual.rate, 1e-12))[:, None, None]
    left = slow.mT.conj() @ residual.matrices.along_rows(fast.conj()) / (root * sigma)
    shares = slow_shares[:, :, None] * fast_shares[:, None, :] * root
    amplitudes = left[:, :3, :3] + shares * pairs.amplitudes[:, target, None, None] / sigma

    floors, measured = _floors(np.abs(left) ** 2, slow_gain, fast_gain, used)
    floors[:, 1, 1] += _crossed(residual, stronger, left, sigma[:, 0, 0])
    weights = 1 / floors
    weights[:, 0, 0] = weights[_SHIFTS] = 0
    gains = np.abs(shares) ** 2 * weights
    gain = np.maximum(gains.sum(axis=(1, 2)), 1e-300)
    z = np.abs((shares.conj() * amplitudes * weights).sum(axis=(1, 2))) ** 2 / gain
    # Satterthwaite's rule for the references behind a weighted sum of floors.
    cells = REFERENCES / np.maximum(
        ((gains * measured / gain[:, None, None]) ** 2).sum((1, 2)), 1e-6
    )
    terms = cells * np.log1p(z / cells)
    sensitivity = gain / np.maximum((np.abs(shares) ** 2).sum(axis=(1, 2)), 1e-300)
    evidence = gains * (terms / gain / max(terms.sum(), 1e-300))[:, None, None]
    sidebands = evidence[_SIDEBANDS]
    impaired = measured[_SIDEBANDS] | _tilted(left, pairs.amplitudes[:, stronger], used)
    # Two targets explain a widened echo only in the pairs that see them apart. The rest keep it.
    unexplained = squared(left[:, 0, 1:3]).mean(axis=1)
    impaired[:, 1] |= np.mean(unexplained[used] > _UNEXPLAINED) > _SOME_PAIRS
    return Beside(terms, sensitivity, float(sidebands.sum()), float(sidebands[impaired].sum()))


def terms_by_other_pairs(
    residual: Residual, matched: MatchedFilter, maps: Real, target: int, stronger: int
) -> Real:
    """Each pair's term, against what the other pairs show at its offset from the stronger echo.

    A cable's reflection or a one-sided line follows an echo at one offset in every pair, where a
    second target's offset differs from pair to pair. So each pair borrows the others' residual
    `maps`, scaled by the stronger echo's energy, and takes their median.
    """
    system, pairs = residual.system, residual.fit.pairs
    delays, dopplers = residual.places
    apart = (delays[:, target] - delays[:, stronger])[:, None]
    beat = wrapped(dopplers[:, target] - dopplers[:, stronger])[:, None]
    energy = pairs.reductions[:, stronger] / pairs.noise
    lenders = np.argsort(-energy)[:_MOST_LENDERS]
    lenders = lenders[energy[lenders] >= max(np.median(energy[lenders]) / 4, 1)]
    rows = matched.row_of(delays[:, stronger] - residual.fit.clocks.of_pairs(system) + apart)
    columns = matched.bank.column_of(dopplers[lenders, stronger] + beat)
    shares = (
        np.maximum(maps[lenders, rows[:, lenders], columns] - _NOISE_MARGIN, 0) / energy[lenders]
    )
    # Where the candidate itself lies at that offset, the fit has emptied the residual.
    cells = np.hypot(
        (apart - apart.T[:, lenders]) / system.signature.resolution,
        wrapped(beat - beat.T[:, lenders]) * system.pulses,
    )
    medians = [
        np.median(own[far]) if far.sum() > 1 else 0
        for own, far in zip(shares, cells > 1, strict=True)
    ]
    floors: Real = energy * np.array(medians)
    ratios = pairs.reductions[:, target] / pairs.noise / np.maximum(floors, 1)
    return np.where(floors > 1, REFERENCES * np.log1p(ratios / REFERENCES), np.inf)


def _tilted(left: Complex, amplitudes: Complex, used: Flags) -> Flags:
    """Whether the stronger echo's strength tilts over the pulses, and over the band: (P, 2).

    A shift in Doppler or delay fills one quadrature of parts (1, 0) and (0, 1). A tilt fills the
    other.
    """
    turned = left[_SHIFTS] * np.exp(-1j * np.angle(amplitudes))[:, None]
    tilts = turned[:, 0].real, turned[:, 1].imag
    return np.column_stack([is_raised(2 * tilt**2, 0.5, used) for tilt in tilts])


def _floors(power: Real, slow_gain: Real, fast_gain: Real, used: Flags) -> tuple[Real, Flags]:
    """The floor of each part over the noise, (P, 3, 3), and whether its references raised it.

    In parts (2, 0) and (0, 2) the mirror's gain counts twice, since the fit of two targets can also
    move the centre of the symmetry.
    """
    floors = np.ones((len(power), 3, 3))
    floors[:, 2, 0], floors[:, 0, 2] = slow_gain**2, fast_gain**2
    measured = np.zeros(floors.shape, bool)
    # Doppler's references lie down a column of parts, and delay's along a row: the transposed views
    # let one loop raise both.
    axes = (power, floors, measured, slow_gain), (power.mT, floors.mT, measured.mT, fast_gain)
    for own_power, own_floors, own_measured, gain in axes:
        for line in range(3):
            references = own_power[:, _FIRST_REFERENCE:, line]
            level = references.mean(axis=1)
            raised = is_raised(level, REFERENCES, used)
            mirrored = (gain if line else gain**2) * np.maximum(level, references[:, 0])
            for part, floor in ((1, level), (2, mirrored)):
                own_floors[:, part, line] = np.maximum(own_floors[:, part, line], floor * raised)
                own_measured[:, part, line] |= raised
    return floors, measured


def _crossed(residual: Residual, stronger: int, left: Complex, sigma: Real) -> Real:
    """What the stronger echo itself puts into part (1, 1), over the noise.

    That is the product of its errors in Doppler and in delay, and its range walk. A uniform walk of
    w samples, at an RMS bandwidth of pi / sqrt(3), leaves (pi w / 6)^2 of the energy.
    """
    system = residual.system
    energy = residual.fit.pairs.reductions[:, stronger] / sigma**2 + 1
    walk = residual.places[1][:, stronger] / system.cycles_per_mps * system.cpi_s / system.cell_m
    crossed: Real = (
        np.abs(left[:, 1, 0] * left[:, 0, 1]) ** 2 / energy + energy * (np.pi * walk / 6) ** 2
    )
    return crossed


def _slow_basis(residual: Residual, target: int, stronger: int) -> tuple[Complex, Complex, Real]:
    pulses, dopplers = residual.system.pulses, residual.places[1]
    places = _with_references(dopplers[:, stronger], dopplers[:, target], 1 / pulses)
    vectors = _with_slope(tones(places, pulses))
    vectors[..., 1] /= 2j * np.pi
    return _orthonormal(residual.clutter.whole(vectors) if residual.clutter.basis.size else vectors)


def _fast_basis(residual: Residual, target: int, stronger: int) -> tuple[Complex, Complex, Real]:
    system, delays = residual.system, residual.places[0]
    places = _with_references(delays[:, stronger], delays[:, target], system.signature.resolution)
    return _orthonormal(_with_slope(fast_shapes(system, places)) * residual.gate[..., None])


def _with_slope(both: Complex) -> Complex:
    """From shapes and slopes (2, P, 7, n): the shapes, with the first one's slope second."""
    return np.concatenate([both[0, :, :1], both[1, :, :1], both[0, :, 1:]], axis=1).mT


def _with_references(stronger: Real, own: Real, cell: float) -> Real:
    """The stronger echo, the candidate, its mirror image and the cells beside those: (P, 7)."""
    mirror = 2 * stronger - own
    beside = [place + cell * step for step in _BESIDE for place in (own, mirror)]
    return np.column_stack([stronger, own, mirror, *beside])


def _orthonormal(vectors: Complex) -> tuple[Complex, Complex, Real]:
    """The basis, the candidate's first three coordinates in it, and the gain of the mirror image.

    Interference that is symmetric about the stronger echo is as strong at the mirror image as at
    the candidate. If the two overlap by c, vector 3 sees only part of it, and vector 2 can then
    hold up to (1 + c) / (1 - c) times as much.
    """
    size, count = vectors.shape[1:]
    # Each vector gets a small coordinate of its own, so one that adds nothing measures nothing.
    gram = vectors.mT.conj() @ vectors
    gram[:, range(count), range(count)] *= 1 + 1e-12
    coordinates = np.linalg.cholesky(gram + 1e-10 * size * identity(count)).mT.conj()
    mirror = np.abs(coordinates[:, 2:4, 3])
    overlap = mirror[:, 0] / np.linalg.norm(mirror, axis=1)
    basis = vectors @ np.linalg.inv(coordinates)
    return basis, coordinates[:, :3, 2], (1 + overlap) / np.maximum(1 - overlap, 1e-12)
