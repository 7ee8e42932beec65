"""The current code against the release, timed in turn. Each figure is the best of several.

python benchmarks/release.py [--rounds 3]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RELEASED = "6fcd32c"
CPIS, CPI_S = 400, 0.0256
THIN = "--rate 0.002 --samples q4 --indices seed"
CUED = "--scheme cued --rate 0.00068 --samples q4"
SLOW = "--set scene.targets.0.velocity_mps=[5,5]"  # It stays in the area for a whole run.
# It uses only the public API, so both can run it. It answers each line with the times of 3 trials.
TRIALS = """
import json, sys, time
from wsmimo.radar import load_scenario
from wsmimo.study import simulate
scenario = load_scenario("default", {"sampling.rate": float(sys.argv[1])})
for line in sys.stdin:
    times = []
    for seed in range(3 * int(line), 3 * int(line) + 3):
        started = time.perf_counter()
        times.append([simulate(scenario, seed).fusion_s, time.perf_counter() - started])
    print(json.dumps(times))
"""
TURNS = 12


class Version:
    def __init__(self, folder, path=None):
        self.folder, self.best = folder, {}
        self.environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(path or "")}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def start(self, *arguments):
        command = [sys.executable, "-P", "-u", *arguments]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        return subprocess.Popen(command, cwd=self.folder, env=self.environment, **pipes)

    def keep(self, figures):
        for name, seconds in figures.items():
            self.best[name] = min(self.best.get(name, np.inf), seconds)

    def run(self, options):
        """The seconds until its first output and until its end, and that output."""
        started = time.perf_counter()
        with self.start("-m", "wsmimo.launch", "run", *options.split()) as process:
            output = process.stdout.readline()
            printed_s = time.perf_counter() - started
            output += process.stdout.read()
        if process.returncode:
            raise SystemExit(f"wsmimo run {options} failed")
        return printed_s, time.perf_counter() - started, output

    def first_answer(self):
        printed_s, ended_s, _ = self.run("")
        self.keep(
            {"`wsmimo run`, until its estimate": printed_s, "`wsmimo run`, until it ends": ended_s}
        )

    def long_run(self, options):
        ended_s = self.run(f"{options} {SLOW} --cpis {CPIS} --no-report")[1]
        self.keep({f"{CPIS} CPIs through real processes, cued against the thin link": ended_s})


def trials(old, new, rate):
    """They take turns every few trials, since the machine's speed drifts within seconds."""
    with old.start("-c", TRIALS, str(rate)) as first, new.start("-c", TRIALS, str(rate)) as second:
        times = {first: [], second: []}
        for turn in range(TURNS + 1):
            for process, own in times.items():
                process.stdin.write(b"%d\n" % turn)
                process.stdin.flush()
                own.append(json.loads(process.stdout.readline()))
    for version, own in zip((old, new), times.values(), strict=True):
        fusion_s, trial_s = np.median(own[1:], axis=(0, 1))  # The first turn warms up.
        version.keep(
            {f"Fusion at rate {rate}": fusion_s, f"A sweep's trial at rate {rate}": trial_s}
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as name:
        checkout = Path(name, "release", "wsmimo")
        checkout.mkdir(parents=True)
        archive = subprocess.check_output(
            ["git", "-C", Path(__file__).parents[1], "archive", RELEASED]
        )
        subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
        old, new = Version(name, checkout.parent), Version(name)
        for _ in range(rounds):
            trials(old, new, 0.2)
            trials(old, new, 0.002)
            for version in (old, new) * 3:
                version.first_answer()
            old.long_run(THIN)
            new.long_run(CUED)
        print(f"| | {RELEASED} | Now | Times as fast |\n|---|---|---|---|")
        for what, then_s in old.best.items():
            now_s = new.best[what]
            print(f"| {what} | {then_s:.3g} s | {now_s:.3g} s | {then_s / now_s:.1f} |")
        for options in (CUED, THIN, "--rate 0.2"):
            summary = json.loads(new.run(f"{options} {SLOW} --cpis 150 --no-report --json")[2])
            print(f"real-time factor of `{options}`: {summary['real_time_factor']:.1f}", flush=True)


if __name__ == "__main__":
    main()
