"""Pictures' worth of one CPI: a likelihood map, and one pair's matrix before and after fusion."""

from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.completion import solve
from wsmimo.fusion.completion.observations import as_observations
from wsmimo.fusion.localizers import localizer_named
from wsmimo.fusion.pipeline import Fused
from wsmimo.fusion.rebuilt import with_payloads_decoded
from wsmimo.fusion.screening import screened
from wsmimo.fusion.settings import Settings
from wsmimo.protocol.answers import Received
from wsmimo.protocol.entries import Entries
from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.fitting.observations import Observations, Observed
from wsmimo.radar.model.system import System

_SIDE = 120
_MAX_ROWS, _MAX_COLUMNS = 512, 2048


@dataclass(frozen=True, eq=False)
class Snapshot:
    cpi: Index  # ()
    likelihood: Real  # (y, x) over the area
    pair: Index  # (2,)
    sampled: Complex  # NaN where nothing was sent.
    rebuilt: Complex  # By completion, or else from the targets that were found.


def take_snapshot(
    system: System, settings: Settings, cpi: int, received: Received, fused: Fused
) -> Snapshot:
    pair = int(np.argmax(fused.reporting))
    sampled = np.full(system.shape[1:], np.nan, np.complex64)
    entries = with_payloads_decoded(system, settings.uplinks, received).get(
        (system.pairs[pair, 0], system.pairs[pair, 1])
    )
    if isinstance(entries, Entries):
        sampled.flat[entries.indices] = entries.values
    rebuilt = (fused.completed or fused.fitted).dense(pair).astype(np.complex64)
    height = fused.targets[0].position_m[2:] if fused.targets else system.low_m[2:]
    shown = slice(_MAX_ROWS), slice(_MAX_COLUMNS)
    likelihood = likelihood_map(system, settings, received, "none", height)
    return Snapshot(np.array(cpi), likelihood, system.pairs[pair], sampled[shown], rebuilt[shown])


def likelihood_map(
    system: System, settings: Settings, received: Received, completion: str, height: Real
) -> Real:
    """The sum over pairs of the energy that a target would explain, in noise variances: (y, x).

    Under a coherent detector each pair takes its best Doppler.
    `height` is empty where it is not estimated.
    """
    screening, options = screened(system, settings, received), settings.fusion
    observed, clocks = screening.observed, screening.clocks
    observations: Observations = observed
    if completion != "none" and isinstance(observed, Observed):
        observations = as_observations(solve(observed.data, completion), observed, None)
    kind = localizer_named(options.localizer).detector
    detector = kind(system, observations, clocks, options.false_alarm_rate)
    matched, power = detector.matched, detector.floors(detector.empty).power
    profiles = power.max(axis=2) * detector.shapes[:, None]
    xs, ys = system.low_m[:2, None] + np.outer(
        (system.high_m - system.low_m)[:2], (np.arange(_SIDE) + 0.5) / _SIDE
    )
    image = []
    for y in ys:
        points = np.column_stack([xs, np.tile([y, *height], (_SIDE, 1))])
        rows = matched.row_of(system.delay_at(points))
        image.append(profiles[np.arange(len(profiles)), rows].sum(axis=1))
    return np.array(image, np.float32)
