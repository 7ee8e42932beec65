"""The diagnostics of sites that move."""

from wsmimo.radar.diagnostics.diagnostic import DiagnosticType

SITE_UNLOCATED = DiagnosticType(
    "site-unlocated",
    "the position of {role} {number} is unknown in some CPIs, so its pairs were left out of them: "
    "its path covers {span}. Check the path's times, gaps and time_offset_s",
    description="A CPI lies before a moving site's first position, after its last, or in a gap "
    "longer than its `max_gap_s`.",
)
WINDOW_OUTFLOWN = DiagnosticType(
    "window-outflown",
    "the sites have moved so far that echoes from the area fall outside the window: widen it with "
    "radar.window_start_m and radar.window_samples",
    description="The default window covers all waypoints, but only the first 10 s of a constant "
    "velocity.",
)
GROUND_NOT_REMOVED = DiagnosticType(
    "ground-not-removed",
    "the scene has clutter, which a moving site spreads in Doppler: set fusion.remove_ground",
    description="For moving sites, clutter removal takes only the direct path by default.",
)
