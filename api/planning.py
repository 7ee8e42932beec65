"""The public functions that size a network and its links: `coverage` and `plan`."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import ArrayLike

from wsmimo.arguments import check_between, check_count, check_positive, to_vectors
from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.arrays import Real
from wsmimo.radar.kernels.compiling import load_kernels
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import OPTION_KEYS, Scenario
from wsmimo.study.checks.coverage import build_map_grid, predict_coverage, stated_strength
from wsmimo.study.checks.flight import find_worst_system
from wsmimo.study.plans.goals import Goals, build_requirement, plan_schemes
from wsmimo.study.plans.places import add_stated_errors
from wsmimo.study.plans.planner import list_node_links, list_settings
from wsmimo.study.plans.sequential_tests import SequentialTester
from wsmimo.study.reports.plan_tables import choose_recommended
from wsmimo.study.sweeps.workers import open_runner


@dataclass(frozen=True, eq=False)
class Coverage:
    """The predicted detection and accuracy at each of some points, as returned by `coverage`.

    Attributes
    ----------
    points_m : ndarray, shape (..., D)
        The positions in metres.
    detection_probability : ndarray, shape (...)
        The probability that one CPI detects a target there, and places it within a range cell.
    sure_probability : ndarray, shape (...)
        The probability of a detection that is not marked as ambiguous.
    bound_m : ndarray, shape (...)
        The Cramér-Rao bound on the position RMSE in metres, averaged over the reflectivities. It is
        NaN where the sites cannot fix the position.
    expected_rmse_m : ndarray, shape (...)
        The bound with the link's quantisation counted as noise, in metres. The built-in estimators
        come close to it.
    quantised_bound_m : ndarray, shape (...)
        The bound from the Fisher information of the quantised samples, in metres. It equals
        `bound_m` unless the format is one of "q1" to "q12".
    confirmation_probability : ndarray, shape (...)
        The probability that the evidence of ``tracking.integration_s`` starts a track. It is NaN
        without integration.

    Examples
    --------
    >>> import wsmimo
    >>> wsmimo.coverage(wsmimo.load_scenario("default"), [[1050, 1050], [1150, 1150]])
    <Coverage: 2 points, mean detection probability 1>
    """

    points_m: Real
    detection_probability: Real
    sure_probability: Real
    bound_m: Real
    expected_rmse_m: Real
    quantised_bound_m: Real
    confirmation_probability: Real

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.bound_m.shape)) or "1"
        mean = self.detection_probability.mean()
        return f"<Coverage: {shape} points, mean detection probability {mean:.3g}>"


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings that best meet a requirement, as returned by `plan`.

    Attributes
    ----------
    feasible : bool
        Whether the scenario's own scheme can meet the requirement.
    reason : str or None
        The reason why it cannot.
    settings : dict
        The recommended settings of that scheme by scenario key, as `override` takes them. They may
        give each node its own rate, and are empty if the plan is not feasible.
    figures : dict
        The simulated results of those settings, with the columns of a sweep's row, such as
        "position_rmse_m", and with "network_kbps", the load of all uplinks with their headers.
    schemes : dict
        The plan of every scheme that was tried, with its "predicted" answer and all its
        "candidates", as in plan.json.

    Examples
    --------
    >>> import wsmimo
    >>> result = wsmimo.plan(wsmimo.load_scenario("default"), position_rmse_m=1e-6)
    >>> result.feasible, result.settings
    (False, {})
    >>> print(result.reason)  # doctest: +ELLIPSIS
    even with every sample sent, the bound is ...
    """

    feasible: bool
    reason: str | None
    settings: Json
    figures: Json
    schemes: dict[str, Json]

    def __repr__(self) -> str:
        if not self.feasible:
            return f"<Plan: not feasible, since {self.reason}>"
        figures = self.figures
        kind = "track" if "kept_share" in figures else "position"
        return (
            f"<Plan: scheme {figures['scheme']!r}, {figures['network_kbps']:,.1f} kbit/s, "
            f"{kind} RMSE {figures[f'{kind}_rmse_m']:.3g} m>"
        )


