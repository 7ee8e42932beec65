"""The table and the detection curves of joint against local detection."""

from collections.abc import Sequence

import numpy as np

from wsmimo.study.joint_detection import FALSE_PER_CPI, PATTERNS, RECEIVER_COUNTS, Sensitivity
from wsmimo.study.reports import charts
from wsmimo.study.reports.page import Picture
from wsmimo.study.reports.tables import Table, number
from wsmimo.study.sweeps.comparisons import Difference

_LEVELS = 0.5, 0.9  # The probabilities of detection that are tabulated.


def describe_gain(gain: Difference) -> str:
    """Format a gain in decibels, with its 95 % interval if there were several trials."""
    spread = f" ± {gain.high - gain.value:.1f}" if gain.trials > 1 else ""
    return f"{gain.value:+.1f}{spread} dB"


def tabulate_sensitivities(results: Sequence[Sensitivity]) -> Table:
    """Tabulate each scheme's bytes, its false targets, and the SNRs at which it finds a target."""
    header = ["Receivers", "Sent", "Bytes per CPI", "False targets per CPI"]
    header += [f"{target.capitalize()}: 50 % / 90 % found at (dB)" for target in PATTERNS]
    rows = [
        [
            str(result.receivers),
            f"{result.scheme} at {result.threshold_db:g} dB"
            if result.threshold_db
            else result.scheme,
            number(result.uplink_bytes),
            number(result.false_per_cpi),
            *(
                " / ".join(f"{result.snr_db(target, p):.1f}" for p in _LEVELS)
                for target in PATTERNS
            ),
        ]
        for result in results
    ]
    return Table("Joint against local detection", rows, header)


def plot_detection_curves(results: Sequence[Sensitivity]) -> list[Picture]:
    """Plot the detection rate against SNR, for each target and network."""
    pictures = []
    for target in PATTERNS:
        every_db = np.concatenate([result.least_snrs_db[target] for result in results])
        steps_db = np.unique(every_db[np.isfinite(every_db)])
        snrs_db = np.concatenate([steps_db[:1] - 1, steps_db, steps_db[-1:] + 1])
        for receivers in RECEIVER_COUNTS:
            curves = {
                result.scheme: (
                    snrs_db.tolist(),
                    100 * np.mean(result.least_snrs_db[target] <= snrs_db[:, None], axis=1),
                )
                for result in results
                if result.receivers == receivers
            }
            figure = charts.plot_lines(curves, "SNR per sample (dB)", "targets found (%)", log="")
            caption = (
                f"The {target} target with {receivers} receivers, at {FALSE_PER_CPI:g} false "
                "targets per CPI. The SNR is that of its strongest aspect."
            )
            pictures.append(Picture(f"detection-{target}-{receivers}", caption, figure))
    return pictures
