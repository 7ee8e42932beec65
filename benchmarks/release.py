"""Today's code against the release, timed in turn. Each figure is the best of several.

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
# It uses only the public API, so both can run it.
TRIALS = """
import json, time, numpy
from wsmimo.radar import load_scenario
from wsmimo.study import simulate
figures = {}
for rate in (0.2, 0.002):
    scenario = load_scenario("default", {"sampling.rate": rate})
    simulate(scenario)
    started = time.perf_counter()
    fusions = [simulate(scenario, seed).fusion_s for seed in range(15)]
    figures[f"A sweep's trial at rate {rate}"] = (time.perf_counter() - started) / 15
    figures[f"Fusion at rate {rate}"] = numpy.median(fusions)
print(json.dumps(figures))
"""


class Version:
    def __init__(self, folder, path=None):
        self.folder, self.best = folder, {}
        self.environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(path or "")}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def start(self, *arguments):
        command = [sys.executable, "-P", "-u", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        return subprocess.Popen(command, cwd=self.folder, env=self.environment, **pipes)

    def keep(self, figures):
        for name, seconds in figures.items():
            self.best[name] = min(self.best.get(name, np.inf), seconds)

    def trials(self):
        self.keep(json.loads(self.start("-c", TRIALS).communicate()[0]))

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
            for step in (Version.trials, Version.first_answer):
                step(old)
                step(new)
            old.long_run(THIN)
            new.long_run(CUED)
        print(f"| | {RELEASED} | Today | Times as fast |\n|---|---|---|---|")
        for what, then_s in old.best.items():
            now_s = new.best[what]
            print(f"| {what} | {then_s:.3g} s | {now_s:.3g} s | {then_s / now_s:.1f} |")
        for options in (CUED, THIN, "--rate 0.2"):
            summary = json.loads(new.run(f"{options} {SLOW} --cpis 150 --no-report --json")[2])
            print(f"real-time factor of `{options}`: {summary['real_time_factor']:.1f}", flush=True)


if __name__ == "__main__":
    main()
