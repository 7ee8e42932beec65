"""Synthetic echoes, computed only at the entries that are sent unless an effect needs them all."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wsmimo.protocol import splitmix
from wsmimo.radar.arrays import Complex, Index
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Scene
from wsmimo.radar.scene.echoes import static_echoes, target_echoes
from wsmimo.radar.scene.impairments import AFTER_NOISE, BEFORE_NOISE, Radio, as_built
from wsmimo.radar.scene.truth import truth_at

_NOISE_STREAM = 1  # Index sets use stream 0.
_FEW = 1000  # Tuned for speed: with fewer entries for each pair, all pairs are made at once.


class Synthetic:
    cpis: int | None = None

    def __init__(self, system: System, scene: Scene, moving: bool, pairs: Index) -> None:
        self._system, self._scene, self._moving, self.pairs = system, scene, moving, pairs
        self.warnings: list[str] = []

    def read(self, seed: int, cpi: int, index_sets: Sequence[Index]) -> list[Complex]:
        scene = self._scene
        system = as_built(self._system, scene, seed)
        truth = truth_at(system, scene, seed, cpi, self.pairs)
        echoes = target_echoes(system, truth, self._moving)
        static = static_echoes(system, scene, seed, truth)
        seeds = [
            splitmix.derive(seed, _NOISE_STREAM, cpi, *pair)
            for pair in system.pairs[self.pairs].tolist()
        ]
        sigma = math.sqrt(truth.noise_variance)
        plain = not (scene.impairments or self._moving) and system.band == 1
        if plain and sum(map(len, index_sets)) < _FEW * len(index_sets):
            return _all_at_once(echoes, static, index_sets, seeds, sigma)
        matrices = []
        for place, indices in enumerate(index_sets):
            values = sigma * self._noise(seeds[place], indices)
            if scene.impairments:
                radio = Radio(
                    system,
                    scene,
                    scene.impairments,
                    seed,
                    cpi,
                    *system.pairs[self.pairs[place]].tolist(),
                )
                values = _impaired(echoes.dense(place) + static[place], radio, indices, values)
            else:
                values += _at(echoes, static, place, indices)
            matrices.append(values)
        return matrices

    def _noise(self, seed: int, indices: Index) -> Complex:
        """Of unit variance, after the receiver's filter."""
        system = self._system
        if system.band == 1:
            return unit_noise(seed, indices)
        white = unit_noise(seed, np.arange(system.matrix_size)).reshape(system.shape[1:])
        passed = np.abs(np.fft.fftfreq(system.window_samples)) <= system.band / 2
        return np.fft.ifft(np.fft.fft(white) * passed / np.sqrt(passed.mean())).ravel()[indices]


def _at(echoes: LowRank, static: Complex, place: int, indices: Index) -> Complex:
    """One pair's noise-free entries. A single echo is cheaper entry by entry than whole."""
    pulses, rank = echoes.left.shape[1:]
    if rank != 1 or 3 * len(indices) > pulses * static.shape[1]:
        matrix: Complex = echoes.dense(place) + static[place]
        return matrix.ravel()[indices]
    rows = indices // static.shape[1]
    columns = indices - rows * static.shape[1]
    values: Complex = echoes.left[place, :, 0][rows] * echoes.right[place, :, 0][columns]
    if static[place].any():
        values += static[place][columns]
    return values


def _all_at_once(
    echoes: LowRank, static: Complex, index_sets: Sequence[Index], seeds: list[int], sigma: float
) -> list[Complex]:
    """Only the entries asked for, and those of all pairs in one array."""
    counts = list(map(len, index_sets))
    pairs, indices = np.arange(len(counts)).repeat(counts), np.concatenate(index_sets)
    rows, columns = np.divmod(indices, static.shape[1])
    raw = np.concatenate([splitmix.outputs(*one) for one in zip(seeds, index_sets, strict=True)])
    clean = np.einsum("ek,ek->e", echoes.left[pairs, rows], echoes.right[pairs, columns])
    values = sigma * _normal(raw) + (clean + static[pairs, columns])
    return [
        values[end - count : end]
        for count, end in zip(counts, itertools.accumulate(counts), strict=True)
    ]


def _impaired(matrix: Complex, radio: Radio, indices: Index, noise: Complex) -> Complex:
    for impair in BEFORE_NOISE:
        impair(matrix, radio)
    matrix.ravel()[indices] += noise
    for impair in AFTER_NOISE:
        impair(matrix, radio)
    return matrix.ravel()[indices]


def unit_noise(seed: int, indices: Index) -> Complex:
    """Circular normal noise that depends on the entry alone, so the rate cannot change a scene."""
    return _normal(splitmix.outputs(seed, indices))


def _normal(raw: NDArray[np.uint64]) -> Complex:
    """Box and Muller's, from 40 bits for the radius and 24 for the angle."""
    radius = np.sqrt(-np.log(((raw >> 24).astype(np.int64) + 0.5) * 2.0**-40))
    angle = (raw & (2**24 - 1)).astype(np.float32) * np.float32(2 * np.pi / 2**24)
    noise = np.empty(len(raw), complex)
    noise.real, noise.imag = radius * np.cos(angle), radius * np.sin(angle)
    return noise
