"""How a scene's targets move: straight on, or in level turns at constant speed."""

import cmath
import math

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.scenario.schema import Target


def is_present(target: Target, time_s: float) -> bool:
    return (target.appears_s or 0) <= time_s < (target.leaves_s or math.inf)


def moved(target: Target, position: Real, velocity: Real, start_s: float, times_s: Real) -> Real:
    """Position, velocity and acceleration at each time, (n, 3, D), from the state at `start_s`."""
    states = np.zeros((len(times_s), 3, len(position)))
    states[:, 0], states[:, 1] = position + velocity * (times_s[:, None] - start_s), velocity
    if target.turns and (level := complex(*velocity[:2])):
        for state, time_s in zip(states, times_s.tolist(), strict=True):
            plane = _turned(target, complex(*position[:2]), level, start_s, time_s)
            state[:, 0], state[:, 1] = plane.real, plane.imag
    return states


def _turned(
    target: Target, place: complex, level: complex, start_s: float, time_s: float
) -> Complex:
    """The same in the level plane, as complex numbers.

    With the velocity v, a turn of acceleration a to the left has the rate w = a / |v|. After a
    time t, v is v exp(j w t), and the target has moved by the change over j w.
    """
    now_s, acceleration = start_s, 0j
    for turn in target.turns or ():
        begin_s = max(turn.start_s, now_s)
        end_s = time_s if turn.end_s is None else min(turn.end_s, time_s)
        if end_s <= begin_s or not turn.acceleration_mps2:
            continue
        rate = 1j * turn.acceleration_mps2 / abs(level)
        turned = level * cmath.exp(rate * (end_s - begin_s))
        place += level * (begin_s - now_s) + (turned - level) / rate
        level, now_s = turned, end_s
        acceleration = rate * level if end_s == time_s else 0j
    return np.array([place + level * (time_s - now_s), level, acceleration])
