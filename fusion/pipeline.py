"""One CPI, from decoded entries to estimates. Processes, replay and sweeps all come here."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from wsmimo.fusion.clocks import calibrate
from wsmimo.fusion.completion import Completer, solve, thin_lines
from wsmimo.fusion.completion.als import complete_from, noise_edge
from wsmimo.fusion.completion.solution import Solution
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.localizers import Located, localize, reported
from wsmimo.fusion.observations import Completed, Observed, remove_static
from wsmimo.fusion.refinement.optimiser import PERFECT_CLOCKS, Clocks
from wsmimo.protocol.entries import Entries, Received
from wsmimo.radar.arrays import Real
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.matrices.mask import Mask
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Fusion

_NOTHING = Entries(np.zeros(0, np.int64), np.zeros(0, complex))
# `auto` completes where each row and column of an echo has this many entries for every unit of
# rank and once more, and the weakest target is this far above what noise can fake.
_ENTRIES_PER_RANK = 4
_ABOVE_EDGE = 8
# The chi-squared by which completion may move an estimate, for each of its coordinates.
_AGREEMENT = 0.6


@dataclass(frozen=True, eq=False)
class Fused:
    targets: list[Estimate]
    completion: str  # The method whose matrices gave the estimates.
    notes: list[str]
    mask: Mask
    completed: LowRank | None
    fitted: LowRank  # The echoes of the targets that were found.
    clock_offsets_s: Real | None


def gather(system: System, received: Received) -> tuple[Sampled, Real]:
    """All pairs' entries at unit power, so that no later step depends on scale; and the scales."""
    _keep_the_heap()
    entries = [received.get((tx, rx), _NOTHING) for tx, rx in system.pairs.tolist()]
    mask = Mask(system.shape, [one.indices for one in entries])
    values = np.empty(len(mask.columns), complex)
    scales = np.ones(len(entries))
    for pair, (one, part) in enumerate(zip(entries, mask.split(values), strict=True)):
        parts = one.values.view(float)
        scales[pair] = np.sqrt(parts @ parts / max(len(part), 1)) or 1.0
        np.multiply(parts, 1 / scales[pair], out=part.view(float))
    return Sampled(mask, values), scales


def prepare(system: System, options: Fusion, data: Sampled) -> tuple[Observed, Clocks, list[str]]:
    """Remove static clutter and calibrate the clocks, where asked."""
    static, clocks, notes = options.clutter == "static", PERFECT_CLOCKS, []
    if static or options.calibrate_clocks:
        moving, means = remove_static(data)
        if options.calibrate_clocks:
            counts = data.mask.column_counts
            clocks, blind = calibrate(system, means, counts, options.max_clock_offset_s)
            notes = [f"no direct path calibrates the clocks of receivers {blind}"] * bool(blind)
        data = moving if static else data
    return Observed(data, static), clocks, notes


def fuse(
    system: System, options: Fusion, received: Received, completer: Completer | None = None
) -> Fused:
    """`completer` takes the place of the completion that `options` names."""
    data, scales = gather(system, received)
    observed, clocks, notes = prepare(system, options, data)
    method, solution = "custom" if completer else options.completion, None
    if method == "auto":
        located, solution, reason = _automatic(system, options, observed, clocks)
        method = "als" if solution else "none"
        notes += [f"auto used the observed entries alone: {reason}"] * bool(reason)
    elif method == "none":
        located = localize(system, observed, options, clocks)
    else:
        solution = solve(observed.data, completer or method)
        evidence = Completed(solution, observed, weighted=method == "als")
        located = localize(system, evidence, options, clocks)
    if solution:
        notes += _doubts(method, observed.data, solution)

    def unscaled(matrices: LowRank) -> LowRank:
        return replace(matrices, right=matrices.right * scales[:, None, None])

    located = reported(system, located)
    offsets = located.fit.clocks.offsets
    return Fused(
        targets=located.estimates,
        completion=method,
        notes=notes + located.notes,
        mask=data.mask,
        completed=unscaled(solution.matrices) if solution else None,
        fitted=unscaled(located.fit.match.echoes),
        clock_offsets_s=offsets / system.sample_rate_hz if len(offsets) else None,
    )


@cache
def _keep_the_heap() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones, saving page faults."""
    np.empty(31 * 2**20, np.uint8)


def _automatic(
    system: System, options: Fusion, observed: Observed, clocks: Clocks
) -> tuple[Located, Solution | None, str]:
    """Detect on the observed entries, which hide nothing; complete where that costs no accuracy."""
    direct = localize(system, observed, options, clocks)
    match = direct.fit.match
    if not direct.estimates:
        return direct, None, "there is no target to complete"
    rate = observed.mask.counts.max() / (system.pulses * system.window_samples)
    rank = len(direct.fit.targets) + observed.static
    if rate * min(system.pulses, system.codes.shape[1]) < _ENTRIES_PER_RANK * (rank + 1):
        return direct, None, f"the samples are too few to complete matrices of rank {rank}"
    strengths = (match.gains / match.noise[:, None])[match.spare > 0]
    if np.median(strengths, axis=0).min() < _ABOVE_EDGE * noise_edge(system.shape):
        return direct, None, "a target is too weak for completion"
    # Detection has found the rank, and its echoes are a close start.
    solution = complete_from(observed.data, observed.as_seen(match.echoes), match.misfit)
    evidence = Completed(solution, observed, weighted=True)
    completed = localize(system, evidence, options, clocks, direct.fit)
    if len(completed.estimates) == len(direct.estimates) and all(
        map(_agrees, direct.estimates, completed.estimates)
    ):
        return completed, solution, ""
    return direct, None, "completion would have cost accuracy"


def _agrees(direct: Estimate, completed: Estimate) -> bool:
    apart = completed.position_m - direct.position_m
    if completed.velocity_mps is not None:
        apart = np.concatenate([apart, completed.velocity_mps - direct.velocity_mps])
    return bool(apart @ np.linalg.solve(direct.covariance, apart) <= _AGREEMENT * len(apart))


def _doubts(method: str, data: Sampled, solution: Solution) -> list[str]:
    if method in ("zero-fill", "custom"):
        return []
    heard = data.mask.counts > 0
    doubts = []
    if not solution.converged.all():
        doubts.append(f"{method} did not converge for every pair")
    if any(thin[heard].any() for thin in thin_lines(data, solution)):
        doubts.append(f"some rows or columns have too few entries for {method} to complete")
    return doubts
