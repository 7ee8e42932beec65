"""People and vehicles before four FMCW boards, on echoes that share no code with wsmimo's.

python benchmarks/bodies.py [--frames 100] [--first-seed 0] [--set KEY=VALUE ...] [NAME ...]

Seeds below 10,000 are for tuning. Each seed has a yard of its own.
"""

import argparse
import json
from functools import partial
from typing import NamedTuple

import numpy as np
from scenes import pool
from scipy.optimize import linear_sum_assignment

from wsmimo.fusion import complete
from wsmimo.radar import load_scenario
from wsmimo.study.simulation.trials import answer_requests, get_system, simulate_cpis

LIGHT, CARRIER_HZ, SLOPE, ADC_HZ = 299_792_458.0, 24.125e9, 1.5625e12, 2e6
SWEEPS, SAMPLES, SWEEP_S, FRAME_S = 128, 256, 160e-6, 0.05
FAST_S = (np.arange(SAMPLES) - (SAMPLES - 1) / 2) / ADC_HZ
SLOW_S = (np.arange(SWEEPS) - (SWEEPS - 1) / 2) * SWEEP_S


class Body(NamedTuple):
    """Places and velocities are complex: x + jy."""

    kind: str  # point, walker, car or van
    place: complex
    velocity: complex
    level: float = 1.0  # Of its strongest scatterers, where noise is 1 in each sample.
    turning: float = 0.0  # Radians a second.
    gait: float = 0.0

    @property
    def length_m(self):
        return {"point": 0, "walker": 0.5, "car": 4.4, "van": 8.0}[self.kind]

    def centre(self, time_s):
        if not self.turning:
            return self.place + self.velocity * time_s
        return self.place + self.velocity * np.expm1(1j * self.turning * time_s) / 1j / self.turning

    def scatterers(self, time_s, rng):
        """Their paths (n, sweeps) and their mean levels, as one board sees them."""
        ahead = self.velocity / abs(self.velocity) * np.exp(1j * self.turning * time_s)
        if self.kind == "point":
            offsets, levels = np.zeros((1, 1)), [1]
        elif self.kind == "walker":
            speed, pace = abs(self.velocity), 4.7 * np.sqrt(abs(self.velocity))
            swings = np.array([[0], [1], [-1], [-0.6], [0.6]]) * np.sin(pace * time_s + self.gait)
            offsets = swings * speed / pace + 1j * np.array([[0], [0.1], [-0.1], [0.24], [-0.24]])
            levels = [1, 0.4, 0.4, 0.4, 0.4]
        else:
            along = np.repeat(np.linspace(-0.5, 0.5, 4), 2) * self.length_m + rng.normal(0, 0.2, 8)
            offsets, levels = (along + 0.9j * np.tile([1, -1], 4))[:, None], [1] * 8
        return self.centre(time_s) + offsets * ahead, self.level * np.array(levels)


class Yard:
    """A source of echoes. With a `wall_y`, each scatterer also has three bounces off that wall.

    With `velocities`, the boards move, and pass their places in the middle of the first frame.
    """

    def __init__(self, boards, bodies, wall_y=None, velocities=0):
        self.boards, self.bodies, self.wall_y = boards, bodies, wall_y
        self.velocities = np.broadcast_to(velocities, len(boards))
        self.pairs = np.arange(len(boards))

    def read(self, seed, cpi, index_sets):
        rng = np.random.default_rng([seed, cpi])
        time_s = cpi * FRAME_S + SWEEPS * SWEEP_S / 2 + SLOW_S
        paths = np.array(self.boards)[:, None] + np.outer(self.velocities, cpi * FRAME_S + SLOW_S)
        matrices = [self._matrix(board, time_s, rng) for board in paths]
        return [matrix.ravel()[chosen] for matrix, chosen in zip(matrices, index_sets, strict=True)]

    def _matrix(self, board, time_s, rng):
        matrix = gaussian(rng, SWEEPS, SAMPLES)
        for body in self.bodies:
            places, levels = body.scatterers(time_s, rng)
            paths_m = 2 * np.abs(places - board)
            if self.wall_y is not None:
                image_m = 2 * np.abs(places.conj() + 2j * self.wall_y - board)
                paths_m = np.vstack([paths_m, (paths_m + image_m) / 2, image_m])
                levels = np.concatenate([levels, 0.5 * levels, 0.15 * levels])
            betas = levels * (gaussian(rng, len(levels)) if body.kind != "point" else 1)
            rates_mps = (paths_m[:, -1] - paths_m[:, 0]) / np.ptp(SLOW_S)
            beats_hz = (SLOPE * paths_m.mean(axis=1) + CARRIER_HZ * rates_mps) / LIGHT
            slow = betas[:, None] * np.exp(2j * np.pi * CARRIER_HZ * paths_m / LIGHT)
            matrix += slow.T @ np.exp(2j * np.pi * beats_hz[:, None] * FAST_S)
        return matrix


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def scenario_for(boards, corner, most_m, settings=None):
    sites = [[board.real, board.imag] for board in boards.tolist()]
    keys = {
        "sites": {"transmitters": sites, "receivers": sites, "pairs": [[n, n] for n in range(4)]},
        "area": {"x_m": [1, corner.real - 1], "y_m": [1, corner.imag - 1], "max_speed_mps": 7},
        "sampling": {"rate": 0.2},
        "link": {"indices": "seed"},
        "fusion": {"max_target_size_m": most_m, "max_targets": 16},
        "scene": {},
    }
    return load_scenario("fmcw", keys | (settings or {}))


