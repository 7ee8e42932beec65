"""The localizers. Each name in `radar.choices.LOCALIZERS` is a module here with a `LOCALIZER`."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.sequence import detect, found_again
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.health.agreement import Agreement, reconcile
from wsmimo.fusion.localizers.interface import Localizer, Undetermined
from wsmimo.fusion.refinement.fit import Clocks, Fit
from wsmimo.radar.arrays import Real
from wsmimo.radar.fitting.likelihood import EchoFit
from wsmimo.radar.fitting.observations import Observations
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Fusion


@dataclass(frozen=True, eq=False)
class Located:
    """The targets of one CPI: an estimate for each of the fit's, or none with a note."""

    estimates: list[Estimate]
    fit: Fit
    detector: Detector
    notes: list[str]
    at_odds: frozenset[int]  # The receivers that lost their vote.
    disagree: bool  # Whether the rest differ by far more than noise.
    on_entries: EchoFit | None = None  # The fit before completion, where there was one.
    completion_note: str | None = None  # Why `auto` kept to the observed entries.


def localizer_named(name: str) -> Localizer:
    localizer: Localizer = import_module(f"{__name__}.{name.replace('-', '_')}").LOCALIZER
    return localizer


def localize(
    system: System,
    observations: Observations,
    options: Fusion,
    clocks: Clocks,
    known: Fit | None = None,
    expected: Sequence[Real] = (),
) -> Located:
    """Detect the targets, or refine the `known` ones on other observations; then estimate.

    If all the `expected` states are found again, there is no search.
    """
    localizer = localizer_named(options.localizer)
    detector = localizer.detector(system, observations, clocks, options.false_alarm_rate)
    if known is None and (fit := found_again(detector, expected)):
        agreement = reconcile(detector, fit)
    elif known is None:
        most = min(options.max_targets, localizer.max_targets)
        fit = detect(detector, most)
        agreement = reconcile(detector, fit, searched=len(fit.targets) < most)
    else:
        agreement = Agreement(detector.refine(known.targets, known.clocks))
    fit, notes = agreement.fit, []
    try:
        estimates = localizer.estimate(detector, fit) if fit.targets else []
    except Undetermined as reason:
        estimates, notes = [], [str(reason)]
    return Located(estimates, fit, detector, notes, agreement.at_odds, agreement.disagree)
