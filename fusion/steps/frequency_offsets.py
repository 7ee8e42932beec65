"""The offset step: withdraw the frequency offsets that were only a target's Doppler.

A target beside a receiver has the direct path's delay in all that receiver's pairs. If the direct
path itself is weak or absent, a node cannot tell the two apart. It takes the echo's Doppler for an
oscillator's offset, and removes the echo as clutter. Only the centre, which has located the target
with the other receivers, can see that this receiver is sound.

A strong echo near one baseline likewise pulls that pair's offset towards its own Doppler, even from
a few cells away. The receiver's other pairs then lack the offset, which a faulty oscillator would
give them too.
"""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.steps.records import Located
from wsmimo.fusion.steps.screening import ScreenedInputs
from wsmimo.radar.model.echoes import wrap_doppler
from wsmimo.radar.model.system import System

_OFFSET = "frequency_offset_hz"
# An offset within this many cells of a target's Doppler is that Doppler. More allows for a less
# certain bearing from the receiver, but hides more of the true offsets.
_SAME_DOPPLER_CELLS = 0.5


def withdraw_target_offsets(
    system: System, screening: ScreenedInputs, located: Located
) -> tuple[ScreenedInputs, Located]:
    """Clear each receiver whose offsets can all be explained by the Doppler of a target.

    Such a receiver has lost the echo, so it is not reported as inconsistent either.
    """
    offsets = np.array([found.get(_OFFSET, 0.0) for found in screening.findings]) * system.pri_s
    if not offsets.any():
        return screening, located
    receivers, direct = system.pairs[:, 1], system.delay(system.geometry.baseline_m())
    is_offset, is_echo = offsets != 0, np.zeros(len(offsets), bool)
    is_unshared = np.isin(receivers, receivers[~is_offset & (screening.scales > 0)])
    for target in located.estimates:
        if target.velocity_mps is not None:
            apart = wrap_doppler(offsets - system.doppler(target.position_m, target.velocity_mps))
            lags = system.delay_at(target.position_m) - direct
            is_close = np.abs(apart) * system.pulses < _SAME_DOPPLER_CELLS
            is_echo |= is_close & (is_unshared | (np.abs(lags) < system.signature.resolution))
    # A pair without a steady echo of its own has copied its offset from the receiver's others.
    is_echo = np.isin(offsets, offsets[is_echo])
    sound = set(receivers[is_offset].tolist()) - set(receivers[is_offset & ~is_echo].tolist())
    findings = [
        {name: value for name, value in found.items() if name != _OFFSET or node not in sound}
        for found, node in zip(screening.findings, receivers.tolist(), strict=True)
    ]
    return replace(screening, findings=findings), replace(located, faulty=located.faulty - sound)
