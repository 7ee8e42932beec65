"""Cross-validation, which keeps only the corrections that also hold on CPIs that were not fitted.

Each candidate is a set of parameters. It is fitted to half of the CPIs, and judged by how well the
other half agree under its values. The halves then swap. The simplest candidate that no other
beats is chosen, so that one wrong key is named in preference to moving every site.

Shapes are given for N CPIs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.study.calibration.adjustment import Adjustment, AdjustmentResult
from wsmimo.study.calibration.parameters import Parameter, range_error_m

# The halves are made of this many blocks of CPIs. Short blocks would share errors that change
# slowly, such as the pull of a second target, and long ones see the area from too few places.
_BLOCKS = 6
# A candidate beats another if it lowers the mean loss by this much, which is about a quarter of a
# misfit, and by this many standard errors. Lower values correct smaller errors, but also fit noise.
_MIN_GAIN, _GAIN_SIGMAS = 0.1, 3.0
_LOG_PARAMETERS = "log_time", "log_height"
# Moving the sites can imitate each of these errors, so it is tried alone even if the fit of all
# parameters together does not need it.
_IMITATED = "height", "starts", "window"

Names = frozenset[str]


@dataclass(frozen=True)
class Selection:
    """The parameters that cross-validation supports."""

    names: Names
    rivals: list[Names]  # Other explanations that fit as well, and do not include this one.


def select_parameters(
    adjustment: Adjustment, table: dict[str, Parameter], full: AdjustmentResult
) -> Selection:
    """Choose the fewest parameters of `table` that predict unseen CPIs as well as any others do.

    `full` is the fit of all the significant parameters to all CPIs.
    """
    of_log = frozenset(name for name in _LOG_PARAMETERS if name in full.values)
    misfits = {
        names: _cross_validate(adjustment, table, names | of_log, full)
        for names in _list_candidates(table, frozenset(full.values) - of_log)
    }
    scales = np.maximum(np.min([np.median(m, axis=0) for m in misfits.values()], axis=0), 1)

    def to_loss(misfit: Real) -> Real:
        """Convert misfits to a loss that grows slowly, so that outliers do not decide."""
        loss: Real = np.log(np.hypot(1, misfit / scales))
        return loss

    losses = {names: to_loss(misfit) for names, misfit in misfits.items()}
    ranked = _rank_unbeaten(losses, lambda names: sum(table[name].prior.size for name in names))
    best = ranked[0]
    # Offsets absorb most of the sites' errors, so any sure gain shows that the sites are off too.
    with_sites = best | {"sites"}
    if "offsets" in best and _is_better(losses[with_sites], losses[best], min_gain=0):
        best = with_sites
    rivals: list[Names] = []
    for names in ranked:
        if not names <= best and not any(simpler <= names for simpler in (best, *rivals)):
            rivals.append(names)
    needed = set()
    for name in of_log:
        without = to_loss(_cross_validate(adjustment, table, best | of_log - {name}, full))
        if _is_better(losses[best], without):
            needed.add(name)
    return Selection(best | needed, rivals)


def _list_candidates(table: dict[str, Parameter], significant: Names) -> Iterator[Names]:
    """Yield each subset of the significant parameters, and each imitated one as the only error.

    Sites never move without their range offsets, which would leave their errors understated.
    """
    for count in range(len(significant) + 1):
        for names in combinations(sorted(significant), count):
            if "sites" not in names or "offsets" in names or "offsets" not in significant:
                yield frozenset(names)
    for name in sorted(table.keys() & set(_IMITATED) - significant):
        yield frozenset([name])


def _cross_validate(
    adjustment: Adjustment, table: dict[str, Parameter], names: Names, full: AdjustmentResult
) -> Real:
    """Return each CPI's misfits (N, 4) under values that were fitted to the other half."""
    count = len(full.states)
    is_odd = np.arange(count) * min(_BLOCKS, count) // count % 2 == 1
    chosen = {name: parameter for name, parameter in table.items() if name in names}
    if not chosen:
        return adjustment.measure_misfits({}, full)
    misfits = []
    for half in (is_odd, ~is_odd):
        values = adjustment.select_cpis(half).fit(chosen, range_error_m(table)).values
        misfits.append(adjustment.measure_misfits(values, full))
    return np.where(is_odd[:, None], misfits[1], misfits[0])


def _rank_unbeaten(losses: dict[Names, Real], size: Callable[[Names], int]) -> list[Names]:
    """Return the candidates that the fewest others beat, by size and then by loss.

    A height error resembles a common range offset, which is likelier, so height loses such a tie.
    """
    defeats = {
        names: sum(
            _is_better(other, held_out) and not _is_better(held_out, other)
            for other in losses.values()
        )
        for names, held_out in losses.items()
    }
    unbeaten = [names for names in losses if defeats[names] == min(defeats.values())]
    return sorted(unbeaten, key=lambda names: (size(names), "height" in names, losses[names].sum()))


def _is_better(losses: Real, others: Real, min_gain: float = _MIN_GAIN) -> bool:
    """Return whether `losses` (N, 4) are clearly below `others` for any kind of residual."""
    gains = others - losses
    errors = gains.std(axis=0) / np.sqrt(len(gains))
    return bool((gains.mean(axis=0) > np.maximum(min_gain, _GAIN_SIGMAS * errors)).any())
