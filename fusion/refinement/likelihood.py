"""The likelihood of K targets' delays and Dopplers in each pair.

Amplitudes and noise levels are unknown and are maximised out, which leaves the cost
sum over pairs of spare * log(misfit), where `spare` counts the entries that the fit leaves over.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wsmimo.fusion.observations import Evidence
from wsmimo.radar.analysis.information import (
    basis_correlation,
    basis_gram,
    invert_atoms,
    make_atoms,
    reduced_information,
    slow_basis,
)
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.model.echoes import fast_time_and_slope
from wsmimo.radar.model.system import System

_PRECISION = 1e-13


@dataclass(frozen=True, eq=False)
class Match:
    """How well the echoes fit. Gradient and information are by K delays then K Dopplers."""

    echoes: LowRank
    misfit: Real  # (P,)
    spare: Real  # (P,): zero for a pair that says nothing
    gains: Real  # (P, K): what the misfit would rise by without each target
    gradient: Real  # (P, 2K): of the energy explained
    information: Real  # (P, 2K, 2K): at unit noise

    @cached_property
    def noise(self) -> Real:
        """Each pair's noise variance; infinite where it says nothing."""
        return np.where(self.spare > 0, self.misfit / np.maximum(self.spare, 1), np.inf)

    @property
    def cost(self) -> float:
        return float(self.spare @ np.log(self.misfit))

    def moved(self, change: Real) -> "Match":
        """The misfit and gradient after a small change (P, 2K), to second order."""
        gradient = self.gradient - (self.information @ change[..., None])[..., 0]
        gain = np.vecdot(self.gradient + gradient, change) / 2
        misfit = np.maximum(self.misfit - gain, self.misfit / 2)
        return replace(self, misfit=misfit, gradient=gradient)


def no_targets(evidence: Evidence) -> Match:
    pairs, pulses, window = evidence.mask.shape
    echoes = LowRank(np.zeros((pairs, pulses, 0), complex), np.zeros((pairs, window, 0), complex))
    none = np.zeros((pairs, 0))
    return Match(echoes, *_left_over(evidence, 0.0, 0.0), none, none, np.zeros((pairs, 0, 0)))


def match_coherent(system: System, evidence: Evidence, delays: Real, dopplers: Real) -> Match:
    """One amplitude for each target and pair, turning from pulse to pulse at the Doppler."""
    atoms = make_atoms(system, delays, dopplers)
    gram = basis_gram(evidence.mask, atoms, evidence.static)
    correlation = basis_correlation(evidence.along_columns(slow_basis(atoms).conj()), atoms)
    betas, explained, *rest = _project(gram, correlation, delays.shape[1])
    echoes = LowRank(atoms.slow * betas[:, None, :], atoms.fast)
    return Match(echoes, *_left_over(evidence, explained, delays.shape[1]), *rest)


def match_incoherent(system: System, evidence: Evidence, delays: Real, dopplers: Real) -> Match:
    """One amplitude for each target, pair and pulse: the paper's likelihood for position."""
    pairs, count = delays.shape
    fast, slope = fast_time_and_slope(system, delays)
    basis = np.concatenate([fast, slope], axis=2)
    products = basis.conj()[..., :, None] * basis[..., None, :]
    gram = evidence.mask.along_rows(products.reshape(pairs, system.window_samples, -1))
    gram = gram.reshape(pairs, system.pulses, 2 * count, 2 * count)
    amplitudes, *by_pulse = _project(gram, evidence.along_rows(basis.conj()), count)
    explained, gains, gradient, information = (part.sum(axis=1) for part in by_pulse)
    return Match(
        LowRank(amplitudes, fast),
        *_left_over(evidence, explained, count * evidence.pulses_seen),
        gains,
        np.pad(gradient, ((0, 0), (0, count))),
        np.pad(information, ((0, 0), (0, count), (0, count))),
    )


def _project(
    gram: Complex, correlation: Complex, count: int
) -> tuple[Complex, Real, Real, Real, Real]:
    """Least squares on the atoms: amplitudes, energy explained, gains, gradient, information."""
    inverse = invert_atoms(gram, count)
    betas = (inverse @ correlation[..., :count, None])[..., 0]
    residual = correlation - (gram[..., :count] @ betas[..., None])[..., 0]
    # The second term is zero but for the loading of the inverse, which it cancels.
    explained = (betas.conj() * (correlation + residual)[..., :count]).real.sum(axis=-1)
    gains = np.abs(betas) ** 2 / np.einsum("...kk->...k", inverse).real
    slopes = residual[..., count:]
    gradient = 2 * (np.tile(betas, slopes.shape[-1] // count).conj() * slopes).real
    return betas, explained, gains, gradient, reduced_information(gram, inverse, betas)


def _left_over(
    evidence: Evidence, explained: Real | float, used: Real | float
) -> tuple[Real, Real]:
    misfit = np.maximum(evidence.energy - explained, _PRECISION * evidence.energy + 1e-200)
    return misfit, np.maximum(evidence.freedom - used, 0.0) * (evidence.energy > 0)
