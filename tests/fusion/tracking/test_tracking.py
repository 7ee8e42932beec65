"""The tracker on made-up estimates, and cues on real echoes."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import small, target

from wsmimo.fusion import Estimate
from wsmimo.fusion.tracking import kalman
from wsmimo.fusion.tracking.cues import build_cues
from wsmimo.fusion.tracking.states import Track, TrackerState
from wsmimo.fusion.tracking.tracker import Tracker
from wsmimo.radar import load_scenario
from wsmimo.radar.scenario.sections.fusion import Tracking
from wsmimo.radar.truth.scene import States, compute_true_states
from wsmimo.study import simulate, sweep
from wsmimo.study.scoring.tracks import (
    TrackHit,
    TrackScore,
    TrackTally,
    score_tracks,
    track_figures,
)
from wsmimo.study.simulation.trials import get_system, simulate_cpis, transmit

SYSTEM = get_system(load_scenario())
START, VELOCITY = np.array([1050.0, 1080.0]), np.array([15.0, 5.0])
NOISE = np.diag([0.01, 0.01, 1e-4, 1e-4])
CUED = {"sampling.scheme": "cued", "sampling.rate": 0.02, "link.samples": "q4"}


def at(cpi):
    return START + VELOCITY * cpi * SYSTEM.cpi_s


def seen(cpi, rng=None, offset=0.0):
    state = np.concatenate([at(cpi) + offset, VELOCITY])
    if rng:
        state = rng.multivariate_normal(state, NOISE)
    return Estimate(state[:2], state[2:], NOISE)


def follow(estimates, system=SYSTEM):
    """The tracker's state after each CPI."""
    tracker, states = Tracker(system, Tracking()), [TrackerState()]
    for cpi, own in enumerate(estimates):
        states.append(tracker.update(tracker.predict(states[-1], cpi), own))
    return states[1:]


def ids(states):
    return [[track.id for track in one.confirmed] for one in states]


def test_the_filter_against_stone_soups():
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    rng, order, now = np.random.default_rng(0), [0, 2, 1, 3], datetime(2000, 1, 1)
    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.7)] * 2)
    ours = rng.normal(size=(1, 4)), np.diag([1.0, 2, 3, 4])[None]
    theirs = GaussianState(ours[0][0, order], ours[1][0][np.ix_(order, order)], now)
    for size in (4, 2, 4, 2):
        root, measured = rng.normal(size=(size, size)), rng.normal(size=size)
        ours = kalman.update(*kalman.predict(*ours, np.array([0.7]), 0.25), measured, root @ root.T)
        now += timedelta(seconds=0.25)
        detection = Detection(
            measured, now, measurement_model=LinearGaussian(4, order[:size], root @ root.T)
        )
        predicted = KalmanPredictor(motion).predict(theirs, timestamp=now)
        theirs = KalmanUpdater(None).update(SingleHypothesis(predicted, detection))
        assert ours[0][0, order] == pytest.approx(np.ravel(theirs.state_vector))
        assert ours[1][0][np.ix_(order, order)] == pytest.approx(np.array(theirs.covar))


@pytest.mark.parametrize(("targets", "tracks"), [(3, 3), (4, 2), (1, 3)])
def test_gospa_against_stone_soups(targets, tracks):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    rng = np.random.default_rng(targets)
    true, found = 8 * rng.random((targets, 2)), 8 * rng.random((tracks, 2))
    own = [Track(n, position, position, NOISE, 0, False) for n, position in enumerate(found)]
    system = get_system(small({"area": {"x_m": [0, 8], "y_m": [0, 8]}}))
    score = score_tracks(system, lambda _: States(np.arange(targets), true, true, true), 0, own, 4)
    states = ([State(one, datetime(2000, 1, 1)) for one in side] for side in (found, true))
    assert score.gospa_m == pytest.approx(
        GOSPAMetric(p=2, c=4.0).compute_gospa_metric(*states)[0].value["distance"]
    )


def test_changes_of_id_and_the_time_to_confirm():
    tally = TrackTally()
    for time_s, number in enumerate([None, None, 4, None, 4, 5]):
        hits = [] if number is None else [TrackHit(0, number, 4.0, True)]
        tally.add(TrackScore(time_s, hits, [] if hits else [0], 0, 1.0))
    expected = {"id_changes": 1, "time_to_confirm_s": 2, "tracked_share": 0.5, "track_rmse_m": 2}
    assert track_figures([tally.totals]).items() >= expected.items()


