"""Whether clutter is still in the data, and which setting would take it out."""

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.refinement.fit import Fit
from wsmimo.radar.fitting.observations import Factored

_RIDGE = 2.5  # Times the noise. Derived: over 16 columns, noise passes it in 1 of 10,000 pairs.
_ROUNDING = 1e-11  # Of a pair's unit power: below it, the residual is only rounding.
_NEAR_ZERO = 0.01  # Of a Doppler cell. Exactly at zero, clutter removal leaves nothing to look at.


def clutter_notes(detector: Detector, fit: Fit) -> list[str]:
    """Clutter lies along zero Doppler at every delay, where a target fills only a few."""
    pairs = fit.pairs
    system, used = detector.system, pairs.dof > 0
    if not used.any() or isinstance(detector.observations, Factored) or not detector.coherent:
        return []
    residual = detector.residual(fit)
    sums = residual.sums_at(np.full(len(used), _NEAR_ZERO / system.pulses))
    levels = residual.level(sums, None)[0] / np.maximum(pairs.noise, _ROUNDING)
    if np.median(levels[used]) < _RIDGE:
        return []
    if residual.clutter.basis.shape[1]:
        return [
            "clutter is left near zero Doppler, where it hides targets: "
            "set fusion.clutter_spread_mps to its RMS speed, or raise it"
        ]
    return [
        'there are echoes that stand still at many ranges: fusion.clutter = "static" removes them'
    ]