def coverage(
    scenario: Scenario,
    points_m: ArrayLike | None = None,
    *,
    rcs_m2: float | None = None,
    rate: float | None = None,
    snr_db: float | None = None,
    samples: str | None = None,
    scheme: str | None = None,
    peaks: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Coverage:
    """Predict where one point target is detected and how accurately, as `wsmimo inspect` maps it.

    No echoes are simulated: the detector's statistics are drawn directly from each pair's SNR.

    Parameters
    ----------
    scenario : Scenario
        The radar, with a ``[scene]`` that sets the noise.
    points_m : array_like, shape (..., D), optional
        The positions in metres. The default is the command's grid over the area, of shape
        (y, x, 2) or (z, y, x, 3).
    rcs_m2 : float, optional
        The target's radar cross-section in m², which needs ``[scene.power]``. By default the
        target is as strong as the scene's weakest. It has any ``rcs_pattern_db`` of the scene's
        target nearest to it in strength, and the figures are then over all headings.
    rate, snr_db, samples, scheme, peaks : optional
        Values in place of ``sampling.rate``, ``scene.snr_db``, ``link.samples``,
        ``sampling.scheme`` and ``sampling.peaks``.
    progress : callable, optional
        It is called with the number of points that are done, and their total.

    Returns
    -------
    Coverage
        The probability of detection and the bound at each point.

    Raises
    ------
    InputError
        If the scenario has no scene, or an argument is invalid.

    Examples
    --------
    >>> import wsmimo
    >>> result = wsmimo.coverage(wsmimo.load_scenario("default"), rate=0.01)
    >>> result.points_m.shape, result.bound_m.shape
    ((51, 51, 2), (51, 51))
    >>> bool(result.detection_probability.min() > 0.99)
    True
    """
    scenario = _apply_options(
        scenario, rate=rate, snr_db=snr_db, samples=samples, scheme=scheme, peaks=peaks
    )
    check_positive("rcs_m2", rcs_m2)
    strength = stated_strength(scenario, rcs_m2, "rcs_m2")
    system = find_worst_system(scenario, strength)
    if points_m is None:
        grid = build_map_grid(system)[..., : system.dimensions]
        points_m = grid if system.dimensions == 3 else grid[0]
    points = to_vectors(system, "points_m", points_m)
    load_kernels()
    places = points.reshape(-1, system.dimensions)
    figures = vars(predict_coverage(scenario, system, places, strength, progress))
    shape = points.shape[:-1]
    return Coverage(points, **{name: np.reshape(part, shape) for name, part in figures.items()})


def plan(
    scenario: Scenario,
    *,
    position_rmse_m: float | None = None,
    budget_kbps: float | None = None,
    node_budget_kbps: float | None = None,
    max_latency_s: float | None = None,
    gb_per_month: float | None = None,
    area_share: float | None = None,
    detection_probability: float | None = None,
    rcs_m2: float | None = None,
    track_rmse_m: float | None = None,
    tracked_share: float | None = None,
    confirm_within_s: float | None = None,
    scheme: str | None = None,
    samples: str | None = None,
    snr_db: float | None = None,
    completion: str | None = None,
    localizer: str | None = None,
    track: bool = False,
    cpis: int | None = None,
    seed: int | None = None,
    trials: int = 60,
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Plan:
    """Find the cheapest link for an accuracy, or the best accuracy for a link, as `wsmimo plan`.

    Given an accuracy, the plan minimises the bytes. Given only budgets, it minimises the error.
    Rates and sample formats are predicted from the coverage map, and those that can win are then
    simulated, which may take minutes for a large network.

    Parameters
    ----------
    scenario : Scenario
        The radar, with a ``[scene]``.
    position_rmse_m : float, optional
        The required RMS position error in metres.
    budget_kbps, node_budget_kbps : float, optional
        The limits on all uplinks together and on each one, in kbit/s, with their headers.
    max_latency_s : float, optional
        The limit on the age of an estimate, in seconds.
    gb_per_month : float, optional
        The limit on each node's data in both directions, in GB per 30 days.
    area_share, detection_probability : float, optional
        The share of the area over which the requirement must hold, and the probability of
        detection in one CPI that is required there. Both default to 0.9. The plan covers the area
        if either or `rcs_m2` is given, or if the scene has ``[scene.power]`` or no targets.
        Otherwise it covers only the scene's targets.
    rcs_m2 : float, optional
        The target's radar cross-section in m², which needs ``[scene.power]``.
    track_rmse_m, tracked_share, confirm_within_s : float, optional
        A requirement on tracks, in place of one on each CPI's estimates: their RMS position error
        in metres, the share of the time with a track once it is confirmed (default 0.9), and the
        time to confirm it in seconds (default 60 CPIs). The plan then sets
        ``tracking.integration_s``.
    scheme, samples : str, optional
        The only scheme and the only sample format to try. By default all are tried.
    snr_db, completion, localizer, cpis, seed : optional
        Values in place of ``scene.snr_db``, ``fusion.completion``, ``fusion.localizer``,
        ``run.cpis`` and ``run.seed``.
    track : bool, optional
        Whether to turn tracking on.
    trials : int, optional
        The effort of the trials, from 10. A winner gets at least twice this many, and a close call
        five times as many.
    workers : int, optional
        The number of processes that run the trials.
    progress : callable, optional
        It is called with the number of trials that are done, and their total.

    Returns
    -------
    Plan
        The recommended `settings` and their simulated `figures`, or the `reason` for having none.

    Raises
    ------
    InputError
        If no accuracy or budget is given, the scenario has no scene, or an argument is invalid.

    Examples
    --------
    >>> import wsmimo
    >>> scenario = wsmimo.load_scenario("default", {"radar.pulses": 16, "sites.receivers.count": 3})
    >>> result = wsmimo.plan(scenario, position_rmse_m=2, scheme="peaks", trials=10)
    >>> result.feasible, result.figures["position_rmse_m"] < 2
    (True, True)
    >>> wsmimo.override(scenario, result.settings).sampling.peaks
    1
    """
    limits = position_rmse_m, budget_kbps, node_budget_kbps, max_latency_s, gb_per_month
    of_tracks = track_rmse_m, tracked_share, confirm_within_s
    goals = Goals(*limits, area_share, detection_probability, rcs_m2, *of_tracks)
    for name, value in asdict(goals).items():
        check_positive(name, value)
    check_between("area_share", area_share, 0.05, 1)
    check_between("detection_probability", detection_probability, 0.05, 0.999)
    check_between("tracked_share", tracked_share, 0.05, 0.99)
    check_count("trials", trials, 10)
    check_count("workers", workers, 1)
    scenario = _apply_options(scenario, scheme=scheme, completion=completion, localizer=localizer)
    scenario = _apply_options(
        scenario, samples=samples, snr_db=snr_db, track=track or None, cpis=cpis, seed=seed
    )
    requirement = build_requirement(scenario, goals, keep_format=samples is not None)
    scenario = add_stated_errors(scenario)
    with open_runner(workers) as runner:
        tester = SequentialTester(runner, trials, progress)
        plans = plan_schemes(scenario, requirement, tester, keep_scheme=scheme is not None)
    stated_plan = plans[scenario.sampling.scheme]
    if not (chosen := choose_recommended(stated_plan)):
        return Plan(False, stated_plan["reason"], {}, {}, plans)
    settings = list_settings(chosen)
    if scenario.nodes and "nodes" not in settings:  # One rate replaces those of single nodes.
        settings["nodes"] = list_node_links(scenario) or None
    others = "candidates", "by_node", "predicted"
    figures = {key: value for key, value in chosen.items() if key not in others}
    return Plan(True, None, settings, figures, plans)


def _apply_options(scenario: Scenario, **options: object) -> Scenario:
    """Override the scenario's keys with the commands' options, leaving out those that are None."""
    keys = OPTION_KEYS | {"track": "tracking.enabled", "cpis": "run.cpis", "seed": "run.seed"}
    given = {keys[name]: value for name, value in options.items() if value is not None}
    return override(scenario, given)
