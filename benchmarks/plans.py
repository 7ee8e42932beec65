"""What `wsmimo plan` picks for each template, against trials at fresh places on fresh seeds.

python benchmarks/plans.py [--trials 100] [NAME ...]
"""

import argparse
import json
import subprocess
import sys
from functools import partial

from scenes import one_trial, pool, random_targets

from wsmimo.radar import load_scenario
from wsmimo.radar.scenario.schema import OPTION_KEYS
from wsmimo.study.scoring import Tally

WISHES_M = {"drone": 5.0, "indoor": 0.06, "passive": 100.0}
FRESH = 10**6


def anywhere(rcs_m2, rng, area):
    return [random_targets(rng, area)[0] | {"rcs_m2": rcs_m2}]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--plan-options", default="", help="more options for `wsmimo plan`")
    arguments = parser.parse_args()
    print("| Template | Wish | Choice | Bytes | Found | RMSE |\n" + "|---" * 6 + "|")
    for name in arguments.names or WISHES_M:
        command = [sys.executable, "-P", "-m", "wsmimo.launch", "plan", name, "--json"]
        command += ["--position-rmse-m", str(WISHES_M[name]), *arguments.plan_options.split()]
        plans = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)["schemes"]
        targets = partial(anywhere, load_scenario(name).scene.targets[0].rcs_m2)
        for scheme, plan in plans.items():
            if not plan["feasible"]:
                print(f"| `{name}` | {WISHES_M[name]:g} m | {scheme}: {plan['reason']} | | | |")
                continue
            chosen = {option: plan[option] for option in OPTION_KEYS if option in plan}
            settings = {OPTION_KEYS[option]: value for option, value in chosen.items()}
            trial = partial(one_trial, settings | {"source": name}, targets)
            with pool() as workers:
                trials = list(workers.map(trial, range(FRESH, FRESH + arguments.trials)))
            figures = Tally([one.score for one in trials]).figures()
            choice = ", ".join(str(value) for key, value in chosen.items() if key != "indices")
            print(
                f"| `{name}` | {WISHES_M[name]:g} m | {choice} "
                f"| {plan['uplink_bytes_per_cpi']:,.0f} "
                f"| {figures['detection_rate']:.0%} | {figures['position_rmse_m']:.2g} m |",
                flush=True,
            )


if __name__ == "__main__":
    main()
