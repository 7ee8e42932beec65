"""One CPI, from decoded entries to estimates. Processes, replay and sweeps all come here."""

from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.auto_completion import complete_if_harmless
from wsmimo.fusion.clocks import calibrate
from wsmimo.fusion.completion import Completer, solve, undersampled_lines
from wsmimo.fusion.completion.solution import Solution
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.identifiability import reported
from wsmimo.fusion.localizers import localize
from wsmimo.fusion.memory import keep_the_heap
from wsmimo.fusion.observations import Completed, Observed, remove_static
from wsmimo.fusion.refinement.fit import PERFECT_CLOCKS, Clocks
from wsmimo.protocol.entries import Entries, Received
from wsmimo.radar.arrays import Real
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.matrices.mask import Mask
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Fusion

_NOTHING = Entries(np.zeros(0, np.int64), np.zeros(0, complex))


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
            if blind:
                notes.append(f"receivers {blind} show no direct path to calibrate their clocks")
        data = moving if static else data
    return Observed(data, static), clocks, notes


def fuse(
    system: System, options: Fusion, received: Received, completer: Completer | None = None
) -> Fused:
    """`completer` takes the place of the completion that `options` names."""
    keep_the_heap()
    data, scales = gather(system, received)
    observed, clocks, notes = prepare(system, options, data)
    method, solution = "custom" if completer else options.completion, None
    if method == "auto":
        direct = localize(system, observed, options, clocks)
        located, solution = complete_if_harmless(options, observed, direct)
        method = "als" if solution else "none"
    elif method == "none":
        located = localize(system, observed, options, clocks)
    else:
        solution = solve(observed.data, completer or method)
        observations = Completed(solution, observed, weighted=method == "als")
        located = localize(system, observations, options, clocks)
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
        fitted=unscaled(located.fit.pairs.echoes),
        clock_offsets_s=offsets / system.sample_rate_hz if len(offsets) else None,
    )


def _doubts(method: str, data: Sampled, solution: Solution) -> list[str]:
    if method in ("zero-fill", "custom"):
        return []
    reporting = data.mask.counts > 0
    doubts = []
    if not solution.converged.all():
        doubts.append(f"{method} did not converge for every pair")
    if any(lines[reporting].any() for lines in undersampled_lines(data, solution)):
        doubts.append(f"some rows or columns have too few entries for {method} to complete")
    return doubts
