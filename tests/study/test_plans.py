import numpy as np
import pytest
from support import powered, small, target

from wsmimo.radar import override
from wsmimo.study import simulate, sweep
from wsmimo.study.plans.planner import Planner
from wsmimo.study.plans.wish import WholeArea, Wish
from wsmimo.study.sweeps.workers import perform

pytestmark = pytest.mark.slow


def plan(scenario, scheme="random", trials=10, **wish):
    return Planner(scenario, Wish(**wish), lambda tasks: map(perform, tasks), trials).plan(scheme)


def with_plan(scenario, chosen):
    link = {"sampling.rate": chosen["rate"], "link.samples": chosen["samples"]}
    return override(scenario, link | {"link.indices": "seed"})


def test_a_plan_holds_on_fresh_seeds():
    chosen = plan(small(), trials=20, rmse_m=1.0)
    (fresh,) = sweep(override(with_plan(small(), chosen), {"run.seed": 99}), {}, trials=60)
    assert 0.4 < fresh["position_rmse_m"] <= 1.0
    assert fresh["uplink_bytes_per_cpi"] == chosen["uplink_bytes_per_cpi"]
    assert chosen["candidates"][-1]["trials"] == 100


@pytest.mark.parametrize("budget", [{"kbps": 3000}, {"node_kbps": 1000}], ids=str)
def test_a_plan_fills_its_budget(budget):
    chosen = plan(small(), samples="q6", **budget)
    kbps = 8 * simulate(with_plan(small(), chosen)).uplink_bytes / (32 * 200e-6) / 1000
    assert chosen["samples"] == "q6"
    assert 2950 < kbps <= 3000


def test_a_plan_for_peaks_takes_the_fewest_that_do():
    chosen = plan(small(), "peaks", rmse_m=1.0)
    assert (chosen["scheme"], chosen["peaks"], chosen["digitised_share"]) == ("peaks", 1, 1)


def test_a_plan_for_the_area_holds_at_fresh_places():
    wish = {"rmse_m": 4.0, "samples": "q4", "area": WholeArea(0.8, 0.9, 1.0)}
    scenario, rng = (
        with_plan(powered(), plan(powered(), **wish)),
        np.random.default_rng(5),
    )
    errors = []
    for seed in range(40):
        one = target(rng.uniform(-300, 300, 2), rng.uniform(-20, 20, 2))
        hits = simulate(override(scenario, {"scene.targets": [one]}), 1000 + seed).score.hits
        errors += [hit.position_m2 for hit in hits]
    assert len(errors) >= 34
    assert 1.0 < np.sqrt(np.mean(errors)) < 4.0


def test_wishes_that_cannot_be_met():
    assert "the bound is" in plan(small(), rmse_m=1e-4)["reason"]
    assert "headers" in plan(small(), kbps=1)["reason"]
    assert "the budget allows" in plan(small(), rmse_m=0.2, node_kbps=100)["reason"]
    assert "too weak" in plan(powered(), kbps=1e6, area=WholeArea(0.9, 0.9, 1e-4))["reason"]
