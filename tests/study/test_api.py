import numpy as np
import pytest
from support import small

from wsmimo.radar import InputError
from wsmimo.study import simulate


def test_numpys_integers_are_seeds_too():
    own, plain = simulate(small(), np.int64(3), np.int32(1)), simulate(small(), 3, 1)
    assert np.array_equal(own.targets[0].position_m, plain.targets[0].position_m)
    with pytest.raises(InputError, match="seed must be a whole number"):
        simulate(small(), -1)


@pytest.mark.parametrize("name", ["none", "als", "svt"])
def test_a_completion_can_be_named(name):
    assert simulate(small(), completion=name).completion == name


def test_an_unknown_completion_lists_the_known_ones():
    with pytest.raises(InputError, match="none of auto, als"):
        simulate(small(), completion="magic")


def test_a_trial_carries_its_notes_and_the_receivers_health():
    trial = simulate(small({"sampling.rate": 0.05, "scene.impairments": {"tone_db": 10}}))
    assert "too few" in trial.completion_note
    assert trial.notes == []
    assert [one.status for one in trial.receivers] == ["interfered"] * 3
