"""What the fusion of one CPI reports, whether it had samples or lists of detections."""

from dataclasses import dataclass

from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.steps.receiver_health import Health
from wsmimo.fusion.tracking.states import Track
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.diagnostics.diagnostic import Diagnostic


@dataclass(frozen=True, eq=False, kw_only=True)
class CpiResult:
    """The estimates, tracks and warnings of one CPI, as the logs record them."""

    targets: list[Estimate]
    diagnostics: list[Diagnostic]  # Warnings about the CPI and its estimates.
    receivers: list[Health]
    reporting: Flags  # (P,): the pairs that gave any data
    completion: str = "none"  # The method whose matrices gave the estimates.
    completion_diagnostic: Diagnostic | None = None  # Why `auto` did not complete.
    clock_offsets_s: Real | None = None  # Of each receiver, if they were estimated.
    tracks: list[Track] | None = None  # The confirmed tracks, if there is a tracker.

    @property
    def notes(self) -> list[str]:
        """The messages of the diagnostics."""
        return [diagnostic.message for diagnostic in self.diagnostics]

    @property
    def completion_note(self) -> str | None:
        """The reason why `auto` did not complete, as text."""
        return self.completion_diagnostic.message if self.completion_diagnostic else None
