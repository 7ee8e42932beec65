"""Synthetic echoes, computed only at the entries that are sent unless an effect needs them all."""

from collections.abc import Sequence

import numpy as np

from wsmimo.protocol import splitmix
from wsmimo.radar.arrays import Complex, Index
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Scene
from wsmimo.radar.scene.echoes import static_echoes, target_echoes
from wsmimo.radar.scene.impairments import AFTER_NOISE, BEFORE_NOISE, Radio, as_built
from wsmimo.radar.scene.truth import truth_at

_NOISE_STREAM = 1  # Index sets use stream 0.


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
        matrices = []
        for place, indices in enumerate(index_sets):
            tx, rx = system.pairs[self.pairs[place]].tolist()
            noise = self._noise(splitmix.derive(seed, _NOISE_STREAM, cpi, tx, rx), indices)
            noise *= np.sqrt(truth.noise_variance)
            if scene.impairments:
                radio = Radio(system, scene, scene.impairments, seed, cpi, tx, rx)
                matrices.append(
                    _impaired(echoes.dense(place) + static[place], radio, indices, noise)
                )
                continue
            if len(indices) == system.matrix_size:
                matrices.append(noise + (echoes.dense(place) + static[place]).ravel())
                continue
            rows = indices // system.window_samples
            columns = indices - rows * system.window_samples
            values = noise
            if self._moving:
                values += echoes.right[place, columns, rows]
            else:
                for slow, fast in zip(echoes.left[place].T, echoes.right[place].T, strict=True):
                    values += slow[rows] * fast[columns]
            matrices.append(values + static[place, columns] if static.any() else values)
        return matrices

    def _noise(self, seed: int, indices: Index) -> Complex:
        """Of unit variance, after the receiver's filter."""
        system = self._system
        if system.band == 1:
            return unit_noise(seed, indices)
        white = unit_noise(seed, np.arange(system.matrix_size)).reshape(system.shape[1:])
        passed = np.abs(np.fft.fftfreq(system.window_samples)) <= system.band / 2
        return np.fft.ifft(np.fft.fft(white) * passed / np.sqrt(passed.mean())).ravel()[indices]


def _impaired(matrix: Complex, radio: Radio, indices: Index, noise: Complex) -> Complex:
    for impair in BEFORE_NOISE:
        impair(matrix, radio)
    matrix.ravel()[indices] += noise
    for impair in AFTER_NOISE:
        impair(matrix, radio)
    return matrix.ravel()[indices]


def unit_noise(seed: int, indices: Index) -> Complex:
    """Circular normal noise that depends on the entry alone, so the rate cannot change a scene."""
    raw = splitmix.outputs(seed, indices)
    radius = np.sqrt(-np.log(((raw >> np.uint64(24)).astype(np.int64) + 0.5) * 2.0**-40))
    angle = (raw & np.uint64(2**24 - 1)).astype(np.float32) * np.float32(2 * np.pi / 2**24)
    noise = np.empty(len(indices), complex)
    noise.real, noise.imag = radius * np.cos(angle), radius * np.sin(angle)
    return noise
