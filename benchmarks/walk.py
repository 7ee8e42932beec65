"""Measured data: how near the estimates stay to the path that the person walked.

python benchmarks/walk.py FOLDER_OF_MAT_FILES [--picture walk.png]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from wsmimo.study.reports import charts

SCENARIO = Path(__file__).parents[1] / "examples" / "uwb4.toml"
CORNERS = np.array([1 - 1j, 1 + 1j, -1 + 1j, 1 - 1j])
# Options, and the seeds for each. Peaks are not random.
LINES = {"--rate 0.5": 5, "--rate 0.2": 5, "--scheme peaks": 1, "--scheme peaks --peaks 15": 1}


def track(data, options, seed):
    """x + jy of the strongest target in CPIs 4 to 46, while the person walks.

    It is infinite where nothing was found. Also the counts of targets, and the bytes of a CPI.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "uwb4").symlink_to(data.absolute())
        (folder / "uwb4.toml").write_bytes(SCENARIO.read_bytes())
        command = [sys.executable, "-P", "-m", "wsmimo.launch", "run", "uwb4.toml", "--no-report"]
        command += [*options.split(), "--seed", str(seed), "--out", "out"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        lines = (folder / "out" / "estimates.jsonl").read_text().splitlines()[4:47]
        summary = json.loads((folder / "out" / "summary.json").read_text())
    found = [json.loads(line)["targets"] for line in lines]
    points = [complex(*own[0]["position_m"]) if own else np.inf for own in found]
    return points, [len(own) for own in found], summary["uplink_bytes_per_cpi"]


def draw(points, path):
    figure, axes = charts.canvas("x (m)", "y (m)")
    axes.plot(CORNERS.real, CORNERS.imag, color=charts.COLOURS[1], label="nominal path")
    axes.plot(points.real, points.imag, "o", ms=4, color=charts.COLOURS[0], label="estimates")
    axes.plot([-2, 2, -2, 2], [2, 2, -2, -2], "^", ms=9, color=charts.COLOURS[2], label="radars")
    axes.set_aspect("equal")
    charts.legend(figure, axes)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--picture", type=Path, help="draw rate 0.5, seed 0")
    arguments = parser.parse_args()
    path = np.linspace(CORNERS[:-1], CORNERS[1:], 4000).ravel()
    for options, seeds in LINES.items():
        runs = [track(arguments.data, options, seed) for seed in range(seeds)]
        tracks, counts, sizes = map(np.array, zip(*runs, strict=True))
        distances = np.abs(tracks[..., None] - path).min(axis=2)
        median, most = np.percentile(distances, [50, 90], axis=1).mean(axis=1)
        print(
            f"{options}: {sizes.mean():,.0f} bytes, median {median:.3f} m, "
            f"90th percentile {most:.3f} m, "
            f"{np.sum(counts == 0)} missed, exactly one target in {np.mean(counts == 1):.0%}"
        )
        if arguments.picture and options == "--rate 0.5":
            draw(tracks[0], arguments.picture)


if __name__ == "__main__":
    main()
