"""The diagnostics of position logs. Each also gets the figure `file`, which starts its message."""

from wsmimo.radar.diagnostics.diagnostic import DiagnosticType

LOG_ROWS_DROPPED = DiagnosticType(
    "log-rows-dropped",
    "{rows:count row} dropped, {reason}: {where}",
    description="Some rows are unreadable, incomplete, repeated or impossible.",
)
LOG_PX4_LOCAL_FRAME = DiagnosticType(
    "log-px4-local-frame",
    "x, y and z are read as PX4's north, east and down. They count from the place where PX4's "
    "estimator started, which must be the scenario's origin",
    description="The log is PX4's local position, which has an origin of its own.",
)
LOG_SEVERAL_GPS = DiagnosticType(
    "log-several-gps",
    "the column `I` lists {receivers} GPS receivers, so only the rows with {column} = {value} "
    "are used",
    description="An ArduPilot log interleaves the fixes of several GPS receivers.",
)
LOG_HEIGHTS_ABOVE_GROUND = DiagnosticType(
    "log-heights-above-ground",
    "the heights are above the ground, which is taken to be at sites.origin",
    description="There is no terrain model, so the ground is taken to be level.",
)
LOG_HEIGHTS_ABOVE_SEA_LEVEL = DiagnosticType(
    "log-heights-above-sea-level",
    "the heights are above sea level, but the sites' heights are above the ellipsoid. The two "
    "differ by up to 100 m: set sites.geoid_m to sea level's height there",
    description="The log and the sites measure height from different surfaces.",
)
LOG_HEIGHTS_ASSUMED = DiagnosticType(
    "log-heights-assumed",
    "the heights are assumed to be above the ellipsoid, since their heading does not say: set "
    '{section}.heights to "ellipsoid", "sea" or "ground"',
    description="The log does not state what its heights count from.",
)
LOG_LABELS_KEPT_APART = DiagnosticType(
    "log-labels-kept-apart",
    "{labels} look alike, but lie too far apart to be one target",
    description="Names differ only in case or punctuation, but no target could follow both paths.",
)
LOG_LABELS_MERGED = DiagnosticType(
    "log-labels-merged",
    "{labels} are taken as one target",
    description="Names differ only in case or punctuation, and their paths join up.",
)
LOG_TIMES_STEP_BACK = DiagnosticType(
    "log-times-step-back",
    "the times step back at {row_name} {row}, so the rows were sorted by time. If the logger's "
    "clock restarted there, keep only one part of the log",
    description="A few times descend among many that ascend.",
)
LOG_POSITION_ALTERNATES = DiagnosticType(
    "log-position-alternates",
    "the position jumps to and fro between rows, as if two GPS receivers were logged: name the "
    "column that tells them apart in {section}.columns.target",
    description="Each fix is nearer to the next but one than to the next.",
)
LOG_TIME_UNIT_DOUBTFUL = DiagnosticType(
    "log-time-unit-doubtful",
    "the rows are {step_s:g} s apart. If {column!r} is not in seconds, name its unit, as in "
    "time_ms or time_us",
    description="The time column states no unit, and its steps are long for seconds.",
)
LOG_THINNED = DiagnosticType(
    "log-thinned",
    "only {kept:,} of the {fixes:,} fixes are followed",
    description="The log has more fixes than a simulated target may have waypoints.",
)
LOG_GAPS = DiagnosticType(
    "log-gaps",
    "target {target!r} has gaps of up to {longest_s:g} s, in which it is not scored: "
    "truth.max_gap_s is {max_gap_s:g}",
    description="Some fixes are too far apart in time to interpolate between.",
)
LOG_START_TIME_IGNORED = DiagnosticType(
    "log-start-time-ignored",
    "the log's times are not dates, so truth.start_time is ignored",
    description="The times count from the first pulse. truth.time_offset_s shifts them.",
)
LOG_START_TIME_MISSING = DiagnosticType(
    "log-start-time-missing",
    "the log's times count from 1970: give the time of the first pulse, as in truth.start_time = "
    '"2025-06-15T12:00:10Z"',
    description="The log has Unix times, but the time of the run is unknown.",
)