@pytest.mark.parametrize(("gap", "last"), [(15, 0), (16, 1)])
def test_a_track_is_confirmed_coasts_and_ends_by_the_rules(gap, last):
    found = ids(follow([[] if 5 <= cpi < 5 + gap else [seen(cpi)] for cpi in range(26)]))
    assert found[:3] == [[], [], [0]]
    assert (found[19], found[-1]) == ([0], [last])


def test_stray_estimates_confirm_nothing():
    rng = np.random.default_rng(1)
    assert not any(ids(follow([[seen(0, offset=rng.uniform(-50, 100, 2))] for _ in range(200)])))


@pytest.mark.parametrize("with_velocity", [True, False])
@pytest.mark.parametrize("name", ["default", "drone"])
def test_a_turn_is_followed_with_a_consistent_covariance(name, with_velocity):
    turn = [{"start_s": 0.5, "acceleration_mps2": 5.0}]
    scenario = load_scenario(name, {"scene.targets.0.turns": turn})
    system, rng, errors, squares = get_system(scenario), np.random.default_rng(0), [], []
    size = system.dimensions
    spread = np.repeat([0.1, 0.01], size)[: 2 * size if with_velocity else size]
    truth = [compute_true_states(system, scenario.scene, cpi) for cpi in range(100)]
    for _ in range(3):
        states = [
            np.append(one.positions_m, one.velocities_mps)[: len(spread)] + rng.normal(0, spread)
            for one in truth
        ]
        estimates = [
            [Estimate(one[:size], one[size:] if with_velocity else None, np.diag(spread**2))]
            for one in states
        ]
        for true, state in list(zip(truth, follow(estimates, system), strict=True))[10:]:
            (track,) = state.confirmed
            errors.append(error := track.position_m - true.positions_m[0])
            squares.append(error @ np.linalg.solve(track.covariance[:size, :size], error))
            assert track.id == 0
    assert np.sqrt(np.mean(np.square(errors))) < (0.025 if with_velocity else 0.085)
    assert 0.4 < np.mean(squares) / size < 2


def test_errors_that_recur_are_not_averaged_away():
    biased = [[Estimate(at(cpi) + 0.1, VELOCITY, NOISE, model_error=True)] for cpi in range(100)]
    (track,) = follow(biased)[-1].confirmed
    assert 0.1 <= np.sqrt(track.covariance[0, 0]) < 0.11


@pytest.mark.parametrize("cpis", [3, 10, 60])
def test_a_stated_site_error_counts_once_in_a_track(cpis):
    site = np.diag([1.0, 1.0, 0.0, 0.0])
    estimates = [
        [Estimate(at(cpi), VELOCITY, NOISE + site, systematic_covariance=site)]
        for cpi in range(cpis)
    ]
    (track,) = follow(estimates)[-1].confirmed
    # The noise averages out, but the site's error and the assumed 1.2 % of the whole do not.
    expected = 1 + NOISE[0, 0] / cpis + 0.012 * (1 + NOISE[0, 0])
    assert track.covariance[0, 0] == pytest.approx(expected, abs=0.001)


def ambiguous(first, second):
    return Estimate(
        first.position_m, first.velocity_mps, 1e4 * np.eye(4), "mirror", (first, second)
    )


def test_a_track_resolves_a_mirror_position():
    later = [[ambiguous(seen(cpi, offset=60.0), seen(cpi))] for cpi in range(5, 20)]
    (track,) = follow([[seen(cpi)] for cpi in range(5)] + later)[-1].confirmed
    assert track.position_m == pytest.approx(at(19), abs=0.01)
    assert (track.ambiguous, track.misses) == (False, 0)


def test_motion_resolves_a_doppler_wrap_but_never_a_mirror():
    wrapped = [[ambiguous(Estimate(at(cpi), -VELOCITY, NOISE), seen(cpi))] for cpi in range(10)]
    (track,) = follow(wrapped)[-1].confirmed
    assert (track.velocity_mps, track.ambiguous) == (pytest.approx(VELOCITY), False)
    (track,) = follow([[ambiguous(seen(cpi, offset=60.0), seen(cpi))] for cpi in range(50)])[
        -1
    ].confirmed
    assert track.ambiguous
    assert track.covariance[0, 0] > 40**2


