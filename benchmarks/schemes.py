"""Each scheme's bytes, against its RMSE and against the least SNR that it detects.

python benchmarks/schemes.py [--trials 100] [--pictures FOLDER]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from scenes import draw_scene, one_trial, pool, random_targets

from wsmimo.study.reports import charts
from wsmimo.study.reports.tables import number
from wsmimo.study.sweeps.statistics import aggregate, record_of
from wsmimo.study.trials import trials_of


def sampled(rate):
    return {"sampling.rate": rate, "link.samples": "q4", "link.indices": "seed"}


def peaks(count):
    return {"sampling.scheme": "peaks", "sampling.peaks": count}


# Each line's settings, and the SNR from which the search for its least starts.
SCHEMES = {
    "random, q4": {
        f"--rate {rate}": (sampled(rate), start_db)
        for rate, start_db in ((0.0005, 2), (0.002, -7), (0.02, -17), (0.2, -27))
    },
    "cued, q4": {
        f"--rate {rate}": (sampled(rate) | {"sampling.scheme": "cued"}, start_db)
        for rate, start_db in ((0.00068, -7), (0.006, -17), (0.06, -27))
    },
    "peaks": {f"--peaks {count}": (peaks(count), -33) for count in (1, 4, 8)},
}
STEP_DB = 0.15
RUN_CPIS = 40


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
    cpis = RUN_CPIS if settings.get("sampling.scheme") == "cued" else 1
    records = []
    for seed in range(trials if cpis == 1 else trials // 10):
        scenario = draw_scene(settings, random_targets, seed)
        records.append(record_of(trials_of(scenario, seed, range(cpis))))
    return aggregate(scenario, records) | {"least_snr_db": least_snr_db(settings, start_db, trials)}


def draw(rows, folder):
    for key, name, y_label, log in (
        ("position_rmse_m", "position", "position RMSE at 20 dB (m)", "xy"),
        ("least_snr_db", "snr", "least SNR that is detected (dB)", "x"),
    ):
        series = {
            scheme: ([row["uplink_bytes_per_cpi"] for row in own], [row[key] for row in own])
            for scheme, own in rows.items()
        }
        if name == "position":
            tracks = [row["track_rmse_m"] for row in rows["cued, q4"]]
            series["cued, its tracks"] = series["cued, q4"][0], tracks
        figure = charts.lines(series, "uplink bytes per CPI, all nodes", y_label, log)
        figure.savefig(folder / f"bytes-against-{name}.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--pictures", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    print(
        "| Scheme | Options | Bytes | Digitised | Node time | Found | RMSE | Tracks | Least SNR |"
    )
    print("|---" * 9 + "|")
    rows = {}
    with pool() as workers:
        for scheme, lines in SCHEMES.items():
            rows[scheme] = list(workers.map(partial(measure, arguments.trials), lines.values()))
            for options, row in zip(lines, rows[scheme], strict=True):
                print(
                    f"| {scheme} | `{options}` | {row['uplink_bytes_per_cpi']:,.0f} "
                    f"| {100 * row['digitised_share']:g} % | {1000 * row['node_s_median']:.2g} ms "
                    f"| {row['detection_rate']:.0%} | {row['position_rmse_m']:.2g} m "
                    f"| {number(row['track_rmse_m'], 'm')} | {row['least_snr_db']:.1f} dB |",
                    flush=True,
                )
    if arguments.pictures:
        draw(rows, arguments.pictures)


if __name__ == "__main__":
    main()
