"""How a scene's targets move: straight on, or in level turns at constant speed."""

import cmath
import math

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.scenario.schema import Target


def is_present(target: Target, time_s: float) -> bool:
    return (target.appears_s or 0) <= time_s < (target.leaves_s or math.inf)


def moved(target: Target, position: Real, velocity: Real, start_s: float, time_s: float) -> Real:
    """Position, velocity and acceleration at `time_s`, (3, D), from the state at `start_s`.

    With the level velocity as a complex number v, a turn of acceleration a to the left has the rate
    w = a / |v|. After a time t, v is v exp(j w t), and the target has moved by the change over j w.
    """
    state = np.array([position + velocity * (time_s - start_s), velocity, 0 * velocity])
    level = complex(*velocity[:2])
    if not (target.turns and level):
        return state
    place, now_s, acceleration = complex(*position[:2]), start_s, 0j
    for turn in target.turns:
        begin_s = max(turn.start_s, now_s)
        end_s = time_s if turn.end_s is None else min(turn.end_s, time_s)
        if end_s <= begin_s or not turn.acceleration_mps2:
            continue
        rate = 1j * turn.acceleration_mps2 / abs(level)
        turned = level * cmath.exp(rate * (end_s - begin_s))
        place += level * (begin_s - now_s) + (turned - level) / rate
        level, now_s = turned, end_s
        acceleration = rate * level if end_s == time_s else 0j
    plane = np.array([place + level * (time_s - now_s), level, acceleration])
    state[:, 0], state[:, 1] = plane.real, plane.imag
    return state