def test_a_position_that_no_estimate_fixes_stays_ambiguous():
    loose = np.diag([200.0**2, 0.01, 30.0**2, 1e-4])
    (track,) = follow([[Estimate(at(cpi), VELOCITY, loose, "free")] for cpi in range(100)])[
        -1
    ].confirmed
    assert track.ambiguous
    assert track.covariance[0, 0] > 190**2 > 0.01 > track.covariance[1, 1]


def test_turns_against_integration_and_targets_that_come_and_go():
    turns = [
        {"start_s": 0.3, "end_s": 0.6, "acceleration_mps2": 8.0},
        {"start_s": 0.7, "acceleration_mps2": -3.0},
    ]
    late = target(START, VELOCITY) | {"turns": turns, "appears_s": 0.1, "leaves_s": 1.1}
    scene = load_scenario("default", {"scene.targets": [target([1100, 1100]), late]}).scene

    def slope(time_s, state):
        lateral = 8 * (0.3 < time_s < 0.6) - 3 * (time_s > 0.7)
        return [*state[2:], *(lateral * np.array([-state[3], state[2]]) / np.hypot(*state[2:]))]

    end = solve_ivp(slope, (0.1, 40.5 * 0.0256), [*START, *VELOCITY], rtol=1e-10, max_step=0.01).y[
        :, -1
    ]
    now = compute_true_states(SYSTEM, scene, 40)
    assert np.append(now.positions_m[1], now.velocities_mps[1]) == pytest.approx(end, abs=1e-4)
    assert [compute_true_states(SYSTEM, scene, cpi).numbers.tolist() for cpi in (3, 4, 43)] == [
        [0],
        [0, 1],
        [0],
    ]


def test_a_cue_holds_the_echo_keeps_searching_and_widens_as_the_track_weakens():
    scenario = small(CUED | {"area.x_m": [0, 1200], "area.y_m": [0, 1200]})
    system = get_system(scenario)
    vague = Estimate(START, VELOCITY, np.diag([900.0, 900, 1, 1]))

    def share_in_echo(estimates):
        cues = build_cues(
            system,
            dict.fromkeys(system.nodes, scenario.sampling.rate),
            scenario.sampling.search_share,
            follow(estimates, system)[-1],
        )
        columns = transmit(scenario, 0, 0, cues).received[0, 0].indices % system.window_samples
        assert len(columns) == system.count_entries(0.02)
        return np.mean(np.abs(columns - system.delay_at(START)[0] - 15.5) < 18.5)

    sure = [[Estimate(START, 0 * VELOCITY, NOISE)]] * 3
    assert 0.8 < share_in_echo(sure) < 0.92
    assert share_in_echo(sure) > share_in_echo([[vague]]) > share_in_echo([[]])
    assert share_in_echo(sure + [[]] * 3) == share_in_echo([[]])


@pytest.mark.slow
def test_cues_beat_random_entries_and_still_find_a_newcomer():
    cued, plain = sweep(
        small(CUED | {"run.cpis": 30, "tracking.enabled": True}),
        {"scheme": ["cued", "random"]},
        trials=2,
    )
    assert cued["position_rmse_m"] < 0.65 * plain["position_rmse_m"]
    assert cued["track_rmse_m"] < 0.6 * cued["position_rmse_m"]
    assert cued["downlink_bytes_per_cpi"] > plain["downlink_bytes_per_cpi"] > 0
    late = target([1020, 1170], [5, -20]) | {"appears_s": 0.05}
    two = small(CUED | {"scene.targets": [target([1100, 1100], [10, 10]), late]})
    assert [track.id for track in simulate(two, cpi=45).tracks] == [0, 1]


def test_a_target_that_leaves_takes_its_track_with_it():
    scenario = small(CUED | {"scene.targets.0.leaves_s": 0.04})
    trials = list(simulate_cpis(scenario, 0, range(24)))
    assert [len(trials[cpi].tracks) for cpi in (5, 15, 23)] == [1, 1, 0]
    assert not any(one.targets for one in trials[6:])


def test_a_coasting_track_is_not_credited_to_a_newcomer():
    leaving = target([1100, 1100], [10, 0]) | {"leaves_s": 0.03}
    coming = target([1105, 1110], [-20, 15]) | {"appears_s": 0.04}
    scenario = small({"scene.targets": [leaving, coming], "tracking.enabled": True})
    scores = [trial.score.tracks for trial in simulate_cpis(scenario, 0, range(12))]
    assert {(hit.target, hit.id) for one in scores for hit in one.hits} == {(0, 0), (1, 1)}
    assert (scores[6].untracked, scores[6].false_tracks) == ([1], 1)
