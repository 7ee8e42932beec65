"""Each scheme's bytes, against its RMSE and against the least SNR that it detects.

python benchmarks/schemes.py [--trials 100] [--pictures FOLDER]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from scenes import one_trial, pool, random_targets

from wsmimo.study.reports import charts
from wsmimo.study.scoring import Tally


def sampled(rate):
    return {"sampling.rate": rate, "link.samples": "q4", "link.indices": "seed"}


def peaks(count):
    return {"sampling.scheme": "peaks", "sampling.peaks": count}


# Each line's settings, and the SNR from which the search for its least starts.
SCHEMES = {
    "random, q4": {
        f"--rate {rate}": (sampled(rate), start_db)
        for rate, start_db in ((0.0005, 2), (0.002, -7), (0.02, -17), (0.2, -27), (1, -34))
    },
    "peaks": {f"--peaks {count}": (peaks(count), -33) for count in (1, 4, 15)},
}
STEP_DB = 0.15


def least_snr_db(settings, snr_db, trials):
    """Where 90 % are detected, by a staircase: one step down after a hit, nine up after a miss."""
    visited = []
    for seed in range(trials):
        faint = settings | {"scene.snr_db": snr_db, "fusion.false_alarm_rate": 0.01}
        visited.append(snr_db)
        snr_db += -STEP_DB if one_trial(faint, random_targets, seed).score.hits else 9 * STEP_DB
    return float(np.mean(visited[trials // 5 :]))


def measure(trials, line):
    settings, start_db = line
    outcomes = [one_trial(settings, random_targets, seed) for seed in range(trials)]
    return Tally([one.score for one in outcomes]).figures() | {
        "bytes": np.mean([one.uplink_bytes for one in outcomes]),
        "digitised_share": outcomes[0].digitised_share,
        "node_s": np.median([one.node_s for one in outcomes]),
        "least_snr_db": least_snr_db(settings, start_db, trials),
    }


def draw(rows, folder):
    for key, name, y_label, log in (
        ("position_rmse_m", "position", "position RMSE at 20 dB (m)", "xy"),
        ("least_snr_db", "snr", "least SNR that is detected (dB)", "x"),
    ):
        series = {
            scheme: ([row["bytes"] for row in own], [row[key] for row in own])
            for scheme, own in rows.items()
        }
        figure = charts.lines(series, "bytes per CPI, all nodes", y_label, log)
        figure.savefig(folder / f"bytes-against-{name}.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--pictures", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    print("| Scheme | Options | Bytes | Digitised | Node time | Found | RMSE | Least SNR |")
    print("|---" * 8 + "|")
    rows = {}
    with pool() as workers:
        for scheme, lines in SCHEMES.items():
            rows[scheme] = list(workers.map(partial(measure, arguments.trials), lines.values()))
            for options, row in zip(lines, rows[scheme], strict=True):
                print(
                    f"| {scheme} | `{options}` | {row['bytes']:,.0f} "
                    f"| {100 * row['digitised_share']:g} % | {1000 * row['node_s']:.2g} ms "
                    f"| {row['detection_rate']:.0%} | {row['position_rmse_m']:.2g} m "
                    f"| {row['least_snr_db']:.1f} dB |",
                    flush=True,
                )
    if arguments.pictures:
        draw(rows, arguments.pictures)


if __name__ == "__main__":
    main()
