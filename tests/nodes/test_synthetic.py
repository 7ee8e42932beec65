import numpy as np
import pytest
from scipy import stats
from support import small

from wsmimo.nodes.synthetic import unit_noise
from wsmimo.radar.scene.echoes import target_echoes
from wsmimo.radar.scene.truth import truth_at
from wsmimo.study.trials import system_of, transmit


def received(overrides, seed=0, cpi=0):
    return transmit(small({"link.samples": "cf32"} | overrides), seed, cpi)[0]


def test_noise_is_white_circular_and_normal():
    noise = unit_noise(5, np.arange(50_000))
    assert stats.kstest(noise.view(float) * np.sqrt(2), "norm").pvalue > 0.01
    for other in (noise, np.roll(noise, 1).conj(), unit_noise(6, np.arange(50_000)).conj()):
        assert abs(np.mean(noise * other)) < 0.02


@pytest.mark.parametrize("echo", ["continuous", "moving"])
def test_the_snr_is_that_of_each_sample(echo):
    scenario = small({"scene.snr_db": 10, "radar.echo": echo})
    system = system_of(scenario)
    clean = target_echoes(system, truth_at(system, scenario.scene, 0, 0), echo == "moving").dense(0)
    entries = transmit(scenario, 0, 0)[0][0, 0]
    assert len(entries.indices) == round(0.2 * clean.size)
    assert np.var(entries.values - clean.ravel()[entries.indices]) == pytest.approx(0.1, rel=0.1)


def test_the_rate_does_not_change_the_scene():
    whole, part = received({"sampling.rate": 1.0}), received({"sampling.rate": 0.05})
    for pair, entries in part.items():
        assert np.array_equal(entries.values, whole[pair].values[entries.indices])


def test_each_pair_cpi_and_seed_has_its_own_index_set():
    draws = [received({}, seed, cpi) for seed, cpi in ((0, 0), (0, 1), (1, 0))]
    assert len({entries.indices.tobytes() for one in draws for entries in one.values()}) == 18