def describe_motion(velocities):
    """Return the settings of boards that move at these velocities."""
    moving = [
        {"transmitter": n, "receiver": n, "velocity_mps": [velocity.real, velocity.imag]}
        for n, velocity in enumerate(velocities.tolist())
    ]
    return {"sites.moving": moving}


def yard_of(rng):
    corner = rng.uniform(28, 45) + 1j * rng.uniform(20, 30)
    boards = np.array([0, corner.real, corner, 1j * corner.imag]) + gaussian(rng, 4)
    return boards, corner


def scattered(rng, corner, kinds):
    """At least a metre from each other's ends."""
    bodies = []
    for kind in kinds:
        name, _, level = kind.partition("*")
        speed = rng.uniform(0.8, 1.8) if name == "walker" else rng.uniform(2, 6)
        body = Body(name, 0, speed * np.exp(2j * np.pi * rng.random()), float(level or 1))
        while not body.place or any(
            abs(body.place - other.place) < (body.length_m + other.length_m) / 2 + 1
            for other in bodies
        ):
            place = rng.uniform(5, corner.real - 5) + 1j * rng.uniform(5, corner.imag - 5)
            body = body._replace(place=place, gait=rng.uniform(0, 7))
        bodies.append(body)
    return bodies


SCENES = {
    "a point": ["point"],
    "a walker": ["walker"],
    "a car": ["car"],
    "a car and a walker": ["car", "walker"],
    "the car 20 dB louder": ["car*10", "walker"],
    "two cars and three walkers": ["car", "car", "walker", "walker", "walker"],
    "a van of 8 m": ["van"],
    "a walker near a wall": ["walker"],
}


def trials_in(yard, scenario, seed, cpis):
    exchange = partial(answer_requests, get_system(scenario), yard)
    return simulate_cpis(scenario, seed, range(cpis), exchange=exchange)


def matched(bodies, found, time_s):
    """For each body that has an estimate or a track within its reach: the two, and the error."""
    errors = np.reshape(
        [complex(*f.position_m) - b.centre(time_s) for b in bodies for f in found],
        (len(bodies), -1),
    )
    return [
        (bodies[b], found[f], errors[b, f])
        for b, f in zip(*linear_sum_assignment(np.abs(errors).clip(0, 5)), strict=True)
        if abs(errors[b, f]) < max(1, bodies[b].length_m / 2)
    ]


def frame(name, settings, seed, board_speed_mps=0.0):
    rng = np.random.default_rng([seed, 9])
    boards, corner = yard_of(rng)
    bodies, wall_y = scattered(rng, corner, SCENES[name]), None
    if "wall" in name:
        wall_y = corner.imag + 2
        bodies = [
            bodies[0]._replace(place=bodies[0].place.real + 1j * (wall_y - rng.uniform(3, 4)))
        ]
        boards = boards.real + 1j * np.minimum(boards.imag, wall_y - 0.5)
    velocities = board_speed_mps * np.exp(2j * np.pi * rng.random(len(boards)))
    if board_speed_mps:
        settings = settings | describe_motion(velocities)
    scenario = scenario_for(boards, corner, 9.0 if "van" in name else 6.0, settings)
    (trial,) = trials_in(Yard(boards, bodies, wall_y, velocities), scenario, seed, 1)
    pairs, rows = matched(bodies, trial.targets, SWEEPS * SWEEP_S / 2), []
    for body, estimate, error in pairs:
        vector = np.array([error.real, error.imag])
        held = vector @ np.linalg.solve(estimate.covariance[:2, :2], vector) < 5.99
        length_m = 0 if estimate.size_m is None else estimate.size_m[0]
        rows.append((body.kind, abs(error), held, length_m, estimate.ambiguity is not None))
    is_right = len(pairs) == len(bodies) == len(trial.targets)
    return is_right, rows, trial.fusion_s, trial.uplink_bytes, len(trial.targets) - len(bodies)


def passing(settings, seed):
    """Whether each of two walkers who pass a metre apart, and a car that turns, kept one track."""
    rng = np.random.default_rng([seed, 10])
    boards, corner = yard_of(rng)
    ahead, meeting = np.exp(2j * np.pi * rng.random()), 0.28 * corner.real + 0.5j * corner.imag
    bodies = [
        Body(
            "walker",
            meeting + ahead * (0.5j - 4.5) * sign,
            0.9 * ahead * sign,
            gait=rng.uniform(0, 7),
        )
        for sign in (1, -1)
    ]
    bodies.append(Body("car", 0.72 * corner.real + 1j * (corner.imag / 2 - 5), 3.0, turning=0.6))
    scenario = scenario_for(boards, corner, 6.0, settings | {"tracking.enabled": True})
    ids, every, held = {body: set() for body in bodies}, set(), []
    for cpi, trial in enumerate(trials_in(Yard(boards, bodies), scenario, seed, 200)):
        every |= {track.id for track in trial.tracks}
        for body, track, error in matched(bodies, trial.tracks, cpi * FRAME_S + 0.01):
            vector = np.array([error.real, error.imag])
            held.append(vector @ np.linalg.solve(track.covariance[:2, :2], vector) < 5.99)
            ids[body].add(track.id)
    return len(every) == 3 and all(len(kept) == 1 for kept in ids.values()), np.mean(held)


def faint(level, most_m, seed):
    rng = np.random.default_rng([seed, 9])
    boards, corner = yard_of(rng)
    bodies = scattered(rng, corner, [f"point*{level}"])
    (trial,) = trials_in(Yard(boards, bodies), scenario_for(boards, corner, most_m), seed, 1)
    return len(matched(bodies, trial.targets, 0.01))


def completion_of(name, seed):
    """The rank that holds 99 % of a noise-free matrix, and the error of `als` at rate 0.2."""
    rng = np.random.default_rng([seed, 9])
    boards, corner = yard_of(rng)
    bodies = scattered(rng, corner, SCENES[name])
    every = [np.arange(SWEEPS * SAMPLES)] * 4
    noisy, noise = (Yard(boards, some).read(seed, 0, every)[0] for some in (bodies, []))
    clean = (noisy - noise).reshape(SWEEPS, SAMPLES)
    energies = np.linalg.svd(clean, compute_uv=False) ** 2
    mask = rng.random(clean.shape) < 0.2
    completed = complete(noisy.reshape(clean.shape) * mask, mask).matrix
    rank = 1 + np.searchsorted(energies.cumsum(), 0.99 * energies.sum())
    return rank, np.linalg.norm(completed - clean) / np.linalg.norm(clean)


def line(name, frames):
    rights, rows, seconds, sizes, _ = zip(*frames, strict=True)
    rows, cells = [row for found in rows for row in found], []
    for kind in dict.fromkeys(row[0] for row in rows):
        errors, _, lengths, _ = np.array([row[1:] for row in rows if row[0] == kind], float).T
        cells.append(f"{kind} {np.median(errors):.3f} m, {np.median(lengths):.1f} m long")
    held, doubtful = np.mean([(row[2], row[4]) for row in rows] or [(np.nan, np.nan)], axis=0)
    return (
        f"| {name} | {np.mean(rights):.0%} | {'; '.join(cells)} | {held:.0%} | {doubtful:.0%} "
        f"| {1000 * np.mean(seconds):.0f} | {np.mean(sizes):,.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="Ends of scenes' names; or passing, faint or completion."
    )
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], help="The value is JSON.")
    parser.add_argument("--board-speed", type=float, default=0.0, help="In m/s, for the scenes.")
    parser.add_argument("--list", action="store_true", help="Print the frames that are wrong.")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.frames)
    settings = {key: json.loads(text) for key, _, text in (s.partition("=") for s in given.set)}
    print(
        "| Scene | Right | Median error and length | In ellipse | In doubt | Fusion (ms) | Bytes |"
    )
    with pool() as workers:
        for name in SCENES:
            if not given.names or any(name.endswith(part) for part in given.names):
                run = partial(frame, name, settings, board_speed_mps=given.board_speed)
                frames = list(workers.map(run, seeds))
                print(line(name, frames), flush=True)
                if given.list:
                    print({seed: f[-1] for seed, f in zip(seeds, frames, strict=True) if not f[0]})
        for name in ("a point", "a walker", "a car") if "completion" in given.names else ():
            rank, error = np.median(list(workers.map(partial(completion_of, name), seeds)), axis=0)
            print(f"{name}: rank {rank:g}, recovery error {error:.0%}")
        if "passing" in given.names:
            kept, held = np.array(list(workers.map(partial(passing, settings), seeds))).T
            print(
                f"{kept.sum():.0f} of {len(kept)} runs kept their ids; {held.mean():.0%} in ellipse"
            )
        for level in (0.032, 0.036, 0.04) if "faint" in given.names else ():
            found = [np.mean(list(workers.map(partial(faint, level, m), seeds))) for m in (0, 6.0)]
            print(
                f"a point at {20 * np.log10(level):.0f} dB: {found[0]:.0%}, with the key "
                f"{found[1]:.0%}"
            )


if __name__ == "__main__":
    main()
